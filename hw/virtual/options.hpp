// The virtual radio's device arguments. docs/radios.md explains each one.
#pragma once

#include <SoapySDR/Types.hpp>
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <locale>
#include <random>
#include <set>
#include <sstream>
#include <stdexcept>
#include <string>

// A count of samples on the radio's clock.
using Tick = std::int64_t;

// The driver whose habits the radio copies.
enum class Like { Ideal, Uhd, Lime, BladeRf, Pluto, HackRf };
inline const std::array<std::string, 6> LIKE_NAMES = {"ideal",   "uhd",   "lime",
                                                      "bladerf", "pluto", "hackrf"};

// Takes arguments one by one, so that whatever is left over can be refused.
class Arguments {
  public:
    explicit Arguments(const SoapySDR::Kwargs &given) : args(given) {}

    std::string text(const std::string &key, const std::string &fallback = "") {
        known.insert(key);
        const auto found = args.find(key);
        return found == args.end() ? fallback : found->second;
    }

    double number(const std::string &key, double fallback, double min, double max) {
        const std::string spelled = text(key);
        if (args.count(key) == 0) return fallback;
        std::istringstream stream(spelled);
        stream.imbue(std::locale::classic());
        double value = 0;
        if (stream >> value && stream.eof() && value >= min && value <= max) return value;
        std::ostringstream message;
        message << "`" << key << "=" << spelled << "` must be a number from " << min << " to "
                << max;
        throw std::runtime_error(message.str());
    }

    bool flag(const std::string &key, bool fallback = false) {
        return number(key, fallback, 0, 1) != 0;
    }

    void refuseUnknown() const {
        for (const auto &entry : args) {
            if (known.count(entry.first) != 0) continue;
            std::string message = "the virtual radio has no argument `" + entry.first + "`; it has";
            for (const auto &key : known) message.append(" ").append(key);
            throw std::runtime_error(message);
        }
    }

  private:
    SoapySDR::Kwargs args;
    std::set<std::string> known{"driver", "label", "serial"};
};

struct Options {
    // The level in decibels of something that is absent.
    static constexpr double OFF = -300;

    Like like = Like::Ideal;
    // The clock waits for the client, so that nothing depends on the computer's speed.
    bool stepped = false;
    std::uint32_t seed = 0;
    std::string logPath, playPath;

    double latency = 0;
    double leakageDb = 0, echoDb = 0, noiseDb = 0;
    double rangeM = 0, velocityMps = 0, spanM = 0, azimuthDeg = 0;
    std::size_t channels = 0;
    double clutterDb = OFF;

    double distortionDb = OFF, fifthOrderDb = OFF, memoryDb = OFF;
    double txImageDb = OFF, rxImageDb = OFF, dcOffsetDb = OFF;
    double txPhaseNoiseDeg = 0, rxPhaseNoiseDeg = 0, cornerHz = 0;
    bool filter = false;
    int bits = 0;

    // When each fault strikes, in seconds after the first sample; negative for never.
    double overflowS = 0, jumpS = 0, clockStepS = 0, underflowS = 0, lateS = 0, stallS = 0;
    double unplugS = 0, txFailS = 0;
    double everyS = 0, stallLengthS = 0, stepSizeS = 0;
    Tick gap = 0;
    bool partial = false, busy = false;
    // It is behind SoapyRemote, which cuts the stream into datagrams.
    bool remote = false;
    // Other signals in the band: a tone, and bursts of noise.
    double toneDb = OFF, toneHz = 0, burstDb = OFF, burstDuty = 0;
    // The oscillators ignore a frequency above this, as a stock Pluto's do above 3.8 GHz.
    double maxFrequency = 0;
    double calibrationS = 0;

    // UHD's own arguments. A master clock of 0 follows the sample rate.
    bool b200 = false;
    double masterClock = 0;
    Tick sendFrames = 0, recvFrames = 0;

    explicit Options(const SoapySDR::Kwargs &given) {
        Arguments args(given);
        like = parseLike(args.text("like", "ideal"));
        const std::string clock = args.text("clock", "real");
        if (clock != "real" && clock != "stepped")
            throw std::runtime_error("`clock` must be real or stepped");
        stepped = clock == "stepped";
        seed = std::uint32_t(args.number("seed", std::random_device()(), 0, UINT32_MAX));
        logPath = args.text("log");
        playPath = args.text("play");

        readLevels(args);
        // The filters look ahead, which takes a part of the latency.
        const double extra = filter || distorts() ? 40 : 0;
        std::mt19937 random(seed);
        latency =
            args.number("latency", extra + 20 + double(random() % 18000) / 100, extra + 8, 1e5);
        rangeM = args.number("range", 60, 0, 1e4);
        velocityMps = args.number("velocity", 170, -1e4, 1e4);
        spanM = args.number("span", 60, 1e-3, 1e4);
        azimuthDeg = args.number("azimuth", 20, -90, 90);
        channels = std::size_t(args.number("channels", like == Like::Pluto ? 1 : 2, 1, 16));

        const auto moment = [&](const char *key) { return args.number(key, -1, 0, 1e6); };
        overflowS = moment("overflow");
        jumpS = moment("jump");
        clockStepS = moment("clock_step");
        underflowS = moment("underflow");
        lateS = moment("late");
        stallS = moment("stall");
        unplugS = moment("unplug");
        txFailS = moment("tx_fail");
        everyS = args.number("every", 0, 1e-3, 1e6);
        stallLengthS = args.number("stall_s", 0.3, 0, 1e6);
        stepSizeS = args.number("step_s", 3600, 0, 1e6);
        gap = Tick(args.number("gap", 5000, 1, 1e8));
        partial = args.flag("partial");
        busy = args.flag("busy");
        remote = args.flag("remote");
        maxFrequency = args.number("max_freq", 100e9, 1e9, 100e9);
        calibrationS = args.number("calibration_s", 0, 0, 60);

        const std::string type = args.text("type", "x300");
        if (type != "x300" && type != "b200")
            throw std::runtime_error("`type` must be x300 or b200");
        b200 = type == "b200";
        masterClock = args.number("master_clock_rate", b200 ? 0 : 200e6, 100e3, 200e6);
        sendFrames = Tick(args.number("num_send_frames", 16, 1, 1e4));
        recvFrames = Tick(args.number("num_recv_frames", 16, 1, 1e4));
        args.refuseUnknown();
    }

    bool distorts() const { return std::max(distortionDb, fifthOrderDb) > OFF; }
    bool hasTime() const { return like != Like::Pluto && like != Like::HackRf; }

  private:
    void readLevels(Arguments &args) {
        const std::string preset = args.text("preset", "ideal");
        if (preset != "ideal" && preset != "linear" && preset != "typical")
            throw std::runtime_error("`preset` must be ideal, linear or typical");
        const bool ideal = preset == "ideal", typical = preset == "typical";
        const auto level = [&](const char *key, double fallback, double max) {
            return args.text(key) == "off" ? OFF : args.number(key, fallback, OFF, max);
        };
        leakageDb = level("leakage_db", ideal ? -10 : -1, 40);
        clutterDb = level("clutter_db", ideal ? OFF : -19, 40);
        echoDb = level("echo_db", ideal ? -40 : -63, 40);
        noiseDb = level("noise_db", ideal ? -62 : -69, 0);
        dcOffsetDb = level("dc_offset_db", ideal ? OFF : -38, 10);
        toneDb = level("tone_db", OFF, 10);
        toneHz = args.number("tone_hz", 1.3e6, -1e8, 1e8);
        burstDb = level("burst_db", OFF, 10);
        burstDuty = args.number("burst_duty", 0.2, 1e-3, 1);
        filter = args.flag("filter", !ideal);

        distortionDb = level("distortion_db", typical ? -32 : OFF, -10);
        fifthOrderDb = level("fifth_order_db", OFF, -10);
        memoryDb = level("memory_db", OFF, 0);
        txImageDb = level("tx_image_db", typical ? -45 : OFF, -10);
        rxImageDb = level("rx_image_db", typical ? -45 : OFF, -10);
        const double degrees = typical ? 0.4 * M_SQRT1_2 : 0;
        txPhaseNoiseDeg = args.number("tx_phase_noise_deg", degrees, 0, 5);
        rxPhaseNoiseDeg = args.number("rx_phase_noise_deg", degrees, 0, 5);
        cornerHz = args.number("phase_noise_corner_hz", 0, 100, 1e8);
        bits = int(args.number("bits", typical ? 12 : 0, 0, 24));
    }

    static Like parseLike(const std::string &name) {
        for (std::size_t i = 0; i < LIKE_NAMES.size(); i++)
            if (LIKE_NAMES[i] == name) return Like(i);
        throw std::runtime_error("`like` must be ideal, uhd, lime, bladerf, pluto or hackrf");
    }
};
