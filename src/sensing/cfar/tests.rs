use super::*;
use crate::Complex32;
use crate::dsp::testing::noise;
use crate::sensing::testing::{PAPER, PAPER_CENTRES, PAPER_REGIONS, error, frame, scene};
use crate::sensing::{
    Aperture, LinearFilter, NotchSet, RangeDoppler, RoiMmf, RoiMmfOptions, Window,
};

fn options(pfa: f64, between_cells: bool) -> CfarOptions {
    CfarOptions { pfa, between_cells, ..CfarOptions::default() }
}

fn matched_map(seed: u64, scatterers: &[(f64, f64, f64)]) -> Map {
    let (sent, echo) = scene(&PAPER, seed, None, scatterers);
    let mut filtered = echo.clone();
    LinearFilter::Matched.apply(&sent, &echo, &mut filtered);
    RangeDoppler::new(PAPER, Window::None, Window::None).transform(&filtered)
}

/// The ratio of the false alarms in 400 maps of noise to the number that `pfa` predicts.
fn false_alarm_ratio(
    options: CfarOptions,
    window: Window,
    central: Option<usize>,
    regions: &[Region],
) -> f64 {
    let mut transform = RangeDoppler::new(PAPER, window, window);
    transform.set_aperture(&Aperture::of(&PAPER, &frame(&PAPER, 0, central)));
    let mut cfar = Cfar::new(PAPER, options).unwrap();
    let alarms: usize = (0..400)
        .map(|seed| cfar.detect(&transform.transform(&noise(seed, 8192)), regions).len())
        .sum();
    let cells = if regions.is_empty() {
        8192
    } else {
        regions.iter().map(|region| region.cells().count()).sum()
    };
    alarms as f64 / (400.0 * cells as f64 * options.pfa)
}

#[test]
fn the_false_alarm_rate_is_the_one_asked_for() {
    let within = |ratio: f64, low: f64| assert!((low..1.12).contains(&ratio), "{ratio}");
    within(false_alarm_ratio(options(3e-4, false), Window::None, None, &[]), 0.88);
    let regions_only = CfarOptions { regions_only: true, ..options(1e-2, false) };
    within(false_alarm_ratio(regions_only, Window::None, None, &PAPER_REGIONS), 0.88);
    // Correlated cells and half-bin test points that cross the threshold together are one detection.
    within(false_alarm_ratio(options(3e-4, true), Window::None, None, &[]), 0.65);
    within(false_alarm_ratio(options(3e-4, false), Window::None, Some(200), &[]), 0.8);
    within(false_alarm_ratio(options(3e-4, false), Window::Hann, None, &[]), 0.55);
}

#[test]
fn the_order_statistic_keeps_the_rate_and_sees_a_target_beside_a_strong_one() {
    let ordered = |pfa| CfarOptions { kind: CfarKind::OrderStatistic, ..options(pfa, false) };
    let ratio = false_alarm_ratio(ordered(3e-4), Window::None, None, &[]);
    assert!((0.88..1.12).contains(&ratio), "{ratio}");
    // The strong one raises the mean of the weak one's ring by 12 dB.
    let hits = |options: CfarOptions| {
        let mut cfar = Cfar::new(PAPER, options).unwrap();
        let mut found =
            |seed| cfar.detect(&matched_map(seed, &[(20.0, 3.0, -5.0), (26.0, 5.0, -21.0)]), &[]);
        (0..50).filter(|&seed| error(&found(seed), 26.0, 5.0) == (0.0, 0.0)).count()
    };
    assert_eq!([hits(ordered(1e-6)), hits(options(1e-6, false))], [50, 0]);
}

#[test]
fn a_peak_between_four_cells_is_one_detection() {
    for between_cells in [false, true] {
        let found = Cfar::new(PAPER, options(1e-8, between_cells))
            .unwrap()
            .detect(&matched_map(1, &[(127.5, -16.5, -12.0)]), &[]);
        assert_eq!(found.len(), 1, "{found:?}");
    }
}

#[test]
fn looking_between_cells_recovers_the_straddle_loss() {
    let hits = |between_cells| {
        let mut cfar = Cfar::new(PAPER, options(1e-6, between_cells)).unwrap();
        let hit = |&seed: &u64| {
            let (q, k) =
                error(&cfar.detect(&matched_map(seed, &[(20.5, 3.5, -22.0)]), &[]), 20.5, 3.5);
            q.abs() < 0.6 && k.abs() < 0.6
        };
        (0..100).filter(hit).count()
    };
    assert!(hits(false) < 50 && hits(true) >= 97, "{} and {}", hits(false), hits(true));
}

#[test]
fn a_notched_floor_gives_weak_targets_inside_and_no_ghosts_at_its_edges() {
    let notches = NotchSet::new(PAPER, &PAPER_REGIONS, &PAPER_CENTRES).unwrap();
    let mut filter = RoiMmf::new(PAPER, RoiMmfOptions::default());
    filter.set_notches(&notches);
    let mut transform = RangeDoppler::new(PAPER, Window::None, Window::None);
    let mut cfar = Cfar::new(PAPER, options(1e-6, false)).unwrap();
    let notches = Some((notches.into(), PAPER_CENTRES[..1].to_vec()).into());
    let mut detections = 0;
    for seed in 0..100 {
        let (sent, echo) = scene(&PAPER, seed, None, &[(0.0, 0.0, 40.0), (18.0, 8.0, -20.0)]);
        let mut filtered = echo.clone();
        filter.apply(&sent, &echo, &mut filtered);
        let mut map = transform.transform(&filtered);
        map.notches.clone_from(&notches);
        let found = cfar.detect(&map, &PAPER_REGIONS);
        assert_eq!((error(&found, 18.0, 8.0), error(&found, 0.0, 0.0)), ((0.0, 0.0), (0.0, 0.0)));
        detections += found.len();
    }
    assert!(detections <= 205, "{detections}");
}

#[test]
fn rounding_errors_of_a_noiseless_map_are_no_targets() {
    let grid: Vec<Complex32> = crate::sensing::testing::steering(&PAPER, 5.0, 2.0)
        .into_iter()
        .map(crate::dsp::narrow)
        .collect();
    let map = RangeDoppler::new(PAPER, Window::None, Window::None).transform(&grid);
    assert_eq!(Cfar::new(PAPER, CfarOptions::default()).unwrap().detect(&map, &[]).len(), 1);
}

#[test]
fn small_and_large_windows_train_on_the_plain_mean() {
    let map = RangeDoppler::new(PAPER, Window::None, Window::None).transform(&noise(1, 8192));
    let region = Region::new(20, 2, 40, 9);
    for (training, regions) in
        [[8, 3], [40, 10]].into_iter().flat_map(|size| [(size, vec![]), (size, vec![region])])
    {
        let options = CfarOptions { training, regions_only: true, ..options(2e-2, false) };
        let found = Cfar::new(PAPER, options).unwrap().detect(&map, &regions);
        assert!(found.len() > 10);
        for found in found {
            let (q, k) = found.position.cell();
            let ring: Vec<f64> = Region::new(q, k, 2 + training[0], 1 + training[1])
                .cells()
                .filter(|cell| cell.0.abs_diff(q) > 2 || cell.1.abs_diff(k) > 1)
                .filter(|cell| {
                    regions.is_empty() || (cell.0.abs_diff(20) <= 40 && cell.1.abs_diff(2) <= 9)
                })
                .map(|cell| map.power_at(cell).into())
                .collect();
            let mean = ring.iter().sum::<f64>() / ring.len() as f64;
            assert!((found.floor / mean - 1.0).abs() < 1e-5, "{training:?} at {q}, {k}");
        }
    }
}
