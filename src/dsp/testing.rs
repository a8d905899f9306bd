//! Seeded signals for unit tests.

use rand::{Rng, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::Complex32;

/// Complex Gaussian noise of unit power.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<Complex32> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut part = move || rng.sample::<f32, _>(StandardNormal) * std::f32::consts::FRAC_1_SQRT_2;
    (0..length).map(|_| Complex32::new(part(), part())).collect()
}

pub(crate) fn largest_error(got: &[Complex32], want: &[Complex32]) -> f32 {
    assert_eq!(got.len(), want.len());
    let errors = got.iter().zip(want).map(|(a, b)| (a - b).norm());
    errors.fold(0.0, |worst, error| if error > worst || error.is_nan() { error } else { worst })
}

/// Property tests that draw the same cases every time, and write no files.
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        cases,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
