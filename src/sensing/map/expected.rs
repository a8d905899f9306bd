//! The power that a map has where there is no target: noise, and what the cancellers leave.
//!
//! The cancellers leave two kinds of residue. The first is ridges. Phase noise and distortion that
//! are too fast to track form a ridge at the range of the echo that carries them, and whatever
//! repeats with a looped frame fills whole rows. Ridges are measured along the column and the row.
//!
//! The second arises because no echo is exactly a point. A ripple in the gain or the phase of a radio's
//! filter gives each path paired echoes, at equal distances before and after it (Wheeler, 1939). A
//! target's acceleration, fading or change of range does the same in Doppler. So the residue of a stronger
//! point at some position can be measured at the mirror image of that position about the point.

use std::f64::consts::PI;
use std::sync::Arc;

use super::{Ambiguity, Lobe, LobeKind, Map};
use crate::dsp::{floor_level, vector, wrap};
use crate::sensing::fit::{MIN_SEEN_SHARE, NOISE_REACH, ROUNDING, is_at_rest};
use crate::sensing::{GridHistory, Position};
use crate::waveform::Numerology;

/// A peak counts as a target, not a residue, if it has this many times the expected power (four
/// times the amplitude). This is the detector's threshold at its default false-alarm rate.
pub(crate) const RESIDUE_MARGIN: f64 = 16.0;
/// The relative power of paired echoes: 22 dB down for a transceiver flat to about ±1.4 dB and ±9°.
const MAX_RIPPLE: f64 = 0.0063;
/// A reflection inside the radio lies within this many resolution cells of its path, which is about
/// two samples. It has no mirror image.
const RIPPLE_CELLS: f64 = 1.75;
/// The most power in a misfit's sidelobes, relative to a point's own. A misfit has the sidelobes of
/// a derivative, which reach twice the amplitude.
const MAX_SIDELOBES: f64 = 4.0;
/// The fraction of the sidelobe envelope that counts as expected power. An upper bound needs no margin.
const SIDELOBE_SHARE: f64 = MAX_SIDELOBES / RESIDUE_MARGIN;
/// The resampler's relative error, which is below −70 dB and changes with the fractional delay.
const RESAMPLING_ERROR: f64 = 1e-7;
/// The floor that single-precision rounding leaves, relative to the mean power of the residual.
const ROUNDING_FLOOR: f64 = 1e-11;
/// The noise is measured on `[runs, cells per run]`, which gives it to 2.3 %.
const NOISE_RUNS: [usize; 2] = [16, 128];
/// The fewest independent cells, and the most cells, on which a ridge is measured. The minimum
/// keeps a main lobe a small part of them.
const RIDGE_CELLS: [usize; 2] = [16, 256];

/// What earlier stages did to the grid, as far as it leaves a residue in the map.
#[derive(Debug, Clone, Default)]
pub(super) struct Residues {
    /// The subtracted points that were merged into the static profile.
    pub(super) resting: Vec<Lobe>,
    /// The spacing of the knots, in samples, if phase noise was removed.
    phase_spacing: Option<usize>,
    /// Each of these three is the number of frames in the grid if its condition holds: a gain was
    /// fitted to every frame; a delay was fitted to every frame of a dwell; a correlator made the
    /// grid, and the static profile is young (see `GridHistory::has_young_profile`).
    gain_frames: Option<usize>,
    retimed_frames: Option<usize>,
    settling_frames: Option<usize>,
    /// The further peaks that prefixes and pilots give a point in a correlator's dwell.
    repeats: Option<Arc<Ambiguity>>,
}

impl Residues {
    pub(super) fn note(&mut self, history: GridHistory<'_>, grid: &Numerology) {
        let (profiles, frames) =
            (|| history.profiles.iter().flatten(), history.frames.unwrap_or(1));
        self.repeats = history.batches.and_then(|batches| batches.repeats.clone());
        self.phase_spacing = profiles().filter_map(|own| own.phase_spacing).min();
        self.gain_frames = profiles().any(|own| own.follows_gain).then_some(frames);
        self.retimed_frames = history.frames.filter(|_| history.is_retimed);
        self.settling_frames =
            history.batches.filter(|_| history.has_young_profile(grid)).map(|_| frames);
    }

    fn repeats_at(&self, offset: Position) -> f64 {
        self.repeats.as_ref().map_or(0.0, |own| own.share_at(offset))
    }
}

impl Map {
    /// The mean power of the residual's floor: noise, and the sidelobes that the payload spreads.
    pub fn noise(&self) -> f64 {
        *self.noise.get_or_init(|| {
            let (power, [runs, length]) = (&*self.residual_power, NOISE_RUNS);
            // The keystone transform lowers the noise at the ends of the Doppler axis.
            let rows = &power[power.len() / 16..power.len() - power.len() / 16];
            let run = |i: usize| &rows[i * (rows.len() - length) / (runs - 1)..][..length];
            let sample =
                (rows.len() > runs * length).then(|| Vec::from_iter((0..runs).map(run)).concat());
            f64::from(floor_level(sample.as_deref().unwrap_or(power))).max(self.rounding_floor())
        })
    }

    /// The power that rounding errors can have in a cell.
    pub(crate) fn rounding_floor(&self) -> f64 {
        let mean = vector::sum(&self.residual_power) / self.residual_power.len() as f64;
        (ROUNDING_FLOOR * mean).max(ROUNDING * self.lobes.iter().map(Lobe::power).sum::<f64>())
    }

    /// The power that each cell would have with no target in it: the [`noise`](Self::noise), plus what
    /// the cancellers are known to leave of the stronger echoes. A detector compares
    /// [`power`](Self::power) with a multiple of it.
    pub fn expected(&self) -> Vec<f32> {
        let (grid, n) = (&self.numerology, self.numerology.subcarriers());
        let cell = |(index, &power): (usize, &f32)| {
            let layer = self.statics.as_ref().filter(|_| index / n == grid.symbols() / 2);
            let floor = self.noise() * layer.map_or(1.0, |layer| layer.noise_gain);
            // Only a cell well above the floor can be mistaken for a target.
            if f64::from(power) < NOISE_REACH * floor {
                return floor as f32;
            }
            // A cell on the main lobe of a point has the power of that point.
            let (q, k) = grid.map_cell(index);
            let place = Position::new(q as f64, k as f64);
            let lobes = self.lobes.iter().filter(|own| self.is_within(1.0, place, own.position));
            let (known, sources) =
                self.residue_terms(place, lobes.map(Lobe::power).fold(power.into(), f64::max));
            let paired: f64 = sources.iter().map(|own| self.paired_echo_at(place, own.1)).sum();
            (floor.max(self.ridge_at(place)) + known + paired) as f32
        };
        self.power().iter().enumerate().map(cell).collect()
    }

    /// The level along the column or the row of `place`, or 0 if it is not significantly above the noise.
    pub(crate) fn ridge_at(&self, place: Position) -> f64 {
        // A test point between two cells takes the higher of their ridges.
        let corners = [-0.25, 0.25].map(|by| Position::new(place.q + by, place.k + by).cell());
        let first = self.ridge_through(corners[0]);
        if corners[0] == corners[1] { first } else { first.max(self.ridge_through(corners[1])) }
    }

    fn ridge_through(&self, (q, k): (i64, i64)) -> f64 {
        let grid = &self.numerology;
        // In a grid with holes, a target's own sidelobes would be mistaken for a ridge.
        if !self.is_cancelled || self.is_static_row(k) || self.ambiguity.is_some() {
            return 0.0;
        }
        let (n, m, index) = (grid.subcarriers(), grid.symbols(), grid.map_index(q, k));
        let level = |axis: usize| {
            let (size, at, stride) = [(n, index % n, 1), (m, index / n, n)][axis];
            let line = &self.residual_power[index - at * stride..];
            let around = |count: usize| {
                if count == size && stride == 1 {
                    return f64::from(floor_level(&line[..size]));
                }
                let (mut cells, first) = ([0.0; RIDGE_CELLS[1]], (at + size - count / 2) % size);
                for (out, cell) in cells[..count].iter_mut().zip(first..) {
                    *out = line[stride * if cell < size { cell } else { cell - size }];
                }
                f64::from(floor_level(&cells[..count]))
            };
            // The mean of n independent cells has a relative standard deviation of 1/√n.
            let count = size.min(RIDGE_CELLS[1]);
            let (level, independent) = (around(count), count as f64 / self.axes()[axis].resolution);
            let is_raised = level > self.noise() * (1.0 + 4.0 / independent.sqrt());
            if !is_raised || independent < RIDGE_CELLS[0] as f64 {
                return 0.0;
            }
            // A ridge of sidelobes falls with the distance from its source.
            let has_halves = independent >= 2.0 * RIDGE_CELLS[0] as f64;
            if has_halves { level.min(around(count / 2)) } else { level }
        };
        level(0).max(level(1))
    }

    /// Whether the points that are stronger than `power` leave a residue above `level` at `place`.
    /// It stops measuring paired echoes as soon as the answer is known.
    pub(crate) fn residue_exceeds(&self, place: Position, power: f64, level: f64) -> bool {
        let (mut sum, mut sources) = self.residue_terms(place, power);
        let mut unmeasured: f64 = sources.iter().map(|own| own.0).sum();
        while sum <= level && sum + unmeasured > level {
            let largest = (0..sources.len()).max_by_key(|&i| sources[i].0.to_bits());
            let Some((most, source)) = largest.map(|i| sources.swap_remove(i)) else { break };
            (sum, unmeasured) = (sum + self.paired_echo_at(place, source), unmeasured - most);
        }
        sum > level
    }

    fn paired_echo_at(&self, place: Position, source: &Lobe) -> f64 {
        let offset = place.offset_from(source.position, &self.numerology);
        self.paired_echo(source, offset, |mirror| self.picture_around(mirror, source))
    }

    /// Returns the residue at `place` that has a closed form, and each point that may have a paired
    /// echo there, with an upper bound on that echo's power.
    fn residue_terms(&self, place: Position, power: f64) -> (f64, Vec<(f64, &Lobe)>) {
        let is_source = |own: &&Lobe| own.kind != LobeKind::StaticPeak && own.power() > power;
        let mut known = self.absorbed_at(place) + self.retiming_at(place, power);
        let (mut sources, noise) = (Vec::with_capacity(self.lobes.len()), self.noise());
        let is_near_zero = self.apart(place, Position::default())[0].abs() < 1.0;
        let spread_share = self.spread_share(place);
        // A point that is weak in this beam may still leave a residue in it, through the direct path.
        let is_strong =
            |own: &Lobe| own.kind == LobeKind::Point && own.mean_power > RESIDUE_MARGIN * power;
        for source in self.lobes.iter().filter(|own| is_source(own) || is_strong(own)) {
            let offset = place.offset_from(source.position, &self.numerology);
            // Among static points, only the direct path leaves a moving residue, when the radio varies.
            let is_direct = is_near_zero && source.position.q.abs() < 0.5;
            let is_static = is_at_rest(source.position.k, source.mean_power / noise) && !is_direct;
            if is_static && !is_at_rest(offset.k, power / noise) {
                continue;
            }
            let is_point = source.kind == LobeKind::Point;
            let [own, direct] =
                if is_point { spread_share(source.position, offset) } else { [0.0; 2] };
            known += source.mean_power * direct;
            if is_source(&source) {
                sources.push((source.power() * self.envelope(offset) * SIDELOBE_SHARE, source));
                known += source.power() * own;
            }
        }
        for own in self.residues.resting.iter().filter(is_source) {
            known += own.power()
                * self.residues.repeats_at(place.offset_from(own.position, &self.numerology));
        }
        (known, sources)
    }

    /// The residue at `place` from resampling each frame of a dwell, for points stronger than
    /// `power`. Resampling shifts the direct path, and so leaves its derivative, which peaks on
    /// each side of range zero.
    fn retiming_at(&self, place: Position, power: f64) -> f64 {
        let Some(frames) = self.residues.retimed_frames else { return 0.0 };
        let share = |source: &Lobe| {
            let Position { q, k } = source.position;
            if source.kind != LobeKind::Point {
                return RESAMPLING_ERROR * f64::from(q.abs() < 0.5);
            }
            // A mover's sidelobe goes into the fitted delay, at its Doppler shift and at the opposite one.
            let line = |k: f64| self.envelope(Position::new(0.0, wrap(place.k - k, frames)));
            self.envelope(Position::new(q, k / frames as f64 / 2.0)) * (line(k) + line(-k))
        };
        let stronger = self.lobes.iter().filter(|own| own.power() > power);
        let sum: f64 = stronger.map(|own| own.power() * share(own)).sum();
        // A point fitted to this residue near the direct path is stronger than its echo by 1/`seen`.
        let cells = place.q.abs() / self.axes()[0].null;
        let seen = ((PI * cells).powi(2) / 3.0).clamp(MIN_SEEN_SHARE, 1.0);
        let beyond = Position::new((cells - 0.5).max(0.0) * self.axes()[0].null, 0.0);
        sum * self.envelope(beyond) / seen * SIDELOBE_SHARE
    }

    /// The residue at `place` from the gain fit, which absorbs the sidelobes of movers not yet subtracted.
    fn absorbed_at(&self, place: Position) -> f64 {
        let (null, has_gain) = (self.axes()[0].null, self.residues.gain_frames.is_some());
        if !has_gain || place.q.abs() > null || self.is_static_row(place.cell().1) {
            return 0.0;
        }
        let sidelobe = |q: i64| {
            let [own, opposite] =
                [place.k, -place.k].map(|k| self.power_around(Position::new(q as f64, k)));
            let excess = f64::from(own.max(opposite)) - NOISE_REACH * self.noise();
            excess * self.envelope(Position::new(q as f64, 0.0))
        };
        let beyond = (place.q.max(0.0) + null).ceil() as i64;
        (beyond..).take(RIDGE_CELLS[0]).map(sidelobe).fold(0.0, f64::max) * SIDELOBE_SHARE
    }

    /// The fraction of a subtracted point's power that remains at `place`, as a function of the
    /// point's position and of the offset from there to `place`. The first part has the point's azimuth. The
    /// second comes through the fits on each channel's direct path, and so may lie in any beam.
    fn spread_share(&self, place: Position) -> impl Fn(Position, Position) -> [f64; 2] {
        let (residues, grid, samples) =
            (&self.residues, &self.numerology, self.numerology.frame_samples() as f64);
        let (share, is_at_rest) =
            (self.axes()[0].resolution / samples, self.is_static_row(place.cell().1));
        let envelope = |q: f64, k: f64| self.envelope(Position::new(q, k));
        // A mover acts as noise in each frame's gain fit, so the gain's error varies between frames.
        let steps = residues
            .gain_frames
            .map_or(0.0, |frames| share * envelope(place.q, place.k / frames as f64 / 2.0));
        move |Position { q, k }, offset| {
            // The envelope of spectral lines at range zero and Doppler ±k, which repeat every `period` cells.
            let lines = |period: usize| {
                [k, -k].map(|k| envelope(place.q, wrap(place.k - k, period))).iter().sum::<f64>()
            };
            let on_direct_path = || envelope(q, 0.0) * lines(grid.symbols()) / RESIDUE_MARGIN;
            let (mut sum, mut direct) = (residues.repeats_at(offset), steps);
            if let Some(frames @ 2..) = residues.gain_frames {
                // The mover's sidelobe on the direct path enters the fitted gain. The gain's steps
                // between frames repeat that sidelobe at multiples of the frame rate.
                direct += on_direct_path() + share * lines(frames) * frames as f64 * SIDELOBE_SHARE;
            }
            if let Some(spacing) = residues.phase_spacing {
                // The phase is measured as the product of the static echo and the residual. This mirrors a
                // mover about the direct path, with half the response of the phase's filter.
                let response = self.axes()[0].null / (spacing as f64).max(q.abs());
                let image = self.envelope(place.offset_from(Position::new(-q, -k), grid));
                direct += (response / 2.0).powi(2) * image + on_direct_path() / RESIDUE_MARGIN;
            }
            if is_at_rest {
                // The static profile is a mean over time, which contains the point's sidelobes from
                // earlier frames. In a grid with holes it also contains those of the current frame.
                let in_holes = self.ambiguity.as_ref().map_or(0.0, |own| own.share_at(offset));
                sum += in_holes * SIDELOBE_SHARE + self.envelope(offset) / RESIDUE_MARGIN.powi(2);
            }
            if let Some(frames) = residues.settling_frames {
                // The taps of a young profile follow a slow mover in steps. A far echo extends into
                // the next frame, where the step is not undone. The part that the taps absorbed has
                // the same ambiguity peaks as a static path.
                let (held, late) = (envelope(0.0, k / frames as f64), q * frames as f64 / samples);
                let repeats = residues.repeats_at(Position::new(offset.q, place.k));
                sum += held * (repeats + late * late * envelope(offset.q, 0.0));
            }
            [sum, direct]
        }
    }

    /// The cells on each side of range zero that hold the ridge of the direct path's phase noise.
    pub(crate) fn ridge_columns(&self) -> Option<i64> {
        self.residues.phase_spacing.map(|_| (RIPPLE_CELLS * self.axes()[0].null) as i64)
    }

    /// The power of the paired echo of `source` at `offset` from it. `power_at` reads the map's power.
    pub(super) fn paired_echo(
        &self,
        source: &Lobe,
        offset: Position,
        power_at: impl Fn(Position) -> f64,
    ) -> f64 {
        let Position { q, k } = source.position;
        let [range, doppler] = self.apart(offset, Position::default()).map(f64::abs);
        let most = source.power() * self.envelope(offset) * SIDELOBE_SHARE;
        if most < self.noise() / RESIDUE_MARGIN {
            return 0.0;
        }
        if range.min(doppler) > 0.5 && range.max(doppler) > 1.0 {
            // Beyond the main lobe, paired echoes lie in the source's row and column. Elsewhere
            // only their sidelobes appear.
            let sidelobe = |on_axis: Position, rest: Position| {
                // Within a resolution cell, the power on the axis is the tested peak's own main lobe.
                let is_apart = !self.is_within(1.0, rest, Position::default());
                f64::from(self.power_around(on_axis)) * self.envelope(rest) * f64::from(is_apart)
            };
            let of_ripple = sidelobe(Position::new(q + offset.q, k), Position::new(0.0, offset.k));
            let of_motion = sidelobe(Position::new(q, k + offset.k), Position::new(offset.q, 0.0));
            return most.min((of_ripple + of_motion) * SIDELOBE_SHARE);
        }
        let mirror = Position::new(-offset.q, -offset.k);
        // Half-way round the map, a position is its own mirror image.
        let is_itself = range.max(doppler) > 2.0 && self.is_within(2.0, offset, mirror);
        let at = |share: f64| power_at(Position::new(q + mirror.q, k + share * mirror.k));
        // The band edges leave sidelobes that fall with the square of the distance. They are measured
        // half-way to the mirror image, since at the image itself they may be below the noise.
        let is_far = source.kind == LobeKind::Point && range > 2.0 * RIPPLE_CELLS;
        let of_edges = if is_far {
            power_at(Position::new(q + mirror.q / 2.0, k)) / RESIDUE_MARGIN
        } else {
            0.0
        };
        // A target's Doppler spread has no gap, so it is at least as strong half-way to the image.
        let half_way = if doppler > 1.5 { at(0.5) } else { f64::INFINITY };
        let measured = if is_itself { 0.0 } else { at(1.0).min(half_way).max(of_edges) };
        let is_near = doppler < 0.75 && range < RIPPLE_CELLS;
        let ripple = if is_near { source.power() * MAX_RIPPLE / RESIDUE_MARGIN } else { 0.0 };
        measured.min(most).max(ripple)
    }

    /// The map's power around `place` in excess of the noise, not counting the main lobe of `source`.
    fn picture_around(&self, place: Position, source: &Lobe) -> f64 {
        // A ripple's sidelobes oscillate in range, and two cells can both lie in their nulls.
        let (grid, beside) =
            (&self.numerology, |q: f64| self.power_around(Position::new(place.q + q, place.k)));
        let is_in_row = self.apart(place, source.position)[1].abs() < 0.5;
        let own = match self.statics.as_ref().filter(|_| place.wrapped(grid).k.abs() < 0.5) {
            Some(layer) => layer.excess_around(place.q, self.noise()),
            None if is_in_row => {
                f64::from(beside(-0.5).max(beside(0.5))) - NOISE_REACH * self.noise()
            }
            None => f64::from(beside(0.0)) - NOISE_REACH * self.noise(),
        };
        // A point that is too strong to be a paired echo is a target, and has been subtracted.
        let most = source.power()
            * self.envelope(place.offset_from(source.position, grid))
            * MAX_SIDELOBES;
        let (mut own, mut paired) = (own.max(0.0), 0.0f64);
        for other in self.lobes.iter().filter(|other| !std::ptr::eq(*other, source)) {
            let [range, doppler] = self.apart(place, other.position).map(f64::abs);
            if other.power() < most {
                paired = if range.max(doppler) < 0.5 { paired.max(other.power()) } else { paired };
            } else if other.kind == LobeKind::Point && range < 2.0 * RIPPLE_CELLS && doppler < 1.0 {
                // A mirror image in Doppler that falls on another target's ripple is no evidence.
                own *= f64::from(self.apart(other.position, source.position)[1].abs() <= 1.0);
            }
        }
        own.max(paired)
    }

    /// The envelope of an unwindowed point's power at `offset` from it.
    pub(crate) fn envelope(&self, offset: Position) -> f64 {
        let sizes = [self.numerology.subcarriers(), self.numerology.symbols()];
        let along = |axis: usize, cells: f64| {
            // sin x over the half period, to within 8 %.
            let share = cells.abs() / sizes[axis] as f64;
            let distance = PI * cells.abs() * (1.0 - 1.5 * share * share);
            (self.axes()[axis].null / distance).powi(2).min(1.0)
        };
        along(0, offset.q) * along(1, offset.k)
    }
}
