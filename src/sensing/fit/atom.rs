//! The response of one point, and the Doppler factors that a set of points shares.

use std::f64::consts::TAU;
use std::sync::Arc;

use super::{Point, Weights, is_mostly_static};
use crate::dsp::{Buffer, narrow, phasors, vector, widen};
use crate::sensing::Position;
use crate::{Complex32, Complex64};

/// No point is expanded to first order in Doppler beyond this, even if it is faint. The error
/// at the frame's ends, (πk)²/2, is then 1 %.
const SLOW_CELLS: f64 = 0.05;

/// A point's response, which is separable: one factor per subcarrier times one per row.
pub(super) struct Atom {
    pub(super) position: Position,
    /// A slow point's factor is 1 − jkt, so that all of them share the cost of one.
    pub(super) is_slow: bool,
    /// The factor of each subcarrier for the delay alone, and through the radio's passband.
    pub(super) steering: Buffer,
    shaped: Option<Buffer>,
    /// The weighted means of each row's factor and of its derivative by k: the static part.
    pub(super) means: [Complex64; 2],
    /// Those factors less their means, and then the derivatives less theirs.
    changes: Buffer,
}

impl Atom {
    /// `noise` is the power that the error of the expansion must stay well under.
    pub(super) fn is_slow(point: &Point, weights: &Weights, noise: f64) -> bool {
        let k = point.position.k;
        k.abs() < SLOW_CELLS && 5.0 * k.powi(4) * point.power() * weights.total <= 0.05 * noise
    }

    pub(super) fn new(
        position: Position,
        is_slow: bool,
        weights: &Weights,
        passband: Option<&Buffer>,
    ) -> Self {
        let (Position { q, k }, m) = (position, weights.times.len());
        let mut steering = Buffer::dirty(weights.columns.len());
        let turns = -q / steering.len() as f64;
        phasors(&mut steering, Complex64::cis(-TAU * turns * weights.centre), turns);
        let shaped = passband.filter(|_| !is_mostly_static(k)).map(|gains| {
            let mut shaped = Buffer::dirty(gains.len());
            vector::multiply(&mut shaped, &steering, gains);
            shaped
        });

        let mut factors = vec![Complex64::ZERO; m];
        if is_slow {
            let rows = factors.iter_mut().zip(&weights.times);
            rows.for_each(|(factor, time)| *factor = Complex64::new(1.0, -k * time));
        } else {
            let (mut turn, mut spacing) = (Complex64::cis(-k * weights.times[0]), 0.0);
            let mut step = Complex64::ONE;
            for (row, factor) in factors.iter_mut().enumerate() {
                if let [own, next, ..] = weights.row_times[row..]
                    && (next - own - spacing).abs() > 1e-9
                {
                    spacing = next - own;
                    step = Complex64::cis(-TAU * k * spacing / m as f64);
                }
                (*factor, turn) = (turn, turn * step);
            }
        }
        let both = |(&factor, time): (&Complex64, &f64)| {
            let turn = if is_slow { Complex64::ONE } else { factor };
            [factor, Complex64::new(time * turn.im, -time * turn.re)]
        };
        let rows = || factors.iter().zip(&weights.times).map(both);
        let mut means = [Complex64::ZERO; 2];
        for (own, share) in rows().zip(&weights.rows) {
            means = [means[0] + own[0] * share, means[1] + own[1] * share];
        }
        let mut changes = Buffer::dirty(2 * m);
        let (plain, derivatives) = changes.split_at_mut(m);
        for ((plain, derivative), own) in plain.iter_mut().zip(derivatives).zip(rows()) {
            (*plain, *derivative) = (narrow(own[0] - means[0]), narrow(own[1] - means[1]));
        }
        Self { position, is_slow, steering, shaped, means, changes }
    }

    /// The factor of each subcarrier.
    pub(super) fn range(&self) -> &[Complex32] {
        self.shaped.as_ref().unwrap_or(&self.steering)
    }

    /// What changes from row to row: of the factor for order 0, and of its derivative for order 1.
    pub(super) fn changes(&self, order: usize) -> &[Complex32] {
        let m = self.changes.len() / 2;
        &self.changes[order * m..][..m]
    }

    /// The factor of each row.
    pub(super) fn factors(&self) -> impl Iterator<Item = Complex64> {
        self.changes(0).iter().map(|&change| widen(change) + self.means[0])
    }
}

/// The atoms of a set of points, and their distinct courses over the rows.
pub(super) struct Atoms {
    pub(super) each: Vec<Arc<Atom>>,
    /// One row for each course. Those of order 0 come first, and there are `plain` of them.
    pub(super) courses: Vec<Complex32>,
    pub(super) plain: usize,
    pub(super) count: usize,
    /// For each atom and order, the course of which its changes are this multiple. A point at rest
    /// has none of order 0.
    pub(super) uses: Vec<[Option<(usize, f64)>; 2]>,
}

impl Atoms {
    pub(super) fn new(each: Vec<Arc<Atom>>) -> Self {
        let (mut courses, mut keys, mut plain) = (Vec::new(), Vec::new(), 0);
        let mut uses = vec![[None; 2]; each.len()];
        for order in 0..2 {
            plain = keys.len();
            for (atom, uses) in each.iter().zip(&mut uses) {
                let k = atom.position.k;
                // Every slow point changes as the derivative of any of them does.
                let (key, multiple) = match atom.is_slow {
                    true => ((None, 1), [k, 1.0][order]),
                    false => ((Some(k), order), 1.0),
                };
                if multiple != 0.0 {
                    let course = keys.iter().position(|known| *known == key).unwrap_or(keys.len());
                    if course == keys.len() {
                        keys.push(key);
                        courses.extend_from_slice(atom.changes(key.1));
                    }
                    uses[order] = Some((course, multiple));
                }
            }
        }
        Self { each, courses, plain, count: keys.len(), uses }
    }
}
