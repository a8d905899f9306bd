//! Inter-carrier interference (ICI): a mover's phase turns within the FFT window.
//!
//! Over the window the turn is expanded in Legendre polynomials, and all movers share one
//! transform for each order. So the cost hardly grows with their number.

use std::f64::consts::PI;
use std::ops::Range;

use rustfft::FftDirection;

use crate::dsp::matrix::{self, Base, Matrix};
use crate::dsp::{Buffer, RowFft, legendre, narrow, range_steering, vector};
use crate::sensing::fit::{Fit, Mover};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// At the edge of the Doppler axis the next order is 84 dB down.
const MAX_ORDER: usize = 5;
/// Each transform must remove this share of the noise: 0.1 dB. The first order takes two.
const MIN_SHARE: f64 = 0.025;
/// Rows that are predicted together.
const BLOCK_ROWS: usize = 4;

/// For each order from 1 on that matters, each mover's coefficient over that of order 0.
/// A mover at Doppler cell k turns by π·k·`window` each side of the middle.
/// `left` is the power of the residual, which holds the noise and all orders.
pub(crate) fn turn_orders(movers: &[Mover], window: f64, left: f64) -> Vec<Vec<Complex64>> {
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
            let theta = PI * mover.k * window;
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
        // The difference of two powers of random symbols is good to a few per cent.
        noise = (noise - power).max(MIN_SHARE * noise);
        matters.then_some(ratios)
    };
    (1..=MAX_ORDER).map(order).map_while(matters).collect()
}

/// The power of the ICI over that of its echo, at Doppler cell `k`. A prefix makes it a little less.
pub(super) fn ici_share(k: f64, numerology: &Numerology) -> f64 {
    (PI * k / numerology.symbols() as f64).powi(2) / 3.0
}

pub(super) struct Ici {
    inverse: RowFft,
    forward: RowFft,
    /// Pₗ across the window for l = 1 on, with the transforms' scale.
    polynomials: Vec<Buffer>,
}

impl Ici {
    pub(super) fn new(numerology: &Numerology) -> Self {
        let n = numerology.subcarriers();
        let polynomial = |order| {
            let mut values = legendre(order, n);
            values.iter_mut().for_each(|value| *value /= n as f32);
            values
        };
        Self {
            inverse: RowFft::new(n, FftDirection::Inverse),
            forward: RowFft::new(n, FftDirection::Forward),
            polynomials: (1..=MAX_ORDER).map(polynomial).collect(),
        }
    }

    /// The ICI of `movers`, if it matters and the echo has it. The paper's element-wise channel has
    /// none. That is tried on a few rows, which come with their residual and its power. The FFT
    /// window started `advance` samples before range zero.
    pub(super) fn predict(
        &mut self,
        fit: &Fit,
        movers: &[Mover],
        advance: f64,
        sent: &[Complex32],
        (rows, residual, left): (Range<usize>, &[Complex32], f64),
    ) -> Option<Buffer> {
        let (turns, n) = (Turns::new(fit, movers, advance, left)?, fit.numerology.subcarriers());
        let mut predicted = Buffer::dirty(residual.len());
        self.write(&turns, 1, rows.start, sent, &mut predicted);
        let gains =
            f64::from(vector::dot(&predicted, residual).re) > 0.5 * vector::energy(&predicted);
        gains.then(|| {
            let mut spread = Buffer::dirty(sent.len());
            for (block, out) in spread.chunks_mut(BLOCK_ROWS * n).enumerate() {
                self.write(&turns, turns.orders.len(), block * BLOCK_ROWS, sent, out);
            }
            spread
        })
    }

    /// Writes so many `orders` of the ICI in the rows from `first` on.
    fn write(
        &mut self,
        turns: &Turns<'_>,
        orders: usize,
        first: usize,
        sent: &[Complex32],
        out: &mut [Complex32],
    ) {
        let Turns { movers, span, delay, ranges, .. } = turns;
        let (n, width, rows) = (delay.len(), span.len(), out.len() / delay.len());
        let [mut gains, mut channels, mut samples] =
            [rows * movers.len(), rows * width, n].map(Buffer::dirty);
        let mut spectrum = Buffer::zeros(n);
        for (order, ratios) in turns.orders[..orders].iter().enumerate() {
            for (row, gains) in (first..).zip(gains.chunks_exact_mut(movers.len())) {
                let each = gains.iter_mut().zip(*movers).zip(ratios);
                each.for_each(|((gain, mover), ratio)| *gain = narrow(mover.gains[row] * ratio));
            }
            matrix::multiply(
                &mut channels,
                width,
                Base::Zero,
                &gains,
                Matrix { values: ranges, pitch: width },
            );
            for ((row, channel), sum) in
                (first..).zip(channels.chunks(width)).zip(out.chunks_mut(n))
            {
                vector::multiply(
                    &mut spectrum[span.clone()],
                    channel,
                    &sent[row * n..][span.clone()],
                );
                self.inverse.copy(&spectrum, &mut samples);
                let add = if order == 0 { vector::multiply } else { vector::add_product };
                add(sum, &samples, &self.polynomials[order]);
            }
        }
        for sum in out.chunks_exact_mut(n) {
            self.forward.copy(sum, &mut samples);
            vector::conj_multiply(sum, delay, &samples);
        }
    }
}

/// What the rows of one prediction share.
struct Turns<'a> {
    movers: &'a [Mover],
    orders: Vec<Vec<Complex64>>,
    span: Range<usize>,
    /// The delay of the FFT window, and each mover's range factors over the band with that delay.
    delay: Buffer,
    ranges: Buffer,
}

impl<'a> Turns<'a> {
    /// `None` if no order matters.
    fn new(fit: &Fit, movers: &'a [Mover], advance: f64, left: f64) -> Option<Self> {
        let (n, span) = (fit.numerology.subcarriers(), fit.weights.axes[0].span.clone());
        let orders = turn_orders(movers, n as f64 / fit.numerology.frame_samples() as f64, left);
        orders.first()?;
        let (mut delay, mut ranges) = (Buffer::dirty(n), Buffer::dirty(span.len() * movers.len()));
        range_steering(&mut delay, advance);
        for (mover, range) in movers.iter().zip(ranges.chunks_exact_mut(span.len())) {
            vector::multiply(range, &mover.range[span.clone()], &delay[span.clone()]);
        }
        Some(Self { movers, orders, span, delay, ranges })
    }
}
