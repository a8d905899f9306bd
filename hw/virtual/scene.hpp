// What the receiver hears: leakage, a room, one moving echo and noise, through the radio's faults.
#pragma once

#include "analogue.hpp"

// The settings that shape the received signal.
struct FrontEnd {
    double rate = 1e6, frequency = 1e9;
    // An amplitude factor, 1 at a gain setting of 40 dB.
    double txGain = 1;
    // Likewise for each channel of the RX stream, with the phase between the local oscillators.
    std::vector<std::complex<double>> rxGains{1.0};
};

class Scene {
  public:
    explicit Scene(const Options &given)
        : options(given), pulse(given.filter ? Pulse::transceiver() : flatPulse(given)),
          txImage(given.txImageDb, given.seed + 1),
          txPhase(given.txPhaseNoiseDeg, thermal.fork(TX_PHASE)),
          rxPhase(given.rxPhaseNoiseDeg, thermal.fork(RX_PHASE)), amplifier(given) {}

    // How many earlier samples `render` needs.
    Tick memory(double rate) const {
        const double farthest = std::max(options.rangeM + options.spanM, ROOM_FAR_M);
        return Tick(options.latency + 2 * farthest / LIGHT * rate) + 64;
    }

    // Hears `count` samples of `sent` from `tick` on. The scene starts at `epoch`, once that is known.
    void render(const FrontEnd &front, Tick tick, std::optional<Tick> epoch, const Sample *sent,
                Sample *const *out, std::size_t count) {
        if (front.rate != rate || front.frequency != frequency ||
            front.rxGains.size() != chains.size())
            plan(front);
        // After a gap, the filters need what was sent before.
        for (Tick done = tick == next ? 0 : -memory(rate), end; done < Tick(count); done = end) {
            const Place place(tick + done - epoch.value_or(NO_EPOCH));
            end = std::min(done + Tick(BLOCK - place.offset), done < 0 ? 0 : Tick(count));
            const std::size_t length = std::size_t(end - done);
            const Samples radiated = transmit(front, sent + done, place, length);
            if (done < 0) continue;
            const Tick age = epoch ? place.block * Tick(BLOCK) : 0;
            const Samples echo = reflect(front, age, radiated, length);
            const auto start = std::polar(amplitude(options.echoDb), dopplerTurn * double(age));
            const Samples still = unmoved.advance(length), sum = heard.advance(length);
            for (std::size_t i = 0; i < chains.size(); i++) {
                // Without a room, the channels differ only in their coupling.
                if (i == 0 || hasRoom) chains[i].stationary.apply(radiated, still, length);
                mix(sum, still, Sample(front.rxGains[i] * chains[i].coupling), echo,
                    Sample(front.rxGains[i] * start * chains[i].moverSteering), place, length);
                receive(chains[i], std::abs(front.rxGains[i]), sum, out[i] + done, place, length);
            }
        }
        next = tick + Tick(count);
    }

  private:
    static constexpr double LIGHT = 299792458.0;
    // The room's paths lie between these ranges, and their mean level falls by 30 dB across them.
    static constexpr double ROOM_NEAR_M = 2, ROOM_FAR_M = 75, ROOM_DECAY_DB = 30;
    static constexpr int ROOM_PATHS = 60;
    // The mover's filter leaves out taps that are 30 dB under the noise even at full scale, and as
    // far under its own echo.
    static constexpr double UNHEARD = 1e-3, MAX_TRIMMED = 1e-3;

    // The noise before the scene starts is that of places which no run reaches.
    static constexpr Tick NO_EPOCH = Tick(1) << 60;
    // A burst lasts about 2000 samples, as a short Wi-Fi packet does at 20 MS/s.
    static constexpr Tick BURST_BLOCKS = (2047 + Tick(BLOCK)) / Tick(BLOCK);
    static constexpr Tick BURST_NOISE_AHEAD = Tick(BLOCK) << 32;
    // The sources of noise. Each channel has one for I and one for Q.
    enum Source : std::uint32_t { TX_PHASE, RX_PHASE, FIRST_CHANNEL };

    // The ripple of a shorter pulse shows as echoes 9 cells each side of the leakage, at -65 dB. It
    // is used only where the latency has no room for the longer one.
    static Pulse flatPulse(const Options &options) {
        const bool hasRoom = options.latency - (options.distorts() ? Amplifier::DELAY : 0) >= 12;
        return hasRoom ? Pulse::sinc(24, 8.3) : Pulse::sinc(16, 5.5);
    }

    // One receive channel.
    struct Chain {
        Chain(const Options &options, std::uint32_t number, const Gaussian &source)
            : image(options.rxImageDb, options.seed + 2 + 16 * number),
              noise{source.fork(FIRST_CHANNEL + 2 * number),
                    source.fork(FIRST_CHANNEL + 2 * number + 1)},
              // The coupling belongs to the antennas, so no seed changes it.
              coupling(std::polar(amplitude(options.leakageDb - 1.5 * (number % 4)),
                                  2.0 * number * number)),
              moverSteering(steering(number, options.azimuthDeg)) {}

        Image image;
        std::array<Gaussian, 2> noise;
        std::complex<double> coupling, moverSteering;
        // The leakage and the room, over the coupling.
        Fir stationary;
    };

    // The channels are half a wavelength apart.
    static std::complex<double> steering(std::size_t channel, double azimuthDeg) {
        return std::polar(1.0, M_PI * double(channel) * std::sin(azimuthDeg * M_PI / 180));
    }

    // The amplifier's own delay is part of the latency.
    double delayOf(double rangeM) const {
        return options.latency - (options.distorts() ? Amplifier::DELAY : 0) +
               2 * rangeM / LIGHT * rate;
    }

    void plan(const FrontEnd &front) {
        rate = front.rate, frequency = front.frequency, next = -1;
        air = DelayLine(std::size_t(memory(rate)));
        const double corner = options.cornerHz > 0 ? options.cornerHz / rate : 0.004;
        txPhase.tune(corner), rxPhase.tune(corner);
        dopplerTurn = -4 * M_PI * options.velocityMps * frequency / LIGHT / rate;
        for (std::size_t i = 0; i < BLOCK; i++) {
            dopplerRe[i] = float(std::cos(dopplerTurn * double(i)));
            dopplerIm[i] = float(std::sin(dopplerTurn * double(i)));
        }
        while (chains.size() < front.rxGains.size())
            chains.emplace_back(options, std::uint32_t(chains.size()), thermal);
        for (std::size_t i = 0; i < chains.size(); i++) {
            Fir &stationary = chains[i].stationary;
            pulse.span(stationary, delayOf(0), delayOf(hasRoom ? ROOM_FAR_M : 0));
            pulse.add(stationary, delayOf(0), 1);
            if (hasRoom) addRoom(i);
        }
    }

    void addRoom(std::size_t channel) {
        std::mt19937 random(options.seed + 5), directions(options.seed + 6);
        std::uniform_real_distribution<> uniform;
        std::normal_distribution<> shadowingDb(0, 3);
        std::vector<std::pair<double, std::complex<double>>> paths;
        double power = 0;
        for (int path = 0; path < ROOM_PATHS; path++) {
            const double depth = uniform(random), phase = 2 * M_PI * uniform(random);
            const double size = amplitude(shadowingDb(random) - ROOM_DECAY_DB * depth);
            paths.emplace_back(ROOM_NEAR_M + depth * (ROOM_FAR_M - ROOM_NEAR_M),
                               std::polar(size, phase) *
                                   steering(channel, 120 * uniform(directions) - 60));
            power += size * size;
        }
        const auto scale =
            amplitude(options.clutterDb) / std::sqrt(power) / chains[channel].coupling;
        for (const auto &[rangeM, gain] : paths)
            pulse.add(chains[channel].stationary, delayOf(rangeM), Sample(scale * gain));
    }

    Samples transmit(const FrontEnd &front, const Sample *sent, Place place, std::size_t count) {
        const Samples x = air.advance(count);
        const float gain = float(front.txGain);
        for (std::size_t i = 0; i < count; i++)
            x.re[i] = gain * sent[i].real(), x.im[i] = gain * sent[i].imag();
        txImage.apply(x, count);
        txPhase.apply(x, place, count);
        if (options.distorts()) amplifier.apply(x, count);
        return x;
    }

    Samples reflect(const FrontEnd &front, Tick age, Samples radiated, std::size_t count) {
        // The target flies `span` metres and then starts again, so that it stays in view.
        const double flown = options.velocityMps * double(age) / rate;
        const double range = std::max(0.0, options.rangeM + std::fmod(flown, options.spanM));
        pulse.place(moving, delayOf(range));
        const double overNoise = front.txGain * amplitude(options.echoDb) / noiseLevel;
        moving.trim(float(std::min(MAX_TRIMMED, UNHEARD / (overNoise * overNoise))));
        const Samples echo = reflected.advance(count);
        moving.apply(radiated, echo, count);
        return echo;
    }

    // sum = gain * still + start * doppler * echo
    void mix(Samples sum, Samples still, Sample gain, Samples echo, Sample start, Place place,
             std::size_t count) const {
        const float c = gain.real(), d = gain.imag();
        const float *turnRe = &dopplerRe[place.offset], *turnIm = &dopplerIm[place.offset];
        for (std::size_t i = 0; i < count; i++) {
            const float a = start.real() * turnRe[i] - start.imag() * turnIm[i];
            const float b = start.real() * turnIm[i] + start.imag() * turnRe[i];
            sum.re[i] = c * still.re[i] - d * still.im[i] + a * echo.re[i] - b * echo.im[i];
            sum.im[i] = c * still.im[i] + d * still.re[i] + a * echo.im[i] + b * echo.re[i];
        }
    }

    void interfere(const Chain &chain, double gain, Samples x, Place place,
                   std::size_t count) const {
        const Tick first = place.block * Tick(BLOCK) + Tick(place.offset);
        if (options.toneDb > Options::OFF) {
            const double turn = 2 * M_PI * options.toneHz / rate;
            auto tone = std::polar(gain * amplitude(options.toneDb), turn * double(first % BURST_NOISE_AHEAD));
            const auto step = std::polar(1.0, turn);
            for (std::size_t i = 0; i < count; i++, tone *= step)
                x.re[i] += float(tone.real()), x.im[i] += float(tone.imag());
        }
        const Tick period = std::llround(double(BURST_BLOCKS) / options.burstDuty);
        if (options.burstDb > Options::OFF && std::abs(place.block) % period < BURST_BLOCKS) {
            // The receiver's own noise of a far later time serves as the burst.
            const Place later(first + BURST_NOISE_AHEAD);
            const float rms = float(gain * amplitude(options.burstDb) * M_SQRT1_2);
            chain.noise[0].add(x.re, later, count, rms), chain.noise[1].add(x.im, later, count, rms);
        }
    }

    void receive(const Chain &chain, double gain, Samples x, Sample *out, Place place,
                 std::size_t count) {
        rxPhase.apply(x, place, count);
        const float rms = float(gain * noiseLevel * M_SQRT1_2);
        chain.noise[0].add(x.re, place, count, rms), chain.noise[1].add(x.im, place, count, rms);
        interfere(chain, gain, x, place, count);
        chain.image.apply(x, count);
        convert(x, offset, options.bits, out, count);
    }

    const Options options;
    const Pulse pulse;
    const bool hasRoom = options.clutterDb > Options::OFF;
    const Gaussian thermal{options.seed};
    const double noiseLevel = amplitude(options.noiseDb);
    const Sample offset = Sample(std::polar(amplitude(options.dcOffsetDb), M_PI / 4));
    Image txImage;
    // The receive channels share a synthesiser.
    PhaseNoise txPhase, rxPhase;
    Amplifier amplifier;
    std::vector<Chain> chains;

    double rate = 0, frequency = 0, dopplerTurn = 0;
    // The tick that would continue the stream.
    Tick next = -1;
    DelayLine air, unmoved, heard, reflected;
    Fir moving;
    std::array<float, BLOCK> dopplerRe{}, dopplerIm{};
};
