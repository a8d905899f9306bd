//! Conversions between range and azimuth, the array's phase step, and Cartesian position.

use std::f64::consts::{PI, TAU};

use crate::waveform::{Numerology, SPEED_OF_LIGHT};

/// Where the antennas are.
///
/// Receive channel i lies at x = i · spacing, and boresight is +y. An echo from azimuth θ reaches
/// it with the phase exp(+j2π · i · spacing · sin θ / λ). Range is half the path that an echo
/// travels beyond the direct one, which with the transmitter at the origin is the distance.
///
/// ```
/// use fullframe::sensing::Geometry;
///
/// let mut geometry = Geometry::default();
/// geometry.transmitter_m = [30.0, 0.0];
/// // The path is 50 + 40 m, which is 60 m more than the direct one.
/// let [x, y] = geometry.place(30.0, 0.0);
/// assert!(x.abs() < 1e-9 && (y - 40.0).abs() < 1e-9);
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Default)]
#[non_exhaustive]
pub struct Geometry {
    /// The distance from one receive channel to the next. `None` is half a wavelength.
    pub spacing_m: Option<f64>,
    /// The transmitter's x and y.
    pub transmitter_m: [f64; 2],
}

impl Geometry {
    /// The x and y of an echo.
    pub fn place(&self, range_m: f64, azimuth_deg: f64) -> [f64; 2] {
        let (sin, cos) = azimuth_deg.to_radians().sin_cos();
        let distance = self.distance_m(range_m, azimuth_deg);
        [distance * sin, distance * cos]
    }

    /// The range and the azimuth of a position (x, y).
    pub(crate) fn range_and_azimuth(&self, [x, y]: [f64; 2]) -> (f64, f64) {
        let [tx, ty] = self.transmitter_m;
        ((x.hypot(y) + (x - tx).hypot(y - ty) - tx.hypot(ty)) / 2.0, x.atan2(y).to_degrees())
    }

    /// The range rate of a target at this position, per m/s of velocity in x and in y.
    pub(crate) fn range_gradient(&self, [x, y]: [f64; 2]) -> [f64; 2] {
        let [tx, ty] = self.transmitter_m;
        let (out, back) = ((x - tx).hypot(y - ty).max(1e-9), x.hypot(y).max(1e-9));
        [((x - tx) / out + x / back) / 2.0, ((y - ty) / out + y / back) / 2.0]
    }

    /// Azimuths are unambiguous up to this far from boresight. An echo from further out is reported
    /// inside that sector, at the azimuth that has the same phases.
    pub(crate) fn unambiguous_deg(&self, numerology: &Numerology) -> f64 {
        self.azimuth_deg(PI, numerology)
    }

    /// The distance from the receiver: where the ray meets the ellipse of equal range.
    pub(crate) fn distance_m(&self, range_m: f64, azimuth_deg: f64) -> f64 {
        let ([tx, ty], (sin, cos)) = (self.transmitter_m, azimuth_deg.to_radians().sin_cos());
        let baseline = tx.hypot(ty);
        if baseline == 0.0 || range_m <= 0.0 {
            return range_m.max(0.0);
        }
        let path = 2.0 * range_m + baseline;
        2.0 * range_m * (range_m + baseline) / (path - tx * sin - ty * cos)
    }

    /// The phase step from one channel to the next, for an echo along the array.
    fn endfire_step(&self, numerology: &Numerology) -> f64 {
        self.spacing_m
            .map_or(PI, |metres| TAU * metres * numerology.center_freq_hz() / SPEED_OF_LIGHT)
    }

    /// The phase, in radians, by which an echo in each channel leads that in the previous channel.
    pub(crate) fn phase_step(&self, azimuth_deg: f64, numerology: &Numerology) -> f64 {
        self.endfire_step(numerology) * azimuth_deg.to_radians().sin()
    }

    /// The azimuth of a phase step. A step too large for any direction gives endfire (±90°).
    pub(crate) fn azimuth_deg(&self, phase_step: f64, numerology: &Numerology) -> f64 {
        (phase_step / self.endfire_step(numerology)).clamp(-1.0, 1.0).asin().to_degrees()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dsp::testing::seeded;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn a_place_comes_back_from_its_range_and_azimuth(x in -99.0..99.0, y in 1.0..99.0, tx in -50.0..50.0, ty in -50.0..0.0) {
            let geometry = Geometry { spacing_m: None, transmitter_m: [tx, ty] };
            let (range, azimuth) = geometry.range_and_azimuth([x, y]);
            let [got_x, got_y] = geometry.place(range, azimuth);
            prop_assert!((got_x - x).hypot(got_y - y) < 1e-6);
        }
    }

    #[test]
    fn a_spacing_of_one_wavelength_sees_thirty_degrees() {
        let numerology = Numerology::PAPER;
        let spacing_m = Some(SPEED_OF_LIGHT / numerology.center_freq_hz());
        let wide = Geometry { spacing_m, ..Geometry::default() };
        assert!((wide.unambiguous_deg(&numerology) - 30.0).abs() < 1e-9);
        assert_eq!(Geometry::default().unambiguous_deg(&numerology), 90.0);
    }
}
