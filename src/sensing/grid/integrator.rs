//! Coherent integration across frames.
//!
//! A dwell is made into one longer grid, so that every later stage works on it unchanged. To keep it small,
//! neighbouring symbols are summed into one row: x̃ = √Σ|x|² and ỹ = Σx*y/x̃. That is a sufficient statistic
//! for slow targets, with the noise's power unchanged. A target's power is multiplied by sinc²(kg/M), for g
//! symbols to a row, M symbols to a frame, and Doppler k in cells of one frame.

use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, vector};
use crate::error::require;
use crate::waveform::Numerology;
use crate::{Complex32, Result, limits};

/// Symbols are summed into rows only as long as a dwell keeps at least this many rows.
const MIN_ROWS: usize = 1024;

/// Frames joined into one grid. The rows of lost frames are zero.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Dwell {
    /// The index of its first frame.
    pub first_frame: u64,
    /// Its dimensions and units.
    pub numerology: Numerology,
    /// The equivalent sent grid: √Σ|x|² over the symbols of each row.
    pub sent: Buffer,
    /// The equivalent echo grid: Σx*y over the symbols of each row, divided by `sent`.
    pub echo: Buffer,
    /// Σx*y of each row, with its symbols weighted by a ramp of unit power. It is empty unless asked for.
    pub(crate) slopes: Buffer,
}

/// Gathers frames into dwells that follow each other from the first frame on.
pub struct Integrator {
    frames: u64,
    group: usize,
    numerology: Numerology,
    current: Option<Dwell>,
    origin: Option<u64>,
    /// Frames before this one are left out.
    resume: u64,
    has_slopes: bool,
}

impl Integrator {
    /// Plans dwells of `frames` frames.
    pub fn new(frame: Numerology, frames: usize) -> Result<Self> {
        let (n, m) = (frame.subcarriers(), frame.symbols());
        let most = limits::SYMBOLS.min(limits::ELEMENTS / n);
        require!(
            (1..=most).contains(&frames),
            "cannot integrate {frames} frames of {n} subcarriers; use 1 to {most}"
        );
        let groups =
            || (1..=m).filter(|group| m.is_multiple_of(*group) && frames * m / group <= most);
        let group =
            groups().rfind(|group| frames * m / group >= MIN_ROWS).or(groups().next()).unwrap_or(m);
        let numerology = frame.dwell(frames * m / group, group)?;
        let (frames, current, origin) = (frames as u64, None, None);
        Ok(Self { frames, group, numerology, current, origin, resume: 0, has_slopes: false })
    }

    /// Also measures how the echo changes within each row, if a row is a sum.
    pub(crate) fn with_slopes(self) -> Self {
        Self { has_slopes: self.group > 1, ..self }
    }

    /// The weight of each symbol of a row in its slope.
    pub(crate) fn ramp(&self) -> Vec<f32> {
        let (middle, rms) =
            ((self.group - 1) as f32 / 2.0, ((self.group.pow(2) - 1) as f32 / 12.0).sqrt());
        (0..self.group).map(|symbol| (symbol as f32 - middle) / rms).collect()
    }

    /// The dimensions and units of a dwell.
    pub fn numerology(&self) -> Numerology {
        self.numerology
    }

    /// Marks frame `index` as not coherent with earlier frames. Its dwell keeps the longer of the two parts.
    pub(crate) fn break_before(&mut self, index: u64) {
        let is_open = |dwell: &&mut Dwell| index < dwell.first_frame + self.frames;
        let Some(dwell) = self.current.as_mut().filter(is_open) else { return };
        let rest = dwell.first_frame + self.frames - index;
        if index.saturating_sub(self.resume.max(dwell.first_frame)) > rest {
            self.resume = index + rest;
        } else if index >= self.resume {
            for grid in [&mut dwell.sent, &mut dwell.echo, &mut dwell.slopes] {
                grid.fill(Complex32::ZERO);
            }
            self.resume = index;
        }
    }

    /// Adds frame `index`, and hands each dwell that this completes to `out`. Indices must rise.
    ///
    /// # Panics
    /// If `sent` or `echo` is not one grid.
    pub fn push(
        &mut self,
        index: u64,
        sent: &[Complex32],
        echo: &[Complex32],
        mut out: impl FnMut(Dwell),
    ) {
        let (n, elements) = (self.numerology.subcarriers(), self.numerology.elements());
        let share = elements / self.frames as usize;
        assert!(sent.len() == share * self.group && echo.len() == sent.len(), "not one grid");
        let slot = index.saturating_sub(*self.origin.get_or_insert(index)) % self.frames;
        let first_frame = index - slot;
        self.current.take_if(|dwell| dwell.first_frame != first_frame).map(&mut out);
        let (numerology, ramp) = (self.numerology, self.ramp());
        let dwell = self.current.get_or_insert_with(|| Dwell {
            first_frame,
            numerology,
            sent: Buffer::zeros(elements),
            echo: Buffer::zeros(elements),
            slopes: Buffer::zeros(elements * usize::from(self.has_slopes)),
        });

        let rows = sent.chunks(n * self.group).zip(echo.chunks(n * self.group));
        for (start, (sent, echo)) in
            (slot as usize * share..).step_by(n).zip(rows).filter(|_| index >= self.resume)
        {
            let (energy, products) = correlate_rows(sent, echo, n);
            let each = dwell.sent[start..]
                .iter_mut()
                .zip(&mut dwell.echo[start..])
                .zip(energy.iter().zip(&*products));
            vectorised(
                #[inline(always)]
                move || {
                    for ((x, y), (energy, product)) in each {
                        *x = energy.sqrt().into();
                        *y = product * if *energy > 0.0 { x.re.recip() } else { 0.0 };
                    }
                },
            );
            for ((sent, echo), &weight) in
                sent.chunks(n).zip(echo.chunks(n)).zip(&ramp).filter(|_| self.has_slopes)
            {
                let mut product = Buffer::dirty(n);
                vector::conj_multiply(&mut product, sent, echo);
                vector::add_scaled(&mut dwell.slopes[start..][..n], weight.into(), &product);
            }
        }
        self.current.take_if(|_| slot + 1 == self.frames).map(out);
    }
}

/// Σ|x|² and Σx*y down the rows, for each of the `n` subcarriers.
pub(crate) fn correlate_rows(
    sent: &[Complex32],
    echo: &[Complex32],
    n: usize,
) -> (Buffer<f32>, Buffer) {
    let (mut energy, mut products) = (Buffer::zeros(n), Buffer::zeros(n));
    for (sent, echo) in sent.chunks_exact(n).zip(echo.chunks_exact(n)) {
        vector::add_power(&mut energy, 1.0, sent);
        vector::add_conj_product(&mut products, sent, echo);
    }
    (energy, products)
}

/// One frame's static channel, Σx*y/Σ|x|², or zero where nothing was sent.
pub(crate) fn static_channel(sent: &[Complex32], echo: &[Complex32], n: usize) -> Buffer {
    let (energy, mut channel) = correlate_rows(sent, echo, n);
    for (gain, energy) in channel.iter_mut().zip(&*energy) {
        *gain *= if *energy > 0.0 { energy.recip() } else { 0.0 };
    }
    channel
}

/// Subtracts the static channel from an `echo`, whose rows are `n` long, and returns it. It is measured
/// on `source`, or else on the echo itself.
pub(crate) fn subtract_static_channel(
    sent: &[Complex32],
    source: Option<&[Complex32]>,
    echo: &mut [Complex32],
    n: usize,
) -> Buffer {
    let channel = static_channel(sent, source.unwrap_or(echo), n);
    for (row, sent) in echo.chunks_exact_mut(n).zip(sent.chunks_exact(n)) {
        vector::subtract_product(row, sent, &channel);
    }
    channel
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::to_db;
    use crate::sensing::testing::{frame, numerology, steering, through};
    use crate::sensing::{LinearFilter, RangeDoppler, Window};

    /// The dwells of a 0 dB target at q = 5 whose phase rotates by 7 cycles in 128 frames.
    fn dwells(indices: impl Iterator<Item = u64>) -> Vec<Dwell> {
        let (small, mut dwells) = (numerology(32, 16), Vec::new());
        let mut integrator = Integrator::new(small, 128).unwrap();
        for index in indices {
            let turn = crate::Complex64::cis(-std::f64::consts::TAU * 7.0 * index as f64 / 128.0);
            let channel: Vec<_> =
                steering(&small, 5.0, 7.0 / 128.0).iter().map(|gain| gain * turn).collect();
            let sent = frame(&small, index, None);
            integrator
                .push(index, &sent, &through(&sent, &channel, index), |dwell| dwells.push(dwell));
        }
        dwells
    }

    fn peak_and_floor(dwell: &Dwell) -> ((i64, i64), f32, f32) {
        let mut filtered = dwell.echo.clone();
        LinearFilter::Reciprocal.apply(&dwell.sent, &dwell.echo, &mut filtered);
        let map =
            RangeDoppler::new(dwell.numerology, Window::None, Window::None).transform(&filtered);
        let peak = (0..map.power().len())
            .max_by(|&a, &b| map.power()[a].total_cmp(&map.power()[b]))
            .unwrap();
        (dwell.numerology.map_cell(peak), map.power()[peak], crate::dsp::floor_level(map.power()))
    }

    #[test]
    fn the_gain_is_that_of_every_element_in_the_dwell() {
        let dwells = dwells(0..300);
        assert_eq!(dwells.iter().map(|dwell| dwell.first_frame).collect::<Vec<_>>(), [0, 128]);
        let (cell, power, floor) = peak_and_floor(&dwells[1]);
        assert_eq!(cell, (5, 7));
        assert!((power - 1.0).abs() < 0.02, "{power}");
        // Dividing by the energy of two 16-QAM symbols: E[2/(|x₁|² + |x₂|²)], by hand.
        let enhancement = (5.0 + 1.0 / 1.8 + 4.0 / 0.6 + 4.0 / 1.4 + 6.0) / 16.0;
        assert!(to_db(f64::from(floor) * 128.0 * 512.0 / enhancement).abs() < 0.15);
        assert!(
            (dwells[1].numerology.velocity_cell_mps() * 128.0
                / numerology(32, 16).velocity_cell_mps()
                - 1.0)
                .abs()
                < 1e-12
        );
    }

    #[test]
    fn lost_frames_keep_their_place_in_time() {
        let dwells = dwells(
            (0..400).filter(|index| !(30..41).contains(index) && !(120..260).contains(index)),
        );
        assert_eq!(dwells.iter().map(|dwell| dwell.first_frame).collect::<Vec<_>>(), [0, 256]);
        for dwell in &dwells {
            let (cell, power, _) = peak_and_floor(dwell);
            assert!(cell == (5, 7) && (power - 1.0).abs() < 0.02, "{cell:?} {power}");
        }
    }
}
