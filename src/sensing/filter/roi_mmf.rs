//! The region-of-interest mismatched filter, solved anew for every frame.
//!
//! The paper's Woodbury form is h ∝ x − Zb with (λI + ZᴴZ)b = Zᴴx and Z = diag(x)Φ. Z is never
//! formed: ZᴴZ = Φᴴdiag(|x|²)Φ is two 2-D FFTs, and is so close to D·I that each step of conjugate
//! gradients takes about 16 dB off the leakage. Cost: D log D a step, and little for each notch.
//!
//! With unused elements the right side is Φᴴ(|x|² − t), where t is the mean power on the used
//! elements. That aims the response at the band's own rather than at zero, so notches beside a
//! wide mainlobe cost no noise. On a full grid Φᴴt = 0, and this is the paper's filter.

use pulp::Simd;

use super::shift_grid::ShiftGrid;
use super::{LevelMeter, Levels, LinearFilter, NotchSet};
use crate::dsp::simd::{arch, complex, parts, splat, vectorised};
use crate::dsp::{Buffer, from_db, narrow, vector, widen};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// Single precision cannot take the leakage further below the mainlobe than this.
const MIN_LEAKAGE_SHARE: f64 = 1e-16;
/// A step that leaves less than this share of the leakage shows a well-conditioned system.
const FAST_CONVERGENCE: f64 = 0.1;

/// Settings of the [`RoiMmf`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct RoiMmfOptions {
    /// The weight of the filter's noise energy (λ), for a frame of unit mean power.
    pub regularisation: f64,
    /// The solver stops once the leakage in the regions is this far under the noise.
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
    /// Whether the leakage got under the noise before the step limit.
    pub converged: bool,
}

/// The filter of one frame.
pub(crate) struct Designed {
    scale: Complex32,
    correction: Buffer,
}

impl Designed {
    /// Writes h* ⊙ `echo`, for the `sent` grid that it was designed for.
    pub(crate) fn apply(&self, sent: &[Complex32], echo: &[Complex32], filtered: &mut [Complex32]) {
        filter_row(filtered, self.scale, &self.correction, sent, echo);
    }
}

/// The FFT-structured ROI-MMF, in single precision. It allocates only when the notch set changes.
pub struct RoiMmf {
    options: RoiMmfOptions,
    subcarriers: usize,
    shifts: usize,
    grid: ShiftGrid,
    meter: LevelMeter,
    /// |x|², with each even row in the real parts and the next in the imaginary ones.
    power: Buffer,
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
            power: Buffer::default(),
            vectors: Default::default(),
        }
    }

    /// Sets the shifts to suppress.
    pub fn set_notches(&mut self, notches: &NotchSet) {
        self.shifts = notches.len();
        self.grid.set_notches(notches);
        self.vectors = std::array::from_fn(|_| Buffer::zeros(self.grid.len()));
    }

    /// Writes h* ⊙ `echo`, solving as far as the echo's own levels call for.
    ///
    /// # Panics
    /// If a slice is not one grid.
    pub fn apply(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        filtered: &mut [Complex32],
    ) -> Solution {
        let levels = self.meter.measure(sent, echo);
        self.apply_at(levels, sent, echo, filtered)
    }

    /// As [`apply`](Self::apply), for known levels. With no noise it solves as far as it can.
    pub fn apply_at(
        &mut self,
        levels: Levels,
        sent: &[Complex32],
        echo: &[Complex32],
        filtered: &mut [Complex32],
    ) -> Solution {
        assert!(
            sent.len() == echo.len() && sent.len() == filtered.len(),
            "slices differ in length"
        );
        if self.shifts == 0 || self.options.leaks_little(levels) {
            LinearFilter::Matched.apply(sent, echo, filtered);
            return Solution { iterations: 0, converged: true };
        }
        let (solution, scale) = self.prepare(levels, sent);
        let (n, [.., scaled, _]) = (self.subcarriers, &self.vectors);
        self.grid.synthesise(scaled, |row, correction| {
            let at = row * n..row * n + correction.len();
            filter_row(&mut filtered[at.clone()], scale, correction, &sent[at.clone()], &echo[at]);
        });
        solution
    }

    /// The filter that [`apply_at`](Self::apply_at) would apply, for use on several echoes. There
    /// must be notches, and the levels must call for them.
    pub(crate) fn design(&mut self, levels: Levels, sent: &[Complex32]) -> Designed {
        let (scale, mut correction) = (self.prepare(levels, sent).1, Buffer::dirty(sent.len()));
        let (n, [.., scaled, _]) = (self.subcarriers, &self.vectors);
        self.grid
            .synthesise(scaled, |row, own| correction[row * n..][..own.len()].copy_from_slice(own));
        Designed { scale, correction }
    }

    /// Solves, leaves the scaled b in its vector, and returns the scale of the filter.
    fn prepare(&mut self, levels: Levels, sent: &[Complex32]) -> (Solution, Complex32) {
        let n = self.subcarriers;
        self.power = Buffer::dirty(sent.len().div_ceil(2 * n) * n);
        let (mut energy, mut used) = (0.0, 0);
        for (power, sent) in self.power.chunks_mut(n).zip(sent.chunks(2 * n)) {
            let sums = measure_power(power, sent);
            (energy, used) = (energy + f64::from(sums.0), used + sums.1 as usize);
        }
        let mean_power = (energy / used.max(1) as f64).max(1e-37);
        let solution = self.solve(levels, mean_power as f32, used, used == sent.len());

        // hᴴx = ‖x‖² − bᴴZᴴx, and Zᴴx differs from the right side by Φᴴt.
        let [projections, b, .., scaled, _] = &mut self.vectors;
        if used < sent.len() {
            self.grid.analyse_real(
                |at, values| excess(values, &self.power[at..], mean_power as f32, 0.0),
                projections,
            );
        }
        // Back to the pool while it is in cache.
        self.power = Buffer::default();
        let gain = Complex64::from(energy) - widen(vector::dot(b, projections)) * mean_power;
        let scale =
            narrow(sent.len() as f64 / if gain.norm_sqr() > 0.0 { gain } else { Complex64::ONE });
        vector::scale(scaled, scale.conj(), b);
        (solution, scale)
    }

    /// Conjugate gradients on the system scaled to unit mean power.
    fn solve(&mut self, levels: Levels, mean_power: f32, used: usize, full: bool) -> Solution {
        let [right_side, b, residual, direction, scaled, product] = &mut self.vectors;
        self.grid.analyse_real(
            |at, values| excess(values, &self.power[at..], mean_power, 1.0),
            right_side,
        );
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
            self.grid.gram_product(scaled, &self.power, product);
            vector::add_scaled(product, (self.options.regularisation as f32).into(), direction);
            let step = (leakage / f64::from(vector::dot(direction, product).re)) as f32;
            if !step.is_normal() {
                return Solution { iterations, converged: false };
            }
            vector::add_scaled(b, step.into(), direction);
            vector::add_scaled(residual, (-step).into(), product);
            let kept = vector::energy(residual) / leakage;
            leakage *= kept;
            vectorised(
                #[inline(always)]
                || {
                    direction
                        .iter_mut()
                        .zip(residual.iter())
                        .for_each(|(d, r)| *d = r + *d * kept as f32)
                },
            );
            // The spectrum of a full grid's ZᴴZ gives every step nearly the same length and gain, so
            // the last one is taken blind and its product is saved.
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

/// Packs |x|² of one or two `rows` into `power`. Returns its sum, and how many are not zero.
#[pulp::with_simd(measure_power = arch())]
#[inline(always)]
fn measure_power_with<'a, S: Simd>(
    simd: S,
    power: &'a mut [Complex32],
    rows: &'a [Complex32],
) -> (f32, f32) {
    let (first, rest) = rows.split_at(power.len());
    let (second, share) = if rest.is_empty() { (first, 0.5) } else { (rest, 1.0) };
    let (power, tail) = S::as_mut_simd_c32s(power);
    let [(first, first_tail), (second, second_tail)] = [first, second].map(S::as_simd_c32s);
    let (zero, one) = (simd.splat_f32s(0.0), simd.splat_f32s(1.0));
    let real = simd.greater_than_f32s(parts::<S>(simd.splat_c32s(Complex32::ONE)), zero);
    let (mut total, mut used) = (zero, zero);
    for ((power, &first), &second) in power.iter_mut().zip(first).zip(second) {
        let (first, second) = (parts::<S>(first), parts::<S>(second));
        let own = simd.select_f32s(real, first, second);
        let other = complex::<S>(simd.select_f32s(real, second, first));
        let other = parts::<S>(simd.swap_re_im_c32s(other));
        let value = simd.mul_add_e_f32s(own, own, simd.mul_f32s(other, other));
        *power = complex::<S>(value);
        total = simd.add_f32s(total, value);
        used =
            simd.add_f32s(used, simd.select_f32s(simd.greater_than_f32s(value, zero), one, zero));
    }
    let (mut total, mut used) = (simd.reduce_sum_f32s(total), simd.reduce_sum_f32s(used));
    for (i, power) in tail.iter_mut().enumerate() {
        *power = Complex32::new(first_tail[i].norm_sqr(), second_tail[i].norm_sqr());
        total += power.re + power.im;
        used += f32::from(power.re > 0.0) + f32::from(power.im > 0.0);
    }
    (share * total, share * used)
}

/// Writes each part of `power` over `mean_power`, less `aim`. Unused elements stay zero.
fn excess(values: &mut [Complex32], power: &[Complex32], mean_power: f32, aim: f32) {
    let (values, power): (&mut [f32], &[f32]) =
        (bytemuck::cast_slice_mut(values), bytemuck::cast_slice(power));
    let scale = mean_power.recip();
    vectorised(
        #[inline(always)]
        move || {
            for (value, &power) in values.iter_mut().zip(power) {
                *value = power * scale - if power > 0.0 { aim } else { 0.0 };
            }
        },
    );
}

/// `out = conj(sent · (conj(scale) − correction)) · echo`
#[pulp::with_simd(filter_row = arch())]
#[inline(always)]
fn filter_row_with<'a, S: Simd>(
    simd: S,
    out: &'a mut [Complex32],
    scale: Complex32,
    correction: &'a [Complex32],
    sent: &'a [Complex32],
    echo: &'a [Complex32],
) {
    let (out, tail) = S::as_mut_simd_c32s(out);
    let [(u, u_tail), (x, x_tail), (y, y_tail)] = [correction, sent, echo].map(S::as_simd_c32s);
    let gain = splat(simd, scale.conj());
    for (((out, &u), &x), &y) in out.iter_mut().zip(u).zip(x).zip(y) {
        *out = simd.conj_mul_e_c32s(simd.sub_c32s(gain, u), simd.conj_mul_e_c32s(x, y));
    }
    for (i, out) in tail.iter_mut().enumerate() {
        *out = (x_tail[i] * (scale.conj() - u_tail[i])).conj() * y_tail[i];
    }
}

#[cfg(test)]
mod tests;
