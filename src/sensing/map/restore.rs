//! Puts what the cancellers subtracted from a frame back into its maps.

use std::sync::Arc;

use super::clutter_map::ClutterMap;
use super::statics::Statics;
use super::{Ambiguity, Lobe, LobeKind, Map, RESIDUE_MARGIN, RangeDoppler, Window};
use crate::dsp::{Buffer, narrow, range_steering, vector};
use crate::order::sort_falling;
use crate::sensing::fit::{Point, is_at_rest};
use crate::sensing::{GridHistory, Position, SubtractedPoints};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// Points that are slower than this many Doppler cells share the zero-Doppler row with the static paths.
const ZERO_ROW_CELLS: f64 = 0.5;
/// A slow point and a static peak are one echo if they are this close, in resolution cells. Their responses
/// then share 40 % of their energy.
const SAME_RANGE_CELLS: f64 = 0.5;
/// The factor (1 dB) by which a point's power may exceed that of its group before the group is merged.
const MAX_EXCESS: f64 = 1.26;

/// Completes the maps of a filtered echo: it draws the main lobe of each subtracted point, and the
/// static profile at zero Doppler. This is the last step of the CLEAN algorithm.
pub struct Restorer {
    statics: Statics,
    clutter_map: Option<ClutterMap>,
    transform: RangeDoppler,
}

impl Restorer {
    /// Plans for maps of one size.
    pub fn new(numerology: Numerology) -> Self {
        let transform = RangeDoppler::new(numerology, Window::None, Window::None);
        Self { statics: Statics::new(&numerology), clutter_map: None, transform }
    }

    /// Leaves out echoes that have stayed the same for about `maps` maps. Maps must then come in order.
    #[must_use]
    pub fn movers_only(self, maps: f64) -> Self {
        Self { clutter_map: Some(ClutterMap::new(maps)), ..self }
    }

    /// Completes the map of each receive channel. `subtracted` is what a canceller subtracted from
    /// the echo of `sent`, or `None` if the chain has no canceller.
    ///
    /// # Panics
    /// If a point does not have one amplitude for each map.
    pub fn restore(
        &mut self,
        maps: &mut [&mut Map],
        sent: &[Complex32],
        subtracted: Option<&SubtractedPoints>,
        history: GridHistory<'_>,
    ) {
        let has_statics =
            history.profiles.iter().any(Option::is_some) || self.clutter_map.is_some();
        let has_work = has_statics || subtracted.is_some();
        let Some(first) = maps.first().filter(|_| has_work) else { return };
        self.transform.set_aperture(&first.shape.aperture);
        let ambiguity = Ambiguity::of(&mut self.transform, sent).map(Arc::new);
        let points =
            subtracted.iter().flat_map(|own| &own.points).cloned().map(Point::within_received);
        // Only a young profile can contain much of a current mover. A pinned point then cancels that part.
        let is_young = history.has_young_profile(&first.numerology);
        let (pinned, points): (Vec<Point>, _) = points.partition(|own| own.is_pinned && is_young);
        let mut points = [join_spread_targets(first, points), pinned].concat();
        let at_rest = subtracted.map_or(&[][..], |own| &own.at_rest);
        let resolve =
            || self.add_statics(maps, (&mut points, at_rest), ambiguity.as_deref(), history);
        let [paths, peaks] = has_statics.then(resolve).unwrap_or_default();
        let kinds = [
            (points, LobeKind::Point),
            (paths, LobeKind::StaticPath),
            (peaks, LobeKind::StaticPeak),
        ];
        for (channel, map) in maps.iter_mut().enumerate() {
            let lobes = kinds
                .iter()
                .flat_map(|(all, kind)| all.iter().map(|own| Lobe::of(own, channel, *kind)));
            map.set_lobes(lobes.collect(), ambiguity.clone(), history);
        }
    }

    /// Gives each map its static layer. Returns the static paths and the layer's peaks. Static
    /// points are removed from `points` and merged into those results.
    ///
    /// The profile is a mean over time, and its error is noise plus what it has absorbed of movers. The
    /// echo contains the same error with the opposite sign. So all static contributions are summed first.
    fn add_statics(
        &mut self,
        maps: &mut [&mut Map],
        (points, at_rest): (&mut Vec<Point>, &[Buffer]),
        ambiguity: Option<&Ambiguity>,
        history: GridHistory<'_>,
    ) -> [Vec<Point>; 2] {
        maps.iter_mut().for_each(|map| map.remove_static_sidelobes());
        let (grid, noise) = (maps[0].numerology, maps[0].noise());
        let rests = |own: &Point| is_at_rest(own.position.k, own.power() / noise);
        let resting: Vec<Point> = points.extract_if(.., |own| rests(own)).collect();
        let (mut responses, mut steering) = (Vec::new(), Buffer::dirty(grid.subcarriers()));
        for (channel, map) in maps.iter_mut().enumerate() {
            map.residues.resting = resting.iter().map(Lobe::of_mean_power).collect();
            let mut response = self.statics.response_of(map);
            let profile =
                history.profiles.get(channel).copied().flatten().map(|own| own.response(&grid));
            for taken in profile.iter().chain(at_rest.get(channel)) {
                vector::add_scaled(&mut response, Complex32::ONE, taken);
            }
            for point in &resting {
                range_steering(&mut steering, point.position.q);
                let gain = point.amplitudes[channel] * map.axes()[1].gain_at(point.position.k);
                vector::add_scaled(&mut response, narrow(gain), &steering);
            }
            responses.push(response);
        }
        if let Some(clutter_map) = &mut self.clutter_map {
            clutter_map.subtract(&mut responses, maps[0].shape.aperture.band(), noise);
        }
        self.statics.is_weighed = history.is_weighed;
        let (mut paths, mut peaks) = self.statics.resolve(maps, &responses, ambiguity);
        // Without the part that a young profile has absorbed, a slow mover seems twice as fast.
        let slow = ZERO_ROW_CELLS * if history.has_young_profile(&grid) { 2.0 } else { 1.0 };
        for point in Vec::from_iter(points.extract_if(.., |own| own.position.k.abs() < slow)) {
            let apart = |own: &Point| maps[0].apart(own.position, point.position)[0].abs();
            let take = |from: &mut Vec<Point>| {
                from.iter().position(|own| apart(own) < SAME_RANGE_CELLS).map(|i| from.remove(i))
            };
            let path = take(&mut paths);
            let peak = path.is_none().then(|| take(&mut peaks)).flatten();
            peak.iter().for_each(|peak| self.statics.erase(maps, peak));
            let Some(path) = path.or(peak) else {
                points.push(point);
                continue;
            };
            // A path in the profile leaves no mover's residue, so a far stronger path stays static.
            let is_static = path.power() > RESIDUE_MARGIN * point.power();
            if is_static { &mut paths } else { &mut *points }.push(joined(&point, &path));
        }
        [paths, peaks]
    }
}

/// Merges a slow `point` and a static `path` at its range, keeping the phase change over the frame.
fn joined(point: &Point, path: &Point) -> Point {
    let pairs = || point.amplitudes.iter().zip(&path.amplitudes);
    let mut sum = Point { amplitudes: pairs().map(|(a, b)| a + b).collect(), ..point.clone() };
    let along: f64 =
        pairs().map(|(a, b)| (a * (a + b).conj()).re).sum::<f64>() / pairs().len() as f64;
    let (k, share) =
        (point.position.k * along / sum.power(), path.power() / (path.power() + point.power()));
    let q = point.position.q + share * (path.position.q - point.position.q);
    sum.position = Position::new(
        q,
        if k.is_finite() { k.clamp(-ZERO_ROW_CELLS, ZERO_ROW_CELLS) } else { 0.0 },
    );
    sum
}

/// Merges points that cancel each other. A target that accelerates or fades is fitted as several close
/// points with large opposite amplitudes. They become one point with the power of their coherent sum.
fn join_spread_targets(map: &Map, mut points: Vec<Point>) -> Vec<Point> {
    // The mean product of two points' echoes.
    let product = |a: &Point, b: &Point| {
        let offset = b.position.offset_from(a.position, &map.numerology);
        let shared: Complex64 =
            a.amplitudes.iter().zip(&b.amplitudes).map(|(a, b)| a.conj() * b).sum();
        let overlap = map.axes()[0].gain_at(offset.q) * map.axes()[1].gain_at(offset.k);
        (shared * overlap).re / a.amplitudes.len() as f64
    };
    let opposes =
        |a: &Point, b: &Point| map.is_within(1.0, a.position, b.position) && product(a, b) < 0.0;
    sort_falling(&mut points, Point::power);
    let mut targets = Vec::with_capacity(points.len());
    while !points.is_empty() {
        let (mut group, mut next) = (vec![points.remove(0)], 0);
        while let Some(member) = group.get(next).cloned() {
            group.extend(points.extract_if(.., |own| opposes(&member, own)));
            next += 1;
        }
        let pairs = group.iter().flat_map(|a| group.iter().map(|b| product(a, b)));
        let together = if group.len() > 1 { pairs.sum::<f64>().max(0.0) } else { f64::INFINITY };
        if group[0].power() <= MAX_EXCESS * together {
            targets.append(&mut group);
        } else {
            targets.push(spread_target(map, &group, together));
        }
    }
    targets
}

/// One point of this `power` at the centre of a `group`, whose strongest point comes first.
fn spread_target(map: &Map, group: &[Point], power: f64) -> Point {
    let (mut centre, total) = (group[0].position, group.iter().map(Point::power).sum::<f64>());
    for point in group {
        let offset = point.position.offset_from(group[0].position, &map.numerology);
        let share = point.power() / total;
        centre = Position::new(centre.q + share * offset.q, centre.k + share * offset.k);
    }
    let channel = |i: usize| group.iter().map(|point| point.amplitudes[i]).sum();
    let sum = Point::new(centre, (0..group[0].amplitudes.len()).map(channel).collect());
    // If the summed amplitudes cancel, the strongest point gives the phases across the channels.
    let shown = if sum.power() > power / 2.0 { &sum } else { &group[0] };
    let amplitudes = shown.amplitudes.iter().map(|own| own * (power / shown.power()).sqrt());
    Point { position: centre, amplitudes: amplitudes.collect(), ..group[0].clone() }
}
