//! Each channel's amplitude at the places that were detected, and from those, azimuths.
//!
//! Behind a canceller, a channel's amplitude is that of its fitted points plus the matched filter's
//! output on what they left. Movers that overlap are solved for together. Without a canceller it
//! comes from the map's own cells, since only those have the filter's notches and the window.

use nalgebra::DMatrix;

use super::response::{Response, Sloped};
use super::waves::{Waves, strongest_power};
use super::{Channel, Geometry};
use crate::Complex64;
use crate::dsp::{vector, widen};
use crate::order::sort_falling;
use crate::sensing::detection::Origin;
use crate::sensing::{Detection, Map, Position};

/// Movers within this many resolution cells of each other are solved for together.
const NEIGHBOURHOOD: f64 = 2.0;
const MAX_GROUP: usize = 12;
/// Under this many resolution cells of Doppler, a cancelled place belongs to the static channel.
const STATIC_CELLS: f64 = 0.25;
/// Under this many, removing the statics took a good part of an unfitted target with them.
const SLOW_CELLS: f64 = 2.0;
/// A fit removes a point's response and its derivatives. A slope that is measured δ resolution cells
/// away then holds 4(πδ)²/15 of its usual noise, which is 1/150 at this distance.
const FITTED_CELLS: f64 = 0.05;
/// The longest refining step, in resolution cells.
const MAX_STEP: f64 = 0.4;

/// One place, as the channels see it.
struct Snapshot {
    place: Detection,
    amplitudes: Vec<Complex64>,
    /// The power of the noise in each amplitude.
    noise: f64,
    /// What the point does not explain of the derivatives by q and k, over the mainlobe's curvature.
    slopes: Option<[Vec<Complex64>; 2]>,
}

/// Gives azimuths to the places of one frame.
pub(crate) struct Resolver<'a> {
    pub(crate) response: &'a Response,
    pub(crate) channels: &'a [Channel<'a>],
    pub(crate) geometry: Geometry,
    /// The detector's threshold over a known floor.
    pub(crate) threshold: f64,
    /// Also take a Gauss-Newton step in range and Doppler, on all channels together.
    pub(crate) refines: bool,
}

impl Resolver<'_> {
    /// One detection for each plane wave at `places`, strongest first. Also returns how many movers
    /// plane waves explain, and how many they do not.
    pub(crate) fn resolve(&self, places: &[Detection]) -> (Vec<Detection>, [u64; 2]) {
        self.resolve_beside(places, &[])
    }

    /// Whether a place belongs to the static channel that the cancellers have removed.
    pub(crate) fn is_static(&self, place: &Detection) -> bool {
        let cells = place.position.k.abs() / self.channels[0].map.axes[1].resolution;
        place.origin != Origin::Map && cells < STATIC_CELLS
    }

    /// As [`resolve`](Self::resolve). The `others` keep their cancelled points, and are left out.
    pub(crate) fn resolve_beside(
        &self,
        places: &[Detection],
        others: &[Detection],
    ) -> (Vec<Detection>, [u64; 2]) {
        let first = self.channels[0];
        let snapshots = match first.clutter {
            Some(_) if !places.is_empty() => self.behind_cancellers(places, others),
            _ => places.iter().map(|&place| self.on_maps(place)).collect(),
        };
        let (mut detections, mut movers) = (Vec::new(), [0; 2]);
        let [range, doppler] = first.map.axes.map(|axis| axis.resolution);
        for snapshot in snapshots {
            let Position { q, k } = snapshot.place.position;
            let moves = k.abs() > STATIC_CELLS * doppler;
            // The leakage reaches each channel by a way of its own, and is no plane wave.
            let splits = moves || q.abs() > range;
            let Snapshot { amplitudes, noise, .. } = &snapshot;
            let Some(waves) = Waves::fit(amplitudes, *noise, self.threshold, splits) else {
                continue;
            };
            movers[usize::from(!waves.fits)] += u64::from(moves);
            detections.extend(self.detections(&snapshot, &waves));
        }
        sort_falling(&mut detections, |own| own.power);
        (detections, movers)
    }

    fn detections(&self, snapshot: &Snapshot, waves: &Waves) -> Vec<Detection> {
        let map = self.channels[0].map;
        let slopes =
            snapshot.slopes.as_ref().map(|own| own.each_ref().map(|own| waves.separate(own)));
        let detections = waves.waves.iter().enumerate().map(|(i, wave)| {
            let step = |axis: usize| {
                let limit = MAX_STEP * map.axes[axis].resolution;
                let step = slopes.as_ref().map_or(0.0, |own| (own[axis][i] / wave.amplitude).re);
                if step.is_finite() { step.clamp(-limit, limit) } else { 0.0 }
            };
            let Position { q, k } = snapshot.place.position;
            let azimuth =
                |aside: f64| self.geometry.azimuth_deg(wave.phase_step + aside, &map.numerology);
            Detection {
                position: Position::new(q + step(0), k + step(1)).wrapped(&map.numerology),
                power: wave.amplitude.norm_sqr(),
                azimuth_deg: Some(azimuth(0.0)),
                azimuth_deviation_deg: (azimuth(wave.deviation) - azimuth(-wave.deviation)) as f32
                    / 2.0,
                ..snapshot.place
            }
        });
        detections.collect()
    }

    /// From the four cells around a place. Their weights are a DFT's own response to a point there.
    fn on_maps(&self, place: Detection) -> Snapshot {
        let Map { numerology, axes, .. } = self.channels[0].map;
        let (cells, mut noise) = ([place.position.q, place.position.k], place.floor);
        let [columns, rows] = [0, 1].map(|axis| {
            let (response, below) = (axes[axis], cells[axis].floor());
            let (near, far) = (1.0 - (cells[axis] - below), cells[axis] - below);
            let mainlobe =
                |cells: f64| f64::from(response.half_cell_gain).abs().powf(4.0 * cells * cells);
            let gain = near * mainlobe(far) + far * mainlobe(near);
            let shared = 2.0 * near * far * f64::from(response.correlation);
            noise *= (near * near + far * far + shared) / (gain * gain);
            [
                (below as i64, (near / gain).into()),
                (below as i64 + 1, widen(response.alignment) * far / gain),
            ]
        });
        let amplitude = |channel: &Channel<'_>| -> Complex64 {
            let cell = |(q, along): (i64, Complex64), (k, across): (i64, Complex64)| {
                widen(channel.map.values[numerology.map_index(q, k)]) * along * across
            };
            rows.iter().flat_map(|&row| columns.map(|column| cell(column, row))).sum()
        };
        let amplitudes = self.channels.iter().map(amplitude).collect();
        Snapshot { place, amplitudes, noise: noise * self.channels.len() as f64, slopes: None }
    }

    fn behind_cancellers(&self, places: &[Detection], others: &[Detection]) -> Vec<Snapshot> {
        let response = self.response;
        // Each cancelled point belongs to the nearest place: (channel, position, amplitude).
        let mut points = vec![Vec::new(); places.len() + others.len()];
        for (index, channel) in self.channels.iter().enumerate() {
            for point in channel.clutter.iter().flat_map(|clutter| &clutter.points) {
                let distances = places
                    .iter()
                    .chain(others)
                    .map(|own| response.distance(own.position, point.position));
                let nearest = distances.enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
                if let Some((owner, _)) = nearest.filter(|&(_, distance)| distance < 1.0) {
                    points[owner].push((index, point.position, point.amplitude));
                }
            }
        }
        let is_static = |i: usize| self.is_static(&places[i]);
        let (mut snapshots, mut free): (_, Vec<usize>) = (Vec::new(), (0..places.len()).collect());
        while !free.is_empty() {
            let (mut group, mut next) = (vec![free.remove(0)], 0);
            while next < group.len() && !is_static(group[0]) {
                let (from, room) = (places[group[next]].position, MAX_GROUP - group.len());
                let joins = |&mut i: &mut usize| {
                    !is_static(i) && response.distance(from, places[i].position) < NEIGHBOURHOOD
                };
                group.extend(free.extract_if(.., joins).take(room));
                next += 1;
            }
            let owned: Vec<_> = group.iter().flat_map(|&i| &points[i]).copied().collect();
            let measure = |&i: &usize| {
                (places[i], self.measure(response, places[i].position, is_static(i), &owned))
            };
            let mut measured: Vec<_> = group.iter().map(measure).collect();
            if is_static(group[0]) {
                snapshots.extend(measured.pop().map(|own| self.at_rest(response, own)));
            } else {
                snapshots.extend(self.solve(response, measured));
            }
        }
        snapshots
    }

    /// Each channel's matched filter at `place`, as if `points` had not been cancelled.
    fn measure(
        &self,
        response: &Response,
        place: Position,
        is_static: bool,
        points: &[(usize, Position, Complex64)],
    ) -> Vec<Sloped> {
        let removes = |own: &Channel<'_>| own.clutter.is_some_and(|own| own.statics_removed());
        let is_gone = is_static && self.channels.iter().all(removes);
        // A least-squares fit leaves nothing of a point's response or of its derivatives, unless the
        // static remainder has taken a part of them.
        let is_slow = place.k.abs() < SLOW_CELLS * response.resolution[1];
        let is_fitted = |(index, own): (usize, &Channel<'_>)| {
            let is_here = |&(channel, source, _): &(usize, Position, Complex64)| {
                channel == index && response.distance(source, place) < FITTED_CELLS
            };
            !(is_slow && removes(own)) && points.iter().any(is_here)
        };
        let grids = self.channels.iter().map(|channel| channel.filtered);
        let mut values = match is_gone || self.channels.iter().enumerate().all(is_fitted) {
            true => vec![Sloped::default(); self.channels.len()],
            false => response.of_grids(grids, place, self.refines && !is_static),
        };
        for &(channel, source, amplitude) in points {
            let gains = response.between(place, source);
            values[channel].iter_mut().zip(gains).for_each(|(sum, gain)| *sum += amplitude * gain);
        }
        values
    }

    /// Adds the static remainder, where a channel's canceller has removed it.
    fn at_rest(&self, response: &Response, (place, values): (Detection, Vec<Sloped>)) -> Snapshot {
        let probe = response.static_probe(place.position.q);
        let amplitude = |(channel, values): (&Channel<'_>, Sloped)| {
            let statics = channel.clutter.and_then(|clutter| clutter.statics.as_ref());
            values[0] + statics.map_or(Complex64::ZERO, |own| widen(vector::dot(&probe, own)))
        };
        let amplitudes = self.channels.iter().zip(values).map(amplitude).collect();
        Snapshot {
            place,
            amplitudes,
            noise: place.floor * self.channels.len() as f64,
            slopes: None,
        }
    }

    /// The least-squares amplitudes of a group of movers, without those that the others explain.
    fn solve(
        &self,
        response: &Response,
        mut group: Vec<(Detection, Vec<Sloped>)>,
    ) -> Vec<Snapshot> {
        let (channels, curvature) = (self.channels.len(), response.curvature());
        let removes = |own: &Channel<'_>| own.clutter.is_some_and(|own| own.statics_removed());
        let slow_cells =
            SLOW_CELLS * response.resolution[1] * f64::from(self.channels.iter().any(removes));
        while !group.is_empty() {
            let size = group.len();
            let coupling = DMatrix::from_fn(size, size, |i, j| {
                response.between(group[i].0.position, group[j].0.position)
            });
            let gram = DMatrix::from_fn(size, size, |i, j| coupling[(i, j)][0]);
            let Some(inverse) = gram.cholesky().map(|factor| factor.inverse()) else {
                group.pop();
                continue;
            };
            let amplitudes =
                &inverse * DMatrix::from_fn(size, channels, |i, own| group[i].1[own][0]);
            let snapshot = |i: usize| {
                let (place, values) = &group[i];
                let slopes = |axis: usize| {
                    let explained = |own: usize| -> Complex64 {
                        (0..size).map(|j| coupling[(i, j)][1 + axis] * amplitudes[(j, own)]).sum()
                    };
                    let is_cut = axis == 1 && place.position.k.abs() < slow_cells;
                    let scale = if is_cut { 0.0 } else { curvature[axis].recip() };
                    (0..channels)
                        .map(|own| (values[own][1 + axis] - explained(own)) * scale)
                        .collect()
                };
                Snapshot {
                    place: *place,
                    amplitudes: amplitudes.row(i).iter().copied().collect(),
                    noise: place.floor * channels as f64 * inverse[(i, i)].re,
                    slopes: self.refines.then(|| [0, 1].map(slopes)),
                }
            };
            let snapshots: Vec<Snapshot> = (0..size).map(snapshot).collect();
            let snrs = snapshots
                .iter()
                .map(|own| strongest_power(&own.amplitudes) * channels as f64 / own.noise);
            // Alone, a place has passed the threshold already, and is not held to it twice.
            let least = if size > 1 { self.threshold } else { self.threshold / 2.0 };
            match snrs.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)) {
                Some((weakest, snr)) if snr < least => drop(group.remove(weakest)),
                _ => return snapshots,
            }
        }
        Vec::new()
    }
}
