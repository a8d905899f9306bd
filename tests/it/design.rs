//! The designer, through its command and its library.

mod command;
mod file;
mod flowgraphs;

use std::path::Path;

use fullframe::Complex64;
use fullframe::design::{
    Design, Goals, Moment, RateMetric, shape_for_information, shaping_levels,
    symbolwise_information,
};
use fullframe::waveform::{Constellation, Element};

use crate::common::succeeds;

fn read(path: impl AsRef<Path>) -> Design {
    Design::from_json(&std::fs::read_to_string(path).unwrap()).unwrap()
}

fn shipped(name: &str) -> Design {
    read(format!("{}/flowgraphs/designs/{name}.json", env!("CARGO_MANIFEST_DIR")))
}

/// Information as a difference of entropies, summed over a fine grid of received values.
fn information(points: &[Complex64], snr: f64, metric: RateMetric) -> f64 {
    let step = 0.2 / snr.sqrt();
    let edge = ((2.0 + 5.0 / snr.sqrt()) / step) as i32;
    let entropy = |points: &[Complex64]| -> f64 {
        let cells = (-edge..=edge).flat_map(|re| (-edge..=edge).map(move |im| (re, im)));
        let term = |(re, im): (i32, i32)| {
            let y = Complex64::new(re.into(), im.into()) * step;
            let sum: f64 = points.iter().map(|x| (-snr * (y - x).norm_sqr()).exp()).sum();
            let chance = sum / points.len() as f64 * snr * step * step / std::f64::consts::PI;
            if chance > 0.0 { -chance * chance.log2() } else { 0.0 }
        };
        cells.map(term).sum()
    };
    let half = |bit: u32, value: usize| -> Vec<Complex64> {
        (0..points.len()).filter(|i| (i >> bit) & 1 == value).map(|i| points[i]).collect()
    };
    let whole = entropy(points);
    match metric {
        RateMetric::Symbolwise => whole - entropy(&[Complex64::ZERO]),
        _ => (0..points.len().ilog2())
            .map(|bit| whole - (entropy(&half(bit, 0)) + entropy(&half(bit, 1))) / 2.0)
            .sum(),
    }
}

/// Checks the constraints with the paper's formulas, and returns the floor reduction in dB.
fn audit(design: &Design) -> f64 {
    let (format, goals) = (design.format(), design.goals().unwrap());
    let (points, mask) = (format.constellation().points(), format.mask());
    let (gamma, snr) = (format.pilot_energy_fraction(), 10f64.powf(1.5));
    for (n, used) in mask.active().into_iter().enumerate() {
        let pilots = mask.elements()[n..].iter().step_by(256).filter(|&&e| e == Element::Pilot);
        assert_eq!(pilots.count(), if used { 4 } else { 0 });
    }
    assert!((0.125..0.222).contains(&gamma));
    let elements = 8.0 * mask.count(Element::Pilot) as f64;
    let sinr = |gamma: f64| {
        1.0 / (1.0 / (1.0 + gamma * elements * snr / 8.0) + 0.875 / ((1.0 - gamma) * snr))
    };
    let qam = Constellation::qam(16).unwrap();
    let kept = information(points, sinr(gamma), goals.rate_metric)
        / information(qam.points(), sinr(0.125), goals.rate_metric);
    assert!((kept - 0.98).abs() < 1e-4, "it keeps {kept}");
    let fourth = points.iter().map(|x| x.norm_sqr().powi(2)).sum::<f64>() / points.len() as f64;
    10.0 * (0.32 / (((1.0 - gamma) / 0.875).powi(2) * (fourth - 1.0))).log10()
}

#[test]
fn each_shipped_design_meets_its_goals_and_its_command_makes_it_again() {
    let folder = tempfile::tempdir().unwrap();
    for (name, min_db) in [
        ("paper", 4.35),
        ("shaped16", 4.5),
        ("shaped32", 10.1),
        ("bitwise16", 4.15),
        ("bitwise32", 9.6),
        ("guard200", 4.5),
    ] {
        let design = shipped(name);
        let reduction = audit(&design);
        assert!(reduction >= min_db, "{name}: {reduction}");
        let arguments = design.command().unwrap().strip_prefix("fullframe").unwrap();
        succeeds(folder.path(), arguments);
        let again = read(folder.path().join("design.json"));
        assert_eq!((again.goals(), again.command()), (design.goals(), design.command()));
        assert_eq!(again.format().mask().active(), design.format().mask().active());
        assert!((audit(&again) - reduction).abs() < 0.01, "{name}");
    }
    // The paper's operating point.
    let paper = shipped("paper");
    assert!((paper.format().pilot_energy_fraction() - 0.167).abs() < 0.001);
    assert!((paper.format().constellation().power_variance() - 0.128).abs() < 0.001);
}

#[test]
fn shaping_matches_an_independent_optimiser_at_the_papers_targets() {
    // The moments are a NumPy optimiser's. The paper's own are a little higher.
    let targets = [3.200, 3.134, 3.054, 2.977, 2.903, 2.828];
    for (moment, expected) in [
        (Moment::Fourth, [0.329, 0.182, 0.127, 0.090, 0.060, 0.032]),
        (Moment::Inverse, [1.713, 1.337, 1.203, 1.127, 1.075, 1.035]),
    ] {
        let mut goals = Goals::default();
        goals.moment = moment;
        for (bits, expected) in targets.into_iter().zip(expected) {
            let shaped = shape_for_information(&goals, bits).unwrap();
            let found = match moment {
                Moment::Fourth => shaped.power_variance(),
                _ => shaped.mean_inverse_power(),
            };
            println!("{moment:?} at {bits} bits: {found:.4}");
            assert!(found < expected + 0.003, "{moment:?} at {bits} bits: {found}");
            assert!(information(shaped.points(), 10.0, RateMetric::Symbolwise) > bits - 1e-4);
        }
    }
}

#[test]
fn the_levels_fall_in_equal_steps_from_the_richest_to_psk() {
    let levels = shaping_levels(&Goals::default()).unwrap();
    let bits: Vec<f64> = levels.iter().map(|level| symbolwise_information(level, 10.0)).collect();
    assert_eq!(bits.len(), 7);
    assert!(bits[0] > 3.2 && (bits[6] - 2.746).abs() < 5e-4, "{bits:?}");
    assert!(bits.windows(2).all(|two| (two[0] - two[1] - (bits[0] - bits[6]) / 6.0).abs() < 1e-5));
    assert!(levels.is_sorted_by(|a, b| a.power_variance() > b.power_variance()));
    assert!(levels[6].power_variance() < 1e-20);
}

#[test]
fn the_spacing_and_the_boost_cap_hold_where_they_bind() {
    let mut goals = Goals::default();
    (goals.qos, goals.min_spacing, goals.max_boost_db) = (0.9, Some(0.58), 2.0);
    let design = Design::new(32, &[true; 256], &goals).unwrap();
    let format = design.format();
    assert!((0.58..0.5801).contains(&format.constellation().minimum_spacing()));
    assert!((format.pilot_power() / format.data_power() - 10f64.powf(0.2)).abs() < 1e-9);
}

#[test]
fn each_filter_gets_the_points_that_suit_it() {
    let mut goals = Goals::default();
    goals.moment = Moment::Inverse;
    let (inverse, fourth) = (Design::new(32, &[true; 256], &goals).unwrap(), shipped("shaped16"));
    audit(&inverse);
    let (inverse, fourth) = (inverse.format().constellation(), fourth.format().constellation());
    assert!(inverse.mean_inverse_power() < fourth.mean_inverse_power() - 0.02);
    assert!(fourth.power_variance() < inverse.power_variance() - 0.01);
}
