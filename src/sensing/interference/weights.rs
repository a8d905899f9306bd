//! The weights of one frame, and their application to samples.

use super::ECHO_EXCESS;
use super::stft::Stft;
use crate::Complex32;
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, to_db, vector, wrap};

/// The weight of a cell that is left out. It is not zero, so that the grid has no holes.
const GATED: f32 = 1e-10;

/// The lowest mean weight that is reported for a frequency bin: ten times the window's highest sidelobe.
const MIN_MEAN_WEIGHT: f32 = 0.05;

/// The weight of each cell: `floor` divided by its `power` if that exceeds `excess` times the floor plus a
/// margin for the movers' `echo`, and otherwise 1.
pub(super) fn of(power: &[f32], [floor, echo]: [f32; 2], excess: f32) -> Buffer<f32> {
    let (mut weights, threshold) =
        (Buffer::dirty(power.len()), excess * floor + ECHO_EXCESS * echo);
    let out = &mut *weights;
    vectorised(
        #[inline(always)]
        move || {
            for (weight, &power) in out.iter_mut().zip(power) {
                // Strong movers raise the floor above the noise, so the ratio is squared to suppress further.
                let share = floor / power * if echo > floor { floor / power } else { 1.0 };
                *weight = if power > threshold { share.max(GATED) } else { 1.0 };
            }
        },
    );
    weights
}

/// The strongest interfering signal in a frame.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Interferer {
    /// Its power relative to the noise floor, at the time when it is strongest.
    pub level_db: f64,
    /// Its centre frequency at that time, in cycles per sample from the carrier.
    pub frequency: f64,
}

/// The weight of each cell of one frame's time-frequency plane, from 0 to 1.
#[derive(Debug, Clone)]
pub struct InterferenceWeights {
    /// A row of `size` for each window, in the order of the FFT.
    weights: Buffer<f32>,
    size: usize,
    share: f64,
    strongest: Option<Interferer>,
}

impl InterferenceWeights {
    pub(super) fn new(
        weights: Buffer<f32>,
        size: usize,
        (power, floor): (&[f32], f64),
        is_sent: &[f32],
    ) -> Self {
        let taken = vector::sum_of(&weights, is_sent, |own, is_sent| (1.0 - own) * is_sent);
        let share = taken / vector::sum(is_sent).max(1.0);
        let rows = power.chunks_exact(size).map(|row| (vector::sum(row), row));
        let loudest = rows.max_by(|a, b| a.0.total_cmp(&b.0));
        let strongest = loudest.map(|(_, row)| {
            let excess = |bin: usize| (f64::from(row[bin]) - floor).max(0.0);
            let sum = (0..size).map(excess).sum::<f64>() + 1e-60;
            let moment: f64 = (0..size).map(|bin| wrap(bin as f64, size) * excess(bin)).sum();
            let level_db = to_db(sum / size as f64 / floor);
            Interferer { level_db, frequency: moment / sum / size as f64 }
        });
        Self { weights, size, share, strongest }
    }

    pub(super) fn gate(stft: &Stft, residual: &[Complex32], power: f64) -> Self {
        let is_loud = |start: i64| {
            let own = &residual[stft.overlap(start, residual.len())[0].clone()];
            vector::energy(own) > power * own.len() as f64
        };
        let loud: Vec<bool> = stft.starts(residual.len()).map(is_loud).collect();
        let mut weights = Buffer::dirty(loud.len() * stft.size);
        for (row, out) in weights.chunks_exact_mut(stft.size).enumerate() {
            let is_near = loud[row.saturating_sub(1)..loud.len().min(row + 2)].contains(&true);
            out.fill(if is_near { GATED } else { 1.0 });
        }
        let share = 1.0 - vector::sum(&weights) / weights.len() as f64;
        Self { weights, size: stft.size, share, strongest: None }
    }

    /// The fraction of the cells with sent signal that is lost to the weights.
    pub fn share(&self) -> f64 {
        self.share
    }

    /// The strongest interferer. `None` if the weights only leave out a jump of the radio.
    pub fn strongest(&self) -> Option<Interferer> {
        self.strongest
    }

    /// The cell-wise minimum of these weights and `other`, which must belong to the same frame.
    #[must_use]
    pub fn and(mut self, other: &Self) -> Self {
        let more = vector::sum_of(&self.weights, &other.weights, |a, b| (a - b).max(0.0));
        let share = (self.share + more / self.weights.len() as f64).max(other.share).min(1.0);
        self.weights.iter_mut().zip(other.weights.iter()).for_each(|(a, b)| *a = a.min(*b));
        let both = self.strongest.into_iter().chain(other.strongest);
        let strongest = both.max_by(|a, b| a.level_db.total_cmp(&b.level_db));
        Self { share, strongest, ..self }
    }

    /// Applies the square roots of the weights. `advance` is 0 for the frame's received samples. For its sent
    /// samples, it is the number of samples by which they precede their echo.
    pub fn whiten(&self, samples: &mut [Complex32], advance: f64) {
        self.apply(samples, (advance as i64).clamp(0, self.size as i64 / 2), f32::sqrt);
    }

    /// Applies the weights themselves to the frame's received samples, as a gradient needs them.
    pub(crate) fn weigh(&self, samples: &mut [Complex32]) {
        self.apply(samples, 0, |weight| weight);
    }

    fn apply(&self, samples: &mut [Complex32], advance: i64, gain: impl Fn(f32) -> f32) {
        let (mut stft, before) = (Stft::new(self.size), Buffer::from(&*samples));
        let mut spectrum = Buffer::<Complex32>::dirty(self.size);
        for (start, row) in stft.starts(samples.len()).zip(self.weights.chunks_exact(self.size)) {
            if row.iter().fold(false, |any, &weight| any | (weight < 1.0)) {
                stft.transform(&before, start - advance, &mut spectrum);
                let cells = spectrum.iter_mut().zip(row);
                vectorised(|| cells.for_each(|(own, &weight)| *own *= gain(weight) - 1.0));
                stft.add_inverse(&spectrum, start - advance, samples);
            }
        }
    }

    /// For each bin of a transform of this `length`, an upper bound on the mean weight over time. The
    /// window's main lobe lets neighbouring bins through, and its sidelobes all others.
    pub(crate) fn spectrum(&self, length: usize) -> Vec<f32> {
        let (mut sums, rows) = (vec![0.0; self.size], (self.weights.len() / self.size) as f32);
        for row in self.weights.chunks_exact(self.size) {
            sums.iter_mut().zip(row).for_each(|(sum, own)| *sum += own);
        }
        let first = |bin: usize| (bin * self.size + length / 2) / length + self.size - 2;
        let near = |bin: usize| (first(bin)..).take(5).map(|own| sums[own % self.size] / rows);
        (0..length).map(|bin| near(bin).fold(MIN_MEAN_WEIGHT, f32::max)).collect()
    }

    /// A small image of the lowest weights in decibels: `rows` in time, `columns` in ascending frequency.
    pub(crate) fn picture_db(&self, rows: usize, columns: usize) -> Vec<Vec<f32>> {
        let (mut least, windows) =
            (vec![vec![1.0f32; columns]; rows], self.weights.len() / self.size);
        for (index, weight) in self.weights.iter().enumerate() {
            let own = &mut least[index / self.size * rows / windows]
                [(index + self.size / 2) % self.size * columns / self.size];
            *own = own.min(*weight);
        }
        least.iter_mut().flatten().for_each(|own| *own = (10.0 * own.log10()).round());
        least
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::{largest_error, noise};

    #[test]
    fn the_losses_of_weights_on_different_cells_add_up() {
        let gated = |cells: std::ops::Range<usize>| {
            let weights = Vec::from_iter((0..640).map(|i| f32::from(!cells.contains(&i))));
            let share = cells.len() as f64 / 640.0;
            InterferenceWeights { weights: weights[..].into(), size: 64, share, strongest: None }
        };
        assert_eq!(gated(0..160).and(&gated(80..320)).share(), 0.5);
    }

    #[test]
    fn even_weights_scale_every_sample_alike() {
        for (length, advance) in [(1000, 0.0), (1024, 17.0), (77, 32.0)] {
            let mut weights = Buffer::dirty(Stft::new(64).starts(length).len() * 64);
            weights.fill(0.25);
            let weights = InterferenceWeights { weights, size: 64, share: 0.75, strongest: None };
            let mut samples = noise(1, length);
            let want: Vec<Complex32> = samples.iter().map(|own| own * 0.5).collect();
            weights.whiten(&mut samples, advance);
            assert!(largest_error(&samples, &want) < 1e-5);
        }
    }
}
