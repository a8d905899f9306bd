use proptest::prelude::*;

use super::*;
use crate::dsp::testing::{noise, seeded};
use crate::dsp::widen;
use crate::sensing::testing::{numerology, steering};

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn any_size_matches_the_defining_sum(n in prop_oneof![3 => 4usize..40, 1 => Just(128)], m in 1usize..20, seed: u64) {
        let numerology = numerology(n, m);
        let grid = noise(seed, n * m);
        let map = RangeDoppler::new(numerology, Window::None, Window::None).transform(&grid);
        for (index, &got) in map.power().iter().enumerate() {
            let (q, k) = numerology.map_cell(index);
            let phases = steering(&numerology, q as f64, k as f64);
            let sum: Complex64 = grid.iter().zip(phases).map(|(&r, phase)| widen(r) * phase.conj()).sum();
            prop_assert!((f64::from(got).sqrt() - sum.norm() / (n * m) as f64).abs() < 1e-6);
        }
    }
}

#[test]
fn a_window_keeps_unit_gain_and_lowers_far_sidelobes() {
    let numerology = Numerology::PAPER;
    let map = |window, q, k| {
        let grid: Vec<Complex32> =
            steering(&numerology, q, k).into_iter().map(crate::dsp::narrow).collect();
        RangeDoppler::new(numerology, window, window).transform(&grid)
    };
    assert!((map(Window::Hann, 7.0, -3.0).power_at((7, -3)) - 1.0).abs() < 1e-5);
    assert!(map(Window::None, 7.5, 0.0).power_at((20, 0)) > 6e-4);
    assert!(map(Window::BlackmanHarris, 7.5, 0.0).power_at((20, 0)) < 10f32.powf(-9.2));
}
