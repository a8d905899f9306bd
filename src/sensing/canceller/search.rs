//! The search of the residual's map for more scatterers.

use std::f64::consts::FRAC_PI_2;
use std::sync::Arc;

use super::{CancellerOptions, GridHistory, Leftover};
use crate::Complex32;
use crate::dsp::{Buffer, from_db, vector};
use crate::order::sort_falling;
use crate::sensing::fit::Fit;
use crate::sensing::map::{Ambiguity, Lobe, RESIDUE_MARGIN};
use crate::sensing::{Aperture, Batches, Detection, Levels, Map, Position, RangeDoppler, Window};
use crate::waveform::Numerology;

/// The most peaks that are examined: twice the most points that can be fitted.
const MAX_PEAKS: usize = 128;
/// The largest ratio of floor to noise that can be measured, since the floor is known to 3 %.
const MAX_SIDELOBE_SHARE: f64 = 30.0;
/// A peak is put off to a later round unless it exceeds a stronger peak's sidelobes by this factor.
/// The stronger peak's cell may read (π/2)⁴ below its true power, and two sidelobes may add.
const CLEARANCE: f64 = 2.0 * FRAC_PI_2 * FRAC_PI_2 * FRAC_PI_2 * FRAC_PI_2;

pub(super) struct Search {
    transform: RangeDoppler,
    threshold_db: f64,
    /// This field and the next describe the current frame.
    ambiguity: Option<Arc<Ambiguity>>,
    /// The power in a cell that the error of the static profiles leaves at zero Doppler.
    static_error: Option<f64>,
}

impl Search {
    pub(super) fn new(numerology: Numerology, threshold_db: f64) -> Self {
        let transform = RangeDoppler::new(numerology, Window::None, Window::None);
        Self { transform, threshold_db, ambiguity: None, static_error: None }
    }

    pub(super) fn begin(&mut self, fit: &Fit, sent: &[Complex32], history: GridHistory<'_>) {
        let [subcarriers, rows] = fit.weights.axes.each_ref().map(|axis| axis.used());
        let max_range_cells = history.batches.map(|batches| batches.max_cells());
        self.transform.set_aperture(&Aperture { subcarriers, rows, max_range_cells });
        self.ambiguity = Ambiguity::of(&mut self.transform, sent).map(Arc::new);
        self.static_error = history.profiles.iter().flatten().map(|own| own.error).reduce(f64::max);
    }

    /// The positions of further points, and the levels of the `residuals`.
    pub(super) fn run(
        &mut self,
        fit: &Fit,
        sent: &[Complex32],
        residuals: &[&[Complex32]],
        history: GridHistory<'_>,
    ) -> (Vec<Position>, Leftover) {
        let (mut filtered, total) = (Buffer::dirty(sent.len()), fit.weights.total);
        let map = |residual: &&[Complex32]| {
            vector::conj_multiply(&mut filtered, sent, residual);
            let mut map = self.transform.transform_scaled(&filtered, total.recip() as f32);
            self.static_error.inspect(|_| map.remove_static_sidelobes());
            map
        };
        let mut maps: Vec<Map> = residuals.iter().map(map).collect();
        // The first map receives the mean power of all channels.
        Map::average_power(&mut maps);
        let lobes = fit.points.iter().map(Lobe::of_mean_power).collect();
        maps[0].set_lobes(lobes, self.ambiguity.clone(), history);
        // A target at the threshold in a beam has only 1/channels of that SNR in the mean power.
        let (mean, over) = (&maps[0], |db: f64| 1.0 + (from_db(db) - 1.0) / maps.len() as f64);
        // Peaks that a high threshold leaves in the echo still count in its levels.
        let least_db = self.threshold_db.min(CancellerOptions::default().threshold_db);
        let mut peaks = self.peaks(&maps, over(least_db));
        let is_strong = |peak: &&Detection| peak.power > over(self.threshold_db) * peak.floor;
        let waits = |peak: &Detection, stronger: &Detection| {
            let offset = peak.position.offset_from(stronger.position, &fit.numerology);
            let ambiguity = history.batches.map(Batches::ambiguity).or(self.ambiguity.as_deref());
            let lobe = ambiguity.map_or(0.0, |own| own.share_at(offset));
            peak.power < stronger.power * CLEARANCE * mean.envelope(offset).max(lobe)
        };

        let with_residues = peaks.clone();
        peaks.retain(|peak| {
            let exceeds = |level: f64| mean.residue_exceeds(peak.position, peak.power, level);
            let most = peak.power / RESIDUE_MARGIN;
            !exceeds(most) && !exceeds(most - mean.ridge_at(peak.position))
        });
        let is_clear = |peak: &&Detection| {
            !with_residues.iter().any(|own| own.power > peak.power && waits(peak, own))
        };
        let place = |peak: &Detection| {
            self.ambiguity.as_ref().map_or(peak.position, |own| own.nearest(peak))
        };
        let places = peaks.iter().filter(is_strong).filter(is_clear).map(place).collect();
        let left: f64 = peaks.iter().map(|peak| peak.power).sum();
        let scatterers = left * total / fit.weights.used_elements;
        // By Parseval's theorem, the map's mean power includes everything that rises above its floor.
        let mean_power = vector::sum(&mean.residual_power) / sent.len() as f64;
        let (floor, echo) = (mean.noise() * total, (mean_power - mean.noise()).max(0.0) * total);
        let noise = (floor - fit.weights.power_variance * echo).max(floor / MAX_SIDELOBE_SHARE);
        let (peaks, all) =
            (Levels { scatterers, noise: floor }, Levels { scatterers: echo, noise });
        (places, Leftover { peaks, all })
    }

    /// The peaks of the channels' mean power that are `threshold` times their floor, strongest first.
    fn peaks(&self, maps: &[Map], threshold: f64) -> Vec<Detection> {
        let mean = &maps[0];
        let peak = |index: usize| {
            let strongest = maps.iter().max_by_key(|map| map.residual[index].norm_sqr().to_bits());
            let position = strongest?.interpolate(index);
            let at_rest = self.static_error.filter(|_| mean.numerology.map_cell(index).1 == 0);
            let floor = mean.noise() + at_rest.unwrap_or(0.0);
            let found = Detection::new(position, mean.residual_power[index].into(), floor);
            let is_searched = mean.searched_ranges().is_none_or(|own| own.contains(&position.q));
            (is_searched && found.power > threshold * floor).then_some(found)
        };
        let mut peaks: Vec<Detection> =
            mean.peaks_over(threshold * mean.noise()).into_iter().filter_map(peak).collect();
        sort_falling(&mut peaks, |own| own.power);
        peaks.truncate(MAX_PEAKS);
        peaks
    }
}
