// Streams of samples, and the FIR filters that work on them a block at a time.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstring>
#include <vector>

using Sample = std::complex<float>;

// The most samples that are processed at a time. They fit in the first-level cache.
constexpr std::size_t BLOCK = 512;

inline double amplitude(double db) { return std::pow(10.0, db / 20); }

// I and Q lie in separate arrays, so that a complex product needs no shuffling.
struct Samples {
    float *__restrict re, *__restrict im;
    Samples delayed(std::size_t lag) const { return {re - lag, im - lag}; }
};

// The newest block of a stream, after `memory` earlier samples.
class DelayLine {
  public:
    explicit DelayLine(std::size_t kept = 0)
        : memory(kept), end(kept), re(2 * kept + (kept > 0 ? 3 : 1) * BLOCK), im(re.size()) {}

    // Moves on, and returns the place of the next `count` samples. It has room for a whole block.
    Samples advance(std::size_t count) {
        if (end + BLOCK > re.size()) {
            for (auto *part : {&re, &im}) std::copy_n(&(*part)[end - memory], memory, part->data());
            end = memory;
        }
        end += count;
        return {&re[end - count], &im[end - count]};
    }

  private:
    std::size_t memory, end;
    std::vector<float> re, im;
};

// A FIR filter whose first tap has the lag `first`.
struct Fir {
    std::size_t first = 0;
    std::vector<Sample> taps;

    std::size_t memory() const { return first + taps.size(); }

    // Drops as many taps from both ends as have no more than this `energy` together.
    void trim(float energy) {
        std::size_t begin = 0, end = taps.size();
        while (end - begin > 1) {
            const float head = std::norm(taps[begin]), tail = std::norm(taps[end - 1]);
            if ((energy -= std::min(head, tail)) < 0) break;
            if (head < tail) begin++;
            else end--;
        }
        taps.resize(end);
        taps.erase(taps.begin(), taps.begin() + std::ptrdiff_t(begin));
        first += begin;
    }

    // Writes `count` samples, and may write up to the end of the block.
    void apply(Samples in, Samples out, std::size_t count) const {
        const auto real = [](Sample tap) { return tap.imag() == 0; };
        if (std::all_of(taps.begin(), taps.end(), real)) convolve<false>(in, out, count);
        else convolve<true>(in, out, count);
    }

  private:
#ifdef __AVX512F__
    using Vector = float __attribute__((vector_size(64)));
#else
    using Vector = float __attribute__((vector_size(32)));
#endif
    // Eight sums hide the latency of a multiply-add.
    static constexpr std::size_t LANES = sizeof(Vector) / sizeof(float), VECTORS = 4;

    template <bool COMPLEX> void convolve(Samples in, Samples out, std::size_t count) const {
        for (std::size_t at = 0; at < count; at += VECTORS * LANES) {
            Vector re[VECTORS] = {}, im[VECTORS] = {};
            const float *inRe = in.re + at - first, *inIm = in.im + at - first;
            for (const Sample tap : taps) {
                for (std::size_t i = 0; i < VECTORS; i++) {
                    Vector x, y;
                    std::memcpy(&x, inRe + i * LANES, sizeof x);
                    std::memcpy(&y, inIm + i * LANES, sizeof y);
#ifdef __AVX__
                    // Without this, GCC loads each vector twice, and loads limit the speed.
                    asm("" : "+v"(x), "+v"(y));
#endif
                    re[i] += tap.real() * x;
                    im[i] += tap.real() * y;
                    if (COMPLEX) {
                        re[i] -= tap.imag() * y;
                        im[i] += tap.imag() * x;
                    }
                }
                inRe--, inIm--;
            }
            for (std::size_t i = 0; i < VECTORS; i++) {
                const Vector x = re[i], y = im[i];
                std::memcpy(out.re + at + i * LANES, &x, sizeof x);
                std::memcpy(out.im + at + i * LANES, &y, sizeof y);
            }
        }
    }
};

// A band-limited impulse response in continuous time, from which delays of any size are sampled.
class Pulse {
  public:
    // A Kaiser-windowed sinc. Out to 0.39 of the sample rate it errs by -52 dB with 16 taps and a
    // beta of 5.5, and by -77 dB with 24 and 8.3.
    static Pulse sinc(int taps, double beta) {
        return Pulse(taps, [=](double time) {
            const double edge = 2 * time / taps, angle = M_PI * time;
            const double window = bessel(beta * std::sqrt(std::max(0.0, 1 - edge * edge)));
            return (time == 0 ? 1 : std::sin(angle) / angle) * window / bessel(beta);
        });
    }

    // A transceiver's filters: a band edge from 0.42 of the sample rate, a droop, and a
    // connector's reflection of -30 dB that is 1.7 samples late.
    static Pulse transceiver() {
        const auto lowPass = [](double time) {
            constexpr int POINTS = 100;
            double sum = 0;
            for (int point = 0; point < POINTS; point++) {
                const double f = (point + 0.5) / (2 * POINTS);
                const double edge = std::min(1.0, (0.5 - f) / 0.08);
                sum += edge * edge * (3 - 2 * edge) * (1 - 0.8 * f * f) *
                       std::cos(2 * M_PI * f * time);
            }
            return sum / POINTS;
        };
        return Pulse(32, [=](double time) {
            const double taper = std::min(1.0, (16 - std::abs(time)) / 2);
            return taper * std::complex<double>(lowPass(time), 0.03 * lowPass(time - 1.7));
        });
    }

    // How many samples it spreads to each side.
    int reach() const { return length / 2; }

    // Makes `fir` all zero, with room for delays from `shortest` to `longest`.
    void span(Fir &fir, double shortest, double longest) const {
        fir.first = std::size_t(shortest) + 1 - reach();
        fir.taps.assign(std::size_t(longest) - std::size_t(shortest) + length, Sample());
    }

    void add(Fir &fir, double delay, Sample gain) const {
        const double place = (1 - (delay - std::floor(delay))) * STEPS;
        const std::size_t step = std::size_t(place);
        const float share = float(place - double(step));
        Sample *taps = fir.taps.data() + (std::size_t(delay) + 1 - reach() - fir.first);
        for (int tap = 0; tap < length; tap++) {
            const Sample *pair = &table[tap * STEPS + step];
            // The library's product is a call, which checks for infinities.
            const Sample own = pair[0] + share * (pair[1] - pair[0]);
            taps[tap] += gain.real() * own + gain.imag() * Sample(-own.imag(), own.real());
        }
    }

    // Makes `fir` a single path.
    void place(Fir &fir, double delay) const {
        span(fir, delay, delay);
        add(fir, delay, 1);
    }

  private:
    // Entries for each sample. Linear interpolation between them errs by under -90 dB.
    static constexpr int STEPS = 128;

    template <class Shape> Pulse(int taps, Shape shape) : length(taps), table(taps * STEPS + 2) {
        for (int i = 0; i <= taps * STEPS; i++)
            table[i] = Sample(shape(double(i) / STEPS - taps / 2));
    }

    static double bessel(double x) {
        double sum = 1, term = 1;
        for (int k = 1; k < 20; k++) sum += term *= x * x / (4.0 * k * k);
        return sum;
    }

    int length;
    std::vector<Sample> table;
};
