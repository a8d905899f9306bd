//! How much was cancelled, and what limits the cancellation.

use super::basis::Basis;
use super::correlations::Correlations;
use super::model::Model;
use super::subtraction::Subtraction;
use crate::dsp::{from_db, to_db, vector, widen};

/// A residual within this many decibels of the noise counts as noise-limited.
const NOISE_LIMITED_DB: f64 = 1.0;

/// Interference is the limit once it has recently covered this fraction of the time-frequency plane: 0.1 dB.
const LIMITING_SHARE: f64 = 0.025;

/// What limits the receiver's sensitivity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// White noise, thermal or from quantisation. No canceller can do better.
    Noise,
    /// Phase noise that is too fast to follow.
    PhaseNoise,
    /// Distortion that the model does not cover.
    Distortion,
    /// The converter clips.
    Clipping,
    /// Interference covers a part of the time-frequency plane.
    Interference,
    /// The echoes of moving targets.
    Movers,
    /// Noise or movers: a signal with no guard bands does not tell them apart.
    NoiseOrMovers,
}

impl Limit {
    /// Its name in a summary.
    pub fn name(self) -> &'static str {
        match self {
            Self::Noise => "noise",
            Self::PhaseNoise => "phase noise",
            Self::Distortion => "distortion",
            Self::Clipping => "clipping",
            Self::Interference => "interference",
            Self::Movers => "movers",
            Self::NoiseOrMovers => "noise or movers",
        }
    }
}

/// The state of a [`SelfInterference`](super::SelfInterference) canceller.
///
/// An impairment's level is its power relative to the linear static echo, or `None` while that part of the
/// canceller is switched off.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Cancellation {
    /// The ratio of the received power to the residual's power.
    pub cancellation_db: f64,
    /// The ratio of the residual's power to the noise power in the guard bands, if there are any.
    pub over_noise_db: Option<f64>,
    /// What most of the residual is.
    pub limited_by: Limit,
    /// The linear taps in use.
    pub taps: usize,
    /// The level of the IQ images.
    pub image_db: Option<f64>,
    /// The level of the amplifier's distortion.
    pub distortion_db: Option<f64>,
    /// The root-mean-square phase noise within a frame, in degrees.
    pub phase_noise_deg: Option<f64>,
}

impl Cancellation {
    /// `left` is the last of the frames in `correlations`. `weighed` is the fraction of cells that was
    /// suppressed in recent frames, and `clipped` is the fraction of recent frames that clipped.
    pub(super) fn measure(
        model: &Model,
        correlations: &Correlations,
        left: &Subtraction,
        [weighed, clipped]: [f64; 2],
    ) -> Self {
        let length = left.residual.len() as f64;
        let static_power = left.static_power.max(1e-60);
        let residual_energy = vector::energy(&left.residual);
        let power = (residual_energy / length).max(1e-60);
        // Both are measured on the same frames, and at the taps' gain.
        let noise_share =
            correlations.noise_power().map(|noise| noise / correlations.residual_power());

        // Phase noise lies in quadrature with the static echo. Distortion grows with its envelope.
        let (mut quadrature, mut enveloped) = (0.0, 0.0);
        for (&s, &r) in left.static_echo.iter().zip(left.residual.iter()) {
            let product = widen(s).conj() * widen(r);
            quadrature += product.im * product.im - product.re * product.re;
            enveloped += product.norm_sqr();
        }
        let (quadrature, enveloped) =
            (quadrature / static_power, enveloped / static_power - residual_energy);
        // For a Gaussian echo, an error that multiplies it gives twice its power in the first sum
        // and once in the second. Third-order distortion gives three times its power in the second.
        let phase = (quadrature / 2.0 / length / power).max(0.0);
        let distortion = ((enveloped / length / power - phase) / 3.0).max(0.0);
        let rest = 1.0 - noise_share.unwrap_or(0.0) - phase - distortion;
        // Clipping and wideband phase noise reach into the guard bands, and are mistaken for noise there.
        let noise = noise_share.map(|share| share.min(1.0 - phase - distortion));
        let limited_by = match noise {
            _ if clipped > 0.5 => Limit::Clipping,
            _ if weighed > LIMITING_SHARE => Limit::Interference,
            Some(share) if share * from_db(NOISE_LIMITED_DB) > 1.0 => Limit::Noise,
            _ if phase > rest.max(distortion) => Limit::PhaseNoise,
            _ if distortion > rest => Limit::Distortion,
            Some(_) => Limit::Movers,
            None => Limit::NoiseOrMovers,
        };
        let energy = |basis: Basis| {
            let filter = &model.filters[basis as usize];
            let is_on = filter.is_on() && correlations.has(basis);
            if is_on { correlations.energy_through(basis, &filter.response) } else { 0.0 }
        };
        let level = |own: f64| (own > 0.0).then(|| to_db(own / energy(Basis::Linear)));
        let received = static_power + left.phase_noise + power + f64::from(left.dc.norm_sqr());
        Self {
            cancellation_db: to_db(received / power),
            over_noise_db: noise_share.map(|share| -to_db(share)),
            limited_by,
            taps: model.filters[Basis::Linear as usize].taps().count(),
            image_db: level(energy(Basis::Image)),
            distortion_db: level(energy(Basis::Cubic) + energy(Basis::Quintic)),
            phase_noise_deg: (left.phase_noise > 0.0)
                .then(|| (left.phase_noise / static_power).sqrt().to_degrees()),
        }
    }
}
