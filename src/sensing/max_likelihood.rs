//! The joint maximum-likelihood estimator, which reaches the whole frame's Cramér-Rao bound.
//!
//! It fits every detection at once to the unfiltered echo, so neither the payload nor a
//! neighbour's sidelobes disturb it. Cost: about 10D products for each detection.

use super::detection::Origin;
use super::fit::{Fit, Point};
use super::{Clutter, Detection, Position};
use crate::Complex32;
use crate::dsp::Buffer;
use crate::order::sort_falling;
use crate::waveform::Numerology;

/// Only the strongest detections are refined, since the cost grows with the cube of their number.
const MAX_POINTS: usize = 32;
/// A detection that the joint fit leaves under this SNR was a sidelobe of the others.
const MIN_SNR: f64 = 3.0;
/// A fit that ends more resolution cells than this from its detection has found something else.
const MAX_SHIFT_CELLS: f64 = 1.0;
/// Cancelled points within this many resolution cells of a detection are fitted again with it.
const NEIGHBOURHOOD: f64 = 3.0;
/// Under this many Doppler cells, removing the static clutter also removes much of a target.
const SLOW: f64 = 2.0;
/// The tag of a fitted point that does not belong to a detection.
const NUISANCE: usize = usize::MAX;

/// Refines detections below one cell.
pub struct MaxLikelihood {
    fit: Fit,
}

impl MaxLikelihood {
    /// Plans the estimator for frames or dwells of one size.
    pub fn new(numerology: Numerology) -> Self {
        Self { fit: Fit::new(numerology) }
    }

    /// Refines `detections` from the `echo` before any filter, and drops those that the others
    /// explain. Scatterers at `known` places are fitted too, but not reported.
    ///
    /// # Panics
    /// If a slice is not one grid.
    pub fn refine(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        known: &[Position],
        detections: &mut Vec<Detection>,
    ) {
        let chosen = choose(detections);
        if chosen.is_empty() || !self.fit.begin(sent, echo) {
            return;
        }
        self.fit.set_passband(None);
        let undetected = |place: &&Position| {
            chosen.iter().all(|point| self.fit.distance(point.position, **place) > MAX_SHIFT_CELLS)
        };
        let nuisance: Vec<Point> = known
            .iter()
            .filter(undetected)
            .take(MAX_POINTS)
            .map(|&place| Point::new(place, NUISANCE))
            .collect();
        self.solve(sent, echo, chosen, nuisance, detections);
    }

    /// As [`refine`](Self::refine), for the `residual` that a canceller left. Its own scatterers
    /// are at the bound already, and move only if a new detection is beside them.
    pub fn refine_residual(
        &mut self,
        sent: &[Complex32],
        residual: &[Complex32],
        clutter: &Clutter,
        detections: &mut Vec<Detection>,
    ) {
        let chosen = choose(detections);
        if chosen.is_empty() || !self.fit.begin(sent, residual) {
            return;
        }
        self.fit.set_passband(clutter.passband.clone());
        let beside = |point: &&Point| {
            chosen.iter().any(|new| self.fit.distance(new.position, point.position) < NEIGHBOURHOOD)
        };
        let mut neighbours: Vec<Point> = clutter.points.iter().filter(beside).copied().collect();
        let slow = chosen
            .iter()
            .any(|point| point.position.k.abs() < SLOW * self.fit.weights.resolution[1]);
        let statics = clutter.statics.as_ref().filter(|_| slow);
        if neighbours.is_empty() && statics.is_none() {
            self.solve(sent, residual, chosen, neighbours, detections);
            return clutter.drop_migration(detections);
        }

        let (mut echo, none) =
            (Buffer::dirty(residual.len()), Buffer::zeros(self.fit.statics.len()));
        self.fit.restore(&neighbours, statics.unwrap_or(&none), sent, residual, &mut echo);
        self.fit.begin_again(&echo);
        for point in &mut neighbours {
            let place = point.position.wrapped(&self.fit.numerology);
            let own = detections
                .iter()
                .position(|found| found.origin == Origin::Fitted && found.position == place);
            *point = Point::new(point.position, own.unwrap_or(NUISANCE));
        }
        self.solve(sent, &echo, chosen, neighbours, detections);
        clutter.drop_migration(detections);
    }

    fn solve(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        chosen: Vec<Point>,
        others: Vec<Point>,
        detections: &mut Vec<Detection>,
    ) {
        let fit = &mut self.fit;
        fit.points.extend(others.iter().chain(&chosen));
        fit.converge(sent, echo, MIN_SNR);
        for point in fit.points.iter().filter(|point| point.tag != NUISANCE) {
            let found = &mut detections[point.tag];
            if fit.distance(point.position, found.position) < MAX_SHIFT_CELLS {
                (found.position, found.power) =
                    (point.position.wrapped(&fit.numerology), point.power());
            }
        }
        for lost in chosen
            .iter()
            .rev()
            .filter(|start| fit.points.iter().all(|point| point.tag != start.tag))
        {
            detections.remove(lost.tag);
        }
        sort_falling(detections, |own| own.power);
    }
}

/// The strongest of the detector's own peaks, in the order of `detections` and tagged by index.
fn choose(detections: &[Detection]) -> Vec<Point> {
    let mut indices: Vec<usize> =
        (0..detections.len()).filter(|&i| detections[i].origin == Origin::Map).collect();
    sort_falling(&mut indices, |&own| detections[own].power);
    indices.truncate(MAX_POINTS);
    indices.sort_unstable();
    indices.into_iter().map(|i| Point::new(detections[i].position, i)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::testing::{PAPER, bound, error, scene};

    fn refined(
        seed: u64,
        scatterers: &[(f64, f64, f64)],
        cells: &[(f64, f64)],
        known: &[Position],
    ) -> Vec<Detection> {
        let (sent, echo) = scene(&PAPER, seed, None, scatterers);
        let mut found =
            cells.iter().map(|&(q, k)| Detection::new(Position::new(q, k), 1.0, 1.0)).collect();
        MaxLikelihood::new(PAPER).refine(&sent, &echo, known, &mut found);
        found
    }

    #[test]
    fn targets_beside_known_clutter_are_at_the_bound() {
        for snr_db in [-15.0, 10.0] {
            let targets = [(-24.3, 0.15, snr_db), (18.45, 7.6, snr_db)];
            let mut squares = [[0.0; 2]; 2];
            for seed in 0..150 {
                let scatterers = [(0.4, -0.3, 40.0), targets[0], targets[1]];
                let found = refined(
                    seed,
                    &scatterers,
                    &[(-24.0, 0.0), (18.0, 8.0)],
                    &[Position::default()],
                );
                assert_eq!(found.len(), 2);
                for (sums, (q, k, _)) in squares.iter_mut().zip(targets) {
                    let (error_q, error_k) = error(&found, q, k);
                    *sums =
                        [sums[0] + error_q * error_q / 150.0, sums[1] + error_k * error_k / 150.0];
                }
            }
            for [range, doppler] in squares {
                let ratios =
                    [range.sqrt() / bound(256.0, snr_db), doppler.sqrt() / bound(32.0, snr_db)];
                assert!(
                    ratios.iter().all(|ratio| (0.8..1.2).contains(ratio)),
                    "{snr_db} dB: {ratios:?}"
                );
            }
        }
    }

    #[test]
    fn a_detection_on_a_sidelobe_is_dropped() {
        let kept = |&seed: &u64| {
            refined(seed, &[(10.5, 2.0, 20.0)], &[(10.0, 2.0), (14.0, 2.0)], &[]).len() == 2
        };
        // Noise alone passes MIN_SNR at one place in 20, and a free point looks at a few.
        assert!((0..50).filter(kept).count() <= 10);
    }

    #[test]
    fn a_faint_detection_stays_near_its_cell() {
        for seed in 0..100 {
            for found in refined(seed, &[(9.0, 2.0, -31.0)], &[(9.0, 2.0)], &[]) {
                assert!((found.position.q - 9.0).hypot(found.position.k - 2.0) < 1.05, "{found:?}");
            }
        }
    }
}
