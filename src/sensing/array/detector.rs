//! CFAR detection on the beams of a line array.
//!
//! There are twice as many beams as channels, so a target between two loses at most 0.9 dB. They
//! share the false-alarm rate. Cost: a product for each cell, beam and channel, and a CFAR for each beam.

use std::f64::consts::PI;

use super::Geometry;
use super::waves::Waves;
use crate::dsp::{Buffer, matrix, narrow, vector};
use crate::order::sort_falling;
use crate::sensing::cfar::Found;
use crate::sensing::{Cfar, CfarOptions, Detection, Map, Position, Region};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Result};

/// Peaks of two beams within this many resolution cells are one position, split only by azimuth. Neighbouring
/// cells are up to one resolution cell apart.
const ONE_PLACE: f64 = 1.1;
/// Below this many resolution cells of Doppler, an echo counts as static.
const STATIC_CELLS: f64 = 0.25;
/// The least fraction of a mover's power that one plane wave must explain. Phase errors of 27° rms
/// leave this much. Swapping two of four channels leaves less, except near boresight.
const MIN_WAVE_SHARE: f64 = 0.8;

/// The mean of the channels' `values`, rotated so that a wave with this phase step adds coherently.
pub(crate) fn steer(values: &[&[Complex32]], phase_step: f64) -> Buffer {
    let mut beam = Buffer::zeros(values[0].len());
    for (values, gain) in values.iter().zip(gains(values.len(), phase_step)) {
        vector::add_scaled(&mut beam, gain, values);
    }
    beam
}

fn gains(channels: usize, phase_step: f64) -> Vec<Complex32> {
    let gain = |i: usize| narrow(Complex64::cis(-phase_step * i as f64) / channels as f64);
    (0..channels).map(gain).collect()
}

/// The amplitude in each channel of the echo at `place`, and the factor by which its noise exceeds
/// that of a cell. `lobe` is the echo's index in the maps' lobes, if it is a lobe.
pub(crate) fn snapshot(
    maps: &[&Map],
    place: Position,
    lobe: Option<usize>,
) -> (Vec<Complex64>, f64) {
    let in_channel = |map: &&Map| match lobe.and_then(|i| map.lobes.get(i)) {
        Some(lobe) => (lobe.amplitude, lobe.seen_share.recip()),
        None => map.amplitude_at(place),
    };
    (maps.iter().map(|map| in_channel(map).0).collect(), in_channel(&maps[0]).1)
}

/// Returns a copy of `found` for each plane wave that explains its `amplitudes`. `noise` is the noise power
/// in each channel. There can be several waves only with a `threshold`, which is the SNR that each needs.
///
/// The result has no azimuth without the `geometry` of calibrated channels, or if no waves fit.
pub(crate) fn with_azimuths(
    found: Detection,
    (amplitudes, noise): (&[Complex64], f64),
    threshold: Option<f64>,
    (geometry, map): (Option<&Geometry>, &Map),
) -> Vec<Detection> {
    // The leakage reaches each channel by a separate path, and is not a plane wave.
    let geometry =
        geometry.filter(|own| own.transmitter_m != [0.0; 2] || !is_direct(map, found.position));
    let threshold = threshold.filter(|_| geometry.is_some() && !is_direct(map, found.position));
    let Some(fit) = Waves::fit(amplitudes, noise, threshold) else { return vec![found] };
    // Diffuse clutter comes from many directions. A mover has one, unless the channels are swapped.
    let power = amplitudes.iter().map(Complex64::norm_sqr).sum::<f64>() / amplitudes.len() as f64;
    let is_mostly_one =
        fit.waves.first().is_some_and(|own| own.amplitude.norm_sqr() > power * MIN_WAVE_SHARE);
    let has_direction = fit.fits || (is_mostly_one && found.position.k.abs() > STATIC_CELLS);
    let Some(geometry) = geometry.filter(|_| has_direction) else {
        let phase_step = fit.waves.first().map(|wave| wave.phase_step as f32);
        return vec![Detection { power, phase_step, azimuth_deg: None, ..found }];
    };
    let detections = fit.waves.iter().map(|wave| {
        let azimuth = |aside: f64| geometry.azimuth_deg(wave.phase_step + aside, &map.numerology);
        Detection {
            power: wave.amplitude.norm_sqr(),
            phase_step: Some(wave.phase_step as f32),
            azimuth_deg: Some(azimuth(0.0)),
            azimuth_deviation_deg: (azimuth(wave.deviation) - azimuth(-wave.deviation)) as f32
                / 2.0,
            ..found
        }
    });
    detections.collect()
}

/// Whether `place` is the position of the direct path.
fn is_direct(map: &Map, place: Position) -> bool {
    let [range, doppler] = map.apart(place, Position::default());
    range <= 1.0 && doppler.abs() <= STATIC_CELLS
}

pub(crate) struct ArrayDetector {
    cfar: Cfar,
    max_detections: usize,
}

impl ArrayDetector {
    pub(crate) fn new(grid: Numerology, options: CfarOptions, channels: usize) -> Result<Self> {
        let each = CfarOptions { pfa: options.pfa / (2 * channels) as f64, ..options };
        Ok(Self { cfar: Cfar::new(grid, each)?, max_detections: options.max_detections })
    }

    /// One detection for each plane wave in the channels' `maps`, strongest first. Without the
    /// `geometry` of calibrated channels, there is one detection for each position.
    pub(crate) fn detect(
        &mut self,
        maps: &[&Map],
        regions: &[Region],
        geometry: Option<&Geometry>,
    ) -> Vec<Detection> {
        let (mut detections, mut shared) = (Vec::new(), Vec::new());
        for (place, lobe) in self.places(maps, regions) {
            let (amplitudes, noise_gain) = snapshot(maps, place.position, lobe);
            let noise = place.floor * noise_gain * maps.len() as f64;
            let (threshold, array) = (Some(self.cfar.log_odds), (geometry, maps[0]));
            let waves = with_azimuths(place, (&amplitudes, noise), threshold, array);
            // All waves at one position were subtracted as one point. Their small offsets from that
            // point leave a residue on its main lobe, which is not reported.
            let is_near = |own: &Position| maps[0].is_within(ONE_PLACE, *own, place.position);
            if lobe.is_some() || !shared.iter().any(is_near) {
                shared.extend((waves.len() > 1).then_some(place.position));
                detections.extend(waves);
            }
        }
        sort_falling(&mut detections, |own| own.power);
        detections.truncate(self.max_detections);
        detections
    }

    /// The positions at which any beam has a target. Each has the power and the floor of its best beam.
    fn places(&mut self, maps: &[&Map], regions: &[Region]) -> Vec<Found> {
        let residuals = Vec::from_iter(maps.iter().map(|map| &*map.residual)).concat();
        let (mut all, cells) = (Vec::new(), maps[0].residual.len());
        for step in (0..2 * maps.len()).map(|beam| PI * beam as f64 / maps.len() as f64) {
            let (gains, mut beam) = (gains(maps.len(), step), Buffer::dirty(cells));
            matrix::multiply(&mut beam, &gains, &residuals, cells);
            all.extend(self.cfar.find(&Map::beam(maps, &gains, beam), regions));
        }
        sort_falling(&mut all, |own| own.0.power);
        let mut places: Vec<Found> = Vec::new();
        for (found, lobe) in all {
            let is_same = |(own, other): &Found| {
                *other == lobe
                    && (lobe.is_some()
                        || maps[0].is_within(ONE_PLACE, own.position, found.position))
            };
            if !places.iter().any(is_same) {
                places.push((found, lobe));
            }
        }
        places
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::{largest_error, noise};

    #[test]
    fn a_beam_is_the_mean_of_the_turned_channels() {
        for channels in 2..6 {
            let values: Vec<_> = (0..channels).map(|seed| noise(seed, 1061)).collect();
            let values: Vec<&[Complex32]> = values.iter().map(Vec::as_slice).collect();
            let turned = |i: usize, cell: usize| values[i][cell] * Complex32::cis(-0.7 * i as f32);
            let mean = |cell| {
                (0..values.len()).map(|i| turned(i, cell)).sum::<Complex32>() / channels as f32
            };
            assert!(
                largest_error(&steer(&values, 0.7), &Vec::from_iter((0..1061).map(mean))) < 2e-6
            );
        }
    }
}
