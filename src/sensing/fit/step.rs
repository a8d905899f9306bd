//! One Gauss-Newton step.

use super::atom::Atoms;
use super::model::{Channel, Projections};
use super::normal::{Normal, Unknown, amplitudes};
use super::sparse::ColumnProducts;
use super::{Fit, MIN_TRUST, Point, is_at_rest, is_mostly_static};
use crate::dsp::{Buffer, narrow, vector};
use crate::{Complex32, Complex64};

/// The longest step, in resolution cells. At 0.41 a mainlobe's power has its inflection, and the
/// linearisation fails.
const MAX_STEP_CELLS: f64 = 0.4;
/// The static error is tapered once ρ is under the first, and until it is over the second.
const TAPER_TRUST: [f64; 2] = [0.2, 0.9];
/// The static error within this many resolution cells of a point sets its ρ.
const SURROUNDINGS: f64 = 3.0;

/// An entry of the Gram matrix errs in power by the variance of |x|² over the used elements. This
/// counts each of a point's three basis functions, with a margin of 3.
const GRAM_ERROR: f64 = 10.0;
/// A constant envelope makes the matrix exact, but a long step is still not trusted to be the last.
const MIN_POWER_VARIANCE: f64 = 0.25;

/// Each point is compared with the others by a solve of its own, which for more would outweigh the step.
const MAX_COMPARED: usize = 12;

/// How far a step has brought the fit.
#[derive(PartialEq)]
pub(super) enum Progress {
    /// The misfit was still a good part of the noise.
    Rough,
    Close,
    /// A further step would change little.
    Settled,
}

impl Fit {
    /// Fits only the amplitudes of new points, at a third of a step's cost. If they are well placed,
    /// one step then settles the fit. `among_clutter` says that points will not explain what is static.
    pub(crate) fn seed(&mut self, sent: &[Complex32], echo: &[Complex32], among_clutter: bool) {
        self.merge();
        let atoms = self.atoms(&self.points);
        let mut found = self.observe(sent, echo, &atoms, false);
        self.take_as_seeded(self.noise, among_clutter);
        self.weigh_remainder(&mut found);
        let Some(values) = amplitudes(&atoms, &found, &self.weights, self.taper.as_deref()) else {
            self.is_seeded = false;
            return;
        };
        for (i, amplitude) in values.into_iter().enumerate() {
            self.points[i].amplitude = amplitude;
            let point = self.points[i];
            self.move_static_part(&point, &atoms.each[i], -1.0);
        }
    }

    /// In place of [`seed`](Self::seed), for points whose amplitudes and `noise` are known well enough.
    pub(crate) fn take_as_seeded(&mut self, noise: f64, among_clutter: bool) {
        self.taper = (among_clutter && self.weights.sees_doppler()).then(|| self.weights.taper());
        (self.noise, self.is_seeded) = (noise.max(self.min_noise), true);
    }

    /// One pass over the grid, which renews the remainder and the noise.
    fn observe(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        atoms: &Atoms,
        slopes: bool,
    ) -> Projections {
        let channel = Channel::new(&self.statics, &self.points, atoms, &self.weights);
        let count = if slopes { atoms.count } else { atoms.plain };
        let courses = &atoms.courses[..count * self.weights.rows.len()];
        let mut found = channel.project([sent, echo], courses, &self.weights);
        if self.weights.sees_doppler() {
            vector::add_product(&mut self.statics, &found.sums, &self.weights.inverse_columns);
            found.exact = slopes.then(|| ColumnProducts::new(atoms, sent, &self.weights)).flatten();
        }
        self.noise = self.noise_of(found.energy);
        found
    }

    /// Puts the weighted remainder in place of the sums of `found`, since it is all static error.
    fn weigh_remainder(&self, found: &mut Projections) {
        if self.weights.sees_doppler() {
            found.sums.copy_from_slice(&self.statics);
            match &self.taper {
                Some(taper) => self.weights.apply_taper(&mut found.sums, taper),
                None => vector::multiply_in_place(&mut found.sums, &self.weights.columns),
            }
        }
    }

    /// Among clutter, sets to zero each Doppler that cannot be told from it. Returns whether there
    /// was one.
    fn stop_resting_points(&mut self) -> bool {
        let (gain, mut stopped) = (self.weights.total / self.noise, false);
        for point in self.points.iter_mut().filter(|_| self.taper.is_some()) {
            if point.position.k != 0.0 && is_at_rest(point.position.k, point.power() * gain) {
                (point.position.k, stopped) = (0.0, true);
            }
        }
        stopped
    }

    fn choose_taper(&mut self) {
        let is_tapered = self.taper.is_some();
        if self.trust(self.energy_of(&self.statics)) >= TAPER_TRUST[usize::from(is_tapered)] {
            self.taper = None;
        } else if !is_tapered {
            self.taper = Some(self.weights.taper());
        }
    }

    /// One pass over the grid and one step.
    pub(super) fn step(&mut self, sent: &[Complex32], echo: &[Complex32]) -> Progress {
        let atoms = self.atoms(&self.points);
        let mut found = self.observe(sent, echo, &atoms, true);
        if self.points.is_empty() {
            return Progress::Settled;
        }
        let is_seeded = std::mem::take(&mut self.is_seeded);
        if is_seeded {
            self.choose_taper();
        }
        self.weigh_remainder(&mut found);

        let normal = Normal::new(
            &atoms,
            &found,
            &self.weights,
            self.taper.as_deref(),
            self.passband.as_deref(),
        );
        let (old, old_statics) = (self.points.clone(), self.statics.clone());
        let mut known_trust = None;
        loop {
            let is_first_try = known_trust.is_none();
            let (taken, trust) = self.advance(&normal, &atoms, known_trust);
            for ((point, atom), new) in old.iter().zip(&atoms.each).zip(self.points.clone()) {
                self.move_static_part(point, atom, 1.0);
                self.move_static_part(&new, &self.atom(&new), -1.0);
            }

            // A seed that has lost its echo would wander over the others' sidelobes for many steps.
            let mut seeds = old.iter().filter(|_| is_seeded);
            self.release(|point| {
                seeds.next().is_some_and(|seed| point.has_faded_from(seed.power()))
            });
            if self.points.len() < old.len() {
                return Progress::Rough;
            }

            let was_tapered = self.taper.is_some();
            self.choose_taper();
            let stopped = self.stop_resting_points();
            let fresh = old.iter().any(|point| point.power() == 0.0);
            let is_same_problem = !fresh && !stopped && was_tapered == self.taper.is_some();
            if is_same_problem && self.is_small(&normal, &taken, &trust) {
                let trusts = self.trusts(self.statics.clone());
                if trusts.iter().zip(&trust).all(|(new, used)| *new < 2.0 * used) {
                    // The noise was measured before the step.
                    let explained = normal.explained(&taken).clamp(0.0, 0.5 * found.energy);
                    self.noise = self.noise_of(found.energy - explained);
                    return Progress::Settled;
                }
                // Only ρ was wrong, so the same equations serve again without a pass over the grid.
                if is_first_try {
                    (self.points, self.statics) = (old.clone(), old_statics.clone());
                    known_trust = Some(trusts);
                    continue;
                }
            }
            let is_rough = misfit(&normal, &taken) > 0.2 * found.energy;
            return if is_rough { Progress::Rough } else { Progress::Close };
        }
    }

    /// Whether what the step `taken` leaves unfitted is under the noise. That is the product of its
    /// move and its whole change, and the Gram matrix's error.
    fn is_small(&self, normal: &Normal, taken: &[Complex64], trust: &[f64]) -> bool {
        let energies: Vec<[f64; 2]> =
            (0..trust.len()).map(|i| normal.energies(i, taken, trust[i])).collect();
        let is_linear = energies.iter().zip(&self.points).all(|([whole, moved], point)| {
            // Two points in one resolution cell lie in a valley, which magnifies that error by the sixth
            // power of their nearness.
            let is_close = |other: &&Point| {
                !std::ptr::eq(*other, point) && self.is_within(other.position, point.position, 1.0)
            };
            let apart = |other: &Point| self.distance(other.position, point.position);
            let nearest = self.points.iter().filter(is_close).map(apart).fold(1.0, f64::min);
            let reach = point.power() * self.weights.total * nearest.powi(6);
            whole * moved < self.noise * reach.max(self.noise)
        });
        let change: f64 = energies.iter().map(|own| own[0]).sum();
        is_linear && change * self.gram_error() < self.noise
    }

    /// The share of a step's energy that the Gram matrix's error leaves unfitted.
    pub(crate) fn gram_error(&self) -> f64 {
        let variance = self.weights.power_variance.max(MIN_POWER_VARIANCE);
        // The marginals of a sparse grid can be wrong by as much as the Gram matrix itself.
        match self.weights.is_sparse() {
            true => 1.0,
            false => GRAM_ERROR * variance / self.weights.used_elements,
        }
    }

    /// ρ for each point, if the static error is `channel`.
    fn trusts(&mut self, mut channel: Buffer) -> Vec<f64> {
        let Some(taper) = &self.taper else {
            return vec![self.trust(self.energy_of(&channel)); self.points.len()];
        };
        self.weights.apply_taper(&mut channel, taper);
        self.range_fft.in_place(&mut channel);
        // The window's noise bandwidth is 1.5, and a mean of so few cells needs a wide margin.
        let expected = 3.0 * 1.5 * self.noise * self.weights.total;
        let reach = (SURROUNDINGS * self.weights.resolution[0]).round() as i64;
        let level = |q: i64| {
            let power =
                |q: i64| f64::from(channel[q.rem_euclid(channel.len() as i64) as usize].norm_sqr());
            (q - reach..=q + reach).map(power).sum::<f64>() / (2 * reach + 1) as f64
        };
        let cell = |point: &Point| point.position.wrapped(&self.numerology).cell().0;
        self.points
            .iter()
            .map(|point| (expected / level(cell(point))).clamp(MIN_TRUST, 1.0))
            .collect()
    }

    /// Moves the points. Returns the step as coefficients of the basis, and the ρ that it used,
    /// which is measured unless it is `known`.
    fn advance(
        &mut self,
        normal: &Normal,
        atoms: &Atoms,
        known: Option<Vec<f64>>,
    ) -> (Vec<Complex64>, Vec<f64>) {
        let count = self.points.len();
        let old: Vec<_> = self.points.iter().map(|point| point.position).collect();
        let both_parts = |i: usize| {
            [Complex64::ONE, Complex64::I].map(|factor| Unknown { basis: 3 * i, factor })
        };
        let amplitudes: Vec<Unknown> = (0..count).flat_map(both_parts).collect();
        let fit_amplitudes = |taken: &mut [Complex64], trust: &[f64]| {
            add(taken, &amplitudes, &normal.solve(&amplitudes, taken, trust))
        };
        let (mut taken, mut statics) = (vec![Complex64::ZERO; 3 * count], self.statics.clone());
        // A new point is still in the static error, which would make that look untrustworthy.
        if self.points.iter().any(|point| point.power() == 0.0) {
            fit_amplitudes(&mut taken, &vec![1.0; count]);
            for (atom, taken) in atoms.each.iter().zip(taken.chunks_exact(3)) {
                vector::add_scaled(&mut statics, narrow(-taken[0] * atom.means[0]), atom.range());
            }
        }
        let trust = known.unwrap_or_else(|| self.trusts(statics));
        // The derivatives scale with the amplitudes, so those come first.
        fit_amplitudes(&mut taken, &trust);
        let rests = |(i, point): (usize, &Point)| {
            let amplitude = point.amplitude + taken[3 * i];
            let k = point.position.k + normal.doppler_step(i, amplitude);
            let snr = amplitude.norm_sqr() * self.weights.total / self.noise;
            self.taper.is_some() && point.position.k == 0.0 && is_at_rest(k, snr)
        };
        // Among clutter a static point's amplitude is loosely held, and with a free Doppler it
        // would bend to fit the noise.
        let resting: Vec<bool> = self.points.iter().enumerate().map(rests).collect();

        let mut unknowns = amplitudes.clone();
        for (i, point) in self.points.iter().enumerate() {
            let factor = point.amplitude + taken[3 * i];
            if factor.norm_sqr() * self.weights.total > 2.0 * self.noise {
                unknowns.push(Unknown { basis: 3 * i + 1, factor });
                unknowns.extend(
                    (self.weights.sees_doppler() && !resting[i])
                        .then_some(Unknown { basis: 3 * i + 2, factor }),
                );
            }
        }
        let (values, mut whole) = (normal.solve(&unknowns, &taken, &trust), taken.clone());
        add(&mut whole, &unknowns, &values);

        // Points stay put while they are under the second-order error of another's long step, or
        // under the floor that the payload makes of the misfit.
        let moves = || unknowns.iter().zip(&values).skip(amplitudes.len());
        let cells = |unknown: &Unknown| self.weights.resolution[unknown.basis % 3 - 1];
        let error = |(unknown, value): (&Unknown, &f64)| {
            0.3 * unknown.factor.norm_sqr() * (1.8 * value / cells(unknown)).powi(4).min(1.0)
        };
        let floor = misfit(normal, &whole) / self.weights.used_elements / self.weights.total;
        // The remainder takes a static point's error, but for the share ρ that counts.
        let is_static = |point: usize| is_mostly_static(old[point].k);
        let seen_by_movers = |own: (&Unknown, &f64)| {
            let point = own.0.basis / 3;
            error(own) * if is_static(point) { trust[point] } else { 1.0 }
        };
        let disturbances = [
            moves().map(seen_by_movers).fold(20.0 * floor, f64::max),
            moves().map(error).fold(20.0 * floor, f64::max),
        ];
        let mut cut = false;
        for (unknown, &value) in moves() {
            let disturbance = disturbances[usize::from(is_static(unknown.basis / 3))];
            let limit = if unknown.factor.norm_sqr() < disturbance {
                0.0
            } else {
                MAX_STEP_CELLS * cells(unknown)
            };
            cut |= value.abs() > limit;
            let (value, position) =
                (value.clamp(-limit, limit), &mut self.points[unknown.basis / 3].position);
            *(if unknown.basis % 3 == 1 { &mut position.q } else { &mut position.k }) += value;
            taken[unknown.basis] = unknown.factor * value;
        }
        if cut {
            fit_amplitudes(&mut taken, &trust);
        } else {
            taken = whole;
        }
        self.points.iter_mut().enumerate().for_each(|(i, point)| point.amplitude += taken[3 * i]);
        // A sparse grid's mainlobe can be far wider than its resolution cell.
        if self.weights.is_sparse() && count <= MAX_COMPARED {
            for (i, point) in self.points.iter_mut().enumerate().filter(|(i, _)| !is_static(*i)) {
                point.distinct_share =
                    normal.distinct_share((i, point.amplitude), &unknowns, &trust);
            }
        }
        (taken, trust)
    }
}

fn add(taken: &mut [Complex64], unknowns: &[Unknown], values: &[f64]) {
    unknowns
        .iter()
        .zip(values)
        .for_each(|(unknown, value)| taken[unknown.basis] += unknown.factor * value);
}

/// The energy of a step, without its static part.
fn misfit(normal: &Normal, taken: &[Complex64]) -> f64 {
    (0..taken.len() / 3).map(|point| normal.energies(point, taken, 0.0)[0]).sum()
}
