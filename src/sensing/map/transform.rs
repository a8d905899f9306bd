//! The 2-D DFT of a filtered frame.

use std::sync::Arc;

use rustfft::FftDirection;

use super::{Map, Window};
use crate::dsp::{Buffer, ColumnFft, RowFft, Rows, phasors, vector};
use crate::sensing::Aperture;
use crate::sensing::grid::AxisResponse;
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// Sidelobes below this fraction of the peak's power are rounding errors.
const MIN_SIDELOBE: f32 = 1e-10;

/// The properties of a map that follow from its aperture and its windows.
#[derive(Debug)]
pub(super) struct Shape {
    pub(super) aperture: Aperture,
    /// Range, then Doppler.
    pub(super) axes: [AxisResponse; 2],
    /// The range window times the phasor that centres the range axis, and the Doppler window.
    range_weights: Buffer,
    doppler_weights: Vec<f32>,
    /// The weights that convert the spectrum of a row of the map into a frequency response.
    pub(super) inverse_range_weights: Buffer,
    /// Each row off zero Doppler in which a static echo has a sidelobe, and that sidelobe's gain.
    pub(super) static_sidelobes: Vec<(usize, Complex32)>,
}

impl Shape {
    pub(super) fn new(aperture: &Aperture, windows: [Window; 2]) -> Self {
        let weights =
            [windows[0].weights(&aperture.subcarriers), windows[1].weights(&aperture.rows)];
        let (n, m) = (weights[0].len(), weights[1].len());
        let [mut range_weights, mut inverse_range_weights] = [n; 2].map(Buffer::<Complex32>::zeros);
        phasors(&mut range_weights, Complex64::ONE, -((n / 2) as f64) / n as f64);
        let share = aperture.subcarriers.iter().filter(|used| **used).count() as f32 / n as f32;
        for (i, &weight) in weights[0].iter().enumerate() {
            range_weights[i] *= weight;
            inverse_range_weights[i].re = if weight > 0.0 { share / weight } else { 0.0 };
        }
        let mut response: Vec<Complex32> = weights[1].iter().map(Complex32::from).collect();
        RowFft::new(m, FftDirection::Inverse).in_place(&mut response);
        let rows = (1..m).map(|k| ((k + m / 2) % m, response[k].fdiv(response[0])));
        let middles = [(n / 2) as f64, (m - 1) as f64 / 2.0];
        Self {
            aperture: aperture.clone(),
            axes: [0, 1].map(|axis| AxisResponse::new(&weights[axis], middles[axis])),
            static_sidelobes: rows.filter(|(_, gain)| gain.norm_sqr() > MIN_SIDELOBE).collect(),
            range_weights,
            doppler_weights: weights[1].clone(),
            inverse_range_weights,
        }
    }
}

/// The 2-D DFT, with a window on each axis.
pub struct RangeDoppler {
    numerology: Numerology,
    windows: [Window; 2],
    shape: Arc<Shape>,
    range_fft: RowFft,
    doppler_fft: ColumnFft,
}

impl RangeDoppler {
    /// Plans the transform of a full grid.
    pub fn new(numerology: Numerology, range_window: Window, doppler_window: Window) -> Self {
        let (n, m, windows) =
            (numerology.subcarriers(), numerology.symbols(), [range_window, doppler_window]);
        let shape = Arc::new(Shape::new(&Aperture::full(&numerology), windows));
        let range_fft = RowFft::new(n, FftDirection::Inverse);
        let doppler_fft = ColumnFft::new(m, FftDirection::Inverse, m / 2);
        Self { numerology, windows, shape, range_fft, doppler_fft }
    }

    /// Fits the windows to the part of the grid that holds signal.
    pub fn set_aperture(&mut self, aperture: &Aperture) {
        if *aperture != self.shape.aperture {
            self.shape = Arc::new(Shape::new(aperture, self.windows));
        }
    }

    pub(super) fn aperture(&self) -> &Aperture {
        &self.shape.aperture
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
        let (gap, mut weights, mut first) = (ColumnFft::best_gap(n), Buffer::dirty(n), 0);
        let mut profiles = Buffer::dirty(elements / n * (n + gap));
        for run in self.shape.doppler_weights.chunk_by(|a, b| a == b) {
            vector::scale(&mut weights, (scale * run[0]).into(), &self.shape.range_weights);
            let out = &mut profiles[first * (n + gap)..][..run.len() * (n + gap)];
            self.range_fft.rows(Rows::of(&grid[first * n..]).times(&weights).spaced(gap), out);
            first += run.len();
        }
        let (mut values, mut power) = (Buffer::dirty(elements), Buffer::dirty(elements));
        self.doppler_fft.consume(&mut profiles, &mut values, &mut power);
        Map::of(self.numerology, values, power, Arc::clone(&self.shape))
    }
}
