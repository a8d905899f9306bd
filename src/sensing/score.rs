//! Scores detections or tracks against the truth: misses, false alarms, errors, track switches and GOSPA.

use std::collections::BTreeMap;

use pathfinding::kuhn_munkres::kuhn_munkres_min;
use pathfinding::matrix::Matrix;
use serde_json::{Value, json};

use crate::waveform::Numerology;

/// A report belongs to an object within this many cells in range and in Doppler, which is about the
/// mainlobe of a windowed map.
const GATE_CELLS: f64 = 2.0;
/// The gate, in cells, for a static report. It is tighter because such a report may be a wall.
const STATIC_GATE_CELLS: f64 = 0.25;
/// The ratio between neighbouring bins of the error histogram. It bounds the error of a percentile.
const BIN_RATIO: f64 = 1.005;

/// A true object, or a report of one, at one time.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct Object {
    /// The object's number, or the report's track.
    pub(crate) id: Option<u64>,
    /// Whether the report is static. If unmatched it is clutter, which no truth lists, and not a false alarm.
    pub(crate) stays: bool,
    pub(crate) range_m: f64,
    pub(crate) range_rate_mps: f64,
    pub(crate) place_m: Option<[f64; 2]>,
    pub(crate) velocity_mps: Option<[f64; 2]>,
}

/// The distribution of an error, in bounded memory.
#[derive(Default)]
struct Errors(BTreeMap<i32, u64>);

impl Errors {
    fn add(&mut self, error: Option<f64>) {
        let bin = error.map(|own| own.abs().max(1e-9).log(BIN_RATIO).ceil() as i32);
        bin.into_iter().for_each(|bin| *self.0.entry(bin).or_default() += 1);
    }

    fn percentile(&self, share: f64) -> Option<f64> {
        let mut left = (share * self.0.values().sum::<u64>() as f64).ceil() as u64;
        let (bin, _) = self.0.iter().find(|(_, count)| {
            left = left.saturating_sub(**count);
            left == 0
        })?;
        Some(BIN_RATIO.powi(*bin))
    }

    fn to_json(&self) -> Value {
        self.percentile(0.9).map(|p90| json!({ "p90": p90, "p95": self.percentile(0.95) })).into()
    }
}

#[derive(Default)]
pub(crate) struct Score {
    objects: u64,
    hits: u64,
    false_reports: u64,
    switches: u64,
    /// The number of frames or dwells, and the sum of their squared GOSPA distances.
    updates: u64,
    gospa: f64,
    /// The track that each object had last.
    tracks: BTreeMap<Option<u64>, u64>,
    /// The errors of range, range rate, position and velocity.
    errors: [Errors; 4],
}

fn apart(a: Option<[f64; 2]>, b: Option<[f64; 2]>) -> Option<f64> {
    a.zip(b).map(|(a, b)| (a[0] - b[0]).hypot(a[1] - b[1]))
}

/// The assignment of rows to columns with the least total `cost`. A pair's cost is below 1, or
/// `None` if the pair is not allowed. An unassigned row costs 1.
fn assign(
    [rows, columns]: [usize; 2],
    cost: impl Fn(usize, usize) -> Option<f64>,
) -> Vec<(usize, usize)> {
    const UNIT: f64 = 1e9;
    let near: Vec<usize> =
        (0..columns).filter(|&j| (0..rows).any(|i| cost(i, j).is_some())).collect();
    if near.is_empty() {
        return Vec::new();
    }
    let of = |i: usize, j: usize| cost(i, *near.get(j)?);
    let weights = Matrix::from_fn(rows, near.len().max(rows), |(i, j)| {
        (UNIT * of(i, j).unwrap_or(1.0)) as i64
    });
    let pairs = kuhn_munkres_min(&weights).1.into_iter().enumerate();
    pairs.filter(|&(i, j)| of(i, j).is_some()).map(|(i, j)| (i, near[j])).collect()
}

impl Score {
    /// Adds one frame or dwell. Each report is matched to at most one object.
    pub(crate) fn add(&mut self, numerology: &Numerology, truth: &[Object], reports: &[Object]) {
        let (cell_m, cell_mps) = (numerology.range_cell_m(), numerology.velocity_cell_mps());
        // The distances of a pair inside the gate, in cells: in range or (x, y), and in Doppler.
        let distances = |i: usize, j: usize| {
            let (object, report) = (&truth[i], &reports[j]);
            let q = (report.range_m - object.range_m).abs() / cell_m;
            let k = (report.range_rate_mps - object.range_rate_mps).abs() / cell_mps;
            let gate = if report.stays { STATIC_GATE_CELLS } else { GATE_CELLS };
            (q.max(k) <= gate)
                .then(|| (apart(report.place_m, object.place_m).map_or(q, |own| own / cell_m), k))
        };
        let sizes = [truth.len(), reports.len()];
        let pairs = assign(sizes, |i, j| {
            // While two objects share a cell, each keeps the track that it had.
            let is_new =
                reports[j].id.is_none() || self.tracks.get(&truth[i].id) != reports[j].id.as_ref();
            distances(i, j)
                .map(|(q, k)| (f64::from(is_new) + 1.0 - (1.0 + q.hypot(k)).recip()) / 4.0)
        });
        pairs.iter().for_each(|&(i, j)| self.add_hit(&truth[i], &reports[j]));
        // A report with the same track as a matched one is a limb, and not a false alarm.
        let is_part = |j: usize| {
            pairs.iter().any(|own| {
                own.1 == j || (reports[j].id.is_some() && reports[own.1].id == reports[j].id)
            })
        };
        let is_false = |j: &usize| !reports[*j].stays && !is_part(*j);
        let false_reports = (0..reports.len()).filter(is_false).count();
        self.false_reports += false_reports as u64;
        self.objects += truth.len() as u64;
        self.tracks.retain(|id, _| truth.iter().any(|object| object.id == *id));

        // GOSPA with p = α = 2 (Rahmathullah, García-Fernández and Svensson, 2017), in units of the cut-off.
        let error =
            |i, j| distances(i, j).map(|own| (own.0 / GATE_CELLS).powi(2)).filter(|own| *own < 1.0);
        let matched = assign(sizes, error);
        let unmatched =
            (truth.len() + pairs.len() + false_reports).saturating_sub(2 * matched.len());
        let sum: f64 = matched.iter().filter_map(|&(i, j)| error(i, j)).sum();
        self.gospa += (sum + unmatched as f64 / 2.0) * (GATE_CELLS * cell_m).powi(2);
        self.updates += 1;
    }

    fn add_hit(&mut self, object: &Object, report: &Object) {
        self.hits += 1;
        if let Some(track) = report.id {
            self.switches +=
                u64::from(self.tracks.insert(object.id, track).is_some_and(|own| own != track));
        }
        let errors = [
            Some(report.range_m - object.range_m),
            Some(report.range_rate_mps - object.range_rate_mps),
            apart(report.place_m, object.place_m),
            apart(report.velocity_mps, object.velocity_mps),
        ];
        self.errors.iter_mut().zip(errors).for_each(|(all, error)| all.add(error));
    }

    pub(crate) fn to_json(&self) -> Value {
        let share = |part: u64, all: u64| (all > 0).then(|| part as f64 / all as f64);
        let [range, range_rate, position, velocity] = self.errors.each_ref().map(Errors::to_json);
        json!({
            "objects": self.objects,
            "missed_rate": share(self.objects - self.hits, self.objects),
            "false_rate": share(self.false_reports, self.false_reports + self.hits),
            "range_error_m": range,
            "range_rate_error_mps": range_rate,
            "position_error_m": position,
            "velocity_error_mps": velocity,
            "track_switches": self.switches,
        "gospa_m": (self.updates > 0).then(|| (self.gospa / self.updates as f64).sqrt()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_and_percentiles_are_those_worked_out_by_hand() {
        let at = |id, range_m, range_rate_mps| Object {
            id,
            range_m,
            range_rate_mps,
            stays: range_rate_mps == 0.0,
            ..Object::default()
        };
        let mut score = Score::default();
        for step in 1..=100 {
            // The first is found with errors of 0.01 to 1 m, and changes its track once. The second
            // is missed in every fourth frame. A wall is no false alarm, and a ghost is.
            let mut reports =
                vec![at(Some(1 + step / 60), 30.0 + 0.01 * step as f64, 50.0), at(None, 80.0, 0.0)];
            reports.extend((step % 4 != 0).then_some(at(Some(7), 90.0, -90.0)));
            reports.extend((step <= 25).then_some(at(None, 200.0, 70.0)));
            score.add(
                &Numerology::PAPER,
                &[at(Some(0), 30.0, 50.0), at(Some(1), 90.0, -90.0)],
                &reports,
            );
        }
        let json = score.to_json();
        assert_eq!([&json["missed_rate"], &json["false_rate"]], [0.125, 0.125]);
        assert_eq!((&json["track_switches"], &json["position_error_m"]), (&json!(1), &Value::Null));
        // The cut-off is two cells, and 25 misses and 25 ghosts each cost half of its square.
        let squares: f64 = (1..=100).map(|step| (0.01 * f64::from(step)).powi(2)).sum();
        let gospa =
            ((squares + 25.0 * (2.0 * Numerology::PAPER.range_cell_m()).powi(2)) / 100.0).sqrt();
        assert!((json["gospa_m"].as_f64().unwrap() - gospa).abs() < 1e-9);
        // Of 175 errors 75 are zero, so the 158th is 0.83 m and the 167th is 0.92 m.
        for (key, want) in [("p90", 0.83), ("p95", 0.92)] {
            assert!(
                (1.0..BIN_RATIO).contains(&(json["range_error_m"][key].as_f64().unwrap() / want))
            );
        }
    }

    #[test]
    fn a_missed_person_is_not_matched_to_a_wall() {
        let dwell = Numerology::new(256, 32, 32, 20e6, 5.8e9).unwrap().dwell(1024, 8).unwrap();
        let person =
            Object { id: Some(0), range_m: 20.0, range_rate_mps: 0.1, ..Object::default() };
        let mut score = Score::default();
        score.add(&dwell, &[person], &[Object { stays: true, range_m: 30.0, ..Object::default() }]);
        assert_eq!(score.to_json()["missed_rate"], 1.0);
    }
}
