//! Time-domain cancellation of the leakage, the static echoes and the radio's impairments.
//!
//! The static echo is modelled as a parallel Hammerstein system: one FIR filter each on x, x*, x|x|² and
//! three weaker products, plus a DC offset, times a gain and a phase that change with time. This covers
//! leakage through any filters, dense multipath, echoes past the prefix, IQ images, an amplifier with memory,
//! and phase noise, none of which is an element-wise product on the OFDM grid.
//!
//! The first frames are held and fitted together. From then on each frame is cancelled by overlap-save, and
//! the taps take a Newton step every few frames. The linear taps are a mean over seconds, so a slow target
//! stays in the echo. Taps, bases and the phase fit are switched on only if they lower the residual. Cost:
//! three transforms of the frame, and three more for each order of distortion.
//!
//! ```
//! use fullframe::sensing::{SelfInterference, SelfInterferenceOptions};
//! use fullframe::waveform::Numerology;
//! use fullframe::{Buffer, Complex32};
//! use rand::{Rng, SeedableRng};
//!
//! let (numerology, mut rng) = (Numerology::PAPER, rand::rngs::StdRng::seed_from_u64(1));
//! let mut noise = || Complex32::new(rng.random_range(-1.0..1.0), rng.random_range(-1.0..1.0));
//! let tx: Vec<Complex32> = (0..numerology.frame_samples()).map(|_| noise()).collect();
//! // Leakage of 60 dB, with an IQ image.
//! let rx: Vec<Complex32> = tx.iter().map(|x| x * 1000.0 + x.conj() * 10.0 + noise()).collect();
//! let mut canceller = SelfInterference::new(numerology, SelfInterferenceOptions::default());
//! let mut frames = canceller.push(0, &tx, Buffer::from(&rx[..]));
//! frames.extend(canceller.finish());
//! assert!(frames[0].rx.iter().all(|sample| sample.norm() < 2.0));
//! ```

mod basis;
mod blocks;
mod correlations;
mod figures;
mod gain;
mod model;
mod phase_noise;
mod profile;
mod refit;
mod running;
mod shared;

mod subtraction;
mod taps;
#[cfg(test)]
mod tests;
mod upset;

use std::sync::{Arc, Mutex};

pub use figures::{Cancellation, Limit};
use model::{Model, Samples};
pub use profile::StaticProfile;
pub(crate) use refit::RowWindows;
use running::Running;
use shared::Shared;
use upset::{Levels, Monitor};

use super::grid::subtract_static_channel;
use super::interference::Screen;
use super::{ContextWindow, InContext, InterferenceWeights};
use crate::Complex32;
use crate::dsp::{Buffer, from_db, legendre, vector};
use crate::waveform::{Demodulator, Numerology, prefix_mismatch};

/// Taps may lie up to this many samples before the start of the received frame.
const MAX_PRECURSOR: usize = 256;
/// Static echoes are cancelled at least this many samples out: 15 km at 20 MS/s.
const MIN_REACH: usize = 2048;
/// The first fit waits for this many samples, so that the estimation error of 256 taps adds 1 % to the noise.
const FIRST_SAMPLES: usize = 25_600;
/// The taps average over at most this many samples, so that the error of 256 taps is 39 dB below the
/// residual. Parts of the model that are switched off are tried again at least once in this many samples.
const MEMORY_SAMPLES: f64 = 2_097_152.0;

/// Single-precision rounding stays below this fraction of the signal's power, and receiver noise does not.
const ROUNDING: f64 = 1e-12;

/// Settings of the [`SelfInterference`] canceller.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct SelfInterferenceOptions {
    /// Static echoes are cancelled out to this many samples, to 2048, or to two symbols, whichever
    /// is furthest.
    pub max_delay_samples: usize,
}

/// One frame, as the canceller hands it back.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Cancelled {
    /// The index that was passed in with the frame.
    pub index: u64,
    /// The received samples without their static echo.
    pub rx: Buffer,
    /// The linear part of that echo. `None` while the canceller is bypassed.
    pub profile: Option<StaticProfile>,
    /// The weights against interference, or against a jump within the frame. If there are any,
    /// [`whiten`](InterferenceWeights::whiten) both `rx` and the sent samples.
    pub weights: Option<InterferenceWeights>,
    /// Why too little of the frame is usable, if that is so. The caller should then drop the frame.
    pub loss: Option<Loss>,
}

/// Why a frame cannot be used for sensing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loss {
    /// The gain, the phase or the scene changed during the frame, or some of its samples are stale.
    Jump,
    /// Interference covers nearly all of the frame.
    Interference,
}

/// Learns and subtracts everything static. Each frame comes back once and in order, when the
/// samples sent after it are known.
pub struct SelfInterference {
    numerology: Numerology,
    advance: f64,
    reach: usize,
    shown_lags: i64,
    window: ContextWindow<(u64, Buffer)>,
    state: State,
    /// The length of the next bypass in samples. It grows with each bypass.
    bypass_samples: f64,
    figures: Option<Cancellation>,
    shared: Option<Arc<Mutex<Shared>>>,
}

enum State {
    /// The frames for the first fit.
    Gathering(Vec<Samples>),
    Cancelling(Box<Running>),
    /// Subtracting a static channel on the grid does better, as it does on the paper's element-wise channel.
    Bypassed {
        dc: Complex32,
        samples_left: f64,
    },
}

impl SelfInterference {
    /// Plans the canceller for frames of one size.
    pub fn new(numerology: Numerology, options: SelfInterferenceOptions) -> Self {
        let reach = (options.max_delay_samples.min(crate::limits::SUBCARRIERS) + numerology.cp())
            .max(2 * numerology.symbol_samples())
            .max(MIN_REACH);
        let shown = options.max_delay_samples.min(reach).max(numerology.subcarriers() / 2);
        Self {
            numerology,
            advance: 0.0,
            reach,
            shown_lags: (shown + numerology.cp()) as i64,
            window: ContextWindow::new(numerology.frame_samples(), [reach, MAX_PRECURSOR]),
            state: State::Gathering(Vec::new()),
            bypass_samples: MEMORY_SAMPLES,
            figures: None,
            shared: None,
        }
    }

    /// One canceller for each of a radio's receive `channels`. They transform the sent samples only once,
    /// provided that each is given a frame before any is given the next.
    pub(crate) fn each(
        grid: Numerology,
        options: SelfInterferenceOptions,
        channels: usize,
    ) -> Vec<Self> {
        let shared = (channels > 1).then(Arc::default);
        (0..channels).map(|_| Self { shared: shared.clone(), ..Self::new(grid, options) }).collect()
    }

    /// Sets how many samples before range zero the received frames start.
    pub fn set_advance(&mut self, advance: f64) {
        self.advance = advance;
    }

    /// Takes one frame's sent and received samples, and returns the frames that are now done.
    /// `index` rises, and jumps where frames were lost.
    ///
    /// # Panics
    /// If `tx` or `rx` is not one frame.
    pub fn push(&mut self, index: u64, tx: &[Complex32], rx: Buffer) -> Vec<Cancelled> {
        assert_eq!([tx.len(), rx.len()], [self.numerology.frame_samples(); 2], "not one frame");
        let ready = if let State::Bypassed { samples_left, .. } = self.state
            && samples_left > (self.window.len() * rx.len()) as f64
        {
            // Nothing reads the sent samples, so they are not copied and nothing waits.
            self.window.flush().into_iter().chain([(InContext::default(), (index, rx))]).collect()
        } else {
            self.window.push(index, tx, (index, rx))
        };
        self.process_all(ready)
    }

    /// Returns the frames that are still held.
    pub fn finish(&mut self) -> Vec<Cancelled> {
        let ready = self.window.flush();
        let mut done = self.process_all(ready);
        self.fit_first_frames(&mut done);
        done
    }

    /// Measurements of the last few frames. `None` before the first frame, and during a bypass.
    pub fn figures(&self) -> Option<Cancellation> {
        self.figures
    }

    fn process_all(&mut self, ready: Vec<(InContext, (u64, Buffer))>) -> Vec<Cancelled> {
        let mut done = Vec::new();
        for (sent, (index, received)) in ready {
            self.process(Samples { index, sent, received }, &mut done);
        }
        done
    }

    fn process(&mut self, samples: Samples, done: &mut Vec<Cancelled>) {
        match &mut self.state {
            State::Gathering(held) => {
                held.push(samples);
                if held.len() * self.numerology.frame_samples() >= FIRST_SAMPLES {
                    self.fit_first_frames(done);
                }
            }
            State::Cancelling(running) => {
                done.push(running.cancel(&samples, self.advance, &mut self.figures))
            }
            State::Bypassed { dc, samples_left } => {
                let (index, mut rx) = (samples.index, samples.received);
                if *dc != Complex32::ZERO {
                    rx.iter_mut().for_each(|sample| *sample -= *dc);
                }
                *samples_left -= rx.len() as f64;
                if *samples_left <= 0.0 {
                    self.state = State::Gathering(Vec::new());
                }
                done.push(Cancelled { index, rx, profile: None, weights: None, loss: None });
            }
        }
    }

    /// Fits a new model to the frames that were gathered, and then processes them.
    fn fit_first_frames(&mut self, done: &mut Vec<Cancelled>) {
        let State::Gathering(held) = &mut self.state else { return };
        let (held, grid) = (std::mem::take(held), self.numerology);
        let mut good: Vec<&Samples> = held.iter().collect();
        while !good.is_empty() {
            let lags = -(MAX_PRECURSOR as i64)..self.reach as i64;
            let mut model = Model::new(&good, lags, grid.subcarriers());
            (model.advance, model.shared) = (self.advance, self.shared.clone());
            model.learn(&good);
            if self.is_cyclic(&good[0].received) {
                self.bypass(model.dc, held.len());
                break;
            }
            model.screen = Some(Screen::new(&grid));
            let mut all = Vec::from_iter(good.iter().map(|own| model.subtract(own, None, false)));
            if all.iter().any(|left| left.weighed.is_some() || left.clipped > 0) {
                model.learn(&good);
                all = good.iter().map(|own| model.subtract(own, None, false)).collect();
            }
            let residuals: Vec<Buffer> = all.into_iter().map(|left| left.residual).collect();
            let levels =
                Vec::from_iter(good.iter().zip(&residuals).map(|(a, b)| Levels::of(a.tx(), b)));
            // Stale samples or a jump must not go into the fit.
            let others = |i: usize| levels[..i].iter().chain(&levels[i + 1..]);
            let is_upset = |&i: &usize| levels[i].exceeds(others(i)) && levels[i].is_uneven();
            if let Some(upset) = (0..good.len()).find(is_upset) {
                good.remove(upset);
                continue;
            }
            let mismatch = prefix_mismatch(good[0].tx(), grid.subcarriers(), grid.prefixes());
            if mismatch.is_none_or(|own| own < 0.5) && self.grid_does_better(&good, &residuals) {
                self.bypass(model.dc, held.len());
            } else {
                let monitor = Monitor::new(grid.frame_samples(), levels);
                let running = Running::new(model, monitor, grid.sample_rate_hz(), self.shown_lags);
                self.state = State::Cancelling(Box::new(running));
            }
            break;
        }
        held.into_iter().for_each(|samples| self.process(samples, done));
    }

    /// Bypasses the canceller for the `held` frames and for `bypass_samples` after them.
    fn bypass(&mut self, dc: Complex32, held: usize) {
        let samples_left = self.bypass_samples + (held * self.numerology.frame_samples()) as f64;
        (self.state, self.figures) = (State::Bypassed { dc, samples_left }, None);
        self.bypass_samples *= 4.0;
    }

    /// Whether each prefix repeats the end of its symbol, noise and all, as a modulated grid's does.
    fn is_cyclic(&self, received: &[Complex32]) -> bool {
        let (grid, first) = (&self.numerology, self.advance.ceil().max(0.0) as usize);
        let prefix =
            |symbol| (first..grid.prefix(symbol)).map(move |i| grid.symbol_start(symbol) + i);
        let (mut error, mut energy) = (0.0, 0.0);
        for i in (0..grid.symbols()).flat_map(prefix) {
            error += f64::from((received[i] - received[i + grid.subcarriers()]).norm_sqr());
            energy += f64::from(received[i].norm_sqr());
        }
        error < ROUNDING * energy
    }

    /// Whether subtracting one gain per subcarrier leaves at least 1 dB less of the received frames than of
    /// their `residuals`. Time-domain cancellation then does harm.
    fn grid_does_better(&self, frames: &[&Samples], residuals: &[Buffer]) -> bool {
        let (n, rows) = (self.numerology.subcarriers(), self.numerology.symbols());
        let (mut demodulator, mut energies) = (Demodulator::new(self.numerology), [0.0; 2]);
        let [mut sent, mut grid] = [n * rows; 2].map(Buffer::dirty);
        for (frame, residual) in frames.iter().zip(residuals) {
            demodulator.set_advance(0.0);
            demodulator.demodulate(frame.tx(), &mut sent);
            // The canceller fits a gain and a phase that change slowly over the frame, so this fit must too.
            let modulated = |order: usize| {
                let course = legendre(order, rows);
                sent.iter().enumerate().map(|(i, x)| x * course[i / n].re).collect()
            };
            let bases: Vec<Vec<Complex32>> = (0..=(rows / 4).min(3)).map(modulated).collect();
            demodulator.set_advance(self.advance);
            for (samples, energy) in [&frame.received, residual].into_iter().zip(&mut energies) {
                demodulator.demodulate(samples, &mut grid);
                // The bases are nearly orthogonal, so each round of fits lowers the error by 20 dB.
                for basis in bases.iter().cycle().take(3 * bases.len()) {
                    subtract_static_channel(basis, None, &mut grid, n);
                }
                // A DC offset is removed either way.
                grid.chunks_exact_mut(n).for_each(|row| row[n / 2] = Complex32::ZERO);
                *energy += vector::energy(&grid);
            }
        }
        energies[1] > from_db(1.0) * energies[0]
    }
}
