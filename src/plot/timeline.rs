//! Columns of power against time, in bounded memory.

use super::{Axis, HeatMap};
use crate::dsp::{floor_level, to_db};

/// No picture is wider. Beyond this, neighbouring columns are merged, and the strongest value stays.
const MAX_COLUMNS: usize = 1024;
/// The colours span at least and at most this many decibels.
const SPAN_DB: [f64; 2] = [20.0, 60.0];

pub(crate) struct Timeline {
    first_s: f64,
    step_s: f64,
    /// Those of lost frames are empty.
    columns: Vec<Vec<f32>>,
}

fn merge(into: &mut Vec<f32>, other: &[f32]) {
    into.resize(into.len().max(other.len()), 0.0);
    into.iter_mut().zip(other).for_each(|(own, other)| *own = own.max(*other));
}

impl Timeline {
    /// Columns will come `step_s` apart, from `first_s` on.
    pub(crate) fn new(first_s: f64, step_s: f64) -> Self {
        Self { first_s: first_s - step_s / 2.0, step_s, columns: Vec::new() }
    }

    pub(crate) fn step_s(&self) -> f64 {
        self.step_s
    }

    pub(crate) fn add(&mut self, time_s: f64, power: &[f32]) {
        while time_s - self.first_s >= MAX_COLUMNS as f64 * self.step_s {
            let joined = |pair: &[Vec<f32>]| {
                pair.iter().fold(Vec::new(), |mut all, own| {
                    merge(&mut all, own);
                    all
                })
            };
            (self.columns, self.step_s) =
                (self.columns.chunks(2).map(joined).collect(), 2.0 * self.step_s);
        }
        let column = ((time_s - self.first_s) / self.step_s) as usize;
        self.columns.resize(self.columns.len().max(column + 1), Vec::new());
        merge(&mut self.columns[column], power);
    }

    /// The rows around the middle that hold all that is 20 dB over the floor, and as many again.
    pub(crate) fn occupied_rows(&self) -> std::ops::Range<usize> {
        let (count, level) = (
            self.columns.iter().map(Vec::len).max().unwrap_or(0),
            100.0 * floor_level(&self.columns.concat()),
        );
        let strong =
            self.columns.iter().flat_map(|own| own.iter().enumerate()).filter(|own| *own.1 > level);
        let reach = strong.map(|(row, _)| 2 * row.abs_diff(count / 2) + 8).max().unwrap_or(count);
        (count / 2).saturating_sub(reach)..count.min(count / 2 + reach + 1)
    }

    /// The picture of these `rows`, of which the first lies at `y.0` and the next `y.1` further.
    pub(crate) fn heat_map(&self, rows: std::ops::Range<usize>, y: (f64, f64)) -> HeatMap {
        let all = self.columns.concat();
        let level = |power: f32| to_db(f64::from(power).max(1e-30));
        let levels: Vec<f64> = rows
            .flat_map(|row| {
                self.columns.iter().map(move |own| own.get(row).copied().map_or(f64::NAN, level))
            })
            .collect();
        let (low, peak) =
            (level(floor_level(&all)), levels.iter().copied().fold(f64::MIN, f64::max));
        let colours =
            Axis::linear("Power (dB)").range(low, peak.clamp(low + SPAN_DB[0], low + SPAN_DB[1]));
        HeatMap::new(levels, self.columns.len(), colours)
            .cells((self.first_s + self.step_s / 2.0, self.step_s), y)
    }
}
