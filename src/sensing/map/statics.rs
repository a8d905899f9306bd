//! The range profile of the static channel.
//!
//! The direct path can be 100 dB over the noise, and its sidelobes would hide everything else at rest.
//! So it is fitted as a point, together with any strong reflector beside it. What those leave is
//! transformed under a Kaiser window that is as deep as its dynamic range needs.

use std::f64::consts::PI;
use std::ops::Range;

use rustfft::FftDirection;

use super::ambiguity::DENSE_SHARE;
use super::{Ambiguity, Lobe, LobeKind, Map, RESIDUE_MARGIN, Window};
use crate::dsp::{
    Buffer, RowFft, floor_level, kaiser, narrow, range_steering, vector, widen, wrap,
};
use crate::order::sort_falling;
use crate::sensing::fit::{Fit, NOISE_REACH, Point};
use crate::sensing::grid::span;
use crate::sensing::{Aperture, Position};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// Kaiser's β from no window to the deepest: sidelobes from −13 to −122 dB.
const BETAS: Range<usize> = 0..17;
/// No false-alarm rate of any use has a threshold under this.
const MIN_SNR: f64 = 6.0;
/// The direct path and two reflectors. Clutter that needs more points is diffuse.
const MAX_PATHS: usize = 3;
/// These half cells before range zero lie within the taps, beyond the direct path's ripple, and hold no echo.
const EMPTY_BINS: Range<usize> = 16..64;

/// What the static paths that are points leave of one channel's profile.
#[derive(Debug, Clone)]
pub(super) struct StaticLayer {
    /// χ at every half cell, from range zero on.
    values: Buffer,
    /// The power of its floor over that of the map.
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

    /// Writes it over the zero-Doppler row.
    pub(super) fn draw(&self, map: &Map, values: &mut [Complex32]) {
        let (n, m) = (map.numerology.subcarriers(), map.numerology.symbols());
        for (column, value) in values[m / 2 * n..][..n].iter_mut().enumerate() {
            *value = self.values[2 * ((column + n - n / 2) % n)];
        }
    }

    /// The most power within half a cell of range `q`, beyond what noise of this power could give.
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
    /// Their mean power, and that of its floor.
    power: Buffer<f32>,
    floor: f64,
    /// The windowed responses.
    spectra: Vec<Buffer>,
}

impl Profile {
    /// The range and the power of each peak, strongest first.
    fn peaks(&self) -> Vec<(f64, f64)> {
        let (power, bins) = (&*self.power, self.power.len());
        let peak = |bin: usize| {
            let around = [bin + bins - 1, bin, bin + 1].map(|bin| f64::from(power[bin % bins]));
            (around[1] > around[0] && around[1] >= around[2]).then(|| {
                // A main lobe is nearly a Gaussian, and so a parabola in decibels.
                let [before, top, after] = around.map(|power| power.max(0.1 * around[1]).ln());
                let offset = 0.5 * (after - before) / (2.0 * top - before - after);
                let power = (top + 0.25 * offset * (after - before)).exp();
                (wrap((bin as f64 + offset) / 2.0, bins / 2), power)
            })
        };
        // A beam has less noise than the mean of the channels.
        let least =
            (self.floor * (1.0 + (MIN_SNR - 1.0) / (self.layers.len() as f64).sqrt())) as f32;
        let mut peaks: Vec<_> =
            (0..bins).filter(|&bin| power[bin] > least).filter_map(peak).collect();
        sort_falling(&mut peaks, |peak| peak.1);
        peaks
    }
}

/// Splits static responses into points and layers. It keeps its windows while the band stays the same.
pub(super) struct Statics {
    fit: Fit,
    forward: RowFft,
    inverse: RowFft,
    /// The subcarriers on which the profile is known, and their number. A few holes are bridged, since
    /// the taps interpolate across them.
    known: Vec<bool>,
    count: usize,
    /// The roots of the weights of the fit: flat, and a Hann window.
    roots: [Buffer; 2],
    windows: [Buffer; BETAS.end],
    /// That of the last profile.
    beta: usize,
    /// Whether the frame has had weights against interference.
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

    /// The frequency response that the zero-Doppler row of the residual stands for.
    pub(super) fn response_of(&mut self, map: &Map) -> Buffer {
        let (n, m) = (map.numerology.subcarriers(), map.numerology.symbols());
        let (mut row, mut response) =
            (Buffer::from(&map.residual[m / 2 * n..][..n]), Buffer::dirty(n));
        row.rotate_left(n / 2);
        self.forward.copy(&row, &mut response);
        vector::multiply_in_place(&mut response, &map.shape.inverse_range_weights);
        response
    }

    /// Gives each map the layer of its channel's response. Returns the paths that are points, and the
    /// peaks of the layers.
    pub(super) fn resolve(
        &mut self,
        maps: &mut [&mut Map],
        responses: &[Buffer],
        ambiguity: Option<&Ambiguity>,
    ) -> (Vec<Point>, Vec<Point>) {
        self.set_band(maps[0].aperture());
        // A comb of subcarriers shows every path at several ranges.
        let peaks_of = |profile: &Profile| {
            let mut peaks = profile.peaks();
            peaks.retain(|peak| ambiguity.is_none_or(|own| !own.is_alias(peak.0)));
            peaks
        };
        let noise = maps.iter().map(|map| map.noise()).sum::<f64>() / maps.len() as f64;
        let (mut paths, mut profile) = (Vec::<Point>::new(), self.profile(responses, &[], noise));
        let (mut peaks, mut first_range) = (peaks_of(&profile), 0.0);
        while let Some(q) = self.next_path(maps[0], &profile, &peaks, &paths) {
            let count = paths.len();
            paths = self.fit_paths(responses, paths, q);
            first_range =
                paths.first().filter(|_| count == 0).map_or(first_range, |own| own.position.q);
            profile = self.profile(responses, &paths, noise);
            peaks = peaks_of(&profile);
            if paths.len() <= count {
                break;
            }
        }
        // Range zero is the peak of the plain correlation. A filter's group delay differs across the
        // band, so a window would move it.
        paths.iter_mut().take(1).for_each(|path| path.position.q = first_range);
        let (mut steering, seen_share) = (Buffer::dirty(responses[0].len()), noise / profile.floor);
        let point = |&(q, power): &(f64, f64)| {
            // The part at rest of a weak mover is no peak of the picture.
            let beside = |k: f64| {
                maps.iter().map(move |map| f64::from(map.power_around(Position::new(q, k))))
            };
            let is_mover = |k: f64| beside(k).sum::<f64>() > power * maps.len() as f64;
            // A peak on a path is the error of that path's amplitude, which other sidelobes have caused.
            let is_path =
                |own: &Point| maps[0].apart(own.position, Position::new(q, 0.0))[0].abs() < 0.5;
            if paths.iter().any(is_path)
                || maps[0].numerology.symbols() > 2 && (is_mover(-1.0) || is_mover(1.0))
            {
                return None;
            }
            range_steering(&mut steering, q);
            let amplitudes = profile.spectra.iter().map(|own| widen(vector::dot(&steering, own)));
            Some(Point { seen_share, ..Point::new(Position::new(q, 0.0), amplitudes.collect()) })
        };
        let peaks = peaks.iter().filter_map(point).collect();
        maps.iter_mut().zip(profile.layers).for_each(|(map, layer)| map.statics = Some(layer));
        (paths, peaks)
    }

    /// Takes a peak at range `q` out of a layer that was just made.
    pub(super) fn erase(&mut self, layer: &mut StaticLayer, q: f64, amplitude: Complex64) {
        let mut steering = Buffer::dirty(layer.values.len() / 2);
        range_steering(&mut steering, q);
        let values = self.transform(&steering).1;
        vector::add_scaled(&mut layer.values, narrow(-amplitude), &values);
    }

    fn set_band(&mut self, aperture: &Aperture) {
        let (band, mut known) = (aperture.band(), aperture.subcarriers.clone());
        if known.iter().filter(|used| **used).count() as f64 > DENSE_SHARE * band.len() as f64 {
            known[band].fill(true);
        }
        if known != self.known {
            self.roots = [Window::None, Window::Hann].map(|window| {
                let roots = window
                    .weights(&known)
                    .into_iter()
                    .map(|own| Complex32::from(own.max(0.0).sqrt()));
                Buffer::from(&roots.collect::<Vec<_>>()[..])
            });
            self.count = known.iter().filter(|used| **used).count();
            (self.known, self.windows) = (known, Default::default());
        }
    }

    /// The range of the peak to fit next: the strongest if it needs a window, and then any that the
    /// window does not part from a path.
    fn next_path(
        &self,
        map: &Map,
        profile: &Profile,
        peaks: &[(f64, f64)],
        paths: &[Point],
    ) -> Option<f64> {
        let bins = profile.power.len();
        let main_lobe = (self.beta as f64 / PI).hypot(1.0);
        let is_reflector = |&&(q, power): &&(f64, f64)| {
            let place = Position::new(q, 0.0);
            let residue = |path: &Point| {
                let mirrored =
                    |mirror: Position| f64::from(profile.power[bin_of(mirror.q, bins, 0)]);
                let source =
                    Lobe::new(path.position, path.power().sqrt().into(), LobeKind::StaticPath);
                map.paired_echo(
                    &source,
                    place.offset_from(path.position, &map.numerology),
                    mirrored,
                )
            };
            paths.iter().any(|path| map.apart(place, path.position)[0].abs() < main_lobe + 1.0)
                && power > RESIDUE_MARGIN * (profile.floor + paths.iter().map(residue).sum::<f64>())
        };
        match paths.len() {
            0 => peaks
                .first()
                .filter(|peak| self.beta > 0 && peak.1 > RESIDUE_MARGIN * profile.floor),
            1..MAX_PATHS => peaks.iter().find(is_reflector),
            _ => None,
        }
        .map(|peak| peak.0)
    }

    /// Fits the `paths` and one more at range `q`. Several are fitted under a Hann window, so that
    /// the ripple of the strongest does not pull on the others through its sidelobes.
    fn fit_paths(&mut self, responses: &[Buffer], paths: Vec<Point>, q: f64) -> Vec<Point> {
        let roots = &self.roots[usize::from(!paths.is_empty())];
        let weighted = |response: &Buffer| {
            let mut out = Buffer::dirty(roots.len());
            vector::multiply(&mut out, response, roots);
            out
        };
        let echoes: Vec<Buffer> = responses.iter().map(weighted).collect();
        let echoes: Vec<&[Complex32]> = echoes.iter().map(|own| &**own).collect();
        self.fit.begin(roots, &vec![None; responses.len()], 1);
        let places = paths.iter().map(|path| path.position).chain([Position::new(q, 0.0)]);
        places.for_each(|place| self.fit.add(place, 0));
        self.fit.fit_amplitudes(roots, &echoes);
        self.fit.converge(roots, &echoes, 0.0);
        std::mem::take(&mut self.fit.points)
    }

    /// The profile of what the `paths` leave. `noise` is the power of the noise in a cell of the map.
    fn profile(&mut self, responses: &[Buffer], paths: &[Point], noise: f64) -> Profile {
        let (n, mut remainders) = (responses[0].len(), responses.to_vec());
        let mut steering = Buffer::dirty(n);
        for path in paths {
            range_steering(&mut steering, path.position.q);
            let each = remainders.iter_mut().zip(&path.amplitudes);
            each.for_each(|(own, &amplitude)| {
                vector::add_scaled(own, narrow(-amplitude), &steering)
            });
        }
        remainders.iter_mut().for_each(|own| vector::multiply_in_place(own, &self.roots[0]));
        let (cells, count) = (self.count as f64, remainders.len() as f64);
        let energy: f64 = remainders.iter().map(|own| vector::energy(own)).sum();
        // Noise alone has the energy of one cell for each subcarrier, to within its root.
        let excess = (energy / cells / noise - count * (cells + 3.0 * cells.sqrt())).max(0.0);
        // Kaiser's highest sidelobe is 13 dB + 20·log(sinh β/β) down. It is kept at the noise.
        let depth = |beta: f64| 21.0 * if beta > 0.0 { (beta.sinh() / beta).powi(2) } else { 1.0 };
        self.beta =
            BETAS.into_iter().find(|&own| depth(own as f64) >= excess).unwrap_or(BETAS.end - 1);
        let (spectra, values): (_, Vec<Buffer>) =
            remainders.iter().map(|own| self.transform(own)).unzip();
        let mut power = Buffer::zeros(2 * n);
        values.iter().for_each(|own| vector::add_power(&mut power, count.recip() as f32, own));
        // What repeats in every frame is static too, and only the profile itself shows that floor.
        // The profile of a narrow band may be all main lobe.
        let (thermal, measured) =
            (noise * cells * vector::energy(&self.windows[self.beta]), floor_level(&power));
        let is_raised = f64::from(measured) > 1.4 * thermal && self.count > 3 * self.beta;
        let mut floor = if is_raised { measured.into() } else { thermal };
        if self.is_weighed && n > EMPTY_BINS.end {
            // Where others keep sending, the taps hold their signal as an error that the echo cannot correct.
            let empty = &power[2 * n - EMPTY_BINS.end..2 * n - EMPTY_BINS.start];
            floor = floor.max(vector::sum(empty) / empty.len() as f64);
        }
        let layers =
            values.into_iter().map(|values| StaticLayer { values, noise_gain: floor / noise });
        Profile { layers: layers.collect(), power, floor, spectra }
    }

    /// A response under the present window, and its transform to every half cell.
    fn transform(&mut self, response: &[Complex32]) -> (Buffer, Buffer) {
        let (n, band, window) = (response.len(), span(&self.known), &mut self.windows[self.beta]);
        if window.is_empty() {
            let taper = |i: usize| {
                f64::from(self.known[band.start + i])
                    * kaiser((2 * i + 1) as f64 / band.len() as f64 - 1.0, self.beta as f64)
            };
            let sum: f64 = (0..band.len()).map(taper).sum();
            *window = Buffer::zeros(n);
            let weights = window[band.clone()].iter_mut().enumerate();
            weights.for_each(|(i, weight)| weight.re = (taper(i) / sum) as f32);
        }
        let (mut padded, mut values) = (Buffer::zeros(2 * n), Buffer::dirty(2 * n));
        vector::multiply(&mut padded[..n], response, window);
        self.inverse.copy(&padded, &mut values);
        padded.truncate(n);
        (padded, values)
    }
}
