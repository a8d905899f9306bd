// The radio's clock and its two streams, with their faults and each driver's habits.
#pragma once

#include <SoapySDR/Constants.h>
#include <SoapySDR/Errors.h>

#include <SoapySDR/Time.hpp>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <optional>

#include "air.hpp"
#include "buffers.hpp"
#include "schedule.hpp"

class Streams {
  public:
    explicit Streams(const Options &given)
        : options(given), air(given.playPath), scene(given), random(given.seed) {
        if (!options.logPath.empty()) logFile.open(options.logPath, std::ios::app);
        if (!options.logPath.empty() && !logFile)
            throw std::runtime_error("cannot write the log " + options.logPath);
        // Only LimeSuite's clock starts from zero.
        if (options.like != Like::Lime) originNs = 1000000000LL + random() % 4000000000LL;
    }

    void log(const std::string &line) {
        const Lock lock(mutex);
        note(line);
    }

    void tune(const FrontEnd &wanted) {
        const Lock lock(mutex);
        if (running && wanted.rate != front.rate)
            throw std::runtime_error("the sample rate cannot change while streaming");
        front = wanted;
    }

    void setUp(int direction, const SoapySDR::Kwargs &args) {
        const Lock lock(mutex);
        (direction == SOAPY_SDR_TX ? txBuffer : rxBuffer) = {options, direction, front.rate, args};
    }

    std::size_t mtu(int direction) {
        const Lock lock(mutex);
        return std::size_t((direction == SOAPY_SDR_TX ? txBuffer : rxBuffer).mtu);
    }

    long long timeNs() {
        const Lock lock(mutex);
        // A stepped clock waits for the client, so the latest write never looks late.
        const bool waits = options.stepped && inBurst && rxNext <= txNext;
        lastTold = waits ? std::max(skippedTo, std::min(rxNext, lastWrite - txBuffer.mtu)) : now();
        return toNs(lastTold);
    }

    int activate(int direction, int flags, long long atNs) {
        const Lock lock(mutex);
        const bool timed = (flags & SOAPY_SDR_HAS_TIME) != 0, tx = direction == SOAPY_SDR_TX;
        if (unplugged) return SOAPY_SDR_STREAM_ERROR;
        if (timed && (!options.hasTime() || (tx && options.like == Like::BladeRf)))
            return SOAPY_SDR_NOT_SUPPORTED;
        if (options.like == Like::HackRf && (tx ? rxActive : txActive))
            return SOAPY_SDR_STREAM_ERROR;
        if (!running) started = Clock::now();
        running = true;
        note(tx ? "activate tx" : "activate rx");
        (tx ? txActive : rxActive) = true;
        if (tx) return 0;
        // UHD cannot align several channels that start at once, and then every read fails.
        const bool unaligned = !timed && options.like == Like::Uhd && front.rxGains.size() > 1;
        lateStart = unaligned || (timed && toTick(atNs) < now());
        rxNext = std::max(rxNext, timed ? toTick(atNs) : now());
        return 0;
    }

    void deactivate(int direction) {
        const Lock lock(mutex);
        const bool tx = direction == SOAPY_SDR_TX;
        note(tx ? "deactivate tx" : "deactivate rx");
        (tx ? txActive : rxActive) = false;
        // UHD leaves the burst open, and with it the transmitter on.
        if (tx && options.like != Like::Uhd) endBurst();
        changed.notify_all();
    }

    int read(std::vector<Sample *> out, std::size_t wanted, int &flags, long long &atNs, long timeoutUs) {
        const auto deadline = Clock::now() + std::chrono::microseconds(timeoutUs);
        if (options.remote) return readDatagram(out.data(), wanted, flags, atNs, deadline);
        const int count = readUnbroken(out.data(), wanted, flags, atNs, deadline);
        if (options.like != Like::Lime || count <= 0 || std::size_t(count) == wanted || !atLoss())
            return count;
        // LimeSuite fills the request across a loss, and stamps only the first sample.
        int laterFlags = 0;
        long long laterNs = 0;
        for (Sample *&channel : out) channel += count;
        return count + std::max(0, readUnbroken(out.data(), wanted - count, laterFlags, laterNs,
                                                deadline));
    }

    int write(const Sample *in, std::size_t offered, int flags, long long atNs, long timeoutUs) {
        Lock lock(mutex);
        const auto deadline = Clock::now() + std::chrono::microseconds(timeoutUs);
        txFailed = txFailed || unplugged || faults.txFail.due(txNext);
        if (txFailed) return failWrite(offered);
        if (!running || (!txActive && options.like != Like::Uhd) || stalled(lock, deadline))
            return expire(lock, deadline);
        const bool timed = (flags & SOAPY_SDR_HAS_TIME) != 0 && options.hasTime();
        if (timed && atNs <= 0 && options.like == Like::Lime) return SOAPY_SDR_TIME_ERROR;
        const bool bladeRf = options.like == Like::BladeRf;
        // Its driver compares a stamp with the one before, and never with the clock.
        if (timed && bladeRf && toTick(atNs) < lastStampEnd) return SOAPY_SDR_TIME_ERROR;

        Tick count = std::min(cut(offered, txBuffer), txBuffer.capacity);
        while (txNext - std::max(now(), burstStart) + count > txBuffer.capacity) {
            if (Clock::now() >= deadline) return SOAPY_SDR_TIMEOUT;
            changed.wait_for(lock, std::chrono::milliseconds(1));
        }
        const Tick wanted = timed ? toTick(atNs) : std::max(txNext, now());
        const auto nonZero = [](Sample sample) { return sample != Sample(); };
        if (!epoch && std::any_of(in, in + count, nonZero)) begin(wanted);
        const bool lost = faults.late.due(wanted);
        if (faults.underflow.due(wanted) || (lost && bladeRf)) pause(lock, wanted + options.gap);
        count = std::min(count, (std::max<Tick>(1, faults.underflow.next - wanted) + 3) / 4 * 4);

        noticeUnderflow();
        lastWrite = wanted, lastStampEnd = wanted + count;
        // Stamped samples that missed their time are dropped. A bladeRF sends them late instead.
        const Tick start = std::max({wanted, txNext, now()});
        if (!bladeRf && (lost || (timed && start > wanted))) {
            report(SOAPY_SDR_TIME_ERROR, wanted);
            if (timed) txNext = std::max(txNext, wanted + count);
        } else if (count > 0) {
            transmit(start, in, count);
        }
        if ((flags & SOAPY_SDR_END_BURST) != 0 && count == Tick(offered)) endBurst();
        if (options.stepped) changed.notify_all();
        return int(count);
    }

    int status(int &flags, long long &atNs, long timeoutUs) {
        Lock lock(mutex);
        if (!options.hasTime()) return SOAPY_SDR_NOT_SUPPORTED;
        const auto deadline = Clock::now() + std::chrono::microseconds(timeoutUs);
        for (noticeUnderflow(); events.empty() || events.front().tick > now(); noticeUnderflow()) {
            if (Clock::now() >= deadline) return SOAPY_SDR_TIMEOUT;
            changed.wait_for(lock, std::chrono::milliseconds(1));
        }
        const Event event = events.front();
        events.pop_front();
        flags = SOAPY_SDR_HAS_TIME;
        atNs = toNs(event.tick);
        return event.code;
    }

  private:
    using Clock = std::chrono::steady_clock;
    using Lock = std::unique_lock<std::mutex>;

    struct Event {
        int code;
        Tick tick;
    };

    void note(const std::string &line) {
        if (logFile.is_open()) logFile << line << std::endl;
    }

    Tick ticks(double seconds) const { return std::llround(seconds * front.rate); }
    long long toNs(Tick tick) const { return originNs + SoapySDR::ticksToTimeNs(tick, front.rate); }
    Clock::duration duration(Tick count) const {
        const std::chrono::duration<double> seconds(double(count) / front.rate);
        return std::chrono::ceil<Clock::duration>(seconds);
    }
    Tick toTick(long long ns) const { return SoapySDR::timeNsToTicks(ns - originNs, front.rate); }

    Tick now() const {
        if (!running) return 0;
        if (options.stepped) return std::max(skippedTo, rxNext > 0 || rxActive ? rxNext : txNext);
        return ticks(std::chrono::duration<double>(Clock::now() - started).count());
    }

    // The target's flight and the faults are timed from here: the first sample that is not silent.
    void begin(Tick tick) {
        epoch = tick;
        faults = {options, front.rate, tick};
    }

    // How much of a request one call serves.
    Tick cut(std::size_t request, const DriverBuffer &buffer) {
        Tick count = Tick(request);
        if (options.like == Like::BladeRf || !options.hasTime())
            count = std::min(count, buffer.mtu);
        if (!options.partial || count == 0) return count;
        // A Pluto cuts only at the end of a buffer, whose size is a multiple of four.
        const Tick unit = options.like == Like::Pluto ? 4 : 1;
        return std::min(count, (Tick(random() % count) / unit + 1) * unit);
    }

    int failWrite(std::size_t offered) {
        endBurst();
        if (options.like != Like::Pluto) return SOAPY_SDR_STREAM_ERROR;
        // Its driver fails only when a buffer is full, and then returns a log level: +3.
        const Tick count = std::min(Tick(offered), txBuffer.mtu - failedFill);
        failedFill = (failedFill + count) % txBuffer.mtu;
        return failedFill == 0 ? 3 : int(count);
    }

    // Holds the writer back until `tick`, as a pause of the computer would.
    void pause(Lock &lock, Tick tick) {
        if (options.stepped) {
            // The client may time the pause on the computer's clock, so it takes its real length.
            if (options.hasTime()) expire(lock, Clock::now() + duration(tick - lastTold));
            skippedTo = tick;
        }
        while (now() < tick) changed.wait_for(lock, std::chrono::microseconds(200));
    }

    bool atLoss() {
        const Lock lock(mutex);
        return rxNext >= std::min(faults.nextLoss(), holeStart);
    }

    // SoapyRemote stamps only the first read of each datagram, and leaves the time alone for the rest.
    int readDatagram(Sample *const *out, std::size_t wanted, int &flags, long long &atNs,
                     Clock::time_point deadline) {
        const bool isFirst = datagramLeft == 0 || atLoss();
        if (isFirst) datagramLeft = DATAGRAM_SAMPLES;
        long long stamp = 0;
        const int count = readUnbroken(out, std::min(wanted, datagramLeft), flags, stamp, deadline);
        datagramLeft = count > 0 ? datagramLeft - std::size_t(count) : 0;
        if (isFirst && count > 0) atNs = stamp;
        else flags = 0;
        return count;
    }

    int readUnbroken(Sample *const *out, std::size_t wanted, int &flags, long long &atNs,
                     Clock::time_point deadline) {
        Lock lock(mutex);
        flags = 0;
        if (!epoch && rxActive && !txActive) begin(rxNext);
        if (const int error = readFault()) return error;
        if (!rxActive || stalled(lock, deadline)) return expire(lock, deadline);

        const Tick unbroken = std::min(faults.nextOnRead(), holeStart) - rxNext;
        const Tick count = await(lock, std::min(cut(wanted, rxBuffer), unbroken), deadline);
        if (count <= 0) return SOAPY_SDR_TIMEOUT;
        const Tick start = rxNext, memory = scene.memory(front.rate);
        sent.resize(std::size_t(memory + count));
        air.gather(start - memory, sent);
        rxNext += count;
        air.forgetBefore(rxNext - memory);
        if (options.hasTime()) {
            flags = SOAPY_SDR_HAS_TIME;
            atNs = toNs(start);
        }
        const FrontEnd heardWith = front;
        const std::optional<Tick> began = epoch;
        changed.notify_all();
        lock.unlock();
        scene.render(heardWith, start, began, sent.data() + memory, out, std::size_t(count));
        return int(count);
    }

    int expire(Lock &lock, Clock::time_point deadline) {
        changed.wait_until(lock, deadline, [] { return false; });
        return SOAPY_SDR_TIMEOUT;
    }

    // Waits for a stall to pass. True if it outlasts the deadline.
    bool stalled(Lock &lock, Clock::time_point deadline) {
        if (Clock::now() >= stalledUntil) return false;
        expire(lock, std::min(deadline, stalledUntil));
        return Clock::now() < stalledUntil;
    }

    // Lets the faults strike that are due. Returns the error that the client gets to see, or 0.
    int readFault() {
        unplugged = unplugged || faults.unplug.due(rxNext);
        // Pluto's driver turns every failed read into a timeout.
        if (unplugged)
            return options.like == Like::Pluto ? SOAPY_SDR_TIMEOUT : SOAPY_SDR_STREAM_ERROR;
        if (lateStart)
            return options.like == Like::Uhd ? SOAPY_SDR_STREAM_ERROR : SOAPY_SDR_TIME_ERROR;
        const Tick before = rxNext;
        if (faults.clockStep.due(before)) originNs += std::llround(options.stepSizeS * 1e9);
        if (faults.jump.due(before)) rxNext += options.gap;
        if (faults.stall.due(before)) {
            stalledUntil =
                Clock::now() + std::chrono::microseconds(Tick(options.stallLengthS * 1e6));
            rxNext += options.stepped ? options.gap : ticks(options.stallLengthS);
        }
        // A full buffer keeps what it holds, and loses what comes after.
        const bool full = rxActive && !options.stepped && now() - rxNext > rxBuffer.capacity;
        if (full && holeStart == NEVER) holeStart = rxNext + rxBuffer.capacity, holeEnd = now();
        if (rxNext >= holeStart) rxNext = std::max(rxNext, holeEnd), holeStart = NEVER;
        else if (faults.overflow.due(before)) rxNext += options.gap;
        else return 0;
        return options.like == Like::Lime || options.like == Like::Pluto ? 0 : SOAPY_SDR_OVERFLOW;
    }

    // Waits until `count` samples can be read, and returns how many can.
    Tick await(Lock &lock, Tick count, Clock::time_point deadline) {
        count = std::max<Tick>(count, 1);
        if (!options.stepped) {
            expire(lock, std::min(deadline, started + duration(rxNext + count)));
            return std::min(count, now() - rxNext);
        }
        if (!txActive) return count;
        // Within a burst the clock stops for the client. Outside one it advances slowly.
        const auto idleStep = Clock::now() + std::chrono::milliseconds(20);
        const auto written = [&] { return std::max(txNext, skippedTo) > rxNext; };
        if (changed.wait_until(lock, inBurst ? deadline : idleStep, written))
            return std::min(count, std::max(txNext, skippedTo) - rxNext);
        return inBurst ? 0 : std::min<Tick>(count, 2048);
    }

    void report(int code, Tick tick) {
        if (options.like != Like::BladeRf && events.size() < 1000) events.push_back({code, tick});
    }

    void noticeUnderflow() {
        if (!inBurst || starved || now() <= txNext) return;
        starved = true;
        report(SOAPY_SDR_UNDERFLOW, txNext);
    }

    void transmit(Tick start, const Sample *in, Tick count) {
        if (!inBurst) {
            note("burst start");
            if (txNext <= now()) burstStart = start;
        }
        std::vector<Sample> samples(in, in + count);
        if (logFile.is_open()) {
            for (const Sample sample : samples) {
                peak = std::max(peak, std::norm(sample));
                energy += std::norm(sample);
                nonZeroCount += sample != Sample();
            }
        }
        if (options.like == Like::BladeRf) {
            // Its driver does not clip, so a value past full scale wraps around in 12 bits.
            const auto wrap = [](float x) { return x - 2 * std::floor((x + 1) / 2); };
            std::transform(samples.begin(), samples.end(), samples.begin(),
                           [&](Sample x) { return Sample(wrap(x.real()), wrap(x.imag())); });
        }
        if (!rxActive) air.forgetBefore(now() - scene.memory(front.rate));
        air.put(start, std::move(samples));
        txNext = start + count;
        inBurst = true;
        starved = false;
    }

    void endBurst() {
        if (!inBurst) return;
        inBurst = false;
        note("burst end peak=" + std::to_string(std::sqrt(peak)) +
             " rms=" + std::to_string(std::sqrt(energy / double(std::max<Tick>(nonZeroCount, 1)))));
    }

    const Options options;
    Air air;
    // Only the reading thread touches these, so it renders without the lock.
    Scene scene;
    std::vector<Sample> sent;
    static constexpr std::size_t DATAGRAM_SAMPLES = 357;
    std::size_t datagramLeft = 0;

    std::mutex mutex;
    std::condition_variable changed;
    std::mt19937 random;
    std::ofstream logFile;
    FrontEnd front;
    Clock::time_point started, stalledUntil;
    long long originNs = 0;
    bool running = false, rxActive = false, txActive = false, lateStart = false, unplugged = false;
    bool inBurst = false, starved = false, txFailed = false;
    DriverBuffer txBuffer, rxBuffer;
    Tick rxNext = 0, txNext = 0, burstStart = 0, nonZeroCount = 0;
    Tick lastWrite = 0, lastTold = 0, lastStampEnd = 0, failedFill = 0;
    // How far a pause has moved the stepped clock, and the samples that a full RX buffer lost.
    Tick skippedTo = 0, holeStart = NEVER, holeEnd = 0;
    std::optional<Tick> epoch;
    Schedule faults;
    std::deque<Event> events;
    float peak = 0;
    double energy = 0;
};
