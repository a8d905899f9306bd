//! How the sent energy is spread over subcarriers and rows.

use std::f64::consts::TAU;
use std::ops::Range;

use super::rows;
use crate::dsp::{Buffer, phasors, vector};
use crate::sensing::Position;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// The widest hole that a fit bridges. Standards leave up to three subcarriers empty around DC.
const MAX_BRIDGE: usize = 3;

/// The marginals of |x|², and coordinates centred on them, in which a point's phase and position
/// are uncorrelated.
pub(crate) struct Weights {
    /// Σₘ|x|² of each subcarrier, as a complex number for the vector kernels.
    pub(crate) columns: Buffer,
    /// Its reciprocal, or zero for an unused subcarrier.
    pub(crate) inverse_columns: Buffer,
    /// Each row's share of `total`.
    pub(crate) rows: Vec<f64>,
    /// Σ|x|²
    pub(crate) total: f64,
    pub(crate) used_elements: f64,
    pub(crate) used_columns: f64,
    /// The variance of |x|² over its squared mean, in the used rows and subcarriers. It is 0 for
    /// QPSK, 0.32 for 16-QAM and 1 for Gaussian symbols.
    pub(super) power_variance: f64,
    /// From the first used subcarrier to the last, and the runs of unused ones between.
    pub(crate) band: Range<usize>,
    holes: Vec<Range<usize>>,
    /// Cells per resolution cell, in range and Doppler.
    pub(crate) resolution: [f64; 2],
    /// The centroid's subcarrier.
    pub(crate) centre: f64,
    /// −j times each subcarrier's radians per range cell.
    pub(super) tilt: Buffer,
    /// Each row's radians per Doppler cell.
    pub(super) times: Vec<f64>,
    /// Each row's time in mean row spacings. They are uneven if the prefixes differ.
    pub(super) row_times: Vec<f64>,
}

impl Weights {
    pub(super) fn new(numerology: &Numerology) -> Self {
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        Self {
            columns: Buffer::zeros(n),
            inverse_columns: Buffer::zeros(n),
            rows: vec![0.0; m],
            total: 0.0,
            used_elements: 0.0,
            used_columns: 0.0,
            power_variance: 1.0,
            band: 0..0,
            holes: Vec::new(),
            resolution: [1.0; 2],
            centre: 0.0,
            tilt: Buffer::zeros(n),
            times: vec![0.0; m],
            row_times: (0..m).map(|row| numerology.row_time(row)).collect(),
        }
    }

    pub(super) fn measure(&mut self, sent: &[Complex32]) {
        let n = self.columns.len();
        let [squares, used] = rows::weigh(&mut self.columns, &mut self.rows, sent);
        let used_rows = self.rows.iter().filter(|&&energy| energy > 0.0).count() as f64;
        self.used_elements = used;
        self.total = self.rows.iter().sum();
        let scale = self.total.max(1e-300).recip();
        self.rows.iter_mut().for_each(|weight| *weight *= scale);

        let mut used = 0u32;
        for (weight, inverse) in self.columns.iter().zip(self.inverse_columns.iter_mut()) {
            used += u32::from(weight.re > 1e-30);
            *inverse = if weight.re > 1e-30 { weight.re.recip().into() } else { Complex32::ZERO };
        }
        self.used_columns = used.into();
        // At an extreme scale the fourth powers leave the range of single precision.
        let kurtosis = squares * used_rows * self.used_columns * scale * scale;
        self.power_variance = if kurtosis > 0.99 { (kurtosis - 1.0).min(1.0) } else { 1.0 };
        self.find_band();

        let (centre, range) =
            moments(self.columns.iter().map(|weight| f64::from(weight.re) * scale));
        let (middle, doppler) = moments(self.rows.iter().copied());
        (self.centre, self.resolution) = (centre, [range, doppler]);
        let (step, m) = ((TAU / n as f64) as f32, self.rows.len() as f64);
        for (i, tilt) in (0i32..).zip(self.tilt.iter_mut()) {
            *tilt = Complex32::new(0.0, step * (centre as f32 - i as f32));
        }
        for (time, row) in self.times.iter_mut().zip(&self.row_times) {
            *time = TAU * (row - middle) / m;
        }
    }

    /// What turns the amplitude of a point at `position` from the centroid, which each payload
    /// moves, to the middle of the grid.
    pub(crate) fn turn_to_middle(&self, position: Position) -> Complex64 {
        let across = 0.5 - self.centre / self.columns.len() as f64;
        let along = self.times[0].midpoint(self.times[self.times.len() - 1]);
        Complex64::cis(-TAU * position.q * across - position.k * along)
    }

    /// What the matched filter multiplies x*·y by, for unit gain in the mainlobe: D/Σ|x|².
    pub(crate) fn matched_gain(&self) -> f32 {
        (self.total / (self.rows.len() * self.columns.len()) as f64).max(1e-37).recip() as f32
    }

    /// The band, widened to whole cache lines. Passes over the grid leave the rest alone.
    pub(crate) fn span(&self) -> Range<usize> {
        self.band.start / 8 * 8..self.band.end.next_multiple_of(8).min(self.columns.len())
    }

    fn find_band(&mut self) {
        let (columns, is_used) = (&*self.inverse_columns, |inverse: &Complex32| inverse.re > 0.0);
        let start = columns.iter().position(is_used).unwrap_or(0);
        self.band = start..columns.iter().rposition(is_used).map_or(0, |last| last + 1);
        self.holes.clear();
        if self.band.len() > self.used_columns as usize {
            let mut at = start;
            for run in columns[self.band.clone()].chunk_by(|a, b| is_used(a) == is_used(b)) {
                self.holes.extend((!is_used(&run[0])).then_some(at..at + run.len()));
                at += run.len();
            }
        }
    }

    /// A Hann window across the band, at the level of `columns`. It is smooth, since the payload's
    /// uneven power, or a narrow hole, would spread a strong path's remainder over all ranges.
    pub(super) fn taper(&self) -> Buffer {
        let n = self.columns.len() as f64;
        // The static channel is known across the band, wherever a scheduler has put the payload.
        let (centre, turns) = match self.is_sparse() {
            true => {
                ((self.band.start + self.band.end - 1) as f64 / 2.0, 1.0 / self.band.len() as f64)
            }
            false => (self.centre, self.resolution[0] / n),
        };
        let mut taper = Buffer::dirty(self.columns.len());
        phasors(&mut taper, Complex64::cis(-TAU * turns * centre), turns);
        let level = (self.total / self.used_columns) as f32;
        taper.iter_mut().for_each(|value| *value = (level * (1.0 + value.re).max(0.0)).into());
        let wide = self.holes.iter().filter(|hole| hole.len() > MAX_BRIDGE).cloned();
        for unused in wide.chain([0..self.band.start, self.band.end..taper.len()]) {
            taper[unused].fill(Complex32::ZERO);
        }
        taper
    }

    /// Multiplies a static `channel` by a [`taper`](Self::taper).
    pub(super) fn apply_taper(&self, channel: &mut [Complex32], taper: &[Complex32]) {
        self.bridge_holes(&mut channel[self.band.clone()], MAX_BRIDGE);
        vector::multiply_in_place(channel, taper);
    }

    /// Interpolates a `channel` over the band across each hole of up to `max_width` subcarriers. The
    /// bridge turns with the channel's mean delay.
    pub(crate) fn bridge_holes(&self, channel: &mut [Complex32], max_width: usize) {
        if self.holes.is_empty() {
            return;
        }
        let holes =
            self.holes.iter().map(|hole| hole.start - self.band.start..hole.end - self.band.start);
        holes.clone().for_each(|hole| channel[hole].fill(Complex32::ZERO));
        let turn = vector::dot(&channel[..channel.len() - 1], &channel[1..]).arg();
        for hole in holes.filter(|hole| hole.len() <= max_width) {
            let (left, right) = (hole.start - 1, hole.end);
            for at in hole {
                let (behind, ahead) = ((at - left) as f32, (right - at) as f32);
                channel[at] = (channel[left] * Complex32::from_polar(ahead, turn * behind)
                    + channel[right] * Complex32::from_polar(behind, -turn * ahead))
                    / (behind + ahead);
            }
        }
    }

    /// Whether subcarriers are used often enough to tell what changes from what does not.
    pub(crate) fn sees_doppler(&self) -> bool {
        self.used_elements > 1.4 * self.used_columns
    }
}

/// The centroid of `shares`, and their length over that of a flat aperture of the same spread.
fn moments(shares: impl Iterator<Item = f64>) -> (f64, f64) {
    let (mut length, mut sum, mut first, mut second) = (0.0, 1e-300, 0.0, 0.0);
    for (index, share) in (0u32..).zip(shares) {
        let place = f64::from(index);
        (sum, length) = (sum + share, place + 1.0);
        (first, second) = (first + share * place, second + share * place * place);
    }
    let centre = first / sum;
    let span = (12.0 * (second / sum - centre * centre).max(0.0) + 1.0).sqrt();
    (centre, (length / span).max(1.0))
}
