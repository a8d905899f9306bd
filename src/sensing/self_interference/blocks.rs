//! Overlap-save convolution and correlation of one frame with the bases of the sent samples.

use std::f64::consts::PI;
use std::ops::Range;

use super::basis::{Basis, Envelope};
use crate::dsp::{Buffer, RowFft, excerpt, phasors, vector};
use crate::sensing::InContext;
use crate::{Complex32, Complex64};

/// The spectrum of each block in turn, for each basis. A basis that was not asked for is empty.
pub(super) type Spectra = [Buffer; Basis::ALL.len()];

/// Whether each basis is asked for.
pub(super) type Wanted = [bool; Basis::ALL.len()];

/// The frequency response of each basis's filter, advanced by [`Blocks::lead`] so that a block starts with
/// its valid outputs. The response of an unused basis is empty.
pub(super) type Responses<'a> = [&'a [Complex32]; Basis::ALL.len()];

/// A frame's sent samples, and the envelope that defines their bases.
pub(super) type Source<'a> = (&'a InContext, &'a Envelope);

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
    /// `lags` must include lag 0.
    pub(super) fn new(frame_samples: usize, lags: Range<i64>) -> Self {
        // The overlap is one sample longer than needed, which keeps the blocks aligned to cache lines.
        let overlap = (lags.end - lags.start) as usize;
        // The cost is taken as n·log²n, since a transform slows as it outgrows the caches.
        let cost = |size: &usize| {
            frame_samples.div_ceil(size - overlap) * size * (size.ilog2() as usize).pow(2)
        };
        let smallest = (overlap + 1).next_power_of_two();
        let size =
            (0..5).map(|doublings| smallest << doublings).min_by_key(cost).unwrap_or(smallest);
        let mut half_sample = Buffer::dirty(size);
        let (positive, negative) = half_sample.split_at_mut(size / 2);
        phasors(positive, Complex64::ONE, 0.5 / size as f64);
        phasors(negative, -Complex64::I, 0.5 / size as f64);
        let (forward, inverse) = RowFft::both(size);
        Self { lags, size, frame_samples, forward, inverse, half_sample }
    }

    /// The samples of a block before its first output.
    pub(super) fn lead(&self) -> usize {
        self.lags.end as usize
    }

    /// The range of the frame's samples that each block outputs.
    pub(super) fn spans(&self) -> impl ExactSizeIterator<Item = Range<usize>> + use<> {
        let (hop, length) =
            (self.size - (self.lags.end - self.lags.start) as usize, self.frame_samples);
        (0..length).step_by(hop).map(move |start| start..length.min(start + hop))
    }

    /// Where `lag` lies in a block.
    pub(super) fn index(&self, lag: i64) -> usize {
        lag as usize & (self.size - 1)
    }

    /// The spectra of the `wanted` bases. The linear one is always made, and each needs its parent.
    pub(super) fn spectra(&mut self, sent: Source<'_>, wanted: Wanted) -> Spectra {
        let mut spectra = self.room(self.spans().len(), wanted);
        for (block, span) in self.spans().enumerate() {
            self.transform(sent, span.start, &mut spectra, block);
        }
        spectra
    }

    fn room(&self, blocks: usize, wanted: Wanted) -> Spectra {
        let is_made = |basis| basis == Basis::Linear || wanted[basis as usize];
        Basis::ALL.map(|basis| Buffer::dirty(if is_made(basis) { blocks * self.size } else { 0 }))
    }

    /// Writes block number `block` of `spectra`, for the frame's samples from `start` on.
    fn transform(&mut self, sent: Source<'_>, start: usize, spectra: &mut Spectra, block: usize) {
        let (size, [linear, image, cubic, quintic, cubic_image, cube]) = (self.size, spectra);
        let ((sent, envelope), place) = (sent, block * size..(block + 1) * size);
        let first = (sent.start + start) as i64 - self.lead() as i64;
        let whole = sent.samples.get(first as usize..).and_then(|later| later.get(..size));
        let padded = excerpt(&sent.samples, first, if whole.is_some() { 0 } else { size });
        let (x, spectrum) = (whole.unwrap_or(&padded), &mut linear[place.clone()]);
        self.forward.copy(x, spectrum);
        if let Some(image) = image.get_mut(place.clone()) {
            vector::mirror(image, spectrum);
        }
        if cubic.is_empty() {
            return;
        }
        // An amplifier works on the continuous signal. With the samples half-way between, its
        // products are formed at twice the rate, and do not alias into the band.
        let [mut between, mut product, mut shifted] = [size; 3].map(Buffer::dirty);
        vector::multiply(&mut product, spectrum, &self.half_sample);
        self.inverse.copy(&product, &mut between);
        let outs = [(Basis::Cubic, &mut *cubic), (Basis::Quintic, quintic), (Basis::Cube, cube)];
        for (basis, out) in outs.into_iter().filter(|(_, out)| !out.is_empty()) {
            envelope.distort(basis, 1.0, x, &mut product);
            self.forward.copy(&product, &mut out[place.clone()]);
            envelope.distort(basis, 1.0 / size as f32, &between, &mut product);
            self.forward.copy(&product, &mut shifted);
            vector::add_conj_product(&mut out[place.clone()], &self.half_sample, &shifted);
        }
        if let Some(image) = cubic_image.get_mut(place.clone()) {
            vector::mirror(image, &cubic[place]);
        }
    }

    /// The sum of the bases, each filtered by its entry in `responses`. Unless their spectra are `known`,
    /// each block is transformed just before its use, and so stays in the cache.
    pub(super) fn filter(
        &mut self,
        sent: Source<'_>,
        known: Option<&Spectra>,
        responses: Responses<'_>,
    ) -> Buffer {
        let mut own = self.room(known.is_none().into(), responses.map(|own| !own.is_empty()));
        let (size, mut sum) = (self.size, Buffer::zeros(self.size));
        let mut out = Buffer::dirty(self.frame_samples + size);
        for (block, span) in self.spans().enumerate() {
            if known.is_none() {
                self.transform(sent, span.start, &mut own, 0);
            }
            let (spectra, start) = known.map_or((&own, 0), |all| (all, block * size));
            let used = spectra.iter().zip(responses).filter(|(_, response)| !response.is_empty());
            for (i, (spectra, response)) in used.enumerate() {
                let add = if i == 0 { vector::multiply } else { vector::add_product };
                add(&mut sum, &spectra[start..][..size], response);
            }
            // The next block overwrites the wrapped end of this one.
            self.inverse.copy(&sum, &mut out[span.start..][..size]);
        }
        out.truncate(self.frame_samples);
        out
    }

    /// The spectrum of each block's own part of `gain` times `residual`.
    pub(super) fn transform_residual(&mut self, residual: &[Complex32], gain: Complex32) -> Buffer {
        let mut spectra = Buffer::dirty(self.spans().len() * self.size);
        let (mut padded, lead) = (Buffer::zeros(self.size), self.lead());
        for (span, out) in self.spans().zip(spectra.chunks_exact_mut(self.size)) {
            padded[lead + span.len()..].fill(Complex32::ZERO);
            vector::scale(&mut padded[lead..][..span.len()], gain, &residual[span]);
            self.forward.copy(&padded, out);
        }
        spectra
    }

    /// The sum of the blocks' power spectra, with tapers at the blocks' edges that add up to constant power.
    /// Unlike the blocks' own `spectra`, which have no window, it shows a filtered signal's stopband.
    pub(super) fn tapered_power(&mut self, spectra: &[Complex32]) -> Buffer<f32> {
        let [mut samples, mut tapered] = [self.size; 2].map(Buffer::dirty);
        let (mut power, lead) = (Buffer::zeros(self.size), self.lead());
        for (spectrum, span) in spectra.chunks_exact(self.size).zip(self.spans()) {
            self.inverse.copy(spectrum, &mut samples);
            let half = lead.min(-self.lags.start as usize).min(span.len() / 2);
            let (first, end) = (lead - half, lead + span.len() + half);
            samples[..first].fill(Complex32::ZERO);
            samples[end..].fill(Complex32::ZERO);
            let (mut ramp, turns) = (Buffer::dirty(2 * half), 0.125 / half as f64);
            phasors(&mut ramp, Complex64::cis(PI * turns), turns);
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
