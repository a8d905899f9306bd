// A SoapySDR module for a radio that does not exist: `driver=virtual`.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <thread>

#include "streams.hpp"

namespace {

using Names = std::vector<std::string>;
using SoapySDR::Kwargs;

class VirtualRadio : public SoapySDR::Device {
  public:
    explicit VirtualRadio(const Kwargs &args)
        : options(args), streams(options), random(options.seed) {
        if (options.busy) throw std::runtime_error("usb_claim_interface: Device or resource busy");
        sides[SOAPY_SDR_TX].antenna = "TX/RX";
        sides[SOAPY_SDR_RX].antenna = "RX2";
        if (options.like == Like::BladeRf) sides[SOAPY_SDR_RX].gainsDb.fill(60);
        streams.log("open latency=" + std::to_string(options.latency));
    }

    ~VirtualRadio() override { streams.log("close"); }

    std::string getDriverKey() const override { return "virtual"; }
    std::string getHardwareKey() const override {
        return "virtual " + LIKE_NAMES[int(options.like)] + (isB210() ? " B210" : "");
    }
    Kwargs getHardwareInfo() const override {
        return options.like == Like::Uhd ? Kwargs{{"mboard_id", "virtual"}} : Kwargs{};
    }
    size_t getNumChannels(int) const override { return options.channels; }
    bool getFullDuplex(int, size_t) const override { return options.like != Like::HackRf; }

    Names listAntennas(int direction, size_t) const override {
        const bool tx = direction == SOAPY_SDR_TX;
        if (options.like != Like::Lime) return tx ? Names{"TX/RX"} : Names{"TX/RX", "RX2"};
        return tx ? Names{"TX/RX", "BAND1", "BAND2"} : Names{"RX2", "LNAH", "LNAL", "LNAW"};
    }
    std::string getAntenna(int direction, size_t) const override {
        return sides.at(direction).antenna;
    }
    void setAntenna(int direction, size_t channel, const std::string &name) override {
        sides.at(direction).antenna = name;
        changed(direction, channel, "antenna=" + name);
    }

    bool hasDCOffsetMode(int direction, size_t) const override {
        return direction == SOAPY_SDR_RX;
    }
    void setDCOffsetMode(int direction, size_t channel, bool automatic) override {
        changed(direction, channel, automatic ? "dc_tracking=on" : "dc_tracking=off");
    }

    Names listGains(int, size_t) const override { return {"PGA"}; }
    SoapySDR::Range getGainRange(int, size_t, const std::string &) const override {
        return {0, 80};
    }
    double getGain(int direction, size_t channel, const std::string &) const override {
        return sides.at(direction).gainsDb.at(channel);
    }
    void setGain(int direction, size_t channel, const std::string &, double value) override {
        const std::lock_guard<std::mutex> lock(control);
        // A bladeRF takes an RX gain only once the channel is enabled.
        if (options.like == Like::BladeRf && direction == SOAPY_SDR_RX && !rxEnabled) return;
        sides.at(direction).gainsDb.at(channel) = std::clamp(value, 0.0, 80.0);
        changed(direction, channel, "gain=" + whole(value));
    }

    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return {{50e6, 100e9}}; }
    Names listFrequencies(int, size_t) const override {
        return options.hasTime() && options.like != Like::BladeRf ? Names{"RF", "BB"} : Names{"RF"};
    }
    double getFrequency(int direction, size_t) const override {
        // LimeSuite leaves the mixer out.
        return options.like == Like::Lime ? oscillator(direction) : carrier(direction);
    }
    double getFrequency(int direction, size_t, const std::string &stage) const override {
        return stage == "RF" ? sides.at(direction).oscillator : sides.at(direction).mixer;
    }
    void setFrequency(int direction, size_t channel, double value, const Kwargs &args) override {
        if (options.like == Like::Lime) {
            // LimeSuite ignores the offset. With equal frequencies, RX runs from TX's oscillator.
            sharedOscillator = std::abs(sides.at(1 - direction).oscillator - value) < 100;
            return setFrequency(direction, channel, "RF", value, args);
        }
        const double offset = args.count("OFFSET") != 0 ? std::stod(args.at("OFFSET")) : 0;
        // A USRP's mixer runs at the master clock, and wraps around beyond half of it.
        sides.at(direction).mixer =
            options.like == Like::Uhd ? std::remainder(-offset, masterClock(rate)) : -offset;
        setFrequency(direction, channel, "RF", value + offset, args);
    }
    void setFrequency(int direction, size_t channel, const std::string &stage, double value,
                      const Kwargs &) override {
        if (value > options.maxFrequency) return;
        Side &side = sides.at(direction);
        (stage == "RF" ? side.oscillator : side.mixer) = std::round(value / 100) * 100;
        // Each tuning leaves the channels' dividers in another state.
        if (options.like == Like::Uhd || channel > 0)
            phases.at(channel) = std::uniform_real_distribution<>(0, 2 * M_PI)(random);
        changed(direction, channel,
                "frequency=" + whole(carrier(direction)) +
                    " oscillator=" + whole(oscillator(direction)));
    }

    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{100e3, 200e6}}; }
    double getSampleRate(int, size_t) const override { return rate; }
    void setSampleRate(int direction, size_t channel, double value) override {
        value = std::clamp(value, 100e3, 200e6);
        // A USRP divides its master clock by a whole number.
        const double master = options.like == Like::Uhd ? masterClock(value) : value;
        rate = master / std::max(1.0, std::round(master / value));
        changed(direction, channel, "rate=" + whole(value));
    }

    SoapySDR::RangeList getBandwidthRange(int, size_t) const override { return {{100e3, 200e6}}; }
    double getBandwidth(int direction, size_t) const override {
        return sides.at(direction).bandwidth;
    }
    void setBandwidth(int direction, size_t channel, double value) override {
        sides.at(direction).bandwidth = value;
        changed(direction, channel, "bandwidth=" + whole(value));
    }

    Names listClockSources() const override { return {"internal", "external"}; }
    std::string getClockSource() const override { return clockSource; }
    void setClockSource(const std::string &name) override {
        clockSource = name;
        streams.log("clock_source=" + name);
    }

    bool hasHardwareTime(const std::string &what) const override {
        return what.empty() && options.hasTime();
    }
    long long getHardwareTime(const std::string &) const override {
        return options.hasTime() ? streams.timeNs() + timeOffsetNs : 0;
    }
    // As in LimeSuite, this does not move the streams' timestamps.
    void setHardwareTime(long long ns, const std::string &) override {
        timeOffsetNs = ns - streams.timeNs();
    }

    Names getStreamFormats(int, size_t) const override { return {SOAPY_SDR_CF32}; }
    std::string getNativeStreamFormat(int, size_t, double &fullScale) const override {
        fullScale = 1;
        return SOAPY_SDR_CF32;
    }

    SoapySDR::Stream *setupStream(int direction, const std::string &format,
                                  const std::vector<size_t> &channels,
                                  const Kwargs &args) override {
        if (format != SOAPY_SDR_CF32) throw std::runtime_error("the virtual radio streams CF32");
        if (!channels.empty()) sides.at(direction).channels = channels;
        if (direction == SOAPY_SDR_RX && channels.size() > 1) checkArray(args);
        if (isB210() && direction == SOAPY_SDR_TX && channels.size() < 2 &&
            sides[SOAPY_SDR_RX].channels.size() > 1)
            throw std::runtime_error("b200: 2 RX 1 TX and 1 RX 2 TX configurations not possible");
        // A real LimeSDR would stream, with its second transmitter on and taking every other sample.
        if (options.like == Like::Lime && direction == SOAPY_SDR_TX && channels.size() < 2 &&
            sides[SOAPY_SDR_RX].channels.size() > 1)
            throw std::runtime_error("two RX channels need two TX channels");
        streams.setUp(direction, args);
        rxEnabled = rxEnabled || direction == SOAPY_SDR_RX;
        changed(direction, channels.empty() ? 0 : channels[0],
                "stream " + SoapySDR::KwargsToString(args));
        return reinterpret_cast<SoapySDR::Stream *>(&sides.at(direction));
    }
    void closeStream(SoapySDR::Stream *) override {}
    size_t getStreamMTU(SoapySDR::Stream *stream) const override {
        return streams.mtu(directionOf(stream));
    }

    int activateStream(SoapySDR::Stream *stream, int flags, long long ns, size_t) override {
        if (directionOf(stream) == SOAPY_SDR_TX) calibrate();
        return streams.activate(directionOf(stream), flags, ns);
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        streams.deactivate(directionOf(stream));
        return 0;
    }
    int readStream(SoapySDR::Stream *, void *const *buffers, size_t count, int &flags,
                   long long &ns, long timeoutUs) override {
        std::vector<Sample *> out(sides[SOAPY_SDR_RX].channels.size());
        std::transform(buffers, buffers + out.size(), out.begin(),
                       [](void *buffer) { return static_cast<Sample *>(buffer); });
        return streams.read(std::move(out), count, flags, ns, timeoutUs);
    }
    int writeStream(SoapySDR::Stream *, const void *const *buffers, size_t count, int &flags,
                    long long ns, long timeoutUs) override {
        return streams.write(static_cast<const Sample *>(buffers[0]), count, flags, ns, timeoutUs);
    }
    int readStreamStatus(SoapySDR::Stream *stream, size_t &, int &flags, long long &ns,
                         long timeoutUs) override {
        if (directionOf(stream) == SOAPY_SDR_RX) return SOAPY_SDR_NOT_SUPPORTED;
        return streams.status(flags, ns, timeoutUs);
    }

  private:
    struct Side {
        std::string antenna;
        std::vector<size_t> channels{0};
        std::array<double, 16> gainsDb{};
        double oscillator = 1e9, mixer = 0, bandwidth = 200e6;

        double factor(size_t channel) const { return amplitude(gainsDb.at(channel) - 40); }
    };

    static std::string whole(double value) { return std::to_string(std::llround(value)); }

    bool isB210() const { return options.like == Like::Uhd && options.b200; }

    // A real LimeSDR or bladeRF would stream, with no fixed phase or with no timestamps.
    void checkArray(const Kwargs &args) const {
        if (isB210() && rate > 30.72e6)
            throw std::runtime_error("current master clock rate exceeds the maximum for 2 channels");
        const auto need = [&](Like like, const std::string &key, const std::string &value) {
            if (options.like == like && (args.count(key) == 0 || args.at(key) != value))
                throw std::runtime_error("two channels need " + key + "=" + value);
        };
        need(Like::Lime, "alignPhase", "true");
        need(Like::BladeRf, "meta", "meta");
    }

    int directionOf(SoapySDR::Stream *stream) const {
        return int(reinterpret_cast<const Side *>(stream) - sides.data());
    }

    double masterClock(double sampleRate) const {
        return options.masterClock > 0 ? options.masterClock : sampleRate;
    }
    double oscillator(int direction) const {
        return sides.at(sharedOscillator ? SOAPY_SDR_TX : direction).oscillator;
    }
    double carrier(int direction) const {
        return oscillator(direction) + sides.at(direction).mixer;
    }

    // As in LimeSuite, a change of gain has to wait for the calibration.
    void calibrate() {
        const std::lock_guard<std::mutex> lock(control);
        streams.log("calibrate tx=" + whole(carrier(SOAPY_SDR_TX)) +
                    " rx=" + whole(carrier(SOAPY_SDR_RX)));
        std::this_thread::sleep_for(std::chrono::duration<double>(options.calibrationS));
    }

    void changed(int direction, size_t channel, const std::string &what) {
        const Side &tx = sides[SOAPY_SDR_TX], &rx = sides[SOAPY_SDR_RX];
        FrontEnd front{rate, carrier(SOAPY_SDR_RX), tx.factor(tx.channels[0]), {}};
        front.rxGains.resize(rx.channels.size());
        std::transform(rx.channels.begin(), rx.channels.end(), front.rxGains.begin(),
                       [&](size_t own) { return std::polar(rx.factor(own), phases.at(own)); });
        streams.tune(front);
        streams.log((direction == SOAPY_SDR_TX ? "tx" : "rx") + std::to_string(channel) + " " +
                    what);
    }

    const Options options;
    mutable Streams streams;
    std::mt19937 random;
    std::array<Side, 2> sides;
    std::string clockSource = "internal";
    std::mutex control;
    bool rxEnabled = false, sharedOscillator = false;
    double rate = 1e6;
    std::array<double, 16> phases{};
    long long timeOffsetNs = 0;
};

// One radio for each driver that it can copy, unless the arguments ask for one.
SoapySDR::KwargsList find(const Kwargs &args) {
    SoapySDR::KwargsList found;
    // Arguments without a driver, such as a serial number, are meant for a real radio.
    if (!args.empty() && args.count("driver") == 0) return found;
    const auto wanted = args.find("like");
    for (const auto &name : LIKE_NAMES)
        if (wanted == args.end() || wanted->second == name)
            found.push_back({{"like", name}, {"label", "Virtual radio (" + name + ")"}});
    return found;
}

SoapySDR::Device *make(const Kwargs &args) { return new VirtualRadio(args); }

const SoapySDR::Registry registry("virtual", &find, &make, SOAPY_SDR_ABI_VERSION);

} // namespace
