// What the receiver hears: the transmitter's leakage, one moving echo, and noise.
#pragma once

#include <algorithm>
#include <complex>
#include <vector>

#include "options.hpp"

using Sample = std::complex<float>;

inline double amplitude(double db) { return std::pow(10.0, db / 20); }

// The settings that shape the received signal.
struct FrontEnd {
    double rate = 1e6, frequency = 1e9;
    // Amplitude factors, 1 at a gain setting of 40 dB.
    double txGain = 1, rxGain = 1;
    // Between the two local oscillators, in radians.
    double phase = 0;
};

// A delay by any fraction of a sample: a Kaiser-windowed sinc, good to 0.39 of the sample rate.
class Delay {
  public:
    static constexpr int TAPS = 16;

    // Writes `count` samples of `in`, delayed. Reads up to `samples + TAPS / 2` before `in`.
    void apply(const Sample *in, double samples, Sample *out, std::size_t count) {
        const double whole = std::floor(samples);
        if (std::abs(samples - whole - fraction) > 1e-3) design(samples - whole);
        const float *__restrict from = reinterpret_cast<const float *>(in - Tick(whole) + TAPS / 2);
        float *__restrict to = reinterpret_cast<float *>(out);
        const std::array<float, TAPS> weights = taps;
        for (std::ptrdiff_t i = 0; i < std::ptrdiff_t(2 * count); i++) {
            float sum = 0;
            for (int tap = 0; tap < TAPS; tap++) sum += weights[tap] * from[i - 2 * tap - 2];
            to[i] = sum;
        }
    }

  private:
    static double bessel(double x) {
        double sum = 1, term = 1;
        for (int k = 1; k < 20; k++) sum += term *= x * x / (4.0 * k * k);
        return sum;
    }

    void design(double wanted) {
        fraction = wanted;
        for (int tap = 0; tap < TAPS; tap++) {
            const double x = tap + 1 - TAPS / 2 - fraction, edge = x / (TAPS / 2);
            const double sinc = std::abs(x) < 1e-9 ? 1 : std::sin(M_PI * x) / (M_PI * x);
            taps[tap] = float(sinc * bessel(5.5 * std::sqrt(1 - edge * edge)) / bessel(5.5));
        }
    }

    double fraction = -1;
    std::array<float, TAPS> taps{};
};

class Scene {
  public:
    explicit Scene(const Options &given) : options(given), random(given.seed), noise(NOISE) {
        std::normal_distribution<float> normal;
        std::generate(noise.begin(), noise.end(), [&] { return normal(random); });
    }

    // How many earlier samples `render` needs.
    Tick memory(double rate) const {
        return Tick(options.latency + 2 * (options.rangeM + options.spanM) / LIGHT * rate) +
               Delay::TAPS;
    }

    // Hears `count` samples of `sent`, the first of them `age` samples after the scene began.
    void render(const FrontEnd &front, Tick age, const Sample *sent, Sample *out,
                std::size_t count) {
        const double turn = -4 * M_PI * options.velocityMps * front.frequency / LIGHT / front.rate;
        if (turn != dopplerTurn) {
            dopplerTurn = turn;
            for (std::size_t i = 0; i < BLOCK; i++) doppler[i] = std::polar(1.0, turn * double(i));
        }
        for (std::size_t done = 0; done < count; done += BLOCK)
            renderBlock(front, age + Tick(done), sent + done, out + done,
                        std::min(BLOCK, count - done));
    }

  private:
    static constexpr double LIGHT = 299792458.0;
    static constexpr std::size_t BLOCK = 512, NOISE = 1 << 16;

    // std::complex's own product checks for infinities, which keeps a loop from being vectorised.
    static Sample times(Sample a, Sample b) {
        return {a.real() * b.real() - a.imag() * b.imag(),
                a.real() * b.imag() + a.imag() * b.real()};
    }

    void renderBlock(const FrontEnd &front, Tick age, const Sample *sent, Sample *out,
                     std::size_t count) {
        // The target flies `span` metres and then starts again, so that it stays in view.
        const double flown = options.velocityMps * double(age) / front.rate;
        const double range = std::max(0.0, options.rangeM + std::fmod(flown, options.spanM));
        leakageDelay.apply(sent, options.latency, leakage.data(), count);
        echoDelay.apply(sent, options.latency + 2 * range / LIGHT * front.rate, echo.data(), count);

        const double gain = front.txGain * front.rxGain;
        const Sample direct(std::polar(gain * leakageLevel, front.phase));
        const Sample reflected(
            std::polar(gain * echoLevel, front.phase + dopplerTurn * double(age)));
        for (std::size_t i = 0; i < count; i++)
            out[i] = times(leakage[i], direct) + times(times(echo[i], doppler[i]), reflected);

        // Two random stretches of a table cost far less than fresh Gaussian numbers.
        const float *first = &noise[random() % (NOISE - 2 * BLOCK)];
        const float *second = &noise[random() % (NOISE - 2 * BLOCK)];
        const float level = float(front.rxGain * noiseLevel / 2);
        float *parts = reinterpret_cast<float *>(out);
        for (std::size_t i = 0; i < 2 * count; i++) {
            const float heard = parts[i] + level * (first[i] + second[i]);
            parts[i] = std::min(std::max(heard, -1.0f), 1.0f);
        }
    }

    const Options options;
    const double leakageLevel = amplitude(options.leakageDb);
    const double echoLevel = amplitude(options.echoDb), noiseLevel = amplitude(options.noiseDb);
    std::mt19937 random;
    std::vector<float> noise;
    Delay leakageDelay, echoDelay;
    double dopplerTurn = NAN;
    std::array<Sample, BLOCK> doppler{}, leakage{}, echo{};
};
