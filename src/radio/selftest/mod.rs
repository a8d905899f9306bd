//! The self-test: measures a radio on its own leakage, through a cable loop or over antennas.
//!
//! Each measurement opens the radio afresh, as a run does, because a LimeSDR calibrates itself
//! with the gains that it has at the start.

mod cancel;
mod capture;
mod checks;
mod files;
mod gains;
mod measure;
mod rates;

use self::capture::{ACTIVE, Signal};
use self::files::Folder;
use super::{Report, SelfTest, Verdict};
use crate::Result;

const REPORT_VERSION: u32 = 1;

/// Runs the test and saves its files. A radio that fails gives a report, and a wrong setting an error.
pub(crate) fn selftest(test: &SelfTest) -> Result<Report> {
    let folder = Folder::check(&test.folder, test.overwrite)?;
    let mut report = Report {
        version: REPORT_VERSION,
        fullframe: env!("CARGO_PKG_VERSION"),
        args: test.settings.args.clone(),
        ..Report::default()
    };
    match examine(test, &folder, &mut report) {
        Err(error) if error.exit_status() == 2 => return Err(error),
        Err(error) => report.checks.push(checks::radio_failed(&error.to_string())),
        Ok(()) => {}
    }
    report.passed = report.checks.iter().all(|check| check.verdict != Verdict::Fail);
    folder.save_report(&report)?;
    Ok(report)
}

fn examine(test: &SelfTest, folder: &Folder, report: &mut Report) -> Result<()> {
    let (signal, (heard, health)) = (Signal::new(ACTIVE)?, capture::listen(&test.settings)?);
    let others = crate::sensing::listen(&heard, ACTIVE as f64 / capture::SUBCARRIERS as f64);
    report.checks.push(checks::channel(&others, health.tuning));
    gains::search(&test.settings, test.max_tx_gain_db, &signal, &mut report.gains)?;
    let Some(best) = gains::best(&report.gains) else {
        report.checks.push(checks::no_gains(&report.gains));
        return Ok(());
    };
    let mut settings =
        gains::with_gains(&test.settings, Some(best.tx_gain_db), Some(best.rx_gain_db));
    let observed = gains::observe(&settings, &signal)?;
    let Some((aligned, measured)) = observed.signal else {
        report.checks.push(checks::no_gains(&[]));
        return Ok(());
    };
    let tuning = observed.capture.health.tuning;
    folder.save_recording(&aligned, tuning)?;
    report.checks.extend(checks::signal(best, &measured));
    let latency_samples = measured.latency_samples;
    report.measured = Some(measured);
    let latencies = || report.gains.iter().filter_map(|trial| trial.latency_samples);
    report.latency_spread_samples = Some(
        latencies().fold(latency_samples, f64::max) - latencies().fold(latency_samples, f64::min),
    );

    let own = rates::endure(&settings, &signal, test.seconds)?;
    report.latency_drift_samples = own.drift_samples;
    report.radio = Some(own.capture.health.clone());
    report.rates = rates::search(&settings, own.trial(), test.max_rate_hz, test.seconds)?;
    let held = report.rates.iter().filter(|trial| trial.trouble.is_none());
    report.max_rate_hz = held.map(|trial| trial.sample_rate_hz).reduce(f64::max);
    let streaming = checks::streaming(report, &own, latency_samples);
    report.checks.extend(streaming);

    settings.sample_rate_hz = report.max_rate_hz.unwrap_or(f64::MAX).min(tuning.sample_rate_hz);
    folder.save_profile(&settings)
}
