//! Quarter-turn symmetric constellations, and the layouts that searches start from.

use std::f64::consts::{FRAC_PI_2, TAU};

use rand::Rng;
use rand_distr::StandardNormal;

use super::information::information;
use super::{Moment, RateMetric, labels};
use crate::order::sort_rising;
use crate::waveform::Constellation;
use crate::{Complex64, Result};

/// L points at unit mean power: a quarter of them, followed by that quarter rotated by 90°, 180°
/// and 270°.
#[derive(Debug, Clone)]
pub(super) struct Shape {
    points: Vec<Complex64>,
    labels: Vec<usize>,
}

impl Shape {
    /// Scales and repeats `quarter`. The points are labelled in order.
    fn new(quarter: &[Complex64]) -> Self {
        Self { points: Vec::new(), labels: (0..4 * quarter.len()).collect() }.moved_to(quarter)
    }

    /// The same labels on other points.
    pub(super) fn moved_to(&self, quarter: &[Complex64]) -> Self {
        let scale = root_mean_power(quarter).recip();
        let turned = |turn: Complex64| quarter.iter().map(move |point| point * scale * turn);
        Self {
            points: ROTATIONS.into_iter().flat_map(turned).collect(),
            labels: self.labels.clone(),
        }
    }

    pub(super) fn psk(order: usize) -> Self {
        let point = |step: usize| Complex64::cis(TAU * (step as f64 + 0.5) / order as f64);
        let quarter: Vec<Complex64> = (0..order / 4).map(point).collect();
        Self { labels: (0..order).map(gray).collect(), ..Self::new(&quarter) }
    }

    /// Square QAM where the order is a square, and otherwise the lattice's innermost points.
    pub(super) fn qam(order: usize) -> Self {
        let side = (order / 4 - 1).isqrt() + 1;
        let point = |i: usize| Complex64::new((i % side) as f64 + 0.5, (i / side) as f64 + 0.5);
        let mut quarter: Vec<Complex64> = (0..side * side).map(point).collect();
        sort_rising(&mut quarter, |own| own.norm_sqr());
        Self::new(&quarter[..order / 4])
    }

    /// Rings of equal size with aligned points, Gray-labelled by phase and by radius. Annealing
    /// seldom finds such labels among many close points, and they suit a bit-wise receiver.
    pub(super) fn gray_rings(order: usize, rings: usize) -> Self {
        let phases = order / rings;
        let point = |i: usize| {
            let radius = 1.0 - 0.5 * (i % rings) as f64 / rings as f64;
            Complex64::from_polar(radius, TAU * (i / rings) as f64 / phases as f64)
        };
        let quarter: Vec<Complex64> = (0..order / 4).map(point).collect();
        let labels = (0..order).map(|i| gray(i / rings) * rings + gray(i % rings)).collect();
        Self { labels, ..Self::new(&quarter) }
    }

    /// Up to four concentric rings, of random radii and with more points on the outer ones.
    pub(super) fn rings(order: usize, rng: &mut impl Rng) -> Self {
        let rings = rng.random_range(2..=(order.ilog2() as usize - 2).max(2));
        let mut counts = vec![1; rings];
        for _ in rings..order / 4 {
            counts[rng.random_range(0..rings).max(rng.random_range(0..rings))] += 1;
        }
        let innermost = rng.random_range(0.25..0.8);
        let mut quarter = Vec::new();
        for (ring, &count) in counts.iter().enumerate() {
            let radius = innermost + (1.0 - innermost) * ring as f64 / (rings - 1) as f64;
            let first: f64 = rng.random();
            let angle = |step: usize| FRAC_PI_2 * (first + step as f64) / count as f64;
            quarter.extend((0..count).map(|step| Complex64::from_polar(radius, angle(step))));
        }
        Self::new(&quarter).perturbed(0.02, rng)
    }

    /// Points drawn uniformly from an annulus.
    pub(super) fn scattered(order: usize, rng: &mut impl Rng) -> Self {
        let hole = rng.random_range(0.02..0.5);
        let mut point = |_| {
            Complex64::from_polar(rng.random_range(hole..1f64).sqrt(), TAU * rng.random::<f64>())
        };
        Self::new(&(0..order / 4).map(&mut point).collect::<Vec<_>>())
    }

    /// Every point moved at random, by about `distance` along each axis.
    pub(super) fn perturbed(&self, distance: f64, rng: &mut impl Rng) -> Self {
        let mut part = || distance * rng.sample::<f64, _>(StandardNormal);
        let moved = self.quarter().iter().map(|point| point + Complex64::new(part(), part()));
        self.moved_to(&moved.collect::<Vec<_>>())
    }

    /// One point moved to the radius of another, so that the rings' populations can change.
    pub(super) fn regrouped(&self, rng: &mut impl Rng) -> Self {
        let mut quarter = self.quarter().to_vec();
        let [moved, model] = [(); 2].map(|()| rng.random_range(0..quarter.len()));
        quarter[moved] = quarter[model] * Complex64::cis(TAU * rng.random::<f64>());
        self.moved_to(&quarter).perturbed(0.02, rng)
    }

    /// The same points, with labels from a short search at `snr`.
    pub(super) fn roughly_labelled(self, snr: f64, rng: &mut impl Rng) -> Self {
        Self { labels: labels::search(&self.points, self.labels, snr, 2, rng), ..self }
    }

    /// The same points, with labels from a long search at `snr`.
    pub(super) fn labelled(self, snr: f64, rng: &mut impl Rng) -> Self {
        let labels = labels::search(&self.points, self.labels, snr, 24, rng);
        Self { labels: labels::polish(&self.points, labels, snr), ..self }
    }

    pub(super) fn points(&self) -> &[Complex64] {
        &self.points
    }

    pub(super) fn quarter(&self) -> &[Complex64] {
        &self.points[..self.points.len() / 4]
    }

    /// The information in bits. Its derivative with respect to each point is added to `gradient`.
    pub(super) fn information(
        &self,
        metric: RateMetric,
        snr: f64,
        gradient: Option<&mut [Complex64]>,
    ) -> f64 {
        let (points, order) = (&self.points, self.points.len());
        match metric {
            RateMetric::Symbolwise => information(points, None, order / 4, snr, gradient),
            RateMetric::Bitwise => information(points, Some(&self.labels), order, snr, gradient),
        }
    }

    /// κ₂ or ν₋₂.
    pub(super) fn moment(&self, moment: Moment) -> f64 {
        let term = |point: &Complex64| match moment {
            Moment::Fourth => (point.norm_sqr() - 1.0).powi(2),
            Moment::Inverse => point.norm_sqr().recip(),
        };
        self.quarter().iter().map(term).sum::<f64>() / self.quarter().len() as f64
    }

    /// One pair of points for each set of pairs that the symmetry makes equivalent.
    pub(super) fn pairs(&self) -> impl Iterator<Item = (usize, usize)> {
        let (order, quarter) = (self.points.len(), self.points.len() / 4);
        (0..quarter).flat_map(move |i| {
            (i + 1..order).filter(move |j| j % quarter >= i).map(move |j| (i, j))
        })
    }

    pub(super) fn spacing(&self) -> f64 {
        let distances = self.pairs().map(|(i, j)| (self.points[i] - self.points[j]).norm());
        distances.fold(f64::INFINITY, f64::min)
    }

    pub(super) fn to_constellation(&self) -> Result<Constellation> {
        let mut points = self.points.clone();
        for (&label, &point) in self.labels.iter().zip(&self.points) {
            points[label] = point;
        }
        Constellation::new(points)
    }
}

/// The rotations that map the first quarter to each quarter.
pub(super) const ROTATIONS: [Complex64; 4] =
    [Complex64::ONE, Complex64::I, Complex64::new(-1.0, 0.0), Complex64::new(0.0, -1.0)];

fn gray(step: usize) -> usize {
    step ^ (step >> 1)
}

pub(super) fn root_mean_power(points: &[Complex64]) -> f64 {
    (points.iter().map(Complex64::norm_sqr).sum::<f64>() / points.len() as f64).sqrt()
}
