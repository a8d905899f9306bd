use proptest::prelude::*;

use super::*;
use crate::dsp::testing::{largest_error, seeded};
use crate::dsp::to_db;
use crate::sensing::testing::{PAPER, PAPER_CENTRES, PAPER_REGIONS, frame, numerology, scene};
use crate::sensing::{Aperture, DenseRoiMmf, Position, RangeDoppler, Region, Window};

const NOISELESS: Levels = Levels { scatterers: 1.0, noise: 0.0 };

fn planned(notches: &NotchSet) -> RoiMmf {
    let mut filter = RoiMmf::new(*notches.numerology(), RoiMmfOptions::default());
    filter.set_notches(notches);
    filter
}

/// The mean power in `region` over the noise, in dB, and the most steps that a frame took.
fn region_floor(
    notches: &NotchSet,
    central: Option<usize>,
    window: Window,
    clutter: (f64, f64, f64),
    region: Region,
) -> (f64, usize) {
    let (mut filter, mut filtered) = (planned(notches), vec![Complex32::ZERO; 8192]);
    let mut transform = RangeDoppler::new(PAPER, window, window);
    let (mut sum, mut steps) = (0.0, 0);
    for seed in 0..40 {
        let (sent, echo) = scene(&PAPER, seed, central, &[clutter]);
        steps = steps.max(filter.apply(&sent, &echo, &mut filtered).iterations);
        transform.set_aperture(&Aperture::of(&PAPER, &sent));
        let map = transform.transform(&filtered);
        sum += region.cells().map(|cell| f64::from(map.power_at(cell))).sum::<f64>();
    }
    let mean = sum / 40.0 / region.cells().count() as f64;
    (to_db(mean * 32.0 * central.unwrap_or(256) as f64), steps)
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn any_size_and_scale_matches_the_dense_solve(
        n in 24usize..70, m in 7usize..20, q in -30i64..30, k in -9i64..9, exponent in -4i32..5, seed: u64,
    ) {
        let numerology = numerology(n, m);
        let notches = NotchSet::new(numerology, &[Region::new(q, k, 2, 1)], &[Position::new(0.0, 0.0), Position::new(3.0, 1.0)]).unwrap();
        let (mut sent, echo) = scene(&numerology, seed, None, &[]);
        let scale = 10f32.powi(exponent);
        sent.iter_mut().for_each(|x| *x *= scale);
        let (mut got, mut want) = (echo.clone(), echo.clone());
        vector::conj_multiply(&mut got, &planned(&notches).design(NOISELESS, &sent).0, &echo);
        DenseRoiMmf::new(&notches, 0.1).unwrap().apply(&sent, &echo, &mut want).unwrap();
        prop_assert!(largest_error(&got, &want) * scale < 2e-5);
    }
}

#[test]
fn it_stops_once_the_regions_are_at_the_noise() {
    let notches = NotchSet::new(PAPER, &PAPER_REGIONS, &PAPER_CENTRES).unwrap();
    for (clutter_db, most_steps) in [(-20.0, 1), (40.0, 4), (70.0, 6)] {
        let (floor, steps) =
            region_floor(&notches, None, Window::None, (0.0, 0.0, clutter_db), PAPER_REGIONS[1]);
        assert!(
            floor.abs() < 0.45 && steps <= most_steps,
            "{clutter_db} dB: {floor} dB after {steps}"
        );
    }
}

#[test]
fn notches_beside_a_wide_mainlobe_cost_no_noise() {
    let notches = NotchSet::new(PAPER, &PAPER_REGIONS, &PAPER_CENTRES).unwrap();
    let sent = frame(&PAPER, 1, Some(200));
    let weights = planned(&notches).design(NOISELESS, &sent).0;
    let enhancement = vector::energy(&weights) * vector::energy(&sent) / 8192f64.powi(2);
    assert!(to_db(enhancement) < 0.2, "{enhancement}");
    let gain: Complex32 = weights.iter().zip(&sent).map(|(h, x)| h.conj() * x).sum();
    assert!((gain / 8192.0 - 1.0).norm() < 1e-4);
}

#[test]
fn a_window_and_a_margin_clear_a_region_of_off_grid_clutter() {
    // The Hann window costs 3.5 dB. Without notches the floor would be 38 dB over the noise.
    // Guard bands widen the window's mainlobe, and the margin with it.
    for (central, margin) in [(None, [3, 3]), (Some(200), [4, 3])] {
        let mut notches = NotchSet::empty(PAPER);
        notches.cover(&PAPER_REGIONS[1], Position::new(0.4, 0.3), margin);
        let (floor, _) =
            region_floor(&notches, central, Window::Hann, (0.4, 0.3, 40.0), PAPER_REGIONS[1]);
        assert!((floor - 3.52).abs() < 0.8, "{central:?}: {floor} dB");
    }
}

#[test]
fn a_silent_frame_gives_zeros() {
    let notches = NotchSet::new(PAPER, &PAPER_REGIONS, &PAPER_CENTRES).unwrap();
    let (silence, mut filtered) = (vec![Complex32::ZERO; 8192], vec![Complex32::ONE; 8192]);
    planned(&notches).apply(&silence, &frame(&PAPER, 1, None), &mut filtered);
    assert_eq!(filtered, silence);
}
