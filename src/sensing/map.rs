//! The range-Doppler map: a 2-D DFT of the filtered frame.

use rustfft::FftDirection;

use super::aperture::AxisResponse;
use super::{Aperture, Position, Window};
use crate::dsp::{Buffer, ColumnFft, RowFft, Rows, phasors, vector};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// χ(q, k) at unit mainlobe gain, laid out as [`Numerology::map_index`] says.
#[derive(Debug, Clone)]
pub struct Map {
    pub(crate) numerology: Numerology,
    pub(crate) values: Buffer,
    pub(crate) power: Buffer<f32>,
    /// Range, then Doppler.
    pub(crate) axes: [AxisResponse; 2],
}

impl Map {
    /// The map's dimensions and units.
    pub fn numerology(&self) -> &Numerology {
        &self.numerology
    }

    /// χ, with its phase taken at the lowest subcarrier of the first symbol.
    pub fn values(&self) -> &[Complex32] {
        &self.values
    }

    /// |χ|²: a scatterer's own cell reads its |α|².
    pub fn power(&self) -> &[f32] {
        &self.power
    }

    pub(crate) fn power_at(&self, (q, k): (i64, i64)) -> f32 {
        self.power[self.numerology.map_index(q, k)]
    }

    /// The strongest of the cells that surround a position.
    pub(crate) fn power_around(&self, position: Position) -> f32 {
        let (q, k) = (position.q, position.k);
        let sides = |cell: f64| [(cell + 0.1).floor() as i64, (cell - 0.1).ceil() as i64];
        sides(q).iter().flat_map(|&q| sides(k).map(|k| self.power_at((q, k)))).fold(0.0, f32::max)
    }

    /// The powers of the cells within `reach` of a position, in range and in Doppler.
    pub(crate) fn powers_within(
        &self,
        position: Position,
        reach: [f64; 2],
    ) -> impl Iterator<Item = f32> {
        let (n, m) = (self.numerology.subcarriers(), self.numerology.symbols());
        let indices = |centre: f64, reach: f64, size: usize| {
            let (first, last) = ((centre - reach).ceil() as i64, (centre + reach).floor() as i64);
            let start = (first + size as i64 / 2).rem_euclid(size as i64) as usize;
            let indices = start..start + ((last + 1 - first).max(0) as usize).min(size);
            indices.map(move |index| if index < size { index } else { index - size })
        };
        let (power, rows) = (&*self.power, indices(position.k, reach[1], m));
        indices(position.q, reach[0], n)
            .flat_map(move |column| rows.clone().map(move |row| power[row * n + column]))
    }

    /// The indices of the 3 × 3 cells around `index`, as `[Doppler][range]`.
    #[inline]
    pub(crate) fn neighbours(&self, index: usize) -> [[usize; 3]; 3] {
        // A map has under 2³² cells, and the narrower division is faster.
        let (n, cells) = (self.numerology.subcarriers(), self.numerology.elements());
        let column = (index as u32 % n as u32) as usize;
        let left = if column == 0 { n - 1 } else { column - 1 };
        let right = if column + 1 == n { 0 } else { column + 1 };
        let (start, row) = (index - column, |start| [start + left, start + column, start + right]);
        let above = if start == 0 { cells - n } else { start - n };
        [row(above), row(start), row(if start + n == cells { 0 } else { start + n })]
    }

    /// Whether no neighbour is stronger. Of equal cells, the first is the peak.
    #[inline]
    pub(crate) fn is_peak(&self, index: usize) -> bool {
        let power = &*self.power;
        let lower = |&other: &usize| {
            power[other] < power[index] || (power[other] == power[index] && other >= index)
        };
        self.neighbours(index).as_flattened().iter().all(lower)
    }

    /// The position of the peak at `index`, to a fraction of a cell.
    pub(crate) fn interpolate(&self, index: usize) -> Position {
        let (cells, (q, k)) = (self.neighbours(index), self.numerology.map_cell(index));
        // A stronger neighbour belongs to something else.
        let value = |cell: usize| {
            if self.power[cell] > self.power[index] { Complex32::ZERO } else { self.values[cell] }
        };
        Position::new(
            q as f64 + self.axes[0].interpolate(cells[1].map(value)),
            k as f64 + self.axes[1].interpolate(cells.map(|row| value(row[1]))),
        )
    }
}

/// The 2-D DFT, with a window on each axis.
pub struct RangeDoppler {
    numerology: Numerology,
    windows: [Window; 2],
    aperture: Aperture,
    axes: [AxisResponse; 2],
    /// The range window times the phasor that centres the range axis, and that times `scale`.
    range_weights: Buffer,
    scaled_weights: Buffer,
    scale: f32,
    /// Every range weight is ±1.
    is_flat: bool,
    doppler_weights: Vec<f32>,
    range_fft: RowFft,
    /// The same with the weights and scale of a full, unwindowed map in it, where that is free.
    plain_fft: Option<RowFft>,
    doppler_fft: ColumnFft,
}

impl RangeDoppler {
    /// Plans the transform of a full grid.
    pub fn new(numerology: Numerology, range_window: Window, doppler_window: Window) -> Self {
        let (n, m) = (numerology.subcarriers(), numerology.symbols());
        let (mut plain_fft, scale) = (RowFft::new(n, FftDirection::Inverse), 1.0 / (n * m) as f32);
        let mut transform = Self {
            numerology,
            windows: [range_window, doppler_window],
            aperture: Aperture::full(&numerology),
            axes: [AxisResponse::new(&[1.0]); 2],
            range_weights: Buffer::zeros(n),
            scaled_weights: Buffer::zeros(n),
            scale: f32::NAN,
            is_flat: false,
            doppler_weights: Vec::new(),
            range_fft: RowFft::new(n, FftDirection::Inverse),
            plain_fft: plain_fft.absorb([scale, -scale]).then_some(plain_fft),
            doppler_fft: ColumnFft::new(m, FftDirection::Inverse, m / 2),
        };
        transform.plan_weights();
        transform
    }

    /// Fits the windows to the part of the grid that holds signal.
    pub fn set_aperture(&mut self, aperture: &Aperture) {
        if *aperture != self.aperture {
            self.aperture.clone_from(aperture);
            self.plan_weights();
        }
    }

    fn plan_weights(&mut self) {
        let n = self.numerology.subcarriers();
        let range = self.windows[0].weights(&self.aperture.subcarriers);
        self.doppler_weights = self.windows[1].weights(&self.aperture.rows);
        self.axes = [AxisResponse::new(&range), AxisResponse::new(&self.doppler_weights)];
        phasors(&mut self.range_weights, Complex64::ONE, -((n / 2) as f64) / n as f64);
        (self.scale, self.is_flat) = (f32::NAN, range.iter().all(|&weight| weight == 1.0));
        self.range_weights.iter_mut().zip(range).for_each(|(phasor, weight)| *phasor *= weight);
    }

    /// The map of a filtered frame, h* ⊙ y with hᴴx = D.
    ///
    /// # Panics
    /// If `filtered` is not one grid.
    pub fn transform(&mut self, filtered: &[Complex32]) -> Map {
        self.transform_scaled(filtered, 1.0 / filtered.len() as f32)
    }

    /// As [`transform`](Self::transform), given the `unwindowed` map of `filtered` if it is known.
    pub(crate) fn transform_unless(
        &mut self,
        unwindowed: Option<Map>,
        filtered: &[Complex32],
    ) -> Map {
        match unwindowed.filter(|_| self.windows == [Window::None; 2]) {
            Some(known) => Map { axes: self.axes, ..known },
            None => self.transform(filtered),
        }
    }

    /// The plain sums of the DFT, times `scale`.
    pub(crate) fn transform_scaled(&mut self, grid: &[Complex32], scale: f32) -> Map {
        let (n, elements) = (self.numerology.subcarriers(), self.numerology.elements());
        assert_eq!(grid.len(), elements, "not one grid");
        let pitch = n + ColumnFft::best_gap(n);
        let (mut profiles, mut first) = (Buffer::dirty(elements / n * pitch), 0);
        while let Some(&weight) = self.doppler_weights.get(first) {
            let count = 1 + self.doppler_weights[first + 1..]
                .iter()
                .take_while(|&&next| next == weight)
                .count();
            let (rows, scale) = (&grid[first * n..][..count * n], scale * weight);
            self.range_profiles(rows, scale, &mut profiles[first * pitch..][..count * pitch]);
            first += count;
        }
        self.finish(profiles)
    }

    fn finish(&mut self, mut profiles: Buffer) -> Map {
        let elements = self.numerology.elements();
        let mut values = Buffer::dirty(elements);
        let mut power = Buffer::dirty(elements);
        self.doppler_fft.consume(&mut profiles, &mut values, &mut power);
        Map { numerology: self.numerology, values, power, axes: self.axes }
    }

    /// The range transform of whole rows, times `scale`. `profiles` may have a gap after each.
    fn range_profiles(&mut self, rows: &[Complex32], scale: f32, profiles: &mut [Complex32]) {
        let gap = (profiles.len() - rows.len()) / (rows.len() / self.range_weights.len());
        let is_plain = self.is_flat && scale == 1.0 / self.numerology.elements() as f32;
        if let Some(fft) = self.plain_fft.as_mut().filter(|_| is_plain) {
            return fft.rows(Rows::of(rows).spaced(gap), profiles);
        }
        if scale != self.scale {
            self.scale = scale;
            vector::scale(&mut self.scaled_weights, scale.into(), &self.range_weights);
        }
        self.range_fft.rows(Rows::of(rows).times(&self.scaled_weights).spaced(gap), profiles);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::{noise, seeded};
    use crate::dsp::widen;
    use crate::sensing::testing::{numerology, steering};

    proptest! {
        #![proptest_config(seeded(24))]

        #[test]
        fn any_size_matches_the_defining_sum(n in prop_oneof![3 => 4usize..40, 1 => Just(128)], m in 1usize..20, seed: u64) {
            let numerology = numerology(n, m);
            let grid = noise(seed, n * m);
            let map = RangeDoppler::new(numerology, Window::None, Window::None).transform(&grid);
            for (index, &got) in map.power().iter().enumerate() {
                let (q, k) = numerology.map_cell(index);
                let phases = steering(&numerology, q as f64, k as f64);
                let sum: Complex64 = grid.iter().zip(phases).map(|(&r, phase)| widen(r) * phase.conj()).sum();
                prop_assert!((f64::from(got).sqrt() - sum.norm() / (n * m) as f64).abs() < 1e-6);
            }
        }
    }

    #[test]
    fn the_cells_around_a_position_wrap_and_come_once() {
        let numerology = numerology(9, 4);
        let map =
            RangeDoppler::new(numerology, Window::None, Window::None).transform(&noise(1, 36));
        let got = |q, k, reach| map.powers_within(Position::new(q, k), reach).collect::<Vec<_>>();
        let cells = [(4, 1), (4, -2), (-4, 1), (-4, -2)];
        assert_eq!(got(4.4, 1.5, [1.0; 2]), cells.map(|cell| map.power_at(cell)));
        assert_eq!((got(0.0, 0.3, [0.5, 40.0]).len(), got(0.5, 0.0, [0.4; 2]).len()), (4, 0));
    }

    #[test]
    fn a_known_map_is_taken_only_without_a_window() {
        let is_taken = |window| {
            let mut transform = RangeDoppler::new(numerology(20, 6), window, Window::None);
            let known = transform.transform(&[Complex32::ZERO; 120]);
            transform.transform_unless(Some(known), &noise(1, 120)).power()[7] == 0.0
        };
        assert!(is_taken(Window::None) && !is_taken(Window::Hann));
    }

    #[test]
    fn a_window_keeps_unit_gain_and_lowers_far_sidelobes() {
        let numerology = Numerology::PAPER;
        let map = |window, q, k| {
            let grid: Vec<Complex32> =
                steering(&numerology, q, k).into_iter().map(crate::dsp::narrow).collect();
            RangeDoppler::new(numerology, window, window).transform(&grid)
        };
        assert!((map(Window::Hann, 7.0, -3.0).power_at((7, -3)) - 1.0).abs() < 1e-5);
        assert!(map(Window::None, 7.5, 0.0).power_at((20, 0)) > 6e-4);
        assert!(map(Window::BlackmanHarris, 7.5, 0.0).power_at((20, 0)) < 10f32.powf(-9.2));
    }
}
