//! Levinson's recursion for a Hermitian Toeplitz system. Cost: 2.5n² products.

use pulp::Simd;

use super::simd::arch;
use crate::Complex64;

/// Solves R·x = `right`, where R[i][j] = `column[i − j]` for i ≥ j. `None` unless R is positive
/// definite.
#[pulp::with_simd(solve_toeplitz = arch())]
#[inline(always)]
pub(crate) fn solve_toeplitz_with<'a, S: Simd>(
    simd: S,
    column: &'a [Complex64],
    right: &'a [Complex64],
) -> Option<Vec<Complex64>> {
    // Zeros after the end of each array let every loop run over whole vectors.
    let (n, mut error) = (right.len(), column.first()?.re);
    let zeros = || vec![Complex64::ZERO; n + S::C64_LANES];
    let (mut reversed, mut solution) = (zeros(), zeros());
    reversed.iter_mut().zip(column[..n].iter().rev()).for_each(|(out, own)| *out = *own);
    // The prediction-error filters of each order in turn. The backward one grows towards its start.
    let (mut forward, mut backward) = (zeros(), zeros());
    (forward[0], backward[n.max(1) - 1]) = (Complex64::ONE, Complex64::ONE);
    for (order, right) in right.iter().enumerate() {
        let (first, length) = (n - 1 - order, (order + 1).next_multiple_of(S::C64_LANES));
        let row = S::as_simd_c64s(&reversed[first..][..length]).0;
        let [forward, backward, solution] =
            [&mut forward[..], &mut backward[first..], &mut solution]
                .map(|own| S::as_mut_simd_c64s(&mut own[..length]).0);
        let [mut mismatch, mut reached] = [simd.splat_c64s(Complex64::ZERO); 2];
        for ((&r, &a), &x) in row.iter().zip(&*forward).zip(&*solution) {
            mismatch = simd.add_c64s(mismatch, simd.mul_e_c64s(r, a));
            reached = simd.add_c64s(reached, simd.mul_e_c64s(r, x));
        }
        let reflection =
            if order > 0 { -simd.reduce_sum_c64s(mismatch) / error } else { Complex64::ZERO };
        error *= 1.0 - reflection.norm_sqr();
        if !(error.is_normal() && error > 0.0) {
            return None;
        }
        let gain = simd.splat_c64s((right - simd.reduce_sum_c64s(reached)) / error);
        let (reflection, mirrored) =
            (simd.splat_c64s(reflection), simd.splat_c64s(reflection.conj()));
        for ((a, b), x) in forward.iter_mut().zip(backward).zip(solution) {
            (*a, *b) =
                (simd.mul_add_e_c64s(reflection, *b, *a), simd.mul_add_e_c64s(mirrored, *a, *b));
            *x = simd.mul_add_e_c64s(gain, *b, *x);
        }
    }
    solution.truncate(n);
    Some(solution)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::{noise, seeded};
    use crate::dsp::widen;

    proptest! {
        #![proptest_config(seeded(24))]

        #[test]
        fn the_solution_satisfies_the_system(size in 1usize..40, seed: u64) {
            let signal: Vec<Complex64> = noise(seed, 60).into_iter().map(widen).collect();
            let lag = |lag: usize| signal[lag..].iter().zip(&signal).map(|(a, b)| a * b.conj()).sum();
            let column: Vec<Complex64> = (0..size).map(lag).collect();
            let right = &signal[..size];
            let solution = solve_toeplitz(&column, right).unwrap();
            for i in 0..size {
                let entry = |j: usize| if i >= j { column[i - j] } else { column[j - i].conj() };
                let sum: Complex64 = (0..size).map(|j| entry(j) * solution[j]).sum();
                prop_assert!((sum - right[i]).norm() < 1e-9);
            }
        }
    }

    #[test]
    fn an_indefinite_matrix_is_refused() {
        assert_eq!(solve_toeplitz(&[1.0.into(), 2.0.into()], &[Complex64::ONE; 2]), None);
    }
}
