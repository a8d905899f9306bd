//! Where a scene's moving objects are, for scoring.

use super::Scene;
use super::path::Path;
use crate::Result;
use crate::sensing::score::Object;
use crate::waveform::Numerology;

pub(crate) struct SceneTruth {
    movers: Vec<Path>,
    /// The leakage's range, which the receiver takes for zero.
    origin_m: f64,

    /// The element-wise model keeps every range as it starts.
    ranges_move: bool,
}

impl SceneTruth {
    pub(crate) fn new(scene: &Scene, numerology: &Numerology, ranges_move: bool) -> Result<Self> {
        let paths = scene.paths(numerology, 0)?;
        let origin_m = paths.iter().find(|path| path.is_leakage).map_or(0.0, |path| path.range_m);
        let mut movers: Vec<Path> = Vec::new();
        // Scatterers on one course are the limbs or rotors of one object.
        for path in paths.into_iter().filter(|own| own.travels() && own.is_centre) {
            if movers
                .iter()
                .all(|own| [0.0, 1.0].iter().any(|&t| own.place_m(t) != path.place_m(t)))
            {
                movers.push(path);
            }
        }
        Ok(Self { movers, origin_m, ranges_move })
    }

    /// The objects at `time_s`. Each repeat of the scene has objects of its own.
    pub(crate) fn at(&self, time_s: f64) -> Vec<Object> {
        let object = |(number, path): (u64, &Path)| {
            let (time_s, repeat) = path.own_time(time_s)?;
            let time_s = time_s * f64::from(self.ranges_move);
            let range_at = |time_s: f64| match path.range_m + path.course_m(time_s) {
                range_m if self.ranges_move => range_m.abs(),
                range_m => range_m,
            };
            let ([x, y], [next_x, next_y]) =
                (path.place_m(time_s - 1e-4), path.place_m(time_s + 1e-4));
            Some(Object {
                id: Some(repeat * self.movers.len() as u64 + number),
                stays: false,
                range_m: range_at(time_s) - self.origin_m,
                range_rate_mps: (range_at(time_s + 1e-4) - range_at(time_s - 1e-4)) / 2e-4,
                place_m: Some(path.place_m(time_s)),
                velocity_mps: Some([(next_x - x) / 2e-4, (next_y - y) / 2e-4]),
            })
        };
        (0..).zip(&self.movers).filter_map(object).collect()
    }
}
