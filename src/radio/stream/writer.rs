//! The TX stream: whole writes, the driver's reports, and a burst that always ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use soapysdr::ErrorCode;

use super::Plan;
use super::level::Level;
use super::shared::{CALL_TIMEOUT, Shared, Standstill};
use crate::radio::Health;
use crate::radio::device::Transmitter;
use crate::{Complex32, Result};

/// SoapySDR's `SOAPY_SDR_HAS_TIME`.
const HAS_TIME: i32 = 1 << 2;
/// The silence that carries the end-of-burst flag. Some drivers ignore an empty write.
const CLOSING: [Complex32; 16] = [Complex32::ZERO; 16];

/// A reason why samples did not go out on time.
#[derive(Debug, Clone, Copy)]
pub(super) enum Fault {
    Underflow,
    Late,
    Corruption,
}

impl Fault {
    fn of(code: ErrorCode) -> Option<Self> {
        match code {
            ErrorCode::Underflow => Some(Self::Underflow),
            ErrorCode::TimeError => Some(Self::Late),
            ErrorCode::Corruption => Some(Self::Corruption),
            _ => None,
        }
    }

    pub fn counter(self, health: &mut Health) -> &mut u64 {
        match self {
            Self::Underflow => &mut health.underflows,
            Self::Late => &mut health.late,
            Self::Corruption => &mut health.stream_errors,
        }
    }
}

pub(super) struct Writer {
    transmitter: Transmitter,
    plan: Plan,
    shared: Arc<Shared>,
    level: Level,
    scaled: Vec<Complex32>,
    pub in_burst: bool,
}

impl Writer {
    pub fn new(transmitter: Transmitter, plan: Plan, shared: Arc<Shared>) -> Self {
        let (level, scaled) = (Level::default(), Vec::new());
        Self { transmitter, plan, shared, level, scaled, in_burst: false }
    }

    /// Scales the samples for the next [`write`](Self::write).
    pub fn load(&mut self, samples: &[Complex32]) {
        self.level.transmit(samples, self.plan.backoff_db, &mut self.scaled);
        let health = &mut self.shared.lock().health;
        health.tx_peak_dbfs = self.level.peak_dbfs();
        health.tx_limited_fraction = self.level.fraction_at_limit();
    }

    pub fn load_silence(&mut self, count: usize) {
        self.scaled.clear();
        self.scaled.resize(count, Complex32::ZERO);
    }

    /// Writes what was loaded, unless a fault cuts it short. `time_ns` gives each sample's time.
    ///
    /// Every piece is stamped, so that after an underflow the radio drops what is late instead of
    /// sending all the rest late.
    pub fn write(&mut self, time_ns: impl Fn(usize) -> Option<i64>) -> Result<Option<Fault>> {
        let (mut done, mut standstill) = (0, Standstill::default());
        while done < self.scaled.len() && !self.shared.halted() {
            let (since, timeout_us) = (Instant::now(), CALL_TIMEOUT.as_micros() as i64);
            let rest = &self.scaled[done..];
            let error =
                match self.transmitter.stream.write(&[rest], time_ns(done), false, timeout_us) {
                    Ok(0) => None,
                    Ok(count) => {
                        (done, standstill, self.in_burst) =
                            (done + count, Standstill::default(), true);
                        continue;
                    }
                    Err(error) => Some(error),
                };
            if let Some(fault) = error.as_ref().and_then(|error| Fault::of(error.code)) {
                return Ok(Some(fault));
            }
            standstill.extend(since);
            standstill.check(self.plan.timeout_s, "accepted", error.as_ref())?;
        }
        Ok(None)
    }

    /// The faults that the driver has reported since the last call, each with its time if known.
    pub fn faults(&mut self) -> Vec<(Fault, Option<i64>)> {
        let mut faults = Vec::new();
        // A driver that always has something to report must not hold up the stream.
        for _ in 0..1000 {
            let (mut channels, mut flags, mut time_ns) = (0, 0, 0);
            let status =
                self.transmitter.stream.read_status(&mut channels, &mut flags, &mut time_ns, 0);
            let Err(error) = status else { continue };
            let Some(fault) = Fault::of(error.code) else { break };
            faults.push((fault, (flags & HAS_TIME != 0).then_some(time_ns)));
        }
        faults
    }

    /// Ends the burst. On a USRP nothing else turns the transmitter off.
    pub fn end_burst(&mut self) {
        let deadline = Instant::now() + self.plan.lead() + Duration::from_millis(500);
        let mut left = if std::mem::take(&mut self.in_burst) { CLOSING.len() } else { 0 };
        while left > 0 && Instant::now() < deadline {
            let timeout_us = CALL_TIMEOUT.as_micros() as i64;
            match self.transmitter.stream.write(&[&CLOSING[..left]], None, true, timeout_us) {
                Ok(count) => left -= count.min(left),
                Err(error) if error.code == ErrorCode::Timeout => {}
                Err(_) => break,
            }
        }
    }

    /// Samples to leave between two bursts. A bladeRF pads a burst to a whole buffer.
    pub fn pause_samples(&self) -> i64 {
        let mtu = self.transmitter.stream.mtu().unwrap_or(0);
        (CLOSING.len() + 2 * mtu) as i64
    }

    /// More samples than the driver is likely to hold.
    pub fn buffer_samples(&self) -> usize {
        5 * self.transmitter.stream.mtu().unwrap_or(0) + (0.02 * self.plan.rate) as usize
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.end_burst();
    }
}
