//! Overlap-save convolution and correlation of one frame with the bases of the sent samples.

use std::f64::consts::PI;
use std::ops::Range;

use rustfft::FftDirection;

use super::basis::{Basis, Envelope};
use crate::Complex32;
use crate::dsp::{Buffer, RowFft, vector};
use crate::sensing::InContext;

/// The spectrum of each block in turn, for each basis. A basis that was not asked for is empty.
pub(super) type Spectra = [Buffer; Basis::ALL.len()];

/// Whether each basis is asked for.
pub(super) type Wanted = [bool; Basis::ALL.len()];

/// The response of the filter of each basis, advanced by [`Blocks::lead`] so that a block starts
/// with its outputs. That of an unused one is empty.
pub(super) type Responses<'a> = [&'a [Complex32]; Basis::ALL.len()];

/// The division of a frame into blocks, for filters whose taps lie within `lags`.
pub(super) struct Blocks {
    pub(super) lags: Range<i64>,
    pub(super) size: usize,
    frame_samples: usize,
    pub(super) forward: RowFft,
    pub(super) inverse: RowFft,
    /// exp(jπf): an advance by half a sample.
    half_sample: Buffer,
}

impl Blocks {
    /// `lags` must hold lag 0.
    pub(super) fn new(frame_samples: usize, lags: Range<i64>) -> Self {
        // One sample more than is needed keeps the blocks on whole cache lines.
        let overlap = (lags.end - lags.start) as usize;
        // Beyond its n·log n, a transform slows as it outgrows the caches.
        let cost = |size: &usize| {
            frame_samples.div_ceil(size - overlap) * size * (size.ilog2() as usize).pow(2)
        };
        let smallest = (overlap + 1).next_power_of_two();
        let size =
            (0..5).map(|doublings| smallest << doublings).min_by_key(cost).unwrap_or(smallest);
        let mut half_sample = Buffer::dirty(size);
        let (positive, negative) = half_sample.split_at_mut(size / 2);
        crate::dsp::phasors(positive, crate::Complex64::ONE, 0.5 / size as f64);
        crate::dsp::phasors(negative, -crate::Complex64::I, 0.5 / size as f64);
        Self {
            lags,
            size,
            frame_samples,
            forward: RowFft::new(size, FftDirection::Forward),
            inverse: RowFft::new(size, FftDirection::Inverse),
            half_sample,
        }
    }

    /// The samples of a block before its first output.
    pub(super) fn lead(&self) -> usize {
        self.lags.end as usize
    }

    /// The frame's samples that each block gives.
    pub(super) fn spans(&self) -> impl ExactSizeIterator<Item = Range<usize>> + use<> {
        let (hop, length) = (self.hop(), self.frame_samples);
        (0..length).step_by(hop).map(move |start| start..length.min(start + hop))
    }

    fn hop(&self) -> usize {
        self.size - (self.lags.end - self.lags.start) as usize
    }

    /// Where `lag` lies in a block.
    pub(super) fn index(&self, lag: i64) -> usize {
        lag as usize & (self.size - 1)
    }

    /// The spectra of the `wanted` bases. The linear one is always made, and each needs its parent.
    pub(super) fn spectra(
        &mut self,
        sent: &InContext,
        envelope: &Envelope,
        wanted: Wanted,
    ) -> Spectra {
        let mut spectra = self.room(self.spans().len(), wanted);
        for (block, span) in self.spans().enumerate() {
            self.transform_block(sent, envelope, span.start, &mut spectra, block);
        }
        spectra
    }

    fn room(&self, blocks: usize, wanted: Wanted) -> Spectra {
        let is_made = |basis| basis == Basis::Linear || wanted[basis as usize];
        Basis::ALL.map(|basis| Buffer::dirty(if is_made(basis) { blocks * self.size } else { 0 }))
    }

    /// Writes block number `block` of `spectra`, for the frame's samples from `start` on.
    fn transform_block(
        &mut self,
        sent: &InContext,
        envelope: &Envelope,
        start: usize,
        spectra: &mut Spectra,
        block: usize,
    ) {
        let (size, [linear, image, cubic, quintic, cubic_image, cube]) = (self.size, spectra);
        let (place, mut x) = (block * size..(block + 1) * size, Buffer::dirty(size));
        let first = (sent.start + start) as i64 - self.lead() as i64;
        let source = &sent.samples[first.max(0) as usize..];
        let skipped = (-first).max(0) as usize;
        let held = skipped..size.min(skipped + source.len());
        x[..held.start].fill(Complex32::ZERO);
        x[held.end..].fill(Complex32::ZERO);
        vector::scale(&mut x[held.clone()], envelope.scale.into(), &source[..held.len()]);
        let spectrum = &mut linear[place.clone()];
        self.forward.copy(&x, spectrum);
        if let Some(image) = image.get_mut(place.clone()) {
            vector::mirror(image, spectrum);
        }
        if cubic.is_empty() {
            return;
        }
        // An amplifier works on the continuous signal. With the samples half-way between, its
        // products are formed at twice the rate, and do not alias into the band.
        let [mut between, mut product] = [size; 2].map(Buffer::dirty);
        let mut outs =
            [(Basis::Cubic, &mut *cubic), (Basis::Quintic, quintic), (Basis::Cube, cube)];
        for (basis, out) in outs.iter_mut().filter(|(_, out)| !out.is_empty()) {
            envelope.distort(*basis, 1.0, &x, &mut product);
            self.forward.copy(&product, &mut out[place.clone()]);
        }
        vector::multiply(&mut product, spectrum, &self.half_sample);
        self.inverse.copy(&product, &mut between);
        for (basis, out) in outs.iter_mut().filter(|(_, out)| !out.is_empty()) {
            envelope.distort(*basis, 1.0 / size as f32, &between, &mut product);
            self.forward.copy(&product, &mut x);
            vector::add_conj_product(&mut out[place.clone()], &self.half_sample, &x);
        }
        if let Some(image) = cubic_image.get_mut(place.clone()) {
            vector::mirror(image, &cubic[place]);
        }
    }

    /// The sum of the bases through their `responses`.
    pub(super) fn convolve(&mut self, spectra: &Spectra, responses: Responses<'_>) -> Buffer {
        self.overlap_save(|blocks, block, _, out| {
            blocks.convolve_block(spectra, block, responses, out);
        })
    }

    /// The same from the sent samples. It keeps no spectra, so each block stays in the cache.
    pub(super) fn filter(
        &mut self,
        sent: &InContext,
        envelope: &Envelope,
        responses: Responses<'_>,
    ) -> Buffer {
        let mut spectra = self.room(1, responses.map(|response| !response.is_empty()));
        self.overlap_save(|blocks, _, start, out| {
            blocks.transform_block(sent, envelope, start, &mut spectra, 0);
            blocks.convolve_block(&spectra, 0, responses, out);
        })
    }

    /// Calls `write` with each block's number and first sample. The next overwrites its wrapped end.
    fn overlap_save(
        &mut self,
        mut write: impl FnMut(&mut Self, usize, usize, &mut [Complex32]),
    ) -> Buffer {
        let (size, spans) = (self.size, self.spans());
        let mut out = Buffer::dirty((spans.len() - 1) * self.hop() + size);
        for (block, span) in spans.enumerate() {
            write(self, block, span.start, &mut out[span.start..][..size]);
        }
        out.truncate(self.frame_samples);
        out
    }

    fn convolve_block(
        &mut self,
        spectra: &Spectra,
        block: usize,
        responses: Responses<'_>,
        out: &mut [Complex32],
    ) {
        let (mut pairs, mut count) = ([[&[][..]; 2]; Basis::ALL.len()], 0);
        for (own, response) in spectra.iter().zip(responses).filter(|(_, h)| !h.is_empty()) {
            pairs[count] = [&own[block * self.size..][..self.size], response];
            count += 1;
        }
        let mut sum = Buffer::dirty(self.size);
        vector::sum_products(&mut sum, &pairs[..count]);
        self.inverse.copy(&sum, out);
    }

    /// The spectrum of one block's part of `gain` times `residual`.
    pub(super) fn transform_residual(
        &mut self,
        residual: &[Complex32],
        gain: Complex32,
        out: &mut [Complex32],
    ) {
        let (mut padded, lead) = (Buffer::dirty(self.size), self.lead());
        padded[..lead].fill(Complex32::ZERO);
        padded[lead + residual.len()..].fill(Complex32::ZERO);
        vector::scale(&mut padded[lead..][..residual.len()], gain, residual);
        self.forward.copy(&padded, out);
    }

    /// The summed power spectra of the samples that each block gives, under ramps that add up in
    /// power from block to block. Unlike the blocks' own `spectra`, it shows a filtered signal's
    /// stopband.
    pub(super) fn tapered_power(&mut self, spectra: &[Complex32]) -> Buffer<f32> {
        let [mut samples, mut tapered] = [self.size; 2].map(Buffer::dirty);
        let (mut power, mut ramp, lead) =
            (Buffer::zeros(self.size), Buffer::default(), self.lead());
        for (spectrum, span) in spectra.chunks_exact(self.size).zip(self.spans()) {
            self.inverse.copy(spectrum, &mut samples);
            let half = lead.min(-self.lags.start as usize).min(span.len() / 2);
            let (first, end) = (lead - half, lead + span.len() + half);
            samples[..first].fill(Complex32::ZERO);
            samples[end..].fill(Complex32::ZERO);
            if ramp.len() != 2 * half {
                let turns = 0.125 / half as f64;
                ramp = Buffer::dirty(2 * half);
                crate::dsp::phasors(&mut ramp, crate::Complex64::cis(PI * turns), turns);
            }
            for (i, phasor) in ramp.iter().enumerate() {
                samples[first + i] *= phasor.im;
                samples[end - 1 - i] *= phasor.im;
            }
            self.forward.copy(&samples, &mut tapered);
            vector::add_power(&mut power, (self.size as f32).powi(-2), &tapered);
        }
        power
    }
}
