//! The 2-D DFT of a filtered frame.

use std::sync::Arc;

use rustfft::FftDirection;

use super::{Map, Window};
use crate::dsp::{Buffer, ColumnFft, RowFft, Rows, phasors, vector};
use crate::sensing::Aperture;
use crate::sensing::grid::AxisResponse;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// Sidelobes under this share of the power are rounding errors.
const MIN_SIDELOBE: f32 = 1e-10;

/// What follows for a map from its aperture and its windows.
#[derive(Debug)]
pub(super) struct Shape {
    pub(super) aperture: Aperture,
    /// Range, then Doppler.
    pub(super) axes: [AxisResponse; 2],
    weights: [Vec<f32>; 2],
    /// Turns the spectrum of a row of the map into a frequency response.
    pub(super) inverse_range_weights: Buffer,
    /// Each other row in which a static echo shows, with its value there.
    pub(super) static_sidelobes: Vec<(usize, Complex32)>,
}

impl Shape {
    pub(super) fn new(aperture: &Aperture, windows: [Window; 2]) -> Self {
        let weights =
            [windows[0].weights(&aperture.subcarriers), windows[1].weights(&aperture.rows)];
        let (n, m) = (weights[0].len(), weights[1].len());
        let mut inverse_range_weights = Buffer::<Complex32>::zeros(n);
        let share = aperture.subcarriers.iter().filter(|used| **used).count() as f32 / n as f32;
        for (inverse, &weight) in inverse_range_weights.iter_mut().zip(&weights[0]) {
            inverse.re = if weight > 0.0 { share / weight } else { 0.0 };
        }
        let mut response: Vec<Complex32> = weights[1].iter().map(Complex32::from).collect();
        RowFft::new(m, FftDirection::Inverse).in_place(&mut response);
        let rows = (1..m).map(|k| ((k + m / 2) % m, response[k].fdiv(response[0])));
        let middles = [(n / 2) as f64, (m - 1) as f64 / 2.0];
        Self {
            aperture: aperture.clone(),
            axes: [0, 1].map(|axis| AxisResponse::new(&weights[axis], middles[axis])),
            static_sidelobes: rows.filter(|(_, gain)| gain.norm_sqr() > MIN_SIDELOBE).collect(),
            weights,
            inverse_range_weights,
        }
    }
}

/// The 2-D DFT, with a window on each axis.
pub struct RangeDoppler {
    numerology: Numerology,
    windows: [Window; 2],
    shape: Arc<Shape>,
    /// The range window times the phasor that centres the range axis, and that times `scale`.
    range_weights: Buffer,
    scaled_weights: Buffer,
    scale: f32,
    /// Every range weight is ±1.
    is_flat: bool,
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
            shape: Arc::new(Shape::new(
                &Aperture::full(&numerology),
                [range_window, doppler_window],
            )),
            range_weights: Buffer::zeros(n),
            scaled_weights: Buffer::zeros(n),
            scale: f32::NAN,
            is_flat: false,
            range_fft: RowFft::new(n, FftDirection::Inverse),
            plain_fft: plain_fft.absorb([scale, -scale]).then_some(plain_fft),
            doppler_fft: ColumnFft::new(m, FftDirection::Inverse, m / 2),
        };
        transform.plan_weights();
        transform
    }

    /// Fits the windows to the part of the grid that holds signal.
    pub fn set_aperture(&mut self, aperture: &Aperture) {
        if *aperture != self.shape.aperture {
            self.shape = Arc::new(Shape::new(aperture, self.windows));
            self.plan_weights();
        }
    }

    pub(super) fn aperture(&self) -> &Aperture {
        &self.shape.aperture
    }

    fn plan_weights(&mut self) {
        let n = self.numerology.subcarriers();
        let range = &self.shape.weights[0];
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

    /// The plain sums of the DFT, times `scale`.
    pub(crate) fn transform_scaled(&mut self, grid: &[Complex32], scale: f32) -> Map {
        let (n, elements) = (self.numerology.subcarriers(), self.numerology.elements());
        assert_eq!(grid.len(), elements, "not one grid");
        let pitch = n + ColumnFft::best_gap(n);
        let (mut profiles, mut first) = (Buffer::dirty(elements / n * pitch), 0);
        while let Some(&weight) = self.shape.weights[1].get(first) {
            let count = 1 + self.shape.weights[1][first + 1..]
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
        Map::of(self.numerology, values, power, Arc::clone(&self.shape))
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
