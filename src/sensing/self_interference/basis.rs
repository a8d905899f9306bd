//! The basis functions of the sent samples. A static echo is the sum of these, each through its own filter.

use pulp::Simd;

use crate::Complex32;
use crate::dsp::simd::{arch, complex, parts};
use crate::dsp::vector;

/// An instrument is made orthogonal to x in pieces of this many samples. That costs it 1 % of its energy, and
/// a mover's phase hardly changes within a piece.
const PIECE: usize = 128;

/// One branch of the parallel Hammerstein model.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Basis {
    /// x: every static path, through every filter.
    Linear,
    /// x*: the IQ images of both mixers.
    Image,
    /// x|x|²: an amplifier's third-order distortion.
    Cubic,
    /// x|x|⁴: its fifth-order distortion.
    Quintic,
    /// x*|x|²: the receiver's image of the distortion, and one product of the transmitter's image
    /// in the amplifier.
    CubicImage,
    /// x³: the other product of the transmitter's image in the amplifier.
    Cube,
}

impl Basis {
    pub(super) const ALL: [Self; 6] =
        [Self::Linear, Self::Image, Self::Cubic, Self::Quintic, Self::CubicImage, Self::Cube];

    /// The basis that must be in use before this one is tried.
    pub(super) fn parent(self) -> Option<Self> {
        match self {
            Self::Linear => None,
            Self::Image | Self::Cubic => Some(Self::Linear),
            Self::Quintic | Self::CubicImage | Self::Cube => Some(Self::Cubic),
        }
    }
}

/// The statistics of the sent envelope, which make the bases uncorrelated with each other.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Envelope {
    /// The gain that brings the sent samples to unit power.
    pub(super) scale: f32,
    /// The coefficients of 1, |x|² and |x|⁴ in the cubic basis and in the quintic one. For a
    /// Gaussian signal they are Laguerre's: (−2, 1, 0) and (6, −6, 1).
    polynomials: [[f32; 3]; 2],
    /// Whether [`distort`](Self::distort) writes the instruments of the bases.
    gives_instruments: bool,
}

impl Envelope {
    pub(super) fn of<'a>(samples: impl Iterator<Item = &'a Complex32>) -> Self {
        let mut sums = [0.0; 5];
        for sample in samples {
            let power = crate::dsp::widen(*sample).norm_sqr();
            let square = power * power;
            let terms = [1.0, power, square, square * power, square * square];
            sums = std::array::from_fn(|order| sums[order] + terms[order]);
        }
        let mean = (sums[1] / sums[0].max(1.0)).max(1e-60);
        let [m2, m3, m4] = [2, 3, 4].map(|order| sums[order] / sums[0] / mean.powi(order as i32));
        // Gram-Schmidt under the weight |x|². A constant envelope has no cubic part to project on.
        let overlap = (m4 - m2 * m3) / (m3 - m2 * m2).max(1e-3);
        let polynomials = [[-m2, 1.0, 0.0], [overlap * m2 - m3, -overlap, 1.0]];
        Self {
            scale: mean.sqrt().recip() as f32,
            polynomials: polynomials.map(|terms| terms.map(|term| term as f32)),
            gives_instruments: false,
        }
    }

    /// The envelope whose bases are correlated with the residual, if the power of `sent` varies.
    ///
    /// Where the power changes from symbol to symbol, the distortion bases contain x times a varying gain. A
    /// mover's echo correlates with that part, and taps that were fitted to it would cause ghosts. So the taps
    /// are estimated with instrumental variables: the bases without that part.
    pub(super) fn instruments(&self, sent: &[Complex32]) -> Option<Self> {
        let energies = Vec::from_iter(sent.chunks_exact(2 * PIECE).map(vector::energy));
        let mean = energies.iter().sum::<f64>() / energies.len() as f64;
        let square = energies.iter().map(|own| own * own).sum::<f64>() / energies.len() as f64;
        // The energy of n samples of steady white noise has a relative variance of 1/n. Thrice that is allowed.
        let varies = square > mean * mean * (1.0 + 3.0 / (2 * PIECE) as f64);
        varies.then_some(Self { gives_instruments: true, ..*self })
    }

    /// Writes the cubic basis, the quintic one or the cube of `gain` times `samples`.
    pub(super) fn distort(&self, basis: Basis, gain: f32, x: &[Complex32], out: &mut [Complex32]) {
        let polynomial = self.polynomials[usize::from(basis == Basis::Quintic)];
        distort((basis != Basis::Cube).then_some(polynomial), gain * self.scale, x, out);
        if self.gives_instruments {
            for (x, out) in x.chunks(PIECE).zip(out.chunks_mut(PIECE)) {
                let along = vector::dot(x, out) / (vector::energy(x) as f32).max(f32::MIN_POSITIVE);
                vector::add_scaled(out, -along, x);
            }
        }
    }
}

/// Writes x times a `polynomial` in |x|², or x³ if there is none. The lengths must be whole SIMD vectors.
#[pulp::with_simd(distort = arch())]
#[inline(always)]
fn distort_with<'a, S: Simd>(
    simd: S,
    polynomial: Option<[f32; 3]>,
    gain: f32,
    samples: &'a [Complex32],
    out: &'a mut [Complex32],
) {
    let (gain, [c0, c1, c2]) = (simd.splat_f32s(gain), polynomial.unwrap_or_default());
    let [c0, c1, c2] = [simd.splat_f32s(c0), simd.splat_f32s(c1), simd.splat_f32s(c2)];
    for (out, &sample) in S::as_mut_simd_c32s(out).0.iter_mut().zip(S::as_simd_c32s(samples).0) {
        let x = complex::<S>(simd.mul_f32s(gain, parts::<S>(sample)));
        *out = if polynomial.is_some() {
            let power = parts::<S>(simd.abs2_c32s(x));
            let factor = simd.mul_add_e_f32s(simd.mul_add_e_f32s(c2, power, c1), power, c0);
            complex::<S>(simd.mul_f32s(factor, parts::<S>(x)))
        } else {
            simd.mul_e_c32s(simd.mul_e_c32s(x, x), x)
        };
    }
}
