//! The response of a frame to a point, and the matched filter's output off the grid.

use std::f64::consts::TAU;
use std::ops::Range;

use crate::dsp::matrix::{self, Base, Matrix};
use crate::dsp::{Buffer, phasors, vector, widen};
use crate::sensing::Position;
use crate::sensing::aperture::span;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// A value, and its derivatives by q and by k.
pub(super) type Sloped = [Complex64; 3];

/// How the sent energy is spread along one axis. Phases refer to its centroid, as those of the
/// canceller's points do.
struct Axis {
    centre: f64,
    /// j times each element's radians per cell.
    tilt: Buffer,
    /// Each element's share of the energy, and that times `tilt`.
    shares: [Buffer; 2],
    /// The variance of the radians per cell, which is the curvature of the mainlobe.
    spread: f64,
}

impl Axis {
    fn new(energies: &[f32]) -> Self {
        let (size, total) =
            (energies.len(), energies.iter().map(|&own| f64::from(own)).sum::<f64>().max(1e-300));
        let (scale, step) = (total.recip(), TAU / size as f64);
        let moment = |(first, second): (f64, f64), (i, &energy): (u32, &f32)| {
            let term = f64::from(energy) * f64::from(i);
            (first + term, second + term * f64::from(i))
        };
        let (first, second) = (0..).zip(energies).fold((0.0, 0.0), moment);
        let centre = first * scale;
        let [mut tilt, mut plain, mut tilted] = [(); 3].map(|()| Buffer::dirty(size));
        for (i, ((tilt, plain), &energy)) in
            (0u32..).zip(tilt.iter_mut().zip(plain.iter_mut()).zip(energies))
        {
            *tilt = Complex32::new(0.0, (step * (f64::from(i) - centre)) as f32);
            *plain = ((f64::from(energy) * scale) as f32).into();
        }
        vector::multiply(&mut tilted, &plain, &tilt);
        let spread = step * step * (second * scale - centre * centre).max(0.0);
        Self { centre, tilt, shares: [plain, tilted], spread }
    }

    /// The conjugate of the response to a point at `cell`.
    fn matched(&self, cell: f64) -> Buffer {
        let (mut values, turns) = (Buffer::dirty(self.tilt.len()), cell / self.tilt.len() as f64);
        phasors(&mut values, Complex64::cis(-TAU * turns * self.centre), turns);
        values
    }

    /// The matched filter's output `cells` beyond a point, and its derivative.
    fn at(&self, cells: f64) -> [Complex64; 2] {
        let response = self.matched(-cells);
        self.shares.each_ref().map(|shares| widen(vector::dot(&response, shares)))
    }

    /// Cells per resolution cell.
    fn resolution(&self) -> f64 {
        let size = self.tilt.len() as f64;
        (size / (12.0 * self.spread * (size / TAU).powi(2) + 1.0).sqrt()).max(1.0)
    }
}

pub(crate) struct Response {
    pub(super) numerology: Numerology,
    axes: [Axis; 2],
    /// Cells per resolution cell, in range and Doppler.
    pub(super) resolution: [f64; 2],
    /// The used band in whole cache lines, and a window over it.
    band: Range<usize>,
    window: Buffer,
}

impl Response {
    pub(crate) fn of(numerology: Numerology, sent: &[Complex32]) -> Self {
        let mut columns = Buffer::<f32>::zeros(numerology.subcarriers());
        let mut rows = Buffer::<f32>::dirty(numerology.symbols());
        for (row, energy) in sent.chunks_exact(columns.len()).zip(rows.iter_mut()) {
            vector::add_power(&mut columns, 1.0, row);
            *energy = vector::energy(row) as f32;
        }
        let axes = [Axis::new(&columns), Axis::new(&rows)];
        let used: Vec<bool> = columns.iter().map(|&energy| energy > 0.0).collect();
        let Range { start, end } = span(&used);
        let (band, window) = (start / 8 * 8..end.next_multiple_of(8).min(used.len()), hann(&used));
        Self { numerology, resolution: axes.each_ref().map(Axis::resolution), axes, band, window }
    }

    /// The distance between two places, in resolution cells.
    pub(super) fn distance(&self, a: Position, b: Position) -> f64 {
        let offset = a.offset_from(b, &self.numerology);
        ((offset.q / self.resolution[0]).powi(2) + (offset.k / self.resolution[1]).powi(2)).sqrt()
    }

    /// The curvature of the mainlobe in range and in Doppler.
    pub(super) fn curvature(&self) -> [f64; 2] {
        self.axes.each_ref().map(|axis| axis.spread)
    }

    /// What a unit point at `source` gives at `place`.
    pub(super) fn between(&self, place: Position, source: Position) -> Sloped {
        let ([range, by_q], [doppler, by_k]) =
            (self.axes[0].at(place.q - source.q), self.axes[1].at(place.k - source.k));
        [range * doppler, by_q * doppler, range * by_k]
    }

    /// The map of each filtered grid at `place`. The derivatives are zero without `slopes`.
    pub(super) fn of_grids<'a>(
        &self,
        grids: impl Iterator<Item = &'a [Complex32]>,
        place: Position,
        slopes: bool,
    ) -> Vec<Sloped> {
        let ([range, doppler], band) = (&self.axes, self.band.clone());
        let (along, rows) = (range.matched(-place.q), doppler.tilt.len());
        let (mut tilted, mut gains) = (Buffer::dirty(along.len()), Buffer::dirty(2 * rows));
        vector::conj_multiply(&mut tilted, &range.tilt, &along);
        let (plain, derivatives) = gains.split_at_mut(rows);
        plain.copy_from_slice(&doppler.matched(place.k));
        vector::multiply(derivatives, &doppler.tilt, plain);
        let count = 1 + usize::from(slopes);
        let mut beams = Buffer::dirty(count * band.len());
        let measure = |grid: &[Complex32]| {
            let values = Matrix { values: &grid[band.start..], pitch: along.len() };
            matrix::multiply(&mut beams, band.len(), Base::Zero, &gains[..count * rows], values);
            let dot = |range: &[Complex32], beam: usize| {
                let beam = &beams[beam * band.len()..][..band.len()];
                widen(vector::dot(&range[band.clone()], beam)) / grid.len() as f64
            };
            let slope = |range, beam| if slopes { dot(range, beam) } else { Complex64::ZERO };
            [dot(&along, 0), slope(&tilted, 0), slope(&along, 1)]
        };
        grids.map(measure).collect()
    }

    /// Weights whose dot product with a static channel is its amplitude at range `q`, under a Hann
    /// window.
    pub(super) fn static_probe(&self, q: f64) -> Buffer {
        let mut probe = self.axes[0].matched(-q);
        vector::multiply_in_place(&mut probe, &self.window);
        probe
    }
}

/// A Hann window over the `used` subcarriers, whose sum is 1.
fn hann(used: &[bool]) -> Buffer {
    let (band, mut window) = (span(used), Buffer::dirty(used.len()));
    let turns = 1.0 / band.len().max(1) as f64;
    phasors(&mut window, Complex64::cis(TAU * turns * (0.5 - band.start as f64)), turns);
    for (value, &used) in window.iter_mut().zip(used) {
        *value = (f32::from(used) * (1.0 - value.re)).into();
    }
    let sum = vector::total(&window).re.max(f32::MIN_POSITIVE);
    window.iter_mut().for_each(|value| *value /= sum);
    window
}
