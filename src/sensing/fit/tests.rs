use proptest::prelude::*;

use super::*;
use crate::dsp::testing::seeded;
use crate::dsp::{narrow, widen};
use crate::sensing::testing::{frame, numerology};

/// The echo of `points` in one channel, by the defining sum.
fn naive_echo(
    grid: &Numerology,
    sent: &[Complex32],
    points: &[Point],
    channel: usize,
) -> Vec<Complex32> {
    let (n, m) = (grid.subcarriers(), grid.symbols());
    let element = |(i, &x): (usize, &Complex32)| {
        let across = ((i % n) as f64 - (n / 2) as f64) / n as f64;
        let along = ((i / n) as f64 - (m - 1) as f64 / 2.0) / m as f64;
        let turn = |at: Position| Complex64::cis(-2.0 * PI * (at.q * across + at.k * along));
        let echoes = points.iter().map(|own| own.amplitudes[channel] * turn(own.position));
        narrow(widen(x) * echoes.sum::<Complex64>())
    };
    sent.iter().enumerate().map(element).collect()
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn noiseless_points_are_recovered_in_any_grid_with_any_holes(
        n in 30usize..150, m in 8usize..40, channels in 1usize..4, holes in 0usize..3,
        offsets in prop::array::uniform4(-0.4..0.4), seed: u64,
    ) {
        let (grid, gain) = (numerology(n, m), |i: usize| Complex64::from_polar(1.0 + i as f64, (seed % 7 + 2 * i as u64) as f64));
        let mut sent = frame(&grid, seed, None);
        // The upper subcarriers are empty, or those in every second row, or none.
        let is_hole = |i: usize| i % n > 2 * n / 3 && (holes == 1 || (holes == 2 && (i / n).is_multiple_of(2)));
        (0..n * m).filter(|&i| is_hole(i)).for_each(|i| sent[i] = Complex32::ZERO);
        let cells = [Position::new(3.0, -2.0), Position::new(5.0, 0.0)];
        let point = |i: usize| {
            let place = Position::new(cells[i].q + offsets[2 * i], cells[i].k + offsets[2 * i + 1]);
            Point::new(place, (0..channels).map(|channel| gain(i + 2 * channel)).collect())
        };
        let points = [point(0), point(1)];
        let echoes: Vec<_> = (0..channels).map(|own| naive_echo(&grid, &sent, &points, own)).collect();
        let (mut fit, echoes) = (Fit::new(grid), echoes.iter().map(|own| &own[..]).collect::<Vec<_>>());
        fit.begin(&sent, channels, GridHistory::default());
        cells.iter().for_each(|&cell| fit.add(cell, 0));
        fit.fit_amplitudes(&sent, &echoes);
        fit.converge(&sent, &echoes, 0.0);
        for (got, want) in fit.points.iter().zip(&points) {
            prop_assert!(fit.distance(got.position, want.position) < 1e-4, "{got:?} for {want:?}");
            prop_assert!(got.amplitudes.iter().zip(&want.amplitudes).all(|(a, b)| (a - b).norm() < 1e-3));
        }
        let mut restored = fit.residual(0, [&sent, echoes[0]], 0..m);
        prop_assert!(fit.points.len() == 2 && vector::energy(&restored) < 1e-6 * vector::energy(echoes[0]));
        add_points(&fit.points, 0, &grid, &sent, &mut restored);
        prop_assert!(restored.iter().zip(echoes[0]).all(|(a, b)| (a - b).norm() < 1e-4));
    }
}
