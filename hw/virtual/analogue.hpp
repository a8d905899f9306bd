// The faults of the analogue parts: IQ images, phase noise, the amplifier, noise and the converter.
#pragma once

#include <memory>
#include <numeric>
#include <optional>

#include "filters.hpp"
#include "options.hpp"

// A sample's place in the random processes. They depend on it alone, and not on how the reads cut
// the stream, so a seed gives the same samples however the threads run.
struct Place {
    explicit Place(Tick number)
        : offset(std::size_t(number) % BLOCK), block((number - Tick(offset)) / Tick(BLOCK)) {}

    std::size_t offset;
    Tick block;
};

// Gaussian numbers from a table, which cost far less than fresh ones.
class Gaussian {
  public:
    explicit Gaussian(std::uint32_t seed) : key(scramble(seed)) {
        std::mt19937 random(seed);
        std::normal_distribution<float> normal;
        std::vector<float> values(SIZE);
        std::generate(values.begin(), values.end(), [&] { return normal(random); });
        // A mean would be a line at zero frequency.
        const double mean = std::accumulate(values.begin(), values.end(), 0.0) / SIZE;
        for (float &value : values) value -= float(mean);
        table = std::make_shared<const std::vector<float>>(std::move(values));
    }

    // A source that draws other stretches from the same table, since one table fills half a cache.
    Gaussian fork(std::uint32_t number) const {
        Gaussian other = *this;
        other.key = scramble(key + number);
        return other;
    }

    // Adds the sum of two random stretches, with the standard deviation `rms`. It stays in one block.
    void add(float *__restrict to, Place place, std::size_t count, float rms) const {
        const std::uint64_t bits = scramble(key ^ scramble(std::uint64_t(place.block)));
        const float *first = table->data() + std::uint32_t(bits) % (SIZE - BLOCK) + place.offset;
        const float *second = table->data() + (bits >> 32) % (SIZE - BLOCK) + place.offset;
        const float scale = rms * float(M_SQRT1_2);
        for (std::size_t i = 0; i < count; i++) to[i] += scale * (first[i] + second[i]);
    }

  private:
    static constexpr std::size_t SIZE = 1 << 16;

    // One step of Steele, Lea and Flood's SplitMix64.
    static std::uint64_t scramble(std::uint64_t bits) {
        bits += 0x9e3779b97f4a7c15;
        bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
        bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
        return bits ^ bits >> 31;
    }

    std::uint64_t key;
    std::shared_ptr<const std::vector<float>> table;
};

// A mixer's IQ imbalance, which adds the conjugate at a random phase.
class Image {
  public:
    Image(double levelDb, std::uint32_t seed) : on(levelDb > Options::OFF) {
        std::mt19937 random(seed);
        const double phase = std::uniform_real_distribution<>(0, 2 * M_PI)(random);
        gain = Sample(std::polar(amplitude(levelDb), phase));
    }

    void apply(Samples x, std::size_t count) const {
        const float a = gain.real(), b = gain.imag();
        for (std::size_t i = 0; on && i < count; i++) {
            const float re = x.re[i], im = x.im[i];
            x.re[i] = re + a * re + b * im;
            x.im[i] = im - a * im + b * re;
        }
    }

  private:
    bool on;
    Sample gain;
};

// A synthesiser's phase noise, with the spectrum 1 / (1 + (f / corner)^4). The phase is the
// imaginary part of a damped resonator that noise drives at knots, and is linear between them.
class PhaseNoise {
  public:
    PhaseNoise(double degrees, Gaussian source)
        : rms(degrees * M_PI / 180), gaussian(std::move(source)) {}

    // `corner` is a share of the sample rate.
    void tune(double corner) {
        corner = std::min(corner, 0.1);
        spacing = corner > 0.005 ? 1 : SPACING;
        pole = std::exp(std::polar(2 * M_PI * corner * double(spacing), 0.75 * M_PI));
        const double variance =
            (1 / (1 - std::norm(pole)) - (1.0 / (1.0 - pole * pole)).real()) / 2;
        drive = float(rms / std::sqrt(variance));
    }

    // Turns samples that lie in one block.
    void apply(Samples x, Place place, std::size_t count) {
        if (rms == 0) return;
        if (drawn != place.block) draw(place.block);
        const float *__restrict c = &cos[place.offset], *__restrict s = &sin[place.offset];
        for (std::size_t i = 0; i < count; i++) {
            const float re = x.re[i], im = x.im[i];
            x.re[i] = re * c[i] - im * s[i];
            x.im[i] = re * s[i] + im * c[i];
        }
    }

  private:
    static constexpr std::size_t SPACING = 8;

    void draw(Tick block) {
        std::array<float, BLOCK> noise, phase;
        std::fill_n(noise.begin(), BLOCK / spacing, 0.0f);
        gaussian.add(noise.data(), Place(block * Tick(BLOCK)), BLOCK / spacing, drive);
        for (std::size_t knot = 0; knot < BLOCK / spacing; knot++) {
            const float from = float(state.imag());
            state = {pole.real() * state.real() - pole.imag() * state.imag() + noise[knot],
                     pole.real() * state.imag() + pole.imag() * state.real()};
            const float step = (float(state.imag()) - from) / SPACING;
            if (spacing == 1) phase[knot] = from;
            else
                for (int i = 0; i < int(SPACING); i++) phase[knot * SPACING + i] = from + step * i;
        }
        // The series hold to -80 dB for the few degrees that the options allow.
        for (std::size_t i = 0; i < BLOCK; i++) {
            const float square = phase[i] * phase[i];
            cos[i] = 1 - square * (0.5f - square * (1.0f / 24));
            sin[i] = phase[i] * (1 - square * (1.0f / 6));
        }
        drawn = block;
    }

    double rms;
    Gaussian gaussian;
    std::size_t spacing = 1;
    std::optional<Tick> drawn;
    std::complex<double> pole, state;
    float drive = 0;
    std::array<float, BLOCK> cos{}, sin{};
};

// A power amplifier: a polynomial up to the peak of its curve, and saturated from there. The
// distortion is formed at twice the rate and filtered back to the band, so that it does not alias.
class Amplifier {
  public:
    // How many samples late the output is.
    static constexpr std::size_t DELAY = 27;

    explicit Amplifier(const Options &options)
        : third(float(amplitude(options.distortionDb) / std::sqrt(2 * 0.788))),
          fifth(float(amplitude(options.fifthOrderDb) / std::sqrt(12 * 0.668))) {
        // The terms are Laguerre polynomials, whose powers are 2 and 12 for a Gaussian signal. With
        // 200 of 256 subcarriers, 0.788 and 0.668 of those lie within the sample rate.
        saturation = 2 / (3 * third + std::sqrt(9 * third * third + 20 * fifth));
        Pulse::sinc(2 * UP, 7).place(interpolator, UP - 0.5);
        Pulse::sinc(2 * DOWN, 7).place(decimator, DOWN - 0.5);
        // Decimation averages the two phases.
        memory.taps = {0.5f};
        if (options.memoryDb > Options::OFF)
            memory.taps.push_back(float(0.5 * amplitude(options.memoryDb)));
    }

    void apply(Samples x, std::size_t count) {
        const Samples in = input.advance(count), onSample = even.advance(count);
        const Samples between = odd.advance(count), sum = distortion.advance(count);
        std::copy_n(x.re, count, in.re), std::copy_n(x.im, count, in.im);
        distort(in.delayed(UP), onSample, count);
        interpolator.apply(in, x, count);
        distort(x, between, count);
        decimator.apply(between, sum, count);
        add(onSample.delayed(DOWN - 1), sum, count);
        memory.apply(sum, x, count);
        add(in.delayed(DELAY), x, count);
    }

  private:
    // Taps on each side of the interpolator and the decimator.
    static constexpr int UP = 12, DOWN = 16;
    static_assert(DELAY == UP + DOWN - 1);
    // The levels hold at this power: 200 of 256 subcarriers, 12 dB under full scale.
    static constexpr float NOMINAL_POWER = 0.0493f;

    static void add(Samples from, Samples to, std::size_t count) {
        for (std::size_t i = 0; i < count; i++) to.re[i] += from.re[i], to.im[i] += from.im[i];
    }

    void distort(Samples x, Samples out, std::size_t count) const {
        const float c3 = third, c5 = fifth, limit = saturation;
        // Compression turns the phase too, as if the terms lay 0.4 rad off the signal.
        const float cos = std::cos(0.4f), sin = std::sin(0.4f);
        for (std::size_t i = 0; i < count; i++) {
            const float re = x.re[i], im = x.im[i];
            const float power = (re * re + im * im) * (1 / NOMINAL_POWER);
            const float p = power < limit ? power : limit, over = power < limit ? limit : power;
            const float terms = c3 * (p - 2) + c5 * (p * (p - 6) + 6);
            const float clipped = std::sqrt(limit / over);
            const float a = (clipped - 1) - clipped * terms * cos, b = -clipped * terms * sin;
            out.re[i] = a * re - b * im;
            out.im[i] = a * im + b * re;
        }
    }

    float third, fifth, saturation;
    Fir interpolator, decimator, memory;
    DelayLine input{DELAY}, even{DOWN}, odd{2 * DOWN}, distortion{1};
};

// Clips at full scale, and rounds to `bits` unless that is 0.
inline void convert(Samples x, Sample offset, int bits, Sample *out, std::size_t count) {
    const float codes = std::ldexp(1.0f, bits - 1), step = 1 / codes, top = bits ? 1 - step : 1;
    const auto clip = [=](float part) { return std::min(std::max(part, -1.0f), top); };
    const auto round = [=](float part) { return std::rint(clip(part) * codes) * step; };
    const auto write = [=](float *__restrict parts, auto digitise) {
        for (std::size_t i = 0; i < count; i++) {
            parts[2 * i] = digitise(x.re[i] + offset.real());
            parts[2 * i + 1] = digitise(x.im[i] + offset.imag());
        }
    };
    if (bits) write(reinterpret_cast<float *>(out), round);
    else write(reinterpret_cast<float *>(out), clip);
}
