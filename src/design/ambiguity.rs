//! The ambiguity of a pilot mask: the lobes that boosted pilots add around every scatterer.

use rustfft::FftDirection;

use crate::Complex64;
use crate::dsp::planner;
use crate::waveform::{Element, PilotMask};

/// The paper's A(q, k), laid out like a map: `[k + M/2][q + N/2]`.
///
/// It is 1 on the grating lobes of a vertical comb. A scatterer of unit power leaves
/// ((pilot power − data power) · η)² · A at that shift from its own cell. The response that the
/// used elements have at equal power is taken out, so the origin is 0.
pub(crate) fn mask_ambiguity(mask: &PilotMask) -> Vec<f64> {
    let (subcarriers, symbols) = (mask.subcarriers(), mask.symbols());
    let density = mask.pilot_density();
    let excess = |element: &Element| match element {
        Element::Pilot => Complex64::from(1.0 - density),
        Element::Data => Complex64::from(-density),
        Element::Unused => Complex64::ZERO,
    };
    let mut grid: Vec<Complex64> = mask.elements().iter().map(excess).collect();
    planner::portable(subcarriers, FftDirection::Forward).process(&mut grid);
    let doppler = planner::portable(symbols, FftDirection::Forward);
    let pilots = mask.count(Element::Pilot).max(1) as f64;
    let mut ambiguity = vec![0.0; grid.len()];
    for q in 0..subcarriers {
        let mut column: Vec<Complex64> = grid[q..].iter().step_by(subcarriers).copied().collect();
        doppler.process(&mut column);
        for (k, sum) in column.iter().enumerate() {
            let (row, cell) = ((k + symbols / 2) % symbols, (q + subcarriers / 2) % subcarriers);
            ambiguity[row * subcarriers + cell] = (sum / pilots).norm_sqr();
        }
    }
    ambiguity
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use crate::waveform::Numerology;

    #[test]
    fn it_is_the_papers_sum_at_odd_sizes() {
        let mask = PilotMask::from_rows(&["10010", "00100", "01001"]).unwrap();
        let numerology = Numerology::new(5, 3, 0, 1e6, 1e9).unwrap();
        for (index, value) in mask_ambiguity(&mask).into_iter().enumerate() {
            let (q, k) = numerology.map_cell(index);
            let term = |(n, m): (i64, i64)| {
                Complex64::cis(-TAU * ((q * n) as f64 / 5.0 + (k * m) as f64 / 3.0))
            };
            let sum: Complex64 = [(0, 0), (3, 0), (2, 1), (1, 2), (4, 2)].map(term).iter().sum();
            let expected = if (q, k) == (0, 0) { 0.0 } else { sum.norm_sqr() / 25.0 };
            assert!((value - expected).abs() < 1e-12, "({q}, {k})");
        }
    }
}
