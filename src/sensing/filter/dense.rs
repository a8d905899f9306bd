//! The ROI-MMF by a dense Cholesky solve in double precision: slow, and the tests' reference.

use std::f64::consts::TAU;

use nalgebra::{DMatrix, DVector};

use super::NotchSet;
use crate::dsp::{narrow, widen};
use crate::error::require;
use crate::{Complex32, Complex64, Error, Result};

/// The most notches that the dense solver accepts. With more, a frame takes minutes.
const MAX_SHIFTS: usize = 4096;

/// The Woodbury form of the ROI-MMF, solved exactly. Cost: |S|³ + D(N + M).
#[derive(Debug, Clone)]
pub(crate) struct DenseRoiMmf {
    subcarriers: usize,
    shifts: Vec<(i64, i64)>,
    regularisation: f64,
}

impl DenseRoiMmf {
    /// A filter for `notches`. `regularisation` is λ for a frame of unit mean power.
    pub(crate) fn new(notches: &NotchSet, regularisation: f64) -> Result<Self> {
        require!(
            notches.len() <= MAX_SHIFTS,
            "{} notches are too many for the dense solver, which takes {MAX_SHIFTS}; use the fft solver",
            notches.len()
        );
        Ok(Self {
            subcarriers: notches.numerology().subcarriers(),
            shifts: notches.shifts().collect(),
            regularisation,
        })
    }

    /// Writes h* ⊙ `echo`.
    pub(crate) fn apply(
        &self,
        sent: &[Complex32],
        echo: &[Complex32],
        filtered: &mut [Complex32],
    ) -> Result<()> {
        let (n, m) = (self.subcarriers, sent.len() / self.subcarriers);
        let index = |(q, k): (i64, i64)| {
            k.rem_euclid(m as i64) as usize * n + q.rem_euclid(n as i64) as usize
        };
        let power: Vec<Complex64> = sent.iter().map(|&x| widen(x).norm_sqr().into()).collect();
        let used = power.iter().filter(|power| power.re > 0.0).count().max(1);
        let mean = (power.iter().sum::<Complex64>().re / used as f64).max(1e-300);
        let excess: Vec<Complex64> =
            power.iter().map(|p| p - if p.re > 0.0 { mean } else { 0.0 }).collect();
        let (lags, excess) = (dft(&power, n, 1.0), dft(&excess, n, 1.0));

        let shifts = &self.shifts;
        let gram = DMatrix::from_fn(shifts.len(), shifts.len(), |i, j| {
            lags[index((shifts[i].0 - shifts[j].0, shifts[i].1 - shifts[j].1))]
                + if i == j { self.regularisation * mean } else { 0.0 }
        });
        let right_side = DVector::from_fn(shifts.len(), |i, _| excess[index(shifts[i])]);
        let singular =
            || Error::failed("the dense solver met a singular system; raise the regularisation");
        let b = gram.cholesky().ok_or_else(singular)?.solve(&right_side);

        let mut coefficients = vec![Complex64::ZERO; sent.len()];
        shifts.iter().zip(b.iter()).for_each(|(&shift, &b)| coefficients[index(shift)] = b);
        let h: Vec<Complex64> = dft(&coefficients, n, -1.0)
            .iter()
            .zip(sent)
            .map(|(u, &x)| widen(x) * (1.0 - u))
            .collect();
        let gain: Complex64 = h.iter().zip(sent).map(|(h, &x)| h.conj() * widen(x)).sum();
        let scale = if gain == Complex64::ZERO { gain } else { sent.len() as f64 / gain };
        for ((out, h), &y) in filtered.iter_mut().zip(h).zip(echo) {
            *out = narrow(scale * h.conj() * widen(y));
        }
        Ok(())
    }
}

/// The 2-D DFT as two plain sums, which shares no code with the fast solver.
fn dft(grid: &[Complex64], n: usize, sign: f64) -> Vec<Complex64> {
    let along = |grid: &[Complex64], size: usize, stride: usize| -> Vec<Complex64> {
        let roots: Vec<Complex64> =
            (0..size).map(|i| Complex64::cis(sign * TAU * i as f64 / size as f64)).collect();
        let bin = |index: usize| {
            let bin = index / stride % size;
            (0..size).map(|i| grid[index - bin * stride + i * stride] * roots[i * bin % size]).sum()
        };
        (0..grid.len()).map(bin).collect()
    };
    along(&along(grid, n, 1), grid.len() / n, n)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::testing::largest_error;
    use crate::sensing::testing::{numerology, scene, steering};
    use crate::sensing::{Position, Region};

    #[test]
    fn it_equals_the_constrained_minimiser_with_z_formed() {
        // h ∝ (λI + ZZᴴ)⁻¹x, from the paper's appendix B, uses no Woodbury identity.
        let numerology = numerology(12, 6);
        let notches =
            NotchSet::new(numerology, &[Region::new(3, 1, 1, 1)], &[Position::new(0.0, 0.0)])
                .unwrap();
        let (sent, echo) = scene(&numerology, 5, None, &[]);
        let x = DVector::from_iterator(72, sent.iter().map(|&x| widen(x)));
        let column =
            |(q, k)| x.component_mul(&DVector::from_vec(steering(&numerology, q as f64, k as f64)));
        let z = DMatrix::from_columns(&notches.shifts().map(column).collect::<Vec<_>>());
        let loading = Complex64::from(0.1 * x.norm_squared() / 72.0);
        let h = (DMatrix::identity(72, 72) * loading + &z * z.adjoint()).lu().solve(&x).unwrap();
        let scale = 72.0 / h.dotc(&x);
        let want: Vec<Complex32> =
            (0..72).map(|i| narrow(scale * h[i].conj() * widen(echo[i]))).collect();

        let mut got = echo.clone();
        DenseRoiMmf::new(&notches, 0.1).unwrap().apply(&sent, &echo, &mut got).unwrap();
        assert!(largest_error(&got, &want) < 1e-6);
    }
}
