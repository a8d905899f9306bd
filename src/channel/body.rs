//! Objects that are more than a point, and the fluctuation of an echo.

use std::f64::consts::TAU;

use rand::Rng;
use rand_distr::StandardNormal;

use super::quantities::Swing;
use crate::Complex64;

/// The height of the hip of someone who is 1.8 m tall.
const HIP_M: f64 = 0.88;
/// A sum of this many sinusoids is nearly Gaussian.
const LINES: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Body {
    Point,
    Person,
    Vehicle,
    Fan,
    Tree,
}

/// One scatterer of a body.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Part {
    /// Its share of the body's power.
    pub(super) share: f64,
    /// How far it lies behind the body's centre.
    pub(super) offset_m: f64,
    pub(super) swing: Swing,
    /// By how many seconds a limb is ahead of its body on their course, so that it rests when the body does.
    pub(super) lead: Swing,
}

impl Body {
    pub(super) const ALL: [Self; 5] =
        [Self::Point, Self::Person, Self::Vehicle, Self::Fan, Self::Tree];
    pub(super) const NAMES: [&str; 5] = ["point", "person", "vehicle", "fan", "tree"];

    /// The amplitude in metres and the frequency of a breath, a blade or a twig.
    pub(super) fn usual_swing(self) -> (f64, f64) {
        match self {
            Self::Point | Self::Vehicle => (0.0, 0.0),
            Self::Person => (0.004, 0.25),
            Self::Fan => (0.1, 4.0),
            Self::Tree => (0.02, 0.5),
        }
    }

    /// Its parts, with its centre first. It goes at up to `speed_mps`.
    pub(super) fn parts(self, swing: Swing, speed_mps: f64, rng: &mut impl Rng) -> Vec<Part> {
        let whole = Part { share: 1.0, swing, ..Part::default() };
        match self {
            Self::Point => vec![whole],
            Self::Person => {
                // Boulic, Magnenat-Thalmann and Thalmann (1990): a gait cycle lasts 1.346 s over the root of
                // the speed in hip heights a second.
                let (cycle_hz, start_deg) =
                    ((speed_mps.max(0.1) / HIP_M).sqrt() / 1.346, rng.random_range(0.0..360.0));
                // A part's speed swings by the share `depth` of the body's.
                let lead = |depth: f64, frequency_hz: f64, phase_deg: f64| Swing {
                    amplitude: depth / (TAU * frequency_hz),
                    frequency_hz,
                    phase_deg,
                };
                let torso =
                    Part { share: 0.6, lead: lead(0.1, 2.0 * cycle_hz, 2.0 * start_deg), ..whole };
                // Legs, arms and feet, of which a foot rests on the ground once in a cycle.
                let limbs = [(0.1, 0.6), (0.05, -0.5), (0.05, 1.0)].into_iter().flat_map(
                    |(share, depth)| {
                        [0.0, 180.0].map(|side| Part {
                            share,
                            lead: lead(depth, cycle_hz, start_deg + side),
                            ..Part::default()
                        })
                    },
                );
                std::iter::once(torso).chain(limbs).collect()
            }
            Self::Vehicle => [0.0, -2.0, -0.9, 1.1, 2.0]
                .map(|offset_m| Part { share: 0.2, offset_m, ..whole })
                .into(),
            Self::Fan => {
                let blade = |deg: f64| Swing { phase_deg: swing.phase_deg + deg, ..swing };
                [0.0, 120.0, 240.0]
                    .map(|deg| Part { share: 1.0 / 3.0, swing: blade(deg), ..whole })
                    .into()
            }
            Self::Tree => {
                let twig = |_| {
                    let frequency_hz = swing.frequency_hz * rng.random_range(0.5..1.5);
                    let swing =
                        Swing { frequency_hz, phase_deg: rng.random_range(0.0..360.0), ..swing };
                    Part { share: 0.125, offset_m: rng.random_range(-2.0..2.0), swing, ..whole }
                };
                (0..8).map(twig).collect()
            }
        }
    }
}

/// A gain of unit mean power by Swerling's case 1, which is Rayleigh, or case 3, whose power is χ² with
/// four degrees of freedom. It has a Gaussian spectrum.
#[derive(Debug, Clone)]
pub(super) struct Fluctuation {
    /// For each complex Gaussian process, the frequency and the first phase of its sinusoids.
    processes: Vec<[[f64; 2]; LINES]>,
    /// The time after which its correlation has fallen to 1/e.
    pub(super) time_s: f64,
}

impl Fluctuation {
    pub(super) fn new(swerling: i64, time_s: f64, rng: &mut impl Rng) -> Option<Self> {
        let deviation = 2f64.sqrt() / time_s;
        let mut line =
            |_| [deviation * rng.sample::<f64, _>(StandardNormal), rng.random_range(0.0..TAU)];
        let processes = (0..(swerling + 1) / 2).map(|_| std::array::from_fn(&mut line)).collect();
        (swerling > 0).then_some(Self { processes, time_s })
    }

    pub(super) fn at(&self, time_s: f64) -> Complex64 {
        let value = |lines: &[[f64; 2]; LINES]| {
            lines
                .iter()
                .map(|[radians, phase]| Complex64::cis(radians * time_s + phase))
                .sum::<Complex64>()
                / (LINES as f64).sqrt()
        };
        match &self.processes[..] {
            [first, second] => {
                value(first).norm_sqr().midpoint(value(second).norm_sqr()).sqrt().into()
            }
            processes => value(&processes[0]),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn the_power_has_the_moments_and_the_memory_of_swerlings_cases() {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        for (case, variance) in [(1, 1.0), (3, 0.5)] {
            let draws: Vec<_> =
                (0..20_000).filter_map(|_| Fluctuation::new(case, 0.3, rng)).collect();
            let mean =
                |of: &dyn Fn(&Fluctuation) -> f64| draws.iter().map(of).sum::<f64>() / 20_000.0;
            assert!((mean(&|own| own.at(1.0).norm_sqr()) - 1.0).abs() < 0.03);
            assert!(
                (mean(&|own| (own.at(1.0).norm_sqr() - 1.0).powi(2)) / variance - 1.0).abs() < 0.12
            );
            let memory = mean(&|own| (own.at(1.0) * own.at(1.3).conj()).re);
            assert!(case == 3 || (memory - (-1f64).exp()).abs() < 0.03, "{memory}");
        }
    }

    #[test]
    fn the_parts_share_the_power_and_a_foot_comes_to_rest() {
        let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        for body in Body::ALL {
            let parts = body.parts(Swing::default(), 1.2, rng);
            assert!((parts.iter().map(|own| own.share).sum::<f64>() - 1.0).abs() < 1e-12);
        }
        let foot = Body::Person.parts(Swing::default(), 1.2, rng)[6].lead;
        assert!((foot.max_rate() - 1.0).abs() < 1e-12 && (foot.frequency_hz - 0.868).abs() < 1e-3);
    }
}
