//! Inter-carrier interference (ICI): a mover's phase rotates within the FFT window.
//!
//! The rotation over the window is expanded in Legendre polynomials, and all movers share one
//! transform for each order. So the cost hardly grows with the number of movers.

use std::f64::consts::PI;
use std::ops::Range;

use crate::dsp::{Buffer, RowFft, legendre, matrix, range_steering, vector, wrap};
use crate::sensing::fit::{Fit, Mover, range_factors};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// The highest Legendre order. At the edge of the Doppler axis the next order is 84 dB down.
const MAX_ORDER: usize = 5;
/// An order is used if it removes this fraction of the noise (0.1 dB) per transform. Order 1 needs two.
const MIN_SHARE: f64 = 0.025;
/// Rows that are predicted together.
const BLOCK_ROWS: usize = 8;

/// For each significant order from 1 up, each mover's coefficient relative to its coefficient of
/// order 0. `window` is the length of the FFT window as a fraction of the frame, which has `rows`
/// rows. `left` is the power of the residual, which includes the noise and all orders.
pub(crate) fn turn_orders(
    movers: &[Mover],
    (rows, window): (usize, f64),
    left: f64,
) -> Vec<Vec<Complex64>> {
    // exp(−jθu) = Σ (2l + 1)(−j)ˡ jₗ(θ) Pₗ(u), with the spherical Bessel function as its series.
    let coefficient = |order: usize, theta: f64| {
        let odd = |i: usize| (2 * i + 1) as f64;
        let mut term = (1..=order).fold(1.0, |term, i| term * theta / odd(i));
        let mut sum = term;
        for i in 1..8 {
            term *= theta * theta * (-0.5 / (i as f64 * odd(order + i)));
            sum += term;
        }
        (-Complex64::I).powu(order as u32) * odd(order) * sum
    };
    let order = |order: usize| {
        let ratio = |mover: &Mover| {
            let theta = PI * wrap(mover.position.k, rows) * window;
            coefficient(order, theta) / coefficient(0, theta)
        };
        let ratios: Vec<Complex64> = movers.iter().map(ratio).collect();
        let power: f64 =
            movers.iter().zip(&ratios).map(|(m, ratio)| m.power * ratio.norm_sqr()).sum();
        (ratios, power / (2 * order + 1) as f64, if order == 1 { 2.0 } else { 1.0 })
    };
    let mut noise = left;
    let matters = |(ratios, power, transforms): (Vec<Complex64>, f64, f64)| {
        let matters = power > transforms * MIN_SHARE * noise;
        // With random symbols, the difference of two powers is accurate only to a few per cent.
        noise = (noise - power).max(MIN_SHARE * noise);
        matters.then_some(ratios)
    };
    (1..=MAX_ORDER).map(order).map_while(matters).collect()
}

/// The ratio of ICI power to echo power at Doppler cell `k`. A cyclic prefix makes it slightly smaller.
pub(super) fn ici_share(k: f64, numerology: &Numerology) -> f64 {
    (PI * k / numerology.symbols() as f64).powi(2) / 3.0
}

pub(super) struct Ici {
    inverse: RowFft,
    forward: RowFft,
    /// Pₗ across the window for l ≥ 1, including the scale factor of the transforms.
    polynomials: Vec<Buffer>,
}

impl Ici {
    pub(super) fn new(numerology: &Numerology) -> Self {
        let n = numerology.subcarriers();
        let ((forward, inverse), mut polynomials) = (RowFft::both(n), Vec::new());
        for mut values in (1..=MAX_ORDER).map(|order| legendre(order, n)) {
            values.iter_mut().for_each(|value| *value /= n as f32);
            polynomials.push(values);
        }
        Self { inverse, forward, polynomials }
    }

    /// The ICI of `movers`, if it is significant and present in the echo; the paper's element-wise
    /// channel has none. Its presence is tested on the `residual` of a few `rows`, whose power is
    /// `left`. The FFT window started `advance` samples before range zero.
    pub(super) fn predict(
        &mut self,
        (fit, movers): (&Fit, &[Mover]),
        advance: f64,
        sent: &[Complex32],
        (rows, residual, left): (Range<usize>, &[Complex32], f64),
    ) -> Option<Buffer> {
        let (grid, span, n) =
            (&fit.numerology, &fit.weights.axes[0].span, fit.numerology.subcarriers());
        let orders =
            turn_orders(movers, (grid.symbols(), n as f64 / grid.frame_samples() as f64), left);
        orders.first()?;
        let gains = |ratios: &Vec<Complex64>| {
            fit.row_gains(movers.iter().zip(ratios).map(|(own, ratio)| own.amplitude * ratio))
        };
        let gains: Vec<Buffer> = orders.iter().map(gains).collect();
        let ranges = range_factors(movers.iter().map(|own| own.position.q + advance), n, span);
        let [mut delay, mut samples, mut spectrum] = [n; 3].map(Buffer::zeros);
        range_steering(&mut delay, advance);
        let mut write = |orders: &[Buffer], first: usize, out: &mut [Complex32]| {
            let mut channels = Buffer::dirty(out.len() / n * span.len());
            for (order, gains) in orders.iter().enumerate() {
                matrix::multiply(
                    &mut channels,
                    &gains[first * movers.len()..],
                    &ranges,
                    span.len(),
                );
                let rows = sent[first * n..].chunks(n).zip(channels.chunks(span.len()));
                for ((sent, channel), sum) in rows.zip(out.chunks_mut(n)) {
                    vector::multiply(&mut spectrum[span.clone()], channel, &sent[span.clone()]);
                    self.inverse.copy(&spectrum, &mut samples);
                    let add = if order == 0 { vector::multiply } else { vector::add_product };
                    add(sum, &samples, &self.polynomials[order]);
                }
            }
            for sum in out.chunks_exact_mut(n) {
                self.forward.copy(sum, &mut samples);
                vector::conj_multiply(sum, &delay, &samples);
            }
        };
        let [mut predicted, mut spread] = [residual.len(), sent.len()].map(Buffer::dirty);
        write(&gains[..1], rows.start, &mut predicted);
        let is_there =
            f64::from(vector::dot(&predicted, residual).re) > 0.5 * vector::energy(&predicted);
        let blocks = (0..).step_by(BLOCK_ROWS).zip(spread.chunks_mut(BLOCK_ROWS * n));
        blocks.filter(|_| is_there).for_each(|(first, out)| write(&gains, first, out));
        is_there.then_some(spread)
    }
}
