//! Checks in every frame that the delay still holds.
//!
//! A slip anywhere in a frame moves its tail, and one before it moves its head too. So the two ends
//! are correlated at three lags, which costs far less than a search.

use std::ops::Range;

use super::correlate::{Path, REACH, peak_offset};
use crate::Complex32;
use crate::dsp::{vector, widen};

/// An end is long enough for the path to stand this far over chance.
const END_GAIN: f64 = 200.0;
const SHORTEST_END: usize = 768;
/// Under this, a fade cannot be told from a slip, and the frame is taken on trust.
const WEAKEST_GAIN: f64 = 60.0;
/// A slip of one sample tilts the three lags by more than this, even when oversampled four times.
const TILT: f64 = 0.17;

pub(super) struct Lock {
    pub(super) delay: f64,
    coherence: f64,
    /// How much stronger the later lag was than the earlier one, when last the delay was measured.
    tilt: Option<f64>,
}

impl Lock {
    pub(super) fn new(path: Path) -> Self {
        Self { delay: path.delay, coherence: path.coherence, tilt: None }
    }

    /// Whether `echo`, which starts `lead` samples before the delay's nearest sample, is in place.
    /// Its first `unusable` samples may hold anything.
    pub(super) fn holds(
        &mut self,
        sent: &[Complex32],
        echo: &[Complex32],
        lead: usize,
        unusable: usize,
    ) -> bool {
        let margin = REACH as usize + 3;
        let usable = unusable + margin..sent.len().saturating_sub(lead + margin);
        let length = ((END_GAIN / self.coherence) as usize).max(SHORTEST_END).min(usable.len());
        if length as f64 * self.coherence < WEAKEST_GAIN {
            return true;
        }
        let ends = [usable.start..usable.start + length, usable.end - length..usable.end];
        // An end still correlates if only its last part slipped, so that part is tested alone.
        let tip = usable.end - ((WEAKEST_GAIN / self.coherence) as usize).min(length)..usable.end;
        !self.has_faded(&sent[tip.clone()], &echo[lead..][tip])
            && ends.into_iter().all(|end| self.end_holds(sent, &echo[lead..], end))
    }

    fn has_faded(&self, sent: &[Complex32], echo: &[Complex32]) -> bool {
        let least = 0.2 * self.coherence * vector::energy(sent) * vector::energy(echo);
        widen(vector::dot(sent, echo)).norm_sqr() < least
    }

    fn end_holds(&mut self, sent: &[Complex32], echo: &[Complex32], end: Range<usize>) -> bool {
        let shifted = |lag: i64| &echo[(end.start as i64 + lag) as usize..][..end.len()];
        let sent = &sent[end.clone()];
        let at = |lag: i64| widen(vector::dot(sent, shifted(lag)));
        let [early, centre, late] = [-1, 0, 1].map(|lag| at(lag).norm_sqr());
        if vector::energy(sent) == 0.0 {
            return true;
        }
        if centre == 0.0 || self.has_faded(sent, shifted(0)) {
            return false;
        }
        let tilt = (late - early) / (early + centre + late);
        if self.tilt.is_some_and(|known| (tilt - known).abs() < TILT) {
            return true;
        }
        let nearest =
            (-2..=2).max_by(|&a, &b| at(a).norm_sqr().total_cmp(&at(b).norm_sqr())).unwrap_or(0);
        let measured = self.delay.round() + nearest as f64 + peak_offset(|lag| at(nearest + lag));
        let holds = (measured - self.delay).abs() < 0.6;
        if holds {
            self.tilt = Some(self.tilt.map_or(tilt, |known| f64::midpoint(known, tilt)));
        }
        holds
    }
}
