//! Judges the figures, and names the remedy for each that is bad.

use super::rates::{Endurance, MAX_DRIFT_SAMPLES};
use crate::radio::report::{GainTrial, Measurement};
use crate::radio::{Check, Report, Tuning, Verdict, with_unit};
use crate::sensing::InterferenceWeights;

/// One tone takes over twice this share of the time-frequency plane, and noise a hundredth of it.
const BUSY_SHARE: f64 = 0.01;

/// Each limit is 10 dB worse than the typical radio on which the receiver is tested.
const MAX_DISTORTION_DB: f64 = -22.0;
const MAX_IMAGE_DB: f64 = -35.0;
const MAX_PHASE_NOISE_DEG: f64 = 1.26;
/// Past this, the weakest subcarriers carry a tenth of the power of the strongest.
const MAX_RIPPLE_DB: f64 = 10.0;
/// Under this, the noise would hide faults as large as those limits.
const MIN_SNR_DB: f64 = 20.0;

fn check(
    name: &'static str,
    result: String,
    good: bool,
    otherwise: Verdict,
    remedy: &str,
) -> Check {
    let verdict = if good { Verdict::Pass } else { otherwise };
    Check { name, verdict, result, remedy: (!good).then(|| remedy.to_owned()) }
}

/// Whether others use the channel.
pub(super) fn channel(others: &InterferenceWeights, tuning: Tuning) -> Check {
    let result = match others.strongest().filter(|_| others.share() > BUSY_SHARE) {
        Some(own) => format!(
            "busy: others take {:.0} % of it, and reach {:.0} dB over the noise at {}",
            100.0 * others.share(),
            own.level_db,
            with_unit(
                ((tuning.center_freq_hz + own.frequency * tuning.sample_rate_hz) / 1e5).round()
                    * 1e5,
                "Hz"
            )
        ),
        None => "quiet".to_owned(),
    };
    check(
        "channel",
        result,
        others.share() <= BUSY_SHARE,
        Verdict::Warn,
        "sensing loses that share, and this test's figures suffer; choose another `center_freq` if you can",
    )
}

/// A failure of the radio itself. Its message ends with the remedy.
pub(super) fn radio_failed(message: &str) -> Check {
    let (result, remedy) = message
        .rsplit_once("; ")
        .unwrap_or((message, "check the profile against `fullframe devices`"));
    check("radio", result.to_owned(), false, Verdict::Fail, remedy)
}

/// Why no pair of gains is usable.
pub(super) fn no_gains(trials: &[GainTrial]) -> Check {
    let (result, remedy) = if trials.iter().any(|trial| trial.clipped) {
        (
            "the receiver clips at its lowest gain",
            "add attenuation to the loop, or move the antennas apart",
        )
    } else {
        (
            "the receiver does not hear the transmitter",
            "check the cables and the profile's `antenna` and `channel`, use less attenuation, or \
             raise --max-tx-gain",
        )
    };
    check("gains", result.to_owned(), false, Verdict::Fail, remedy)
}

pub(super) fn signal(gains: &GainTrial, measured: &Measurement) -> Vec<Check> {
    let &Measurement { leakage_dbfs, snr_db, cancellation_db, ripple_db, .. } = measured;
    let level = |name, level: Option<f64>, (unit, digits): (&str, usize), max: f64, remedy| {
        let result = level
            .map_or("too small to measure".to_owned(), |level| format!("{level:.digits$}{unit}"));
        check(name, result, level.is_none_or(|level| level <= max), Verdict::Warn, remedy)
    };
    vec![
        check(
            "gains",
            format!(
                "TX {} dB, RX {} dB: the leakage is at {leakage_dbfs:.1} dBFS, {snr_db:.1} dB over the noise",
                gains.tx_gain_db, gains.rx_gain_db
            ),
            snr_db >= MIN_SNR_DB,
            Verdict::Warn,
            "use less attenuation, raise --max-tx-gain, or move away from other transmitters",
        ),
        check(
            "response",
            format!("{ripple_db:.1} dB of ripple across the subcarriers"),
            ripple_db <= MAX_RIPPLE_DB,
            Verdict::Warn,
            "raise `bandwidth` on both sides, and check the connectors; on antennas, a reflector \
             that is nearly as strong as the leakage does this too",
        ),
        level(
            "distortion",
            measured.distortion_db,
            (" dB", 1),
            MAX_DISTORTION_DB,
            "lower --max-tx-gain, or raise `backoff_db`",
        ),
        level(
            "IQ images",
            measured.image_db,
            (" dB", 1),
            MAX_IMAGE_DB,
            "set an `lo_offset` above half the rate; a LimeSDR only logs a failed calibration, so \
             look for that above",
        ),
        level(
            "phase noise",
            measured.phase_noise_deg,
            ("° RMS", 2),
            MAX_PHASE_NOISE_DEG,
            "give TX and RX the same `lo_offset`, use a cleaner `clock_source` or a lower \
             frequency, and keep the antennas still",
        ),
        check(
            "cancellation",
            format!("{cancellation_db:.1} dB, where the noise allows {snr_db:.1} dB"),
            cancellation_db >= snr_db - 10.0,
            Verdict::Warn,
            "the radio's faults cost over 10 dB, so isolate the antennas better",
        ),
    ]
}

pub(super) fn streaming(report: &Report, own: &Endurance, latency_samples: f64) -> Vec<Check> {
    let health = &own.capture.health;
    let rate = |hz| with_unit(hz, "S/s");
    let timestamps = match health.tx_queued_s {
        _ if !health.timestamps => {
            "none, so a loss shows only as a change of the latency".to_owned()
        }
        Some(queued_s) => {
            format!("in use; the driver queues up to {:.0} ms for TX", 1e3 * queued_s)
        }
        None => "in use".to_owned(),
    };
    let drift = match own.drift_samples {
        Some(drift) if drift.is_finite() => format!("moved by {drift:.2} while streaming"),
        Some(_) => "jumped while streaming".to_owned(),
        None => "could not be followed".to_owned(),
    };
    let spread = report.latency_spread_samples.unwrap_or(0.0);
    let trouble = report.rates.first().and_then(|trial| trial.trouble.as_deref());
    let highest = report.max_rate_hz.map_or("no rate holds".to_owned(), |hz| {
        format!("the highest rate that held is {}", rate(hz))
    });
    let priority =
        if health.raised_priority { "" } else { ", allow raised priority (`ulimit -e 40`)" };
    vec![
        Check { name: "timestamps", verdict: Verdict::Pass, result: timestamps, remedy: None },
        check(
            "latency",
            format!(
                "{latency_samples:.2} samples; it {drift}, and varies by {spread:.2} between starts"
            ),
            own.drift_samples.is_some_and(|drift| drift <= MAX_DRIFT_SAMPLES),
            Verdict::Fail,
            "the radio loses samples, or TX and RX run on different clocks; lower --sample-rate, \
             and check `clock_source`",
        ),
        check(
            "streaming",
            format!(
                "{}: {}; {highest}",
                rate(health.tuning.sample_rate_hz),
                trouble.unwrap_or("no loss")
            ),
            trouble.is_none(),
            Verdict::Fail,
            &format!(
                "lower --sample-rate, close other programs{priority}, use a USB 3 port of its own, \
                 or give the driver more buffers"
            ),
        ),
    ]
}
