//! Streams the test signal, and finds it again in what was received.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rustfft::FftDirection;

use crate::dsp::{RowFft, to_db, vector};
use crate::radio::{Health, Next, Outgoing, Received, Session, Settings};
use crate::waveform::{Modulator, Numerology, active_subcarriers};
use crate::{Complex32, Error, Result};

pub(super) const SUBCARRIERS: usize = 256;
pub(super) const SYMBOLS: usize = 32;
/// Twice the usual prefix, so that the radio's filters and a room fit inside it.
pub(super) const CP: usize = 64;
pub(super) const FRAME: usize = SYMBOLS * (SUBCARRIERS + CP);
/// As many subcarriers as `live` uses.
pub(super) const ACTIVE: usize = 200;
/// The frames that are measured.
pub(super) const MEASURED_FRAMES: usize = 32;
/// Received samples that are kept before the first transmitted one arrives.
pub(super) const LEAD_IN: usize = 256;

/// The signal repeats after this many frames, which is more than any latency searched.
const PERIOD_FRAMES: usize = 64;
/// The latency that is searched, in frames, with timestamps and without.
const TIMED_SEARCH_FRAMES: usize = 2;
const UNTIMED_SEARCH_FRAMES: usize = 48;
const CORRELATED_FRAMES: usize = 4;
/// The correlation SNR that each frame needs, so that a slip of the latency can be told from noise.
const MIN_FRAME_SNR: f32 = 100.0;
/// Left out at the start, while a radio's DC and IQ corrections settle.
const SETTLING_S: f64 = 0.02;
/// How much longer than asked a stream runs in the hope of an unbroken stretch.
const GRACE_S: f64 = 2.0;

/// The test signal's numerology with these sizes. The rate and the carrier play no part.
pub(super) fn numerology(subcarriers: usize, cp: usize) -> Result<Numerology> {
    Numerology::new(subcarriers, SYMBOLS, cp, 1e6, 1e9)
}

/// Frames of random QPSK.
pub(super) struct Signal(Vec<Arc<[Complex32]>>);

impl Signal {
    pub fn new(active: usize) -> Result<Self> {
        let used = active_subcarriers(SUBCARRIERS, Some(active), &[])?;
        let mut modulator = Modulator::new(numerology(SUBCARRIERS, CP)?);
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut part = || if rng.random() { 0.5f32.sqrt() } else { -(0.5f32.sqrt()) };
        let frame = |_| {
            let element =
                |&used: &bool| if used { Complex32::new(part(), part()) } else { Complex32::ZERO };
            let grid: Vec<_> =
                used.iter().cycle().take(SUBCARRIERS * SYMBOLS).map(element).collect();
            let mut samples = vec![Complex32::ZERO; FRAME];
            modulator.modulate(&grid, &mut samples);
            samples.into()
        };
        Ok(Self((0..PERIOD_FRAMES).map(frame).collect()))
    }
}

struct TestFrame(u64, Arc<[Complex32]>);

impl Outgoing for TestFrame {
    fn index(&self) -> u64 {
        self.0
    }

    fn set_index(&mut self, index: u64) {
        self.0 = index;
    }

    fn samples(&self) -> &[Complex32] {
        &self.1
    }
}

/// Consecutive frames as they were transmitted and received.
pub(super) struct Stretch {
    tx: Vec<Complex32>,
    rx: Vec<Complex32>,
}

/// The start and the end of one stream.
pub(super) struct Capture {
    pub first: Option<Stretch>,
    pub last: Option<Stretch>,
    pub frames: u64,
    pub dropped: u64,
    pub health: Health,
}

/// What the radio makes of these settings. Nothing is transmitted, and the TX gain stays down.
pub(super) fn read_back(settings: &Settings) -> Result<Health> {
    let mut settings = settings.clone();
    settings.tx.iter_mut().for_each(|side| side.gain_db = None);
    Ok(Session::<TestFrame>::open(&settings, FRAME)?.health())
}

/// What the receiver hears for a few frames, with the transmitter off.
pub(super) fn listen(settings: &Settings) -> Result<(Vec<Complex32>, Health)> {
    let session = Session::<TestFrame>::open(&Settings { tx: None, ..settings.clone() }, FRAME)?;
    let (mut samples, settled) =
        (Vec::new(), SETTLING_S * session.tuning().sample_rate_hz / FRAME as f64);
    while samples.len() < MEASURED_FRAMES * FRAME {
        match session.receive(Duration::from_millis(20))? {
            Next::Frame(frame) if frame.index as f64 > settled => {
                samples.extend_from_slice(&frame.channels[0])
            }
            Next::End => return Err(Error::invalid("the self-test was interrupted")),
            _ => {}
        }
    }
    Ok((samples, session.health()))
}

/// Opens the radio, streams for `seconds` or for as long as one measurement needs, and closes it.
pub(super) fn capture(settings: &Settings, signal: &Signal, seconds: f64) -> Result<Capture> {
    let session = Session::open(settings, FRAME)?;
    let frames_in =
        |seconds: f64| (seconds * session.tuning().sample_rate_hz) as u64 / FRAME as u64;
    let search =
        if session.health().timestamps { TIMED_SEARCH_FRAMES } else { UNTIMED_SEARCH_FRAMES };
    let length = MEASURED_FRAMES + search;
    let settled = frames_in(SETTLING_S);
    // A long stream needs room for a measurement at each end.
    let wanted =
        if seconds > 0.0 { frames_in(seconds).max(settled + 2 * length as u64 + 1) } else { 0 };
    let limit = wanted + frames_in(GRACE_S + settings.lead_s) + 4 * length as u64;

    let mut latest = VecDeque::<Received<TestFrame>>::new();
    let (mut first, mut received, mut frames) = (Vec::new(), 0, 0);
    'stream: for (index, samples) in (0..limit).zip(signal.0.iter().cycle()) {
        session.transmit(TestFrame(index, samples.clone()))?;
        loop {
            let frame = match session.receive(Duration::ZERO)? {
                Next::Frame(frame) => frame,
                Next::NotYet => break,
                Next::End => return Err(Error::invalid("the self-test was interrupted")),
            };
            if frame.index != frames || frame.index <= settled {
                latest.clear();
            } else if latest.len() == length {
                // The first stretch is moved aside frame by frame, since a copy would take too long.
                let oldest = latest.pop_front();
                let follows = |kept: &Received<_>| {
                    Some(kept.index + 1) == oldest.as_ref().map(|old| old.index)
                };
                if first.len() < length {
                    if !first.last().is_none_or(follows) {
                        first.clear();
                    }
                    first.extend(oldest);
                }
            }
            (received, frames) = (received + 1, frame.index + 1);
            latest.push_back(frame);
            // Frames that happen to be waiting are left, so that thread timing changes no result.
            if frames >= wanted && latest.len() == length {
                break 'stream;
            }
        }
    }
    let health = session.health();
    drop(session);
    let stretch = |frames: &[Received<TestFrame>]| {
        let sent = frames.iter().filter_map(|frame| frame.sent.as_ref());
        (frames.len() == length).then(|| Stretch {
            tx: sent.flat_map(|frame| frame.1.iter().copied()).collect(),
            rx: frames.iter().flat_map(|frame| frame.channels[0].iter().copied()).collect(),
        })
    };
    let (first, last) = (stretch(&first), stretch(latest.make_contiguous()));
    Ok(Capture { first, last, frames, dropped: frames - received, health })
}

/// Transmitted frames and their echo.
pub(super) struct Aligned {
    pub tx: Vec<Complex32>,
    /// It starts [`LEAD_IN`] samples before the strongest path, and goes on for as long after.
    pub rx: Vec<Complex32>,
    /// The strongest path's delay in whole samples.
    pub delay: usize,
}

/// What a stretch holds.
pub(super) enum Heard {
    Signal(Aligned),
    Nothing,
    /// The latency changed within it.
    Slip,
}

impl Stretch {
    /// The mean power of the received samples against full scale, and whether any of them clip.
    pub fn level_dbfs(&self) -> (f64, bool) {
        let clips = self.rx.iter().any(|sample| sample.re.abs().max(sample.im.abs()) >= 0.99);
        (to_db(vector::energy(&self.rx) / self.rx.len() as f64).max(-200.0), clips)
    }

    pub fn align(&self) -> Heard {
        // The first frame is left out, so that there is a lead-in at any latency.
        let tx = &self.tx[FRAME..][..(MEASURED_FRAMES - 1) * FRAME];
        let lags = self.rx.len() - MEASURED_FRAMES * FRAME - LEAD_IN;
        let powers = correlate(&tx[..CORRELATED_FRAMES * FRAME], &self.rx[FRAME..], lags);
        let delay = (0..lags).max_by(|&a, &b| powers[a].total_cmp(&powers[b])).unwrap_or(0);
        let floor = powers.iter().map(|&power| f64::from(power)).sum::<f64>() / lags as f64;
        if powers[delay] <= CORRELATED_FRAMES as f32 * MIN_FRAME_SNR * floor as f32 {
            return Heard::Nothing;
        }
        let rx = &self.rx[FRAME + delay - LEAD_IN..][..tx.len() + 2 * LEAD_IN];
        let pairs = tx.chunks(FRAME).zip(rx[LEAD_IN..].chunks(FRAME));
        let gains: Vec<f32> = pairs.map(|(tx, rx)| vector::dot(tx, rx).norm()).collect();
        if gains.iter().any(|&gain| gain < gains[0] / 2.0 || gain > 2.0 * gains[0]) {
            return Heard::Slip;
        }
        Heard::Signal(Aligned { tx: tx.to_vec(), rx: rx.to_vec(), delay })
    }
}

/// The power of the cross-correlation at each of the first `lags` lags.
fn correlate(tx: &[Complex32], rx: &[Complex32], lags: usize) -> Vec<f32> {
    let size = (tx.len() + lags).next_power_of_two();
    let mut forward = RowFft::new(size, FftDirection::Forward);
    let [tx, rx] = [tx, &rx[..tx.len() + lags]].map(|samples| {
        // A DC offset would raise every lag alike.
        let mean = samples.iter().sum::<Complex32>() / samples.len() as f32;
        let mut spectrum: Vec<_> = samples.iter().map(|sample| sample - mean).collect();
        spectrum.resize(size, Complex32::ZERO);
        forward.in_place(&mut spectrum);
        spectrum
    });
    let mut product = vec![Complex32::ZERO; size];
    vector::scaled_conj_multiply(&mut product, 1.0 / size as f32, &tx, &rx);
    RowFft::new(size, FftDirection::Inverse).in_place(&mut product);
    product[..lags].iter().map(Complex32::norm_sqr).collect()
}

impl Capture {
    /// The last stretch, or the error of a radio that cannot stream at this rate.
    pub fn stretch(&self) -> Result<&Stretch> {
        self.last.as_ref().ok_or_else(|| {
            Error::failed(format!(
                "the radio never streamed {MEASURED_FRAMES} frames without a loss ({}); lower \
                 --sample-rate, use a USB 3 port of its own, and close other programs",
                self.health.report()
            ))
        })
    }
}
