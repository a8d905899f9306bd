//! The matrix pencil (Hua and Sarkar), applied to the map's cells around each detection.
//!
//! Outside the regions the ROI-MMF leaves the payload's floor, which a pencil on the whole frame
//! would pick up. Within L neighbouring DFT bins, a sum of exponentials is exactly a sum of poles:
//! X_j/(1 − jt_j) = Σ c_i/(t_j − τ_i), with t_j = tan(πj/L) and τ_i the same function of the i-th
//! frequency. The pencil of such data is the Loewner pair (Mayo and Antoulas), whose rank is the
//! model order and whose eigenvalues are the τ_i. Cost: 7·D per detection, for D grid elements.

use std::f64::consts::PI;
use std::ops::{Range, RangeInclusive};

use nalgebra::{DMatrix, DVector};

use crate::dsp::{Buffer, matrix, phasors, sinc, widen};
use crate::order::sort_falling;
use crate::sensing::{Aperture, Detection, Position, Region};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

type Matrix = DMatrix<Complex64>;

/// Bins used on each side of a detection, in range and Doppler.
const REACH: [i64; 2] = [4, 3];
/// One more scatterer is accepted if it explains this many times a bin's residual power. Noise does that in
/// one patch of 10⁹.
const SIGNIFICANCE: f64 = 25.0;
/// A residual whose mean exceeds this multiple of its median is not just noise, whose ratio is 1.44. For 63
/// bins this is two standard deviations more.
const UNEVEN: f64 = 1.9;
/// How far from its detection, in bins, a lone scatterer and one of several may lie. A lone one lies within
/// half a bin of its strongest cell.
const MAX_SINGLE_SHIFT: f64 = 0.55;
const MAX_SPLIT_SHIFT: f64 = 1.5;

/// Refines detections to a fraction of a cell, and splits those that contain several scatterers.
pub struct MatrixPencil {
    numerology: Numerology,
    max_order: usize,
}

/// The bins of one axis of a patch, counted from the detection.
struct Axis {
    bins: RangeInclusive<i64>,
    /// Samples in the aperture.
    length: usize,
}

/// Scatterers that explain a patch: their offsets in bins, and their powers.
struct Model {
    points: Vec<([f64; 2], f64)>,
    residual: DVector<Complex64>,
}

impl MatrixPencil {
    /// Plans an estimator that finds up to `max_order` scatterers around each detection.
    pub fn new(numerology: Numerology, max_order: usize) -> Self {
        Self { numerology, max_order: max_order.max(1) }
    }

    /// Refines `detections` from the filtered frame. A detection inside a region uses only that
    /// region's cells. A detection that no scatterer explains keeps its position.
    pub fn refine(
        &mut self,
        filtered: &[Complex32],
        aperture: &Aperture,
        regions: &[Region],
        detections: &mut Vec<Detection>,
    ) {
        let places: Vec<Position> = detections.iter().map(|found| found.position).collect();
        let split =
            |(own, &found)| self.split((filtered, aperture, regions), (&places, own), found, None);
        *detections = detections.iter().enumerate().flat_map(split).collect();
        sort_falling(detections, |own| own.power);
    }

    /// The scatterers that are nearer to `places[own]` than to the other `places`, or `found`
    /// itself if there are none. A point that was `subtracted` there is added back first.
    pub(super) fn split(
        &self,
        (filtered, aperture, regions): (&[Complex32], &Aperture, &[Region]),
        (places, own): (&[Position], usize),
        found: Detection,
        subtracted: Option<(Position, Complex64)>,
    ) -> Vec<Detection> {
        let (grid, (q, k), band) = (self.numerology, places[own].cell(), aperture.band());
        let bin = grid.subcarriers() as f64 / band.len() as f64;
        let region =
            regions.iter().find_map(|own| Some((own.locate((q, k), &grid)?, own.fitted(&grid))));
        let axis = |length: usize, reach: i64, inside: Option<(i64, usize)>, bin: f64| {
            let room = |sign: i64| {
                inside.map_or(reach, |(by, half)| ((half as i64 + sign * by) as f64 / bin) as i64)
            };
            let [below, above] =
                [1, -1].map(|sign| room(sign).min(reach).min((length as i64 - 1) / 2));
            Axis { bins: -below..=above, length }
        };
        let axes = [
            axis(band.len(), REACH[0], region.map(|(by, own)| (by.0, own.half_q)), bin),
            axis(grid.symbols(), REACH[1], region.map(|(by, own)| (by.1, own.half_k)), 1.0),
        ];
        let mut patch = self.patch(filtered, band.clone(), (q, k), &axes);
        if let Some((position, amplitude)) = subtracted {
            let (n, m) = (grid.subcarriers(), grid.symbols() as f64);
            let offset = position.offset_from(Position::new(q as f64, k as f64), &grid);
            // The patch's phase refers to the first subcarrier of the band, in the first row.
            let first = (band.start as f64 - (n / 2) as f64) / n as f64;
            let corner =
                Complex64::cis(PI * (position.k * (m - 1.0) / m - 2.0 * position.q * first));
            let shape = axes[0].response(offset.q / bin) * axes[1].response(offset.k).transpose();
            patch += shape * (amplitude * corner);
        }
        let points = fit(&patch, &axes, self.max_order).map_or(Vec::new(), |model| model.points);
        let (limit, reach) = if points.len() == 1 {
            (MAX_SINGLE_SHIFT, 1.0)
        } else {
            (MAX_SPLIT_SHIFT, MAX_SPLIT_SHIFT)
        };
        // A detection may lie between two cells.
        let start = [(places[own].q - q as f64) / bin, places[own].k - k as f64];
        let placed = |(offset, power): ([f64; 2], f64)| {
            let shift = [offset[0] - start[0], offset[1] - start[1]];
            let [along_q, along_k] =
                [0, 1].map(|axis| start[axis] + shift[axis].clamp(-limit, limit));
            let position = Position::new(q as f64 + along_q * bin, k as f64 + along_k);
            let distance = |other: Position| {
                let offset = position.offset_from(other, &grid);
                (offset.q / bin).hypot(offset.k)
            };
            let is_nearest = places.iter().all(|&other| distance(other) >= distance(places[own]));
            let is_close = shift.iter().all(|offset| offset.abs() < reach);
            (is_close && is_nearest).then(|| Detection {
                position: position.wrapped(&grid),
                power,
                ..found
            })
        };
        let parts: Vec<Detection> = points.into_iter().filter_map(placed).collect();
        if parts.is_empty() { vec![found] } else { parts }
    }

    /// The unwindowed DFT of the used `band` at the bins of `axes` around cell (q, k), as range × Doppler.
    fn patch(
        &self,
        filtered: &[Complex32],
        band: Range<usize>,
        (q, k): (i64, i64),
        axes: &[Axis; 2],
    ) -> Matrix {
        let (n, m, bins) =
            (self.numerology.subcarriers(), self.numerology.symbols(), axes[1].len());
        let [mut turns, mut profiles, mut sums] = [bins * m, bins * n, bins].map(Buffer::dirty);
        for (turns, bin) in turns.chunks_mut(m).zip(axes[1].bins.clone()) {
            phasors(turns, Complex64::ONE / (n * m) as f64, (k + bin) as f64 / m as f64);
        }
        matrix::multiply(&mut profiles, &turns, filtered, n);
        let (mut patch, mut steering) = (Matrix::zeros(axes[0].len(), bins), Buffer::zeros(n));
        for (i, bin) in axes[0].bins.clone().enumerate() {
            let turns = q as f64 / n as f64 + bin as f64 / band.len() as f64;
            phasors(&mut steering[band.clone()], Complex64::ONE, -turns);
            matrix::dots(&mut sums, &steering, &profiles);
            sums.iter().enumerate().for_each(|(j, &sum)| patch[(i, j)] = widen(sum));
        }
        patch
    }
}

impl Axis {
    fn len(&self) -> usize {
        (self.bins.end() - self.bins.start() + 1) as usize
    }

    /// The response in each bin to a unit scatterer `offset` bins from the detection.
    fn response(&self, offset: f64) -> DVector<Complex64> {
        let length = self.length as f64;
        let value = |bin: i64| {
            let bins = bin as f64 - offset;
            Complex64::from_polar(
                sinc(bins) / sinc(bins / length),
                PI * bins * (length - 1.0) / length,
            )
        };
        DVector::from_iterator(self.len(), self.bins.clone().map(value))
    }

    /// The offsets of `order` scatterers common to the columns of `data`: the pencil's eigenvalues.
    fn poles(&self, data: &Matrix, order: usize) -> Option<Vec<f64>> {
        if self.len() < 2 {
            return (order == 1).then(|| vec![0.0]);
        }
        let scale = PI / self.length as f64;
        let nodes: Vec<f64> =
            self.bins.clone().map(|bin| (scale * bin as f64).tan() / scale).collect();
        let (even, odd): (Vec<usize>, Vec<usize>) =
            (0..self.len()).partition(|&i| (self.bins.start() + i as i64) % 2 == 0);
        if order > 1 && order >= even.len().min(odd.len() + 1) {
            return None;
        }
        let value = |i: usize, snapshot: usize| {
            data[(i, snapshot)] / Complex64::new(1.0, -scale * nodes[i])
        };
        let loewner = |shifted: bool| {
            Matrix::from_fn(even.len(), odd.len() * data.ncols(), |row, column| {
                let (a, b, snapshot) = (even[row], odd[column % odd.len()], column / odd.len());
                let weight = |i: usize| if shifted { nodes[i] } else { 1.0 };
                (value(a, snapshot) * weight(a) - value(b, snapshot) * weight(b))
                    / (nodes[a] - nodes[b])
            })
        };
        let (plain, shifted) = (loewner(false), loewner(true));
        let adjoint = plain.adjoint();
        let covariance = &plain * &adjoint;
        // The rank-`order` part of the pencil: the leading left singular vectors.
        let eigen = covariance.unscale(covariance.trace().re).try_symmetric_eigen(1e-12, 100)?;
        let mut leading: Vec<usize> = (0..even.len()).collect();
        sort_falling(&mut leading, |&own| eigen.eigenvalues[own]);
        let basis = eigen.eigenvectors.select_columns(&leading[..order]);
        let reduce = |matrix: Matrix| basis.adjoint() * matrix * &basis;
        let pencil = reduce(shifted * adjoint) * reduce(covariance).try_inverse()?;
        let poles =
            if order == 1 { pencil } else { pencil.try_schur(1e-12, 100)?.unpack().1 }.diagonal();
        let offsets = poles.iter().map(|pole| (pole.re * scale).atan() / scale);
        offsets.map(|offset| offset.is_finite().then_some(offset)).collect()
    }
}

fn least_squares(basis: &Matrix, data: &Matrix) -> Option<Matrix> {
    Some(basis.ad_mul(basis).cholesky()?.solve(&basis.ad_mul(data)))
}

/// The model of the lowest order on which no higher order improves significantly.
fn fit(patch: &Matrix, axes: &[Axis; 2], max_order: usize) -> Option<Model> {
    if !patch.norm_squared().is_normal() {
        return None;
    }
    let mut best = lone_scatterer(patch, axes)?;
    for order in 2..=max_order {
        let mut powers: Vec<f64> = best.residual.iter().map(Complex64::norm_sqr).collect();
        let (left, middle) = (best.residual.norm_squared(), powers.len() / 2);
        let median = *powers.select_nth_unstable_by(middle, f64::total_cmp).1;
        let is_even =
            left < UNEVEN * median * patch.len() as f64 || left < 1e-10 * patch.norm_squared();
        let axes_to_try = (0..2).filter(|_| patch.len() > 4 * order && !is_even);
        let candidates = axes_to_try.filter_map(|axis| separated_along(patch, axes, axis, order));
        let Some(larger) = candidates.min_by_key(|own| own.residual.norm_squared().to_bits())
        else {
            break;
        };
        let noise = larger.residual.norm_squared() / (patch.len() - 2 * order) as f64;
        let is_improved = |left: f64| left - larger.residual.norm_squared() > SIGNIFICANCE * noise;
        // A pencil misplaces close scatterers a little, which is no evidence for one more.
        if is_improved(left) && min_residual(patch, axes, &best).is_none_or(is_improved) {
            best = larger;
        }
    }
    Some(best)
}

/// The residual energy of `model` if its scatterers were free to move a little.
fn min_residual(patch: &Matrix, axes: &[Axis; 2], model: &Model) -> Option<f64> {
    const STEP: f64 = 1e-3;
    let mut columns = Vec::new();
    for &([q, k], _) in &model.points {
        let response = |q: f64, k: f64| axes[1].response(k).kronecker(&axes[0].response(q));
        columns.push(response(q, k));
        columns.extend((axes[0].len() > 1).then(|| response(q + STEP, k) - response(q - STEP, k)));
        columns.extend((axes[1].len() > 1).then(|| response(q, k + STEP) - response(q, k - STEP)));
    }
    Some(explain(patch, &columns)?.1.norm_squared())
}

/// The least-squares amplitudes of the `responses` in `patch`, and the residual.
fn explain(
    patch: &Matrix,
    responses: &[DVector<Complex64>],
) -> Option<(Matrix, DVector<Complex64>)> {
    let (basis, data) = (Matrix::from_columns(responses), column(patch.as_slice()));
    let amplitudes = least_squares(&basis, &data)?;
    let residual = (data - basis * &amplitudes).column(0).into_owned();
    Some((amplitudes, residual))
}

fn column(values: &[Complex64]) -> Matrix {
    Matrix::from_column_slice(values.len(), 1, values)
}

/// Fits one scatterer. Each axis is estimated from the patch, summed coherently at the other's estimate.
fn lone_scatterer(patch: &Matrix, axes: &[Axis; 2]) -> Option<Model> {
    let steering =
        |axis: usize, offset: f64| axes[axis].response(offset.clamp(-0.5, 0.5)).conjugate();
    let range = |k: f64| axes[0].poles(&column((patch * steering(1, k)).as_slice()), 1);
    let k = axes[1].poles(&column(patch.tr_mul(&steering(0, range(0.0)?[0])).as_slice()), 1)?[0];
    model(patch, axes, &[[range(k)?[0], k]])
}

/// Resolves `order` scatterers along one axis, and then estimates each one's offset along the other.
fn separated_along(patch: &Matrix, axes: &[Axis; 2], axis: usize, order: usize) -> Option<Model> {
    let data = if axis == 0 { patch.clone() } else { patch.transpose() };
    let offsets = axes[axis].poles(&data, order)?;
    let responses = Vec::from_iter(offsets.iter().map(|&offset| axes[axis].response(offset)));
    let separated = least_squares(&Matrix::from_columns(&responses), &data)?.transpose();
    let mut points = vec![[0.0; 2]; order];
    for (i, point) in points.iter_mut().enumerate() {
        point[axis] = offsets[i];
        point[1 - axis] = axes[1 - axis].poles(&separated.columns(i, 1).into_owned(), 1)?[0];
    }
    model(patch, axes, &points)
}

fn model(patch: &Matrix, axes: &[Axis; 2], offsets: &[[f64; 2]]) -> Option<Model> {
    let response = |[q, k]: &[f64; 2]| axes[1].response(*k).kronecker(&axes[0].response(*q));
    let (amplitudes, residual) = explain(patch, &Vec::from_iter(offsets.iter().map(response)))?;
    let powers = amplitudes.iter().map(Complex64::norm_sqr);
    Some(Model { points: offsets.iter().copied().zip(powers).collect(), residual })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::LinearFilter;
    use crate::sensing::testing::{PAPER, bound, error, scene};

    fn refined(
        seed: u64,
        central: Option<usize>,
        scatterers: &[(f64, f64, f64)],
    ) -> Vec<Detection> {
        let (sent, echo) = scene(&PAPER, seed, central, scatterers);
        let mut filtered = echo.clone();
        LinearFilter::Reciprocal.apply(&sent, &echo, &mut filtered);
        let cell = Position::new(scatterers[0].0.round(), scatterers[0].1.round());
        let mut found = vec![Detection::new(cell, 1.0, 1.0)];
        MatrixPencil::new(PAPER, 3).refine(
            &filtered,
            &Aperture::of(&PAPER, &sent),
            &[],
            &mut found,
        );
        found
    }

    #[test]
    fn a_lone_target_is_near_the_bound_anywhere_in_its_cell() {
        for (q, k, central) in [(20.0, 5.0, None), (20.3, -4.55, None), (-7.45, 0.2, Some(200))] {
            let (mut range, mut doppler, mut power) = (0.0, 0.0, 0.0);
            for seed in 0..100 {
                let found = refined(seed, central, &[(q, k, 10.0)]);
                assert_eq!(found.len(), 1);
                let (error_q, error_k) = error(&found, q, k);
                (range, doppler, power) =
                    (range + error_q.powi(2), doppler + error_k.powi(2), power + found[0].power);
            }
            // The reciprocal filter adds ν₋₂ = 17/9 of noise; guard bands take power and bandwidth.
            let band = central.unwrap_or(256) as f64 / 256.0;
            let limit = 1.5 * (17.0 / 9.0 / band).sqrt();
            assert!((range / 100.0).sqrt() < limit * bound(256.0, 10.0) / band, "{range}");
            assert!((doppler / 100.0).sqrt() < limit * bound(32.0, 10.0), "{doppler}");
            assert!((power / 1000.0 - 1.0).abs() < 0.01);
        }
    }

    #[test]
    fn two_20_db_targets_half_a_cell_apart_are_resolved() {
        for (along_q, along_k) in [(0.5, 0.0), (0.0, 0.5), (0.35, -0.35)] {
            for seed in 0..30 {
                let pair = [(11.9, 3.1, 20.0), (11.9 + along_q, 3.1 + along_k, 20.0)];
                let found = refined(seed, None, &pair);
                assert_eq!(found.len(), 2, "{found:?}");
                for (q, k, _) in pair {
                    let (error_q, error_k) = error(&found, q, k);
                    assert!(error_q.hypot(error_k) < 0.05, "{found:?}");
                }
            }
        }
    }

    #[test]
    fn a_weak_detection_stays_in_its_cell() {
        for seed in 0..200 {
            let found = refined(seed, None, &[(9.0, 2.0, -33.0)]);
            let (q, k) = error(&found, 9.0, 2.0);
            assert!(found.len() == 1 && q.abs() < 0.56 && k.abs() < 0.56, "{found:?}");
        }
    }
}
