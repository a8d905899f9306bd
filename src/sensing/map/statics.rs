//! The range profile of the static channel.
//!
//! The direct path can be 100 dB above the noise, and its sidelobes would hide every other static
//! echo. So it is fitted as a point, together with any strong reflector beside it. The remainder is
//! transformed with a Kaiser window whose sidelobes are as low as its dynamic range needs.

use std::f64::consts::PI;
use std::ops::Range;

use rustfft::FftDirection;

use super::{Ambiguity, Lobe, LobeKind, Map, RESIDUE_MARGIN, Window};
use crate::Complex32;
use crate::dsp::{
    Buffer, RowFft, excerpt, floor_level, kaiser, matrix, narrow, range_steering, vector, vertex,
    widen, wrap,
};
use crate::order::sort_falling;
use crate::sensing::fit::{DENSE_SHARE, Fit, NOISE_REACH, Point, range_factors};
use crate::sensing::grid::span;
use crate::sensing::{Aperture, GridHistory, Position};
use crate::waveform::Numerology;

/// Kaiser's β from no window to the deepest: sidelobes from −13 to −122 dB.
const BETAS: Range<usize> = 0..17;
/// The least SNR of a listed peak. No useful false-alarm rate has a lower threshold.
const MIN_SNR: f64 = 6.0;
/// The most paths fitted as points: the direct path and two reflectors. Clutter that needs more is diffuse.
const MAX_PATHS: usize = 3;
/// The half cells before range zero on which the taps' error is measured. They lie within the span
/// of the taps, beyond the direct path's ripple, and contain no echo.
const EMPTY_BINS: Range<usize> = 16..64;

/// One channel's static profile, after the paths that were fitted as points are subtracted.
#[derive(Debug, Clone)]
pub(super) struct StaticLayer {
    /// χ at every half cell, from range zero on.
    values: Buffer,
    /// The power of its floor relative to the map's noise.
    pub(super) noise_gain: f64,
}

impl StaticLayer {
    pub(super) fn sum<'a>(layers: impl Iterator<Item = (&'a Self, Complex32)>) -> Option<Self> {
        layers.fold(None, |sum, (layer, gain)| {
            let mut sum =
                sum.unwrap_or_else(|| Self { values: Buffer::zeros(layer.values.len()), ..*layer });
            vector::add_scaled(&mut sum.values, gain, &layer.values);
            Some(sum)
        })
    }

    /// Overwrites the zero-Doppler row of `values` with the layer.
    pub(super) fn draw(&self, map: &Map, values: &mut [Complex32]) {
        let (n, m) = (map.numerology.subcarriers(), map.numerology.symbols());
        for (column, value) in values[m / 2 * n..][..n].iter_mut().enumerate() {
            *value = self.values[2 * ((column + n - n / 2) % n)];
        }
    }

    /// The highest power within half a cell of range `q`, minus what noise of power `noise` could reach.
    pub(super) fn excess_around(&self, q: f64, noise: f64) -> f64 {
        let bins = (-1..=1).map(|aside| bin_of(q, self.values.len(), aside));
        let most = bins.map(|bin| self.values[bin].norm_sqr()).fold(0.0, f32::max);
        f64::from(most) - NOISE_REACH * noise * self.noise_gain
    }
}

fn bin_of(q: f64, bins: usize, aside: i64) -> usize {
    ((2.0 * q).round() as i64 + aside).rem_euclid(bins as i64) as usize
}

/// The layers of all channels under one window.
struct Profile {
    layers: Vec<StaticLayer>,
    /// The layers' mean power in each half cell, and the power of its floor.
    power: Buffer<f32>,
    floor: f64,
    /// The windowed responses.
    spectra: Vec<Buffer>,
    /// The range and the power of each peak, strongest first.
    peaks: Vec<(f64, f64)>,
}

/// The range and the power of each peak of a profile's `power` that exceeds `least`, strongest first.
fn peaks_of(power: &[f32], least: f64) -> Vec<(f64, f64)> {
    let (bins, mut peaks) = (power.len(), Vec::new());
    vector::for_each_above(power, least as f32, |bin| {
        let around = [bin + bins - 1, bin, bin + 1].map(|bin| f64::from(power[bin % bins]));
        if around[1] > around[0] && around[1] >= around[2] {
            // A main lobe is nearly a Gaussian, and so a parabola in decibels.
            let (offset, top) = vertex(around.map(|power| power.max(0.1 * around[1]).ln()));
            peaks.push((wrap((bin as f64 + offset) / 2.0, bins / 2), top.exp()));
        }
    });
    sort_falling(&mut peaks, |peak| peak.1);
    peaks
}

/// Splits static responses into points and layers. It keeps its windows while the band stays the same.
pub(super) struct Statics {
    fit: Fit,
    forward: RowFft,
    inverse: RowFft,
    /// The subcarriers on which the profile is known, and their number. A few holes count as known,
    /// since the taps interpolate across them.
    known: Vec<bool>,
    count: usize,
    /// The square roots of the fit's weights: flat, and a Hann window.
    roots: [Vec<Complex32>; 2],
    windows: [Vec<Complex32>; BETAS.end],
    /// Kaiser's β of the most recent profile.
    beta: usize,
    /// Whether the frame was weighted to suppress interference.
    pub(super) is_weighed: bool,
}

impl Statics {
    pub(super) fn new(grid: &Numerology) -> Self {
        let n = grid.subcarriers();
        Self {
            fit: Fit::new(grid.one_row()),
            forward: RowFft::new(n, FftDirection::Forward),
            inverse: RowFft::new(2 * n, FftDirection::Inverse),
            known: Vec::new(),
            count: 0,
            roots: Default::default(),
            windows: Default::default(),
            beta: 0,
            is_weighed: false,
        }
    }

    /// The frequency response whose transform is the zero-Doppler row of the residual.
    pub(super) fn response_of(&mut self, map: &Map) -> Buffer {
        let (n, m) = (map.numerology.subcarriers(), map.numerology.symbols());
        let (mut row, mut response) =
            (Buffer::from(&map.residual[m / 2 * n..][..n]), Buffer::dirty(n));
        row.rotate_left(n / 2);
        self.forward.copy(&row, &mut response);
        vector::multiply_in_place(&mut response, &map.shape.inverse_range_weights);
        response
    }

    /// Gives each map the static layer of its channel's response. Returns the paths that were
    /// fitted as points, and the peaks of the layers.
    pub(super) fn resolve(
        &mut self,
        maps: &mut [&mut Map],
        responses: &[Buffer],
        ambiguity: Option<&Ambiguity>,
    ) -> (Vec<Point>, Vec<Point>) {
        self.set_band(maps[0].aperture());
        let noise = maps.iter().map(|map| map.noise()).sum::<f64>() / maps.len() as f64;
        let (mut paths, mut first_range) = (Vec::<Point>::new(), None);
        let mut profile = self.profile(responses, &[], noise, ambiguity);
        while let Some(q) = self.next_path(maps[0], &profile, &paths) {
            let count = paths.len();
            paths = self.fit_paths(responses, paths, q);
            first_range = first_range.or(paths.first().map(|own| own.position.q));
            profile = self.profile(responses, &paths, noise, ambiguity);
            if paths.len() <= count {
                break;
            }
        }
        // Range zero is the peak of the plain correlation. A filter's group delay differs across the
        // band, so a window would move it.
        paths.iter_mut().zip(first_range).for_each(|(path, q)| path.position.q = q);
        let (mut steering, seen_share) = (Buffer::dirty(responses[0].len()), noise / profile.floor);
        let point = |&(q, power): &(f64, f64)| {
            // The zero-Doppler part of a weak mover is not listed as a separate peak.
            let beside =
                |k: f64| maps.iter().map(|map| map.power_around(Position::new(q, k))).sum::<f32>();
            let is_mover = f64::from(beside(-1.0).max(beside(1.0))) > power * maps.len() as f64;
            // A peak on a path is the error of that path's amplitude, which other sidelobes have caused.
            let is_path =
                |own: &Point| maps[0].apart(own.position, Position::new(q, 0.0))[0].abs() < 0.5;
            if paths.iter().any(is_path) || (is_mover && maps[0].numerology.symbols() > 2) {
                return None;
            }
            range_steering(&mut steering, q);
            let amplitudes = profile.spectra.iter().map(|own| widen(vector::dot(&steering, own)));
            Some(Point { seen_share, ..Point::new(Position::new(q, 0.0), amplitudes.collect()) })
        };
        let peaks = profile.peaks.iter().filter_map(point).collect();
        maps.iter_mut().zip(profile.layers).for_each(|(map, layer)| map.statics = Some(layer));
        (paths, peaks)
    }

    /// Subtracts a `peak` from the layers that `resolve` has just made.
    pub(super) fn erase(&mut self, maps: &mut [&mut Map], peak: &Point) {
        let mut steering = Buffer::dirty(self.known.len());
        range_steering(&mut steering, peak.position.q);
        let (values, layers) =
            (self.transform(&steering).1, maps.iter_mut().flat_map(|map| &mut map.statics));
        for (layer, &amplitude) in layers.zip(&peak.amplitudes) {
            vector::add_scaled(&mut layer.values, narrow(-amplitude), &values);
        }
    }

    fn set_band(&mut self, aperture: &Aperture) {
        let (band, mut known) = (aperture.band(), aperture.subcarriers.clone());
        if known.iter().filter(|used| **used).count() as f64 > DENSE_SHARE * band.len() as f64 {
            known[band].fill(true);
        }
        if known != self.known {
            let root = |weight: &f32| Complex32::from(weight.max(0.0).sqrt());
            self.roots = [Window::None, Window::Hann]
                .map(|own| own.weights(&known).iter().map(root).collect());
            self.count = known.iter().filter(|used| **used).count();
            (self.known, self.windows) = (known, Default::default());
        }
    }

    /// The range of the peak to fit next: first the strongest, if the profile needs a window, and
    /// then any peak that the window does not resolve from a fitted path.
    fn next_path(&self, map: &Map, profile: &Profile, paths: &[Point]) -> Option<f64> {
        let main_lobe = (self.beta as f64 / PI).hypot(1.0);
        let power_at =
            |at: Position| f64::from(profile.power[bin_of(at.q, profile.power.len(), 0)]);
        let is_path = |&&(q, power): &&(f64, f64)| {
            let place = Position::new(q, 0.0);
            let residue = |path: &Point| {
                let source = Lobe { kind: LobeKind::StaticPath, ..Lobe::of_mean_power(path) };
                map.paired_echo(
                    &source,
                    place.offset_from(path.position, &map.numerology),
                    power_at,
                )
            };
            let is_beside =
                |path: &Point| map.apart(place, path.position)[0].abs() < main_lobe + 1.0;
            (paths.iter().any(is_beside) || (paths.is_empty() && self.beta > 0))
                && power > RESIDUE_MARGIN * (profile.floor + paths.iter().map(residue).sum::<f64>())
        };
        profile.peaks.iter().filter(|_| paths.len() < MAX_PATHS).find(is_path).map(|peak| peak.0)
    }

    /// Fits the `paths` and one more at range `q`. Several paths are fitted with a Hann window, so
    /// that the ripple of the strongest does not bias the others through its sidelobes.
    fn fit_paths(&mut self, responses: &[Buffer], paths: Vec<Point>, q: f64) -> Vec<Point> {
        let roots = &self.roots[usize::from(!paths.is_empty())];
        let echoes = Vec::from_iter(responses.iter().map(|own| vector::product(own, roots)));
        let echoes: Vec<&[Complex32]> = echoes.iter().map(|own| &**own).collect();
        self.fit.begin(roots, responses.len(), GridHistory::default());
        let places = paths.iter().map(|path| path.position).chain([Position::new(q, 0.0)]);
        places.for_each(|place| self.fit.add(place, 0));
        self.fit.fit_amplitudes(roots, &echoes);
        self.fit.converge(roots, &echoes, 0.0);
        std::mem::take(&mut self.fit.points)
    }

    /// The profile with the `paths` subtracted. `noise` is the power of the noise in a cell of the map.
    fn profile(
        &mut self,
        responses: &[Buffer],
        paths: &[Point],
        noise: f64,
        holes: Option<&Ambiguity>,
    ) -> Profile {
        let (n, mut remainders) = (responses[0].len(), responses.to_vec());
        let steering = range_factors(paths.iter().map(|own| own.position.q), n, &(0..n));
        for (channel, own) in remainders.iter_mut().enumerate() {
            let gains = Vec::from_iter(paths.iter().map(|own| narrow(-own.amplitudes[channel])));
            matrix::add_product(own, &gains, &steering, n);
            vector::multiply_in_place(own, &self.roots[0]);
        }
        let (cells, count) = (self.count as f64, remainders.len() as f64);
        let energy: f64 = remainders.iter().map(|own| vector::energy(own)).sum();
        // Noise alone contributes one cell's power per subcarrier: n in all, with a standard deviation of √n.
        let excess = (energy / cells / noise - count * (cells + 3.0 * cells.sqrt())).max(0.0);
        // Kaiser's highest sidelobe is 13 dB + 20·log(sinh β/β) down. β is chosen to put it at the noise.
        let depth = |beta: f64| 21.0 * if beta > 0.0 { (beta.sinh() / beta).powi(2) } else { 1.0 };
        self.beta =
            BETAS.into_iter().find(|&own| depth(own as f64) >= excess).unwrap_or(BETAS.end - 1);
        let (spectra, values): (_, Vec<Buffer>) =
            remainders.iter().map(|own| self.transform(own)).unzip();
        let mut power = Buffer::zeros(2 * n);
        values.iter().for_each(|own| vector::add_power(&mut power, count.recip() as f32, own));
        // An error that repeats in every frame is static too, so its floor shows only in the profile
        // itself. In a narrow band that floor cannot be measured, since main lobes may fill the profile.
        let (thermal, measured) =
            (noise * cells * vector::energy(&self.windows[self.beta]), floor_level(&power));
        let is_raised = f64::from(measured) > 1.4 * thermal && self.count > 3 * self.beta;
        let mut floor = if is_raised { measured.into() } else { thermal };
        if self.is_weighed && n > EMPTY_BINS.end {
            // A persistent interferer leaves an error in the taps that the echo cannot correct.
            let empty = &power[2 * n - EMPTY_BINS.end..2 * n - EMPTY_BINS.start];
            floor = floor.max(vector::sum(empty) / empty.len() as f64);
        }
        let layers =
            values.into_iter().map(|values| StaticLayer { values, noise_gain: floor / noise });
        // A beam has less noise than the mean of the channels, so the threshold is lowered for several.
        // A comb of subcarriers shows every path at several ranges, so the aliases are dropped.
        let mut peaks = peaks_of(&power, floor * (1.0 + (MIN_SNR - 1.0) / count.sqrt()));
        peaks.retain(|peak| holes.is_none_or(|own| !own.is_alias(peak.0)));
        Profile { layers: layers.collect(), power, floor, spectra, peaks }
    }

    /// A response times the current window, and its transform at every half cell.
    fn transform(&mut self, response: &[Complex32]) -> (Buffer, Buffer) {
        let (n, window) = (response.len(), &mut self.windows[self.beta]);
        if window.is_empty() {
            let band = span(&self.known);
            let place =
                |i: usize| (2.0 * (i as f64 - band.start as f64) + 1.0) / band.len() as f64 - 1.0;
            let taper = |i: usize| f64::from(self.known[i]) * kaiser(place(i), self.beta as f64);
            let sum: f64 = (0..n).map(taper).sum();
            *window = (0..n).map(|i| Complex32::from((taper(i) / sum) as f32)).collect();
        }
        let (windowed, mut values) = (vector::product(response, window), Buffer::dirty(2 * n));
        self.inverse.copy(&excerpt(&windowed, 0, 2 * n), &mut values);
        (windowed, values)
    }
}
