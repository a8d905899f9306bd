//! How the points of an array's first channel have changed since an earlier frame.
//!
//! An echo changes alike in every channel, so this predicts the others' amplitudes and saves each
//! of them a pass over the grid. A wrong prediction only costs a further step of the fit.

use crate::Complex64;
use crate::sensing::Position;
use crate::sensing::fit::{Fit, Point};

/// Two points are taken for one echo within this many resolution cells, where they correlate to 0.9.
const SAME_CELLS: f64 = 0.25;

#[derive(Default)]
pub(super) struct Changes(Vec<Change>);

struct Change {
    /// The point as it was expected, with its earlier amplitude.
    seed: Point,
    fitted: Point,
}

impl Change {
    fn gain(&self) -> Complex64 {
        self.fitted.amplitude / self.seed.amplitude
    }
}

impl Changes {
    /// `seeds` have the amplitudes of the earlier frame, or none.
    pub(super) fn new(seeds: &[Point], fit: &Fit) -> Self {
        let change = |&seed: &Point| {
            let is_near = |own: &&Point| fit.is_within(own.position, seed.position, SAME_CELLS);
            Some(Change { seed, fitted: *fit.points.iter().find(is_near)? })
        };
        Self(seeds.iter().filter(|seed| seed.power() > 0.0).filter_map(change).collect())
    }

    /// What the `seeds` of another channel have become, if that is known for all.
    pub(super) fn predict(&self, seeds: &[Point], fit: &Fit) -> Option<Vec<Point>> {
        let is_static = |point: &Point| point.position.k.abs() < SAME_CELLS;
        let statics = self.0.iter().filter(|change| is_static(&change.seed));
        let strongest = statics.max_by(|a, b| a.seed.power().total_cmp(&b.seed.power()));
        let predict = |&seed: &Point| {
            let mut point = Some(seed).filter(|seed| seed.power() > 0.0)?;
            let is_near =
                |own: &&Change| fit.is_within(own.seed.position, seed.position, SAME_CELLS);
            if let Some(change) = self.0.iter().find(is_near).filter(|_| seed.position.k != 0.0) {
                let shift =
                    change.fitted.position.offset_from(change.seed.position, &fit.numerology);
                point.position =
                    Position::new(seed.position.q + shift.q, seed.position.k + shift.k);
                point.amplitude *= change.gain();
            } else {
                // Each channel has static points of its own, which change only with the radio's gain.
                point.amplitude *= strongest.filter(|_| is_static(&seed))?.gain();
            }
            Some(point)
        };
        seeds.iter().map(predict).collect()
    }
}
