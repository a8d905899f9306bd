//! A multi-start search, since shaping has many local optima.

use rand::Rng;

use super::problem::{Labelled, Objective, Problem, quarter};
use super::shape::Shape;
use super::solver::Descent;
use super::{Progress, RateMetric, Watcher, random_stream};
use crate::order::sort_rising;
use crate::parallel;

/// The number of best candidates that are perturbed to make new starts, and refined at the end.
const ELITE: usize = 4;

/// A search's seed and size.
#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub(super) seed: u64,
    /// The number of random starting layouts. As many perturbations of the best ones follow, in two
    /// generations.
    pub(super) starts: usize,
    pub(super) stage: &'a str,
    pub(super) watcher: Watcher<'a>,
}

#[derive(Clone)]
struct Candidate {
    shape: Shape,
    descent: Descent,
}

impl Search<'_> {
    /// The best shape found that meets the problem's inequalities. `hints` are tried as well.
    pub(super) fn run(&self, problem: &Problem, hints: &[&Shape]) -> Option<Shape> {
        let children_count = self.starts / 2;
        let progress =
            Progress::new(self.stage, self.starts + 2 * children_count + ELITE, self.watcher);
        let try_all = |generation: u64, count: usize, parents: &[Candidate]| -> Vec<Candidate> {
            parallel::map(count, |index| {
                let rng = &mut random_stream(self.seed, generation << 32 | index as u64);
                let start = match (parents.get(index % ELITE), hints.get(index)) {
                    (Some(parent), _) if rng.random_bool(0.7) => parent.shape.regrouped(rng),
                    (Some(parent), _) => parent.shape.perturbed(0.15, rng),
                    (None, Some(hint)) => hint.perturbed(0.01, rng),
                    _ if index == hints.len() => Shape::qam(problem.order).perturbed(0.01, rng),
                    _ if index <= hints.len() + 2 && problem.order >= 16 => {
                        Shape::gray_rings(problem.order, 2 * (index - hints.len()))
                            .perturbed(0.005, rng)
                    }
                    _ if index % 4 == 0 => Shape::scattered(problem.order, rng),
                    _ => Shape::rings(problem.order, rng),
                };
                let candidate = explore(problem, start, rng);
                progress.advance();
                candidate
            })
        };
        let mut elite = best(try_all(0, self.starts, &[]));
        for generation in 1..=2 {
            let children = try_all(generation, children_count, &elite);
            elite = best(elite.into_iter().chain(children).collect());
        }
        let polished = parallel::map(elite.len(), |index| {
            let rng = &mut random_stream(self.seed, 3 << 32 | index as u64);
            let candidate = polish(problem, elite[index].clone(), rng);
            progress.advance();
            candidate
        });
        best(polished.into_iter().flatten().collect())
            .into_iter()
            .next()
            .map(|candidate| candidate.shape)
    }
}

/// The best candidates in order, with only one for each optimum.
fn best(mut candidates: Vec<Candidate>) -> Vec<Candidate> {
    candidates.retain(|candidate| candidate.descent.merit.is_finite());
    sort_rising(&mut candidates, |own| own.descent.merit);
    candidates.dedup_by(|a, b| (a.descent.merit - b.descent.merit).abs() < 2e-6);
    candidates.truncate(ELITE);
    candidates
}

fn needs_labels(problem: &Problem) -> bool {
    problem.metric == RateMetric::Bitwise && !matches!(problem.aim, Objective::Spacing)
}

fn explore(problem: &Problem, mut shape: Shape, rng: &mut impl Rng) -> Candidate {
    let mut descent = Descent::new(problem.variables(&shape));
    // The best labels depend on the points and the reverse, so the two are optimised in turn.
    for _ in 0..if needs_labels(problem) { 2 } else { 1 } {
        if needs_labels(problem) {
            shape = shape.roughly_labelled(problem.snr, rng);
        }
        descent.explore(&Labelled(problem, &shape));
        shape = shape.moved_to(&quarter(&descent.variables));
    }
    Candidate { shape, descent }
}

fn polish(problem: &Problem, candidate: Candidate, rng: &mut impl Rng) -> Option<Candidate> {
    let Candidate { mut shape, mut descent } = candidate;
    if needs_labels(problem) {
        shape = shape.labelled(problem.snr, rng);
    }
    let feasible = descent.polish(&Labelled(problem, &shape));
    feasible.then(|| Candidate { shape: shape.moved_to(&quarter(&descent.variables)), descent })
}
