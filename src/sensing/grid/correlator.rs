//! Cross-correlation of the received samples with the sent ones, batch by batch.
//!
//! This is the batches algorithm of passive radar. It needs no prefix and no symbol timing, and
//! reaches any range. Each batch of sent samples is padded with zeros and transformed, and so are
//! the received samples that can hold its echo. The two spectra are the rows of a sent and an echo
//! grid, which every later stage takes as it would a demodulator's.
//!
//! A row also holds the echoes of the neighbouring batches. They act as noise of the movers' own
//! power, until a canceller subtracts [`Batches::overlap`].

use std::f64::consts::TAU;
use std::ops::{Range, RangeInclusive};
use std::sync::{Arc, OnceLock};

use rustfft::FftDirection;

use super::Aperture;
use super::aperture::span;
use crate::dsp::{
    Buffer, RowFft, excerpt, legendre, matrix, narrow, phasors, range_steering, vector,
};
use crate::error::require;
use crate::sensing::canceller::turn_orders;
use crate::sensing::fit::{Mover, range_factors};
use crate::sensing::map::Ambiguity;
use crate::sensing::self_interference::RowWindows;
use crate::sensing::{RangeDoppler, Window};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64, Result, limits};

/// Lags kept beyond each end of the searched ranges, for a point's mainlobe and ringing. A sinc is 37 dB down
/// there.
const GUARD: usize = 24;
/// Bins with less than this fraction of the mean power lie outside the band.
const MIN_BAND_POWER: f32 = 0.1;
/// The relative power of a point's ambiguous peaks, if prefixes and pilots hold a third of the energy.
const BATCH_AMBIGUITY: f64 = 0.11;
/// Overlap below this fraction of the noise power is not subtracted: 0.1 dB.
const MIN_SHARE: f64 = 0.025;

/// How a frame is cut into batches.
#[derive(Debug, Clone, Copy)]
struct Layout {
    grid: Numerology,
    /// The furthest range that is searched, in cells.
    max_cells: usize,
    /// The received samples of a row start this many before its batch.
    lead: usize,
    /// Batches outside the frame whose echo reaches into its rows, on each side.
    margin: i64,
}

impl Layout {
    /// A batch's samples, from the start of the frame.
    fn batch(&self, row: i64) -> Range<i64> {
        let start = |row: i64| {
            (row * self.grid.frame_samples() as i64).div_euclid(self.grid.symbols() as i64)
        };
        start(row)..start(row + 1)
    }

    /// Where the received samples of a row start, within a frame and its context.
    fn row_start(&self, row: i64) -> usize {
        (self.context() as i64 + self.batch(row).start - self.lead as i64) as usize
    }

    fn context(&self) -> usize {
        self.batch(self.margin).end as usize + self.grid.subcarriers()
    }
}

/// Makes the sent grid and the echo grids of a frame from its samples.
pub(crate) struct Correlator {
    layout: Layout,
    fft: RowFft,
}

/// How a correlator cut one frame into batches. A canceller needs it to subtract a point's whole echo.
#[derive(Debug)]
pub struct Batches {
    layout: Layout,
    advance: f64,
    /// The sent samples with their context.
    sent: Buffer,
    /// In a dwell, the ambiguous peaks that prefixes and pilots give a point. They are subtracted only in
    /// single frames.
    pub(crate) repeats: Option<Arc<Ambiguity>>,
    /// The numbers of frames and of rows in that dwell.
    dwell: Option<[usize; 2]>,
    ambiguity: OnceLock<Ambiguity>,
}

impl Correlator {
    /// Plans for ranges up to `max_cells`, in frames that start at most a prefix before range zero.
    pub(crate) fn new(frame: Numerology, max_cells: usize) -> Result<Self> {
        let (rows, lead) = (frame.symbols(), GUARD);
        let batch = frame.frame_samples().div_ceil(rows);
        // The map's range axis is centred on zero, and each lag must hold the whole batch.
        let needed =
            (2 * (max_cells + GUARD) * 8 / 7).max(batch + lead + frame.cp() + max_cells + GUARD);
        let sizes = [8, 10, 12].map(|eighths| eighths * (needed.next_power_of_two() / 16));
        let bins =
            sizes.into_iter().find(|&size| size >= needed).unwrap_or(needed.next_power_of_two());
        let most = 1usize << limits::SUBCARRIERS.min(limits::ELEMENTS / rows).max(1).ilog2();
        let most_cells = (most * 7 / 16)
            .min(most.saturating_sub(batch + lead + frame.cp()))
            .saturating_sub(GUARD);
        require!(
            bins <= limits::SUBCARRIERS && bins * rows <= limits::ELEMENTS,
            "a range of {:.0} m needs a map of {bins} × {rows} cells, which is over the limit of {} in range or {} in all; search to {:.0} m or less",
            max_cells as f64 * frame.range_cell_m(),
            limits::SUBCARRIERS,
            limits::ELEMENTS,
            (most_cells as f64 * frame.range_cell_m()).floor()
        );
        let margin = bins.div_ceil(frame.frame_samples() / rows) as i64;
        let layout = Layout { grid: frame.batched(bins, rows)?, max_cells, lead, margin };
        Ok(Self { layout, fft: RowFft::new(bins, FftDirection::Forward) })
    }

    /// The dimensions of the grids.
    pub(crate) fn numerology(&self) -> Numerology {
        self.layout.grid
    }

    /// The samples that are needed before a frame, and after it.
    pub(crate) fn context(&self) -> usize {
        self.layout.context()
    }

    /// The sent grid, the echo grid of each receive channel, the band and the batches of a frame whose
    /// received samples start `advance` before range zero. All samples come with their
    /// [`context`](Self::context) before and after them. If nothing `follows` the frame, the batches
    /// whose furthest echo would come after it are left out.
    pub(crate) fn correlate(
        &mut self,
        sent: Buffer,
        received: &[&[Complex32]],
        (advance, follows): (f64, bool),
    ) -> (Buffer, Vec<Buffer>, Aperture, Batches) {
        let (layout, n) = (self.layout, self.layout.grid.subcarriers());
        let batches = Batches::new(layout, sent, advance);
        let (mut sent, mut power) = (batches.sent_grid(&mut self.fft), Buffer::zeros(n));
        sent.chunks_exact(n).for_each(|row| vector::add_power(&mut power, 1.0, row));
        let min_power = MIN_BAND_POWER * (vector::sum(&power) / n as f64) as f32;
        let band = span(&power.iter().map(|&power| power > min_power).collect::<Vec<_>>());
        let (rows, reach) = (layout.grid.symbols(), (layout.max_cells + advance as usize) as i64);
        let is_whole =
            |&row: &i64| layout.batch(row).end + reach <= layout.grid.frame_samples() as i64;
        let kept =
            (0..rows as i64).filter(|row| follows || is_whole(row)).count().max(rows.div_ceil(2));
        let mut echoes =
            Vec::from_iter(received.iter().map(|own| batches.echo_grid(&mut self.fft, own)));
        for grid in echoes.iter_mut().chain([&mut sent]) {
            grid[kept * n..].fill(Complex32::ZERO);
            for row in grid.chunks_exact_mut(n) {
                row[..band.start].fill(Complex32::ZERO);
                row[band.end..].fill(Complex32::ZERO);
            }
        }
        let mut aperture = Aperture::of(&layout.grid, &sent);
        aperture.max_range_cells = Some(layout.max_cells);
        (sent, echoes, aperture, batches)
    }
}

/// The unitary transform, in ascending frequency.
fn transform(fft: &mut RowFft, samples: &[Complex32], out: &mut [Complex32]) {
    let (n, mut spectrum) = (out.len(), Buffer::dirty(out.len()));
    fft.copy(samples, &mut spectrum);
    let (scale, (positive, negative)) =
        ((n as f32).sqrt().recip().into(), spectrum.split_at(n / 2));
    vector::scale(&mut out[..n / 2], scale, negative);
    vector::scale(&mut out[n / 2..], scale, positive);
}

/// The ranges, in cells, at which a correlator that searches to `max_cells` reports.
pub(crate) fn searched_ranges(max_cells: usize) -> RangeInclusive<f64> {
    -(GUARD as f64) / 2.0..=max_cells as f64 + 0.5
}

impl Batches {
    fn new(layout: Layout, sent: Buffer, advance: f64) -> Self {
        Self { layout, advance, sent, dwell: None, repeats: None, ambiguity: OnceLock::new() }
    }

    /// The furthest range that is searched, in cells.
    pub(crate) fn max_cells(&self) -> usize {
        self.layout.max_cells
    }

    pub(crate) fn windows(&self) -> RowWindows {
        let start = |row: i64| self.layout.batch(row).start - self.layout.lead as i64;
        let starts = (0..self.layout.grid.symbols() as i64).map(start).collect();
        RowWindows { starts, delay: self.advance + self.layout.lead as f64 }
    }

    /// The power of a point's echoes of neighbouring batches in a row, relative to that of the row's batch.
    pub(crate) fn overlap_share(&self) -> f64 {
        self.layout.grid.elements() as f64 / self.layout.grid.frame_samples() as f64 - 1.0
    }

    /// A copy of these batches for a dwell with these numbers of `frames` and `rows`.
    pub(crate) fn in_dwell(&self, frames: usize, rows: usize) -> Self {
        let mut own = Self::new(self.layout, self.sent.clone(), self.advance);
        own.dwell = Some([frames, rows]);
        own.repeats = Some(Arc::new(own.measure(false)));
        own
    }

    /// The response to a point, with the ambiguous peaks that prefixes and pilots give it.
    pub(crate) fn ambiguity(&self) -> &Ambiguity {
        self.ambiguity.get_or_init(|| self.measure(true))
    }

    /// The response to a point, with or without the echo of each row's own batch.
    fn measure(&self, with_own: bool) -> Ambiguity {
        let (grid, at_zero) = (self.layout.grid, Self::new(self.layout, self.sent.clone(), 0.0));
        let mut fft = RowFft::new(grid.subcarriers(), FftDirection::Forward);
        let (sent, mut echo) =
            (at_zero.sent_grid(&mut fft), at_zero.echo_grid(&mut fft, &self.sent));
        vector::add_scaled(&mut echo, (f32::from(with_own) - 1.0).into(), &sent);
        let (mut products, scale) =
            (Buffer::dirty(sent.len()), vector::energy(&sent).recip() as f32);
        vector::conj_multiply(&mut products, &sent, &echo);
        let mut transform = RangeDoppler::new(grid, Window::None, Window::None);
        Ambiguity::measured(transform.transform_scaled(&products, scale), self.dwell)
    }

    fn sent_grid(&self, fft: &mut RowFft) -> Buffer {
        let mut grid = Buffer::dirty(self.layout.grid.elements());
        let rows = (0..).zip(grid.chunks_exact_mut(self.layout.grid.subcarriers()));
        rows.for_each(|(row, out)| self.transform_batch(fft, row, &[], out));
        grid
    }

    fn echo_grid(&self, fft: &mut RowFft, received: &[Complex32]) -> Buffer {
        let (n, ramp) = (self.layout.grid.subcarriers(), self.ramp());
        let mut grid = Buffer::dirty(self.layout.grid.elements());
        for (row, out) in (0..).zip(grid.chunks_exact_mut(n)) {
            transform(fft, &received[self.layout.row_start(row)..][..n], out);
            vector::multiply_in_place(out, &ramp);
        }
        grid
    }

    /// The phase ramp that shifts a received row's spectrum so that range zero has no delay.
    fn ramp(&self) -> Buffer {
        let mut ramp = Buffer::dirty(self.layout.grid.subcarriers());
        range_steering(&mut ramp, -(self.advance + self.layout.lead as f64));
        ramp
    }

    /// The spectrum of one batch, times the `weights` if there are any.
    fn transform_batch(
        &self,
        fft: &mut RowFft,
        row: i64,
        weights: &[Complex32],
        out: &mut [Complex32],
    ) {
        let (Range { start, end }, context) =
            (self.layout.batch(row), self.layout.context() as i64);
        let mut padded =
            excerpt(&self.sent[..(context + end) as usize], context + start, out.len());
        vector::multiply_in_place(&mut padded[..weights.len()], weights);
        transform(fft, &padded, out);
    }

    /// What `movers` add to the echo beyond the product of `sent` and their channel: the echoes of the
    /// neighbouring batches, and their Doppler rotation within a batch. Their received samples are made by
    /// overlap-add. `None` if this is small compared with `left`, the power after subtracting the product.
    pub(crate) fn overlap(
        &self,
        movers: &[Mover],
        left: f64,
        sent: &[Complex32],
    ) -> Option<Buffer> {
        let (layout, n, rows) =
            (self.layout, self.layout.grid.subcarriers(), self.layout.grid.symbols());
        let power: f64 = movers.iter().map(|mover| mover.power).sum();
        if power * self.overlap_share() < MIN_SHARE * left
            && power * BATCH_AMBIGUITY * (sent.len() as f64) < left
        {
            return None;
        }
        let length = layout.grid.frame_samples().div_ceil(rows);
        // The overlap hides the noise, and one prediction cancels the overlap by 25 dB at best.
        let noise = (left - power * (n as f64 / length as f64 - 1.0)).max(0.003 * left);
        // A row holds the error from the Doppler rotation of every batch that reaches into it.
        let orders =
            turn_orders(movers, (rows, 1.0 / rows as f64), noise * length as f64 / n as f64);
        let polynomials: Vec<Buffer> =
            (1..=orders.len()).map(|order| legendre(order, length)).collect();
        let ranges = range_factors(movers.iter().map(|own| own.position.q), n, &(0..n));
        let channel = |row: i64, ratios: Option<&Vec<Complex64>>, out: &mut [Complex32]| {
            let turn = -TAU * (row as f64 - (rows - 1) as f64 / 2.0) / rows as f64;
            let gain = |(i, own): (usize, &Mover)| {
                let ratio = ratios.map_or(Complex64::ONE, |ratios| ratios[i]);
                narrow(own.amplitude * Complex64::cis(turn * own.position.k) * ratio)
            };
            matrix::multiply(out, &Vec::from_iter(movers.iter().enumerate().map(gain)), &ranges, n);
        };
        let (mut forward, mut inverse) = RowFft::both(n);
        let [mut batch, mut gains, mut sum, mut samples, mut mixer] = [n; 5].map(Buffer::dirty);
        phasors(&mut mixer, (n as f64).sqrt().recip().into(), -0.5);
        let (ramp, mut received) = (self.ramp(), Buffer::zeros(self.sent.len()));
        for row in -layout.margin..rows as i64 + layout.margin {
            sum.fill(Complex32::ZERO);
            let turns = orders.iter().zip(&polynomials).map(|(ratios, p)| (Some(ratios), &**p));
            for (ratios, polynomial) in [(None, &[][..])].into_iter().chain(turns) {
                self.transform_batch(&mut forward, row, polynomial, &mut batch);
                channel(row, ratios, &mut gains);
                vector::add_product(&mut sum, &batch, &gains);
            }
            vector::conj_multiply(&mut batch, &ramp, &sum);
            inverse.copy(&batch, &mut samples);
            vector::add_product(&mut received[layout.row_start(row)..][..n], &samples, &mixer);
        }
        let mut spread = self.echo_grid(&mut forward, &received);
        for (row, (sent, out)) in (0..).zip(sent.chunks_exact(n).zip(spread.chunks_exact_mut(n))) {
            // Outside the band the grids are empty, and stay so.
            let is_used = |x: &Complex32| *x != Complex32::ZERO;
            out[..sent.iter().position(is_used).unwrap_or(n)].fill(Complex32::ZERO);
            out[sent.iter().rposition(is_used).map_or(0, |last| last + 1)..].fill(Complex32::ZERO);
            channel(row, None, &mut gains);
            vector::subtract_product(out, sent, &gains);
        }
        Some(spread)
    }
}
