//! The region-of-interest mismatched filter, solved anew for every frame.
//!
//! The paper's Woodbury form is h ∝ x − Zb with (λI + ZᴴZ)b = Zᴴx and Z = diag(x)Φ. Z is never
//! formed: ZᴴZ = Φᴴdiag(|x|²)Φ is two 2-D FFTs, and is so close to D·I that each step of conjugate
//! gradients takes about 16 dB off the leakage. Cost: D log D a step, and little for each notch.
//!
//! With unused elements the right side is Φᴴ(|x|² − t), where t is the mean power on the used
//! elements. The target response is then that of the occupied band rather than zero, so notches
//! beside a wide mainlobe add no noise. On a full grid Φᴴt = 0, and this is the paper's filter.

use super::shift_grid::ShiftGrid;
use super::{LevelMeter, Levels, LinearFilter, NotchSet};
use crate::dsp::simd::vectorised;
use crate::dsp::{Buffer, from_db, narrow, vector, widen};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// The lowest leakage, relative to the mainlobe, that single precision can reach.
const MIN_LEAKAGE_SHARE: f64 = 1e-16;
/// If a step leaves less than this fraction of the leakage, the system is well conditioned.
const FAST_CONVERGENCE: f64 = 0.1;

/// Settings of the [`RoiMmf`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct RoiMmfOptions {
    /// The weight of the filter's noise energy (λ), for a frame of unit mean power.
    pub regularisation: f64,
    /// The solver stops once the leakage in the regions is this far below the noise.
    pub leakage_margin_db: f64,
    /// The most steps of conjugate gradients. A full grid needs a few, and guard bands up to 30.
    pub max_iterations: usize,
}

impl Default for RoiMmfOptions {
    fn default() -> Self {
        Self { regularisation: 0.1, leakage_margin_db: 12.0, max_iterations: 48 }
    }
}

/// How one frame's solve ended.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Solution {
    /// Steps taken. Zero means that the matched filter already leaked less than the noise.
    pub iterations: usize,
    /// Whether the leakage fell below the noise before the step limit.
    pub converged: bool,
}

/// The FFT-structured ROI-MMF, in single precision.
pub struct RoiMmf {
    options: RoiMmfOptions,
    subcarriers: usize,
    shifts: usize,
    grid: ShiftGrid,
    meter: LevelMeter,
    /// Zᴴx, then the solver's b, residual, direction, scaled direction and product.
    vectors: [Buffer; 6],
}

impl RoiMmf {
    /// Plans the filter, with no notches yet.
    pub fn new(numerology: Numerology, options: RoiMmfOptions) -> Self {
        Self {
            options,
            subcarriers: numerology.subcarriers(),
            shifts: 0,
            grid: ShiftGrid::new(&numerology),
            meter: LevelMeter::new(&numerology),
            vectors: Default::default(),
        }
    }

    /// Sets the shifts to suppress.
    pub fn set_notches(&mut self, notches: &NotchSet) {
        self.shifts = notches.len();
        self.grid.set_notches(notches);
        self.vectors = std::array::from_fn(|_| Buffer::zeros(self.grid.len()));
    }

    /// Writes h* ⊙ `echo`. The levels measured in the echo set how far the solver iterates.
    ///
    /// # Panics
    /// If a slice is not one grid.
    pub fn apply(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        filtered: &mut [Complex32],
    ) -> Solution {
        assert!(sent.len() == echo.len() && sent.len() == filtered.len(), "lengths differ");
        let levels = self.meter.measure(sent, echo);
        self.apply_at(levels, [sent, echo], filtered)
    }

    /// As [`apply`](Self::apply), for known levels.
    pub(crate) fn apply_at(
        &mut self,
        levels: Levels,
        grids: [&[Complex32]; 2],
        filtered: &mut [Complex32],
    ) -> Solution {
        let [sent, echo] = grids;
        if self.shifts == 0 || self.options.leaks_little(levels) {
            LinearFilter::Matched.apply(sent, echo, filtered);
            return Solution { iterations: 0, converged: true };
        }
        let (filter, solution) = self.design(levels, sent);
        vector::conj_multiply(filtered, &filter, echo);
        solution
    }

    /// The filter h for an echo of these `levels`. If their noise is zero, the solver iterates as
    /// far as it can. The notch set must not be empty.
    pub(crate) fn design(&mut self, levels: Levels, sent: &[Complex32]) -> (Buffer, Solution) {
        let (n, mut power) = (
            self.subcarriers,
            Buffer::dirty(sent.len().next_multiple_of(2 * self.subcarriers) / 2),
        );
        for (out, rows) in power.chunks_mut(n).zip(sent.chunks(2 * n)) {
            let pairs = out.iter_mut().zip(rows).zip(&rows[rows.len() - n..]);
            vectorised(|| {
                pairs.for_each(|((out, a), b)| *out = Complex32::new(a.norm_sqr(), b.norm_sqr()))
            });
        }
        let (energy, used) = (vector::energy(sent), vector::count_nonzero(sent));
        let mean_power = (energy / used.max(1) as f64).max(1e-37);
        let solution = self.solve(levels, (&power, mean_power as f32), used, used == sent.len());

        // hᴴx = ‖x‖² − bᴴZᴴx, and Zᴴx differs from the right side by Φᴴt.
        let [projections, b, .., scaled, _] = &mut self.vectors;
        if used < sent.len() {
            let shares = |at: usize, out: &mut [Complex32]| {
                excess(out, &power[at..], mean_power as f32, 0.0)
            };
            self.grid.analyse_real(shares, projections);
        }
        let gain = Complex64::from(energy) - widen(vector::dot(b, projections)) * mean_power;
        let scale = narrow(
            sent.len() as f64 / if gain.norm_sqr() > 0.0 { gain.conj() } else { Complex64::ONE },
        );
        vector::scale(scaled, scale, b);
        let mut filter = Buffer::dirty(sent.len());
        self.grid.synthesise(scaled, |row, correction| {
            let each = filter[row * n..].iter_mut().zip(&sent[row * n..]).zip(correction);
            vectorised(|| each.for_each(|((h, x), own)| *h = x * (scale - own)));
        });
        (filter, solution)
    }

    /// Conjugate gradients on the system scaled to unit mean power. `power` is |x|², with each even row in
    /// the real parts and the next in the imaginary ones.
    fn solve(
        &mut self,
        levels: Levels,
        powers: (&[Complex32], f32),
        used: usize,
        full: bool,
    ) -> Solution {
        let (power, mean_power) = powers;
        let [right_side, b, residual, direction, scaled, product] = &mut self.vectors;
        self.grid
            .analyse_real(|at, values| excess(values, &power[at..], mean_power, 1.0), right_side);
        b.fill(Complex32::ZERO);
        residual.copy_from_slice(right_side);
        direction.copy_from_slice(right_side);

        // A shift's residual r leaks P·|r|²/D² into a cell whose noise is σ²/D.
        let allowed =
            levels.noise / levels.scatterers.max(1e-300) / from_db(self.options.leakage_margin_db);
        let target =
            self.shifts as f64 * used as f64 * allowed.max(MIN_LEAKAGE_SHARE * used as f64);
        let mut leakage = vector::energy(residual);
        for iterations in 0..self.options.max_iterations {
            if leakage <= target {
                return Solution { iterations, converged: true };
            }
            vector::scale(scaled, mean_power.recip().into(), direction);
            self.grid.gram_product(scaled, power, product);
            vector::add_scaled(product, (self.options.regularisation as f32).into(), direction);
            let step = (leakage / f64::from(vector::dot(direction, product).re)) as f32;
            if !step.is_normal() {
                return Solution { iterations, converged: false };
            }
            vector::add_scaled(b, step.into(), direction);
            vector::add_scaled(residual, (-step).into(), product);
            let kept = vector::energy(residual) / leakage;
            leakage *= kept;
            vector::scale(product, (kept as f32).into(), direction);
            vector::add_scaled(product, Complex32::ONE, residual);
            std::mem::swap(direction, product);
            // The eigenvalues of a full grid's ZᴴZ give every step nearly the same length and gain.
            // So the last step reuses the previous length, which saves one matrix product.
            let predictable = full && kept < FAST_CONVERGENCE;
            if predictable && leakage > target && 1.15 * kept * leakage <= target {
                vector::add_scaled(b, step.into(), direction);
                return Solution { iterations: iterations + 2, converged: true };
            }
        }
        Solution { iterations: self.options.max_iterations, converged: leakage <= target }
    }
}

impl RoiMmfOptions {
    /// Whether the matched filter leaks too little to matter, even for Gaussian symbols (κ₂ = 1).
    pub(crate) fn leaks_little(&self, levels: Levels) -> bool {
        levels.scatterers * from_db(self.leakage_margin_db) <= levels.noise
    }
}

/// Writes p/`mean_power` − `aim` for each real and imaginary part p of `power`. Unused elements stay zero.
fn excess(values: &mut [Complex32], power: &[Complex32], mean_power: f32, aim: f32) {
    let (scale, parts) =
        (mean_power.recip(), bytemuck::cast_slice_mut::<_, f32>(values).iter_mut());
    let each = parts.zip(bytemuck::cast_slice::<_, f32>(power));
    vectorised(move || {
        each.for_each(|(out, &own)| *out = own * scale - if own > 0.0 { aim } else { 0.0 })
    });
}

#[cfg(test)]
mod tests;
