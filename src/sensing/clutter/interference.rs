//! What strong echoes spread beyond their own elements: Doppler between subcarriers, the mirror
//! image of an unbalanced mixer, and phase noise. Each is removed only if the frame shows it.

use std::f64::consts::TAU;

use rustfft::FftDirection;

use crate::dsp::{Buffer, RowFft, narrow, phasors, range_steering, vector, widen};
use crate::sensing::fit::{Fit, Point, correlate};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// Interference under this share of the noise is left alone.
const WORTH_REMOVING: f64 = 0.25;
/// Elements on which a costly correction is tried before it is applied to the frame.
const PROBED_ELEMENTS: usize = 512;
/// A radio's faults are at least this far under the echo that causes them.
const WORST_FAULT: f64 = 0.01;

pub(super) struct Interference {
    /// Inverse, then forward.
    across: [RowFft; 2],
    along: [RowFft; 2],
}

/// A mover as the receiver's FFT window sees it.
struct Mover {
    range: Buffer,
    gains: Vec<Complex32>,
    /// How its phase departs, sample by sample, from its mean over the window.
    turning: Buffer,
}

impl Interference {
    pub(super) fn new(numerology: &Numerology) -> Self {
        let both = |size| {
            [FftDirection::Inverse, FftDirection::Forward]
                .map(|direction| RowFft::new(size, direction))
        };
        Self { across: both(numerology.subcarriers()), along: both(numerology.symbols()) }
    }

    /// Subtracts from `residual` what fast movers put on their neighbouring subcarriers. The FFT
    /// window started `advance` samples early. Returns whether there was any.
    pub(super) fn remove_doppler(
        &mut self,
        fit: &Fit,
        advance: f64,
        sent: &[Complex32],
        residual: &mut [Complex32],
    ) -> bool {
        let n = fit.numerology.subcarriers();
        let turns = |point: &Point| {
            -point.position.wrapped(&fit.numerology).k / fit.numerology.frame_samples() as f64
        };
        let mean_power = fit.weights.total / fit.weights.used_elements;
        let spread = |point: &Point| {
            point.power() * mean_power * (TAU * turns(point) * n as f64).powi(2) / 12.0
        };
        if fit.points.iter().map(spread).sum::<f64>() < WORTH_REMOVING * fit.noise {
            return false;
        }
        let mut delay = Buffer::dirty(n);
        range_steering(&mut delay, advance);
        let mover = |point: &Point| {
            let ((mut range, gains), mut turning) = (fit.factors(point), Buffer::dirty(n));
            vector::multiply_in_place(&mut range, &delay);
            phasors(&mut turning, Complex64::ONE, turns(point));
            let scale = turning.iter().sum::<Complex32>().inv();
            turning.iter_mut().for_each(|value| *value = *value * scale - 1.0 / n as f32);
            Mover { range, gains, turning }
        };
        let movers: Vec<Mover> = fit
            .points
            .iter()
            .filter(|point| spread(point) > 0.1 * WORTH_REMOVING * fit.noise)
            .map(mover)
            .collect();

        let [mut row, mut samples, mut sum] =
            std::array::from_fn(|_| Buffer::<Complex32>::dirty(n));
        let mut predict = |index: usize, out: &mut [Complex32]| {
            sum.fill(Complex32::ZERO);
            for mover in &movers {
                vector::multiply(&mut row, &sent[index * n..][..n], &mover.range);
                self.across[0].copy(&row, &mut samples);
                vector::multiply_in_place(&mut samples, &mover.turning);
                vector::add_scaled(&mut sum, mover.gains[index], &samples);
            }
            self.across[1].copy(&sum, &mut row);
            vector::conj_multiply(out, &delay, &row);
        };
        // The paper's element-wise channel has no such interference.
        let (mut predicted, mut shared, mut energy) = (Buffer::dirty(n), 0.0, 0.0);
        for index in probed_rows(fit) {
            predict(index, &mut predicted);
            shared += f64::from(vector::dot(&predicted, &residual[index * n..][..n]).re);
            energy += vector::energy(&predicted);
        }
        let present = shared > 0.5 * energy;
        for (index, row) in residual.chunks_exact_mut(n).enumerate().filter(|_| present) {
            predict(index, &mut predicted);
            vector::add_scaled(row, -Complex32::ONE, &predicted);
        }
        present
    }

    /// Subtracts from `residual` the phase that all of the static `channel` shares in each row.
    ///
    /// A mover at the leakage's range changes that channel's gain as much as its phase, and phase
    /// noise changes only the phase. So each Doppler bin goes only if it is mostly phase.
    pub(super) fn remove_phase_noise(
        &mut self,
        fit: &Fit,
        channel: &[Complex32],
        sent: &[Complex32],
        residual: &mut [Complex32],
    ) -> bool {
        let (n, m, energy) = (channel.len(), fit.numerology.symbols(), fit.energy_of(channel));
        if energy * WORST_FAULT < 10.0 * fit.noise {
            return false;
        }
        let (mut echo, mut bins) = (Buffer::dirty(n), Buffer::dirty(m));
        for (bin, (sent, residual)) in
            bins.iter_mut().zip(sent.chunks_exact(n).zip(residual.chunks_exact(n)))
        {
            *bin = narrow(widen(correlate(channel, sent, residual)) / energy);
        }
        self.along[1].in_place(&mut bins);
        let (least, most) = ((3.0 * fit.noise / energy) as f32, WORST_FAULT as f32);
        let phase = |bin: usize| {
            let mirror = bins[(m - bin) % m].conj();
            let (phase, gain) = (0.5 * (bins[bin] - mirror), 0.5 * (bins[bin] + mirror));
            if (least.max(3.0 * gain.norm_sqr())..most).contains(&phase.norm_sqr()) {
                phase
            } else {
                Complex32::ZERO
            }
        };
        let mut phases: Vec<Complex32> = (0..m).map(phase).collect();
        // Noise alone passes in a few bins, at no more than twice the least.
        if phases.iter().all(|phase| phase.norm_sqr() < 2.0 * least) {
            return false;
        }
        self.along[0].in_place(&mut phases);
        for (phase, (sent, residual)) in
            phases.iter().zip(sent.chunks_exact(n).zip(residual.chunks_exact_mut(n)))
        {
            vector::multiply(&mut echo, sent, channel);
            vector::add_scaled(residual, -phase, &echo);
        }
        true
    }
}

/// Subtracts from `residual` the images that IQ imbalance puts on the mirrored subcarriers: the
/// receiver's of the whole `echo`, and the transmitter's through the static `channel`.
pub(super) fn remove_images(
    fit: &Fit,
    channel: &[Complex32],
    sent: &[Complex32],
    echo: &[Complex32],
    residual: &mut [Complex32],
) -> bool {
    let n = channel.len();
    if fit.energy_of(channel) * WORST_FAULT < WORTH_REMOVING * fit.noise * fit.weights.used_elements
    {
        return false;
    }
    // Unused subcarriers keep their DC offset or interferer in the residual.
    let mut used = Buffer::dirty(n);
    vector::multiply(&mut used, &fit.weights.columns, &fit.weights.inverse_columns);
    let images = |row: usize, received: &mut [Complex32], transmitted: &mut [Complex32]| {
        mirror(received, &echo[row * n..][..n]);
        vector::multiply_in_place(received, &used);
        mirror(transmitted, &sent[row * n..][..n]);
        vector::multiply_in_place(transmitted, channel);
    };
    let (mut sums, [mut received, mut transmitted]) =
        (ImageSums::default(), [Buffer::dirty(n), Buffer::dirty(n)]);
    let mut elements = 0.0;
    for row in probed_rows(fit) {
        images(row, &mut received, &mut transmitted);
        sums.add(&received, &transmitted, &residual[row * n..][..n]);
        elements += fit.weights.used_columns;
    }
    if sums.solve().1 < fit.noise * (0.5 * WORTH_REMOVING * elements).max(12.0) {
        return false;
    }

    let [mut received, mut transmitted] = [Buffer::dirty(sent.len()), Buffer::dirty(sent.len())];
    for (row, (received, transmitted)) in
        received.chunks_exact_mut(n).zip(transmitted.chunks_exact_mut(n)).enumerate()
    {
        images(row, received, transmitted);
    }
    // The residual has lost its static part, so the images are compared without theirs.
    let (mut sums, mut moving, mut scratch) =
        (ImageSums::default(), [received.clone(), transmitted.clone()], Buffer::dirty(n));
    moving.iter_mut().for_each(|image| fit.remove_static(sent, image, &mut scratch));
    sums.add(&moving[0], &moving[1], residual);
    let gains = sums.solve().0;
    vector::add_scaled(residual, narrow(-gains[0]), &received);
    vector::add_scaled(residual, narrow(-gains[1]), &transmitted);
    true
}

/// The normal equations of two images.
#[derive(Default)]
struct ImageSums {
    energies: [f64; 2],
    overlap: Complex64,
    projections: [Complex64; 2],
}

impl ImageSums {
    fn add(&mut self, first: &[Complex32], second: &[Complex32], residual: &[Complex32]) {
        self.overlap += widen(vector::dot(first, second));
        for (i, image) in [first, second].into_iter().enumerate() {
            self.energies[i] += vector::energy(image);
            self.projections[i] += widen(vector::dot(image, residual));
        }
    }

    /// The gain of each, and the energy that they explain. Through a flat channel the two are alike.
    fn solve(&self) -> ([Complex64; 2], f64) {
        let ([a, b], [first, second]) =
            (self.energies.map(|energy| energy * (1.0 + 1e-5) + 1e-100), self.projections);
        let determinant = a * b - self.overlap.norm_sqr();
        let gains = [b * first - self.overlap * second, a * second - self.overlap.conj() * first]
            .map(|gain| gain / determinant);
        (gains, (gains[0].conj() * first + gains[1].conj() * second).re)
    }
}

/// `out[n] = conj(row[−n])`. At an even size the lowest subcarrier is its own mirror.
fn mirror(out: &mut [Complex32], row: &[Complex32]) {
    let first = 1 - row.len() % 2;
    out[0] = row[0].conj();
    crate::dsp::simd::vectorised(
        #[inline(always)]
        || {
            out[first..]
                .iter_mut()
                .zip(row[first..].iter().rev())
                .for_each(|(out, value)| *out = value.conj())
        },
    );
}

/// A few rows from the middle on, because a frame's first symbol is often a sparse preamble.
fn probed_rows(fit: &Fit) -> impl Iterator<Item = usize> {
    let (rows, count) =
        (fit.numerology.symbols(), PROBED_ELEMENTS.div_ceil(fit.weights.used_columns as usize));
    (rows / 2..rows).chain(0..rows / 2).filter(|&row| fit.weights.rows[row] > 0.0).take(count)
}
