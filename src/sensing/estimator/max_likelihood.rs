//! The joint maximum-likelihood estimator, which reaches the whole frame's Cramér-Rao bound.
//!
//! It fits every detection at once to the unfiltered echo, so neither the payload nor a
//! neighbour's sidelobes disturb it. Cost: about 10·D products per detection, for D grid elements.

use crate::Complex32;
use crate::order::sort_falling;
use crate::sensing::fit::{Fit, Point};
use crate::sensing::{Detection, GridHistory, Position};
use crate::waveform::Numerology;

/// The most detections that are refined, strongest first. The cost grows with the cube of their number.
const MAX_POINTS: usize = 32;
/// A fit that ends more resolution cells than this from its detection has found something else.
const MAX_SHIFT_CELLS: f64 = 1.0;
/// The tag of a fitted point that does not belong to a detection.
const NUISANCE: usize = usize::MAX;

/// Refines the positions of detections to a fraction of a cell.
pub struct MaxLikelihood {
    fit: Fit,
}

impl MaxLikelihood {
    /// Plans the estimator for frames or dwells of one size.
    pub fn new(numerology: Numerology) -> Self {
        Self { fit: Fit::new(numerology) }
    }

    /// Refines `detections` from the unfiltered `echo`. A detection whose fit fails keeps its
    /// position. Scatterers at the `known` positions are fitted too, but not reported.
    ///
    /// # Panics
    /// If a slice is not one grid.
    pub fn refine(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        known: &[Position],
        detections: &mut [Detection],
    ) {
        sort_falling(detections, |own| own.power);
        let places: Vec<Position> = detections.iter().map(|found| found.position).collect();
        let points = self.fit(sent, &[echo], (&places, known), GridHistory::default());
        for (found, point) in detections.iter_mut().zip(points) {
            point.inspect(|point| (found.position, found.power) = (point.position, point.power()));
        }
        sort_falling(detections, |own| own.power);
    }

    /// Fits a point to the `echoes` of all channels at each of the `places`, which come strongest first.
    pub(super) fn fit(
        &mut self,
        sent: &[Complex32],
        echoes: &[&[Complex32]],
        (places, known): (&[Position], &[Position]),
        history: GridHistory<'_>,
    ) -> Vec<Option<Point>> {
        let (fit, mut points) = (&mut self.fit, vec![None; places.len()]);
        if places.is_empty() || !fit.begin(sent, echoes.len(), history) {
            return points;
        }
        let chosen = &places[..places.len().min(MAX_POINTS)];
        chosen.iter().enumerate().for_each(|(tag, &place)| fit.add(place, tag));
        for &place in known.iter().take(MAX_POINTS) {
            if chosen.iter().all(|&own| fit.distance(own, place) > MAX_SHIFT_CELLS) {
                fit.add(place, NUISANCE);
            }
        }
        fit.fit_amplitudes(sent, echoes);
        fit.converge(sent, echoes, 0.0);
        for point in std::mem::take(&mut fit.points).into_iter().filter(|own| own.tag != NUISANCE) {
            if fit.distance(point.position, places[point.tag]) < MAX_SHIFT_CELLS {
                let (tag, position) = (point.tag, point.position.wrapped(&fit.numerology));
                points[tag] = Some(Point { position, ..point }.within_received());
            }
        }
        points
    }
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
        let mut found: Vec<_> =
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
    fn a_detection_on_a_sidelobe_keeps_only_the_power_of_noise() {
        for seed in 0..50 {
            let found = refined(seed, &[(10.5, 2.0, 20.0)], &[(10.0, 2.0), (14.0, 2.0)], &[]);
            // The sidelobe has 0.8, and noise has 1/8192 on average.
            assert!(found.len() == 2 && found[1].power < 15.0 / 8192.0, "{found:?}");
        }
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
