//! A receiver's DC offset, which adds the same value to the centre subcarrier of every symbol.
//!
//! The mean of the samples would take the echo's own share of that subcarrier with it. So the echo
//! there is predicted from the neighbouring subcarriers, and the offset is the mean of what is left.

use crate::dsp::{narrow, widen};
use crate::waveform::Numerology;
use crate::{Complex32, Complex64};

/// An offset counts if its power is this many times the variance of its estimate.
const SIGNIFICANCE: f64 = 9.0;

/// What to do about the centre subcarrier of one frame.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum DcOffset {
    /// It is unused, or holds no offset that can be told from noise.
    Absent,
    /// Subtract this from it.
    Known(Complex32),
    /// It is used but its neighbours are not, so the echo cannot be told from an offset.
    Inseparable,
}

pub(crate) fn find_dc_offset(
    numerology: &Numerology,
    sent: &[Complex32],
    echo: &[Complex32],
) -> DcOffset {
    let n = numerology.subcarriers();
    let (centre, mut used, mut rows) = (n / 2, 0, 0.0);
    let [mut sum_x, mut sum_left, mut cross] = [Complex64::ZERO; 3];
    let (mut energy_x, mut energy_left) = (0.0, 0.0);
    for (sent, echo) in sent
        .chunks_exact(n)
        .zip(echo.chunks_exact(n))
        .filter(|(sent, _)| sent[centre] != Complex32::ZERO)
    {
        used += 1;
        let channel = |i: usize| {
            sent.get(i).filter(|x| **x != Complex32::ZERO).map(|&x| widen(echo[i]) / widen(x))
        };
        let pair = |step: usize| Some(channel(centre - step)? + channel(centre + step)?);
        let Some(near) = pair(1) else { continue };
        let x = widen(sent[centre]);
        let left =
            widen(echo[centre]) - x * pair(2).map_or(near / 2.0, |far| (4.0 * near - far) / 6.0);
        rows += 1.0;
        (sum_x, sum_left, cross) = (sum_x + x, sum_left + left, cross + x.conj() * left);
        (energy_x, energy_left) = (energy_x + x.norm_sqr(), energy_left + left.norm_sqr());
    }
    if used == 0 {
        return DcOffset::Absent;
    }
    if 2.0 * rows < f64::from(used) {
        return DcOffset::Inseparable;
    }
    // Where the payload varies, the prediction's static error can be fitted and left out too.
    let (mut weight, mut sum) = (rows, sum_left);
    if rows >= 4.0 && sum_x.norm_sqr() < 0.5 * rows * energy_x {
        weight -= sum_x.norm_sqr() / energy_x;
        sum -= sum_x * cross / energy_x;
        energy_left -= cross.norm_sqr() / energy_x;
    }
    let explained = sum.norm_sqr() / weight;
    let variance = (energy_left - explained).max(0.0) / (rows - 2.0).max(1.0);
    if explained > SIGNIFICANCE * variance {
        DcOffset::Known(narrow(sum / weight))
    } else {
        DcOffset::Absent
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::testing::{PAPER, channel, frame, through};

    fn found(seed: u64, offset: Complex32, edit: impl Fn(&mut [Complex32])) -> DcOffset {
        let mut sent = frame(&PAPER, seed, None);
        sent.chunks_exact_mut(256).for_each(edit);
        let mut echo =
            through(&sent, &channel(&PAPER, seed, &[(0.3, 0.0, 50.0), (9.0, 2.0, 20.0)]), seed);
        echo.chunks_exact_mut(256).for_each(|row| row[128] += offset);
        find_dc_offset(&PAPER, &sent, &echo)
    }

    #[test]
    fn an_offset_is_told_from_leakage_under_data_or_a_constant_pilot() {
        let offset = Complex32::new(30.0, -20.0);
        for seed in 0..20 {
            for got in
                [found(seed, offset, |_| ()), found(seed, offset, |row| row[128] = Complex32::ONE)]
            {
                assert!(
                    matches!(got, DcOffset::Known(value) if (value - offset).norm() < 1.0),
                    "{got:?}"
                );
            }
        }
    }

    #[test]
    fn a_clean_or_unused_subcarrier_is_left_alone() {
        assert!((0..20).all(|seed| found(seed, Complex32::ZERO, |_| ()) == DcOffset::Absent));
        assert_eq!(
            found(1, Complex32::I * 50.0, |row| row[128] = Complex32::ZERO),
            DcOffset::Absent
        );
    }

    #[test]
    fn at_the_edge_of_the_band_it_cannot_be_separated() {
        assert_eq!(
            found(1, Complex32::ONE, |row| row[..128].fill(Complex32::ZERO)),
            DcOffset::Inseparable
        );
    }
}
