//! Which peaks may belong to a stronger scatterer.

use std::f64::consts::{PI, TAU};

use super::profile::Profile;
use crate::dsp::{from_db, sinc};
use crate::sensing::detection::Origin;
use crate::sensing::{Detection, Position};
use crate::waveform::Numerology;

/// A radio's filters spread a point over this many resolution cells on each side,
const SKIRT_CELLS: f64 = 2.0;
/// at least this far down,
const SKIRT_DB: f64 = 18.0;
/// and beyond that the skirt falls by this much per resolution cell,
const SKIRT_SLOPE_DB: f64 = 12.0;
/// up to here.
const SKIRT_END: f64 = 3.6;
/// A filter whose edge is inside the band rings on, at least this far down and up to here.
const FOOT_DB: f64 = 55.0;
const FOOT_END: f64 = 6.0;
/// A static peak from this many resolution cells behind a path on is no skirt,
const NEAREST_CELLS: f64 = 1.5;
/// if it is this far over what lies as far in front.
const ALONE_DB: f64 = 15.0;
const WINDOW_EDGE_DB: f64 = 60.0;
/// Over a dwell a mover's speed changes, which spreads it over this many Doppler cells each side.
const DWELL_SKIRT_CELLS: f64 = 2.5;
/// What a mover's change of range leaves lies within this many Doppler cells of it.
const MIGRATION_CELLS: f64 = 2.5;
/// A peak is ringing if its mirror image is within this ratio of it.
const MIRROR_SHARE: f64 = 0.35;

/// The shape of a scatterer's response in one frame.
#[derive(Debug, Clone, Copy)]
pub(super) struct Lobes {
    pub(super) numerology: Numerology,
    /// Cells per resolution cell, in range and Doppler.
    pub(super) resolution: [f64; 2],
}

impl Lobes {
    /// Whether a row of the grid is one symbol, and not the sum of several.
    pub(super) fn rows_are_symbols(&self) -> bool {
        self.numerology.frame_samples()
            == self.numerology.symbols() * self.numerology.symbol_samples()
    }

    /// The most power that the unwindowed sidelobes of `source` put at `peak`.
    pub(super) fn sidelobe(&self, source: &Detection, peak: &Detection) -> f64 {
        let offset = peak.position.offset_from(source.position, &self.numerology);
        let envelope = |cells: f64, size: usize, resolution: f64| {
            (resolution / (size as f64 * (PI * cells / size as f64).sin())).powi(2).min(1.0)
        };
        source.power
            * envelope(offset.q, self.numerology.subcarriers(), self.resolution[0])
            * envelope(offset.k, self.numerology.symbols(), self.resolution[1])
    }

    /// Whether `peak` is so close to `source`, and so much weaker, that it may be its skirt.
    /// `profile` is that of the static remainder.
    pub(super) fn is_skirt(&self, source: &Detection, peak: &Detection, profile: &Profile) -> bool {
        let offset = peak.position.offset_from(source.position, &self.numerology);
        let cells = offset.q.abs() / self.resolution[0];
        let down_db = if cells < SKIRT_END {
            SKIRT_DB + SKIRT_SLOPE_DB * (cells - SKIRT_CELLS).max(0.0)
        } else {
            FOOT_DB
        };
        cells < FOOT_END
            && peak.power * from_db(down_db) < source.power * self.doppler_share(source, peak)
            && !self.stands_alone(source, peak, profile)
    }

    /// Whether `peak` is behind a static `source` with nothing like it in front. A filter's ripple
    /// in gain or phase makes paired echoes, so this one is a target.
    fn stands_alone(&self, source: &Detection, peak: &Detection, profile: &Profile) -> bool {
        let (q, cell) = (source.position.q, self.resolution[0]);
        let behind = peak.position.offset_from(source.position, &self.numerology).q;
        let in_front = [-0.5, 0.0, 0.5].map(|aside| profile.at(q - behind + aside * cell));
        behind > NEAREST_CELLS * cell
            && is_static(source)
            && in_front.iter().all(|power| power * from_db(ALONE_DB) < peak.power)
    }

    /// Whether `peak` is the faint step that the start of the FFT window cuts into the ringing of
    /// `source`. The window starts `advance` samples before range zero.
    pub(super) fn is_window_edge(
        &self,
        source: &Detection,
        peak: &Detection,
        advance: f64,
    ) -> bool {
        let behind = peak.position.offset_from(source.position, &self.numerology).q;
        is_static(source)
            && behind < 0.0
            && (peak.position.q + advance).abs() < 1.5 * self.resolution[0]
            && peak.power * from_db(WINDOW_EDGE_DB) < source.power
    }

    /// How much of `source` can show at the Doppler of `peak`.
    fn doppler_share(&self, source: &Detection, peak: &Detection) -> f64 {
        let k = source.position.k / self.resolution[1];
        let reach = match (is_static(source), self.rows_are_symbols()) {
            (true, _) => doppler_doubt(peak),
            (false, true) => 0.5,
            (false, false) => DWELL_SKIRT_CELLS,
        };
        match peak.origin {
            Origin::Profile if k.abs() < 1.0 => (3.0 * sinc(k).powi(2)).min(1.0),
            _ if peak.position.offset_from(source.position, &self.numerology).k.abs()
                < reach * self.resolution[1] =>
            {
                1.0
            }
            Origin::Map if self.is_cut(source.position, peak.position) => {
                (1.5 * sinc(1.0 - k.abs()).powi(2)).min(1.0)
            }
            _ if peak.position.offset_from(source.position, &self.numerology).k.abs()
                < MIGRATION_CELLS * self.resolution[1] =>
            {
                (from_db(SKIRT_DB) * self.migration(source)).min(1.0)
            }
            _ => 0.0,
        }
    }

    /// The share of a mover's power that no point explains, since its range changes in the frame.
    fn migration(&self, source: &Detection) -> f64 {
        let metres = source.position.velocity_mps(&self.numerology) * self.numerology.duration_s();
        (TAU * metres / self.numerology.range_cell_m() / 12.0).powi(2)
    }

    /// Whether `peak` may be the tail that a radio's filters give to the mover `source`: it has the
    /// same velocity, and is under the sidelobes of a sharp band edge.
    pub(super) fn is_tail(&self, source: &Detection, peak: &Detection) -> bool {
        let offset = peak.position.offset_from(source.position, &self.numerology);
        !is_static(source)
            && offset.k.abs() < (0.1 + doppler_doubt(peak)) * self.resolution[1]
            && peak.power * from_db(SKIRT_DB) < source.power
            && peak.power < self.sidelobe(source, peak)
    }

    /// Whether `peak` lies where a slow `source` shows once the zero-Doppler row is emptied.
    pub(super) fn is_cut(&self, source: Position, peak: Position) -> bool {
        source.k.abs() < self.resolution[1] && peak.k.abs() < 1.6 * self.resolution[1]
    }

    /// Whether `peak` has a twin as far before `source` as it is behind it. A filter of linear phase
    /// rings on both sides, and no echo comes early. `power_at` gives the power at a range.
    pub(super) fn is_ringing(
        &self,
        source: &Detection,
        peak: &Detection,
        power_at: impl Fn(f64) -> f64,
    ) -> bool {
        let offset = peak.position.offset_from(source.position, &self.numerology);
        // Ringing falls at least as fast as the sidelobes of a sharp band edge.
        let faint = peak.power * from_db(SKIRT_DB) < source.power
            && peak.power < self.sidelobe(source, peak);
        faint
            && offset.k.abs() < 0.5
            && (MIRROR_SHARE..1.0 / MIRROR_SHARE)
                .contains(&(power_at(source.position.q - offset.q) / peak.power))
    }
}

/// Whether a peak's Doppler cannot be told from zero.
pub(super) fn is_static(peak: &Detection) -> bool {
    peak.position.k.abs() < doppler_doubt(peak)
}

/// Four times the Cramér-Rao bound in cells, and a little for drift.
fn doppler_doubt(peak: &Detection) -> f64 {
    0.01 + 1.6 * (peak.floor / peak.power).sqrt()
}
