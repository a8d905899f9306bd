//! CFAR detection on the beams of a line array.
//!
//! There are twice as many beams as channels, so a target between two loses at most 0.9 dB. They
//! share the false-alarm rate. Cost: a product for each cell, beam and channel, and a CFAR for each beam.

use std::f64::consts::TAU;

use pulp::Simd;

use super::places::Places;
use crate::dsp::simd::{arch, splat};
use crate::dsp::{Buffer, narrow, tile, vector};
use crate::order::sort_falling;
use crate::sensing::{Cfar, CfarOptions, Clutter, Detection, Floor, Map, Region};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Result};

/// Cells that are summed over the channels while they are in the first-level cache.
const CHUNK: usize = 1024;

/// What the chain has made of one receive channel.
#[derive(Clone, Copy)]
pub(crate) struct Channel<'a> {
    pub(crate) filtered: &'a [Complex32],
    pub(crate) map: &'a Map,
    pub(crate) clutter: Option<&'a Clutter>,
}

/// The mean of the channels' `values`, turned so that a wave with this phase step adds up.
pub(crate) fn steer(values: &[&[Complex32]], phase_step: f64) -> Buffer {
    let (gains, mut beam) = (gains(values.len(), phase_step), Buffer::dirty(values[0].len()));
    for (start, out) in (0..).step_by(CHUNK).zip(beam.chunks_mut(CHUNK)) {
        let part = start..start + out.len();
        vector::scale(out, gains[0], &values[0][part.clone()]);
        for (values, &gain) in values.iter().zip(&gains).skip(1) {
            vector::add_scaled(out, gain, &values[part.clone()]);
        }
    }
    beam
}

fn gains(channels: usize, phase_step: f64) -> Vec<Complex32> {
    let gain = |i: usize| narrow(Complex64::cis(-phase_step * i as f64) / channels as f64);
    (0..channels).map(gain).collect()
}

/// The beams of [`steer`] at a phase step and at π more, each with its power. They differ only in
/// the sign of the odd channels.
fn opposite_beams(values: &[&[Complex32]], phase_step: f64) -> [(Buffer, Buffer<f32>); 2] {
    let (gains, cells) = (gains(values.len(), phase_step), values[0].len());
    let mut beams = [(); 2].map(|()| (Buffer::dirty(cells), Buffer::dirty(cells)));
    for start in (0..cells).step_by(CHUNK) {
        let (part, [first, second]) = (start..cells.min(start + CHUNK), &mut beams);
        sum_and_difference(
            values,
            &gains,
            start,
            [&mut first.0[part.clone()], &mut second.0[part.clone()]],
        );
        for (beam, power) in &mut beams {
            vector::power(&mut power[part.clone()], &beam[part.clone()]);
        }
    }
    beams
}

/// Weighs the channels' `values` from cell `first` on, and adds and subtracts the odd channels.
#[pulp::with_simd(sum_and_difference = arch())]
#[inline(always)]
fn sum_and_difference_with<'a, S: Simd>(
    simd: S,
    values: &'a [&'a [Complex32]],
    gains: &'a [Complex32],
    first: usize,
    outs: [&'a mut [Complex32]; 2],
) {
    let zeros = [simd.splat_c32s(Complex32::ZERO); tile::VECTORS];
    for start in (0..outs[0].len()).step_by(tile::width::<S>()) {
        let (mut even, mut odd) = (zeros, zeros);
        // From the last channel down, so that the two sums end in their own places.
        for (values, &gain) in values.iter().zip(gains).rev() {
            let (own, gain) = (tile::read::<S>(values, first + start), splat(simd, gain));
            let added = tile::each(
                #[inline(always)]
                |i| simd.mul_add_e_c32s(gain, own[i], odd[i]),
            );
            (even, odd) = (added, even);
        }
        let sums = tile::each(
            #[inline(always)]
            |i| simd.add_c32s(even[i], odd[i]),
        );
        let differences = tile::each(
            #[inline(always)]
            |i| simd.sub_c32s(even[i], odd[i]),
        );
        tile::write::<S>(outs[0], start, sums);
        tile::write::<S>(outs[1], start, differences);
    }
}

pub(crate) struct ArrayDetector {
    cfar: Cfar,
    beams: usize,
}

impl ArrayDetector {
    pub(crate) fn new(
        numerology: Numerology,
        options: CfarOptions,
        channels: usize,
    ) -> Result<Self> {
        let beams = 2 * channels;
        let options = CfarOptions { pfa: options.pfa / beams as f64, ..options };
        Ok(Self { cfar: Cfar::new(numerology, options)?, beams })
    }

    /// The threshold over a floor that is known exactly.
    pub(crate) fn threshold(&self) -> f64 {
        self.cfar.known_floor_factor()
    }

    /// The places in range and Doppler that hold anything, strongest first. Their floor is that of
    /// a beam.
    pub(crate) fn places(
        &mut self,
        channels: &[Channel<'_>],
        regions: &[Region],
        floor: Floor<'_>,
    ) -> Vec<Detection> {
        let clutters = || channels.iter().filter_map(|channel| channel.clutter);
        let clutter = clutters().max_by_key(|clutter| clutter.statics_removed());
        let (first, threshold) = (channels[0].map, self.threshold());
        let maps: Vec<&[Complex32]> = channels.iter().map(|channel| channel.map.values()).collect();
        let mut peaks = Vec::new();
        let steps = (0..channels.len()).map(|beam| TAU * beam as f64 / self.beams as f64);
        for (values, power) in steps.flat_map(|step| opposite_beams(&maps, step)) {
            let map = Map { numerology: first.numerology, values, power, axes: first.axes };
            let mut found = self.cfar.peaks(&map, regions, Floor { clutter, ..floor });
            // A peak that is the response of what any channel cancelled is no target.
            for clutter in clutters() {
                if !found.is_empty() {
                    let mut kept = found.clone();
                    clutter.merge_into(&map, &mut kept, threshold);
                    found.retain(|peak| kept.contains(peak));
                }
            }
            peaks.extend(found);
        }

        let mut cancelled = Vec::new();
        for (index, channel) in channels.iter().enumerate() {
            let mut own = Vec::new();
            channel.clutter.inspect(|clutter| clutter.merge_into(channel.map, &mut own, threshold));
            cancelled.extend(own.into_iter().map(|found| (found, index)));
        }
        sort_falling(&mut cancelled, |own| own.0.power);
        sort_falling(&mut peaks, |own| own.power);
        let mut places = Places::new(first);
        // The channels' floors differ by their gains, and a beam has their mean over their number.
        let floors =
            channels.iter().filter_map(|own| Some(own.clutter?.scatterers().first()?.floor));
        let (sum, count) =
            floors.fold((0.0, 0.0), |(sum, count), floor| (sum + floor, count + 1.0));
        for (found, channel) in cancelled {
            let floor = found.floor.max(sum / f64::max(count, 1.0)) / channels.len() as f64;
            places.add(Detection { floor, ..found }, Some(channel));
        }
        peaks.into_iter().for_each(|peak| places.add(peak, None));
        let mut found = places.into_detections();
        sort_falling(&mut found, |own| own.power);
        self.cfar.limit(&mut found, regions);
        found
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::*;
    use crate::dsp::testing::{largest_error, noise};

    #[test]
    fn opposite_beams_match_two_steered_ones() {
        for channels in 2..6 {
            let values: Vec<_> = (0..channels).map(|seed| noise(seed, CHUNK + 37)).collect();
            let values: Vec<&[Complex32]> = values.iter().map(Vec::as_slice).collect();
            for ((beam, power), step) in opposite_beams(&values, 0.7).iter().zip([0.7, 0.7 + PI]) {
                assert!(largest_error(beam, &steer(&values, step)) < 2e-6);
                assert!(power.iter().zip(beam.iter()).all(|(power, own)| *power == own.norm_sqr()));
            }
        }
    }
}
