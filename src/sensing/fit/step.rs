//! One Gauss-Newton step.

use super::model::{Atom, Channel, Projections, remove_ripple};
use super::normal::{Normal, Unknown, amplitudes};
use super::{Fit, LEAST_TRUST};
use crate::dsp::{Buffer, narrow, vector};
use crate::{Complex32, Complex64};

/// The longest step, in resolution cells: beyond it the linearisation fails.
const LONGEST_STEP: f64 = 0.4;
/// The static error is tapered once ρ is under the first, and until it is over the second.
const TAPER_TRUST: [f64; 2] = [0.2, 0.9];
/// The static error within this many resolution cells of a point sets its ρ.
const SURROUNDINGS: f64 = 3.0;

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
    /// one step then settles the fit.
    pub(crate) fn seed(&mut self, sent: &[Complex32], echo: &[Complex32]) {
        self.merge();
        let atoms = self.atoms(&self.points);
        let (found, _) = self.observe(sent, echo, &atoms, false);
        let Some(values) = amplitudes(&atoms, &found.beams, &found.sums, &self.weights) else {
            return;
        };
        for (i, amplitude) in values.into_iter().enumerate() {
            self.points[i].amplitude = amplitude;
            let point = self.points[i];
            self.move_static_part(&point, &atoms[i], -1.0);
        }
        remove_ripple(&mut self.statics, &self.points, &atoms, sent, &self.weights);
        self.choose_taper();
    }

    /// One pass over the grid, which renews the remainder and the noise. Also returns the energy of
    /// the error that changes from row to row.
    fn observe(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        atoms: &[Atom],
        slopes: bool,
    ) -> (Projections, f64) {
        let channel = Channel::new(&self.statics, &self.points, atoms, &self.weights);
        let mut found = channel.project(sent, echo, atoms, &self.weights, slopes);
        let (mut moving, mut freedom) = (found.energy, self.weights.used_elements);
        if self.weights.sees_doppler() {
            vector::multiply_in_place(&mut found.sums, &self.weights.inverse_columns);
            moving = (moving - self.energy_of(&found.sums)).max(1e-6 * moving);
            freedom -= self.weights.used_columns;
            vector::add_scaled(&mut self.statics, Complex32::ONE, &found.sums);
            vector::multiply(
                &mut found.sums,
                &self.statics,
                self.taper.as_ref().unwrap_or(&self.weights.columns),
            );
        }
        self.noise = (moving / freedom).max(self.least_noise);
        (found, moving)
    }

    fn choose_taper(&mut self) {
        let is_tapered = self.taper.is_some();
        if self.trust(self.energy_of(&self.statics)) >= TAPER_TRUST[usize::from(is_tapered)] {
            self.taper = None;
        } else if !is_tapered {
            self.taper = Some(self.weights.tapered_columns());
        }
    }

    /// One pass over the grid and one step.
    pub(super) fn step(&mut self, sent: &[Complex32], echo: &[Complex32]) -> Progress {
        let atoms = self.atoms(&self.points);
        let (found, moving) = self.observe(sent, echo, &atoms, true);
        if atoms.is_empty() {
            return Progress::Settled;
        }

        let normal =
            Normal::new(&atoms, &found.beams, &found.sums, &self.weights, self.taper.as_deref());
        let old = self.points.clone();
        let (taken, trust) = self.advance(&normal, &atoms);
        for ((point, atom), new) in old.iter().zip(&atoms).zip(self.points.clone()) {
            self.move_static_part(point, atom, 1.0);
            let moved = (new.position != point.position).then(|| self.atom(&new));
            self.move_static_part(&new, moved.as_ref().unwrap_or(atom), -1.0);
        }

        let was_tapered = self.taper.is_some();
        self.choose_taper();
        // What a step leaves is second order in it, or the Gram matrix's error.
        let small = |i: usize| {
            let snr = self.points[i].power() * self.weights.total / self.noise;
            normal.energy(i, &taken, trust[i]) < self.noise * snr.sqrt().clamp(3.0, 100.0)
        };
        let fresh = old.iter().any(|point| point.power() == 0.0);
        // The gradient was taken with the old remainder, whose error biases it by 1/M of its energy.
        let stale = found.energy - moving > 0.15 * self.weights.times.len() as f64 * self.noise;
        if !fresh && !stale && was_tapered == self.taper.is_some() && (0..atoms.len()).all(small) {
            let trusts = self.trusts(self.statics.clone());
            if trusts.iter().zip(&trust).all(|(new, used)| *new < 2.0 * used) {
                return Progress::Settled;
            }
        }
        if misfit(&normal, &taken) > 0.2 * moving { Progress::Rough } else { Progress::Close }
    }

    /// ρ for each point, if the static error is `channel`.
    fn trusts(&mut self, mut channel: Buffer) -> Vec<f64> {
        let Some(taper) = &self.taper else {
            return vec![self.trust(self.energy_of(&channel)); self.points.len()];
        };
        vector::multiply_in_place(&mut channel, taper);
        self.range_fft.in_place(&mut channel);
        // The window's noise bandwidth is 1.5, and a mean of so few cells needs a wide margin.
        let expected = 3.0 * 1.5 * self.noise * self.weights.total;
        let reach = (SURROUNDINGS * self.weights.resolution[0]).round() as i64;
        let level = |q: i64| {
            let power =
                |q: i64| f64::from(channel[q.rem_euclid(channel.len() as i64) as usize].norm_sqr());
            (q - reach..=q + reach).map(power).sum::<f64>() / (2 * reach + 1) as f64
        };
        let cell = |point: &super::Point| point.position.wrapped(&self.numerology).cell().0;
        self.points
            .iter()
            .map(|point| (expected / level(cell(point))).clamp(LEAST_TRUST, 1.0))
            .collect()
    }

    /// Moves the points. Returns the step as coefficients of the basis, and the ρ that it used.
    fn advance(&mut self, normal: &Normal, atoms: &[Atom]) -> (Vec<Complex64>, Vec<f64>) {
        let count = self.points.len();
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
            for (atom, taken) in atoms.iter().zip(taken.chunks_exact(3)) {
                vector::add_scaled(&mut statics, narrow(-taken[0] * atom.means[0]), &atom.range);
            }
        }
        let trust = self.trusts(statics);
        // The derivatives scale with the amplitudes, so those come first.
        fit_amplitudes(&mut taken, &trust);

        let mut unknowns = amplitudes.clone();
        for (i, point) in self.points.iter().enumerate() {
            let factor = point.amplitude + taken[3 * i];
            if !point.pinned && factor.norm_sqr() * self.weights.total > 2.0 * self.noise {
                unknowns.push(Unknown { basis: 3 * i + 1, factor });
                unknowns.extend(
                    self.weights.sees_doppler().then_some(Unknown { basis: 3 * i + 2, factor }),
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
        let (disturbance, mut cut) = (moves().map(error).fold(20.0 * floor, f64::max), false);
        for (unknown, &value) in moves() {
            let limit = if unknown.factor.norm_sqr() < disturbance {
                0.0
            } else {
                LONGEST_STEP * cells(unknown)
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
    (0..taken.len() / 3).map(|point| normal.energy(point, taken, 0.0)).sum()
}
