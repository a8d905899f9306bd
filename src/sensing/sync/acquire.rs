//! The aligner's search for a lock, among the frames and the samples that it holds.

use std::ops::Range;

use super::aligner::{Aligner, Held, MAX_SEARCH};
use super::bursts::{PieceGains, explained};
use super::clock::{ClockState, LATE_TAPS, MIN_TRACKED_SAMPLES};
use super::correlate::{MAX_TEMPLATE, Path};
use super::first_path::first_path;
use super::history::LOST;
use super::lock::Lock;
use super::search::{Clocks, Repeats, Search, derotated, is_own_echo};
use super::tracking::Tracking;
use crate::Complex32;
use crate::dsp::vector;

/// Short frames are joined into a template of at least this many samples. That finds a path with 1 % of the
/// received power.
pub(crate) const MIN_TEMPLATE: usize = 4096;
/// A change of delay within this many samples of a whole number is taken for a slip.
pub(super) const WHOLE_SLIP: f64 = 0.05;
/// A carrier offset beyond this fraction of the carrier comes from tuning, and not from a crystal. It allows
/// for two crystals of ±50 ppm.
const MAX_CRYSTAL_ERROR: f64 = 100e-6;

/// A packet or a symbol must have this many samples to be searched for alone. That finds a path with 14 % of
/// the received power.
const MIN_PIECE: usize = 256;

/// Whether the conjugate of `template` explains half as much of `received` as `path` does, which no mixer's
/// IQ image would. That happens once a stream has lost or gained one number, and pairs each Q with the next
/// I.
fn is_mispaired(template: &[Complex32], received: &[Complex32], path: &Path) -> bool {
    let mirrored: Vec<Complex32> = template.iter().map(Complex32::conj).collect();
    let is_real =
        f64::from(vector::dot(&mirrored, template).norm()) > 0.3 * vector::energy(template);
    let window = derotated(received, path.lag() - 16, template.len() + 32, 0.0);
    let clocks = if path.carrier == 0.0 { Clocks::Shared } else { Clocks::Separate };
    !is_real
        && Search::new(&mirrored)
            .find(&window, None, clocks)
            .is_some_and(|own| 2.0 * own.coherence > path.coherence)
}

impl<T: Held> Aligner<T> {
    /// How far the first path may lie before the strongest. The clock tracker's taps must span both.
    pub(super) fn first_path_reach(&self) -> i64 {
        let within_taps = LATE_TAPS as i64 - 8;
        if self.clocks == Clocks::Separate { within_taps } else { within_taps.max(self.cp as i64) }
    }

    /// Searches for the delay once enough samples are held. Returns whether the delay was found.
    pub(super) fn search(&mut self, ending: bool) -> bool {
        let unit = self.frame_samples.max(MIN_TEMPLATE);
        let spans =
            [(2 + usize::from(self.former.is_some())) * unit, 10 * unit, 2 * (MAX_SEARCH + unit)]
                .map(|span| span.min(2 * (MAX_SEARCH + unit)));
        let first = self.waiting.front().map_or(0, |frame| self.start_of(frame.index()));
        if !ending && self.history.end - first - self.expected_delay < spans[self.failures] as i64 {
            return false;
        }
        let start = self.history.start();
        let mut received = self.history.copy(start, (self.history.end - start) as usize);
        // With a looped transmitter, an earlier frame's echo would be mistaken for this frame's.
        let spent = self.spent_to.clamp(start, self.history.end) - start;
        received[..spent as usize].fill(LOST);
        // A later frame may be whole where the first is not, and also shows negative delays.
        let mut candidates = vec![0, 1, self.waiting.len() / 2, self.waiting.len() - 1];
        candidates.retain(|&position| position < self.waiting.len());
        candidates.sort_unstable();
        candidates.dedup();
        if self.former.is_some() {
            // The frame that lost the lock may hold the slip, and would give a delay in between.
            candidates.rotate_left(1);
            candidates.truncate(candidates.len() - usize::from(!ending));
        }
        for position in candidates {
            if let Some((mut path, mut coherent)) =
                self.search_for(position, &received, start, ending)
            {
                if self.has_drifted(&path) {
                    self.clocks = Clocks::Separate;
                    (path, coherent) = self
                        .search_for(position, &received, start, ending)
                        .unwrap_or((path, coherent));
                }
                let (index, template) = (self.waiting[position].index(), self.template(position).0);
                let sent_at = (self.start_of(index) - start + coherent.start as i64) as f64;
                let template = &template[coherent];
                let strongest = Path { delay: path.delay + sent_at, ..path };
                if is_mispaired(template, &received, &strongest) {
                    self.findings.mispaired_from = self.waiting.front().map(T::index);
                    self.waiting.clear();
                    return false;
                }
                self.clocks = if path.carrier == 0.0 { self.clocks } else { Clocks::Separate };
                let first = first_path(template, &received, strongest, self.first_path_reach());
                self.take_lock(position, Path { delay: first.delay - sent_at, ..first });
                return true;
            }
        }
        if ending || self.failures + 1 == spans.len() {
            self.give_up(&received, ending);
        } else {
            self.failures += 1;
        }
        false
    }

    /// Whether the delay has now moved twice in the same direction by a fraction of a sample. That shows a
    /// separate sample clock even where the carrier has been corrected.
    fn has_drifted(&mut self, path: &Path) -> bool {
        let change = self.former.map_or(0.0, |(delay, _)| path.delay - delay);
        let is_slip = (change - change.round()).abs() < WHOLE_SLIP && !self.has_crept;
        let creep = if is_slip || change.abs() > 2.0 { 0.0 } else { change };
        std::mem::replace(&mut self.creep, creep) * creep > 0.0 && self.clocks == Clocks::Unknown
    }

    fn take_lock(&mut self, position: usize, mut path: Path) {
        let (index, template) = (self.waiting[position].index(), self.template(position).0);
        self.piece_gains = PieceGains::default();
        let tracks = self.clocks == Clocks::Separate && self.frame_samples >= MIN_TRACKED_SAMPLES;
        let mut lock = Lock::new(path, &template);
        // After a slip the fraction of the delay is kept. Measured anew it would differ a little,
        // and the step that this makes in the leakage would spread over a dwell's Doppler axis.
        if let Some((former, fraction)) = self.former {
            let slipped = former + (path.delay - former).round();
            if !tracks && (slipped - path.delay).abs() < WHOLE_SLIP {
                path.delay = slipped;
                lock = Lock::new(path, &template);
            } else if tracks {
                lock.fraction = fraction;
            }
        }
        // One crystal sets both clocks, so the carrier offset gives a first value for the drift.
        let error = path.carrier * self.rate_per_carrier;
        let clocks = ClockState {
            time: self.start_of(index) + template.len().min(MAX_TEMPLATE) as i64 / 2,
            delay: path.delay - lock.fraction,
            drift: if error.abs() < MAX_CRYSTAL_ERROR { -error } else { 0.0 },
            phase: 0.0,
            carrier: path.carrier,
        };
        let starts_tracking = tracks && self.tracking.is_none();
        self.tracking =
            tracks.then(|| Tracking::new(clocks, self.frame_samples, self.options.backoff));
        // A phase jump or a gain step can break the lock and leave the delay as it was.
        let has_moved = self.former.is_none_or(|(former, _)| {
            (former - path.delay).abs() >= WHOLE_SLIP && !starts_tracking
        });
        self.findings.locks += u64::from(has_moved);
        (self.lock, self.searched_to, self.failures) = (Some(lock), Some(index), 0);
    }

    /// The frames from `position` on, joined while they follow each other.
    fn template(&self, position: usize) -> (Vec<Complex32>, usize) {
        let (mut samples, mut next) = (Vec::new(), position);
        while samples.len() < MIN_TEMPLATE
            && let Some(frame) = self.waiting.get(next)
            && frame.index() == self.waiting[position].index() + (next - position) as u64
        {
            samples.extend_from_slice(frame.samples());
            next += 1;
        }
        (samples, next)
    }

    /// The strongest path of the frame at `position`, and the part of its template that is phase-coherent.
    fn search_for(
        &self,
        position: usize,
        received: &[Complex32],
        start: i64,
        ending: bool,
    ) -> Option<(Path, Range<usize>)> {
        let (template, next) = self.template(position);
        let sent_at = self.start_of(self.waiting[position].index()) - start;
        let earliest = sent_at + self.expected_delay - self.cp as i64 - 1;
        let repeats = Repeats { period: self.frame_samples, earliest };
        let whole = Search::new(&template).find(received, Some(repeats), self.clocks);
        // If each packet or symbol has its own phase, the delay and the carrier must be found from just one.
        let sent = self.waiting[position].samples();
        let pieces = self.pieces(sent, vector::energy(sent) / sent.len() as f64);
        let strongest = pieces.iter().max_by(|a, b| {
            vector::energy(&sent[(*a).clone()]).total_cmp(&vector::energy(&sent[(*b).clone()]))
        });
        let alone = strongest
            .filter(|piece| pieces.len() > 1 && piece.len() >= MIN_PIECE)
            .and_then(|piece| {
                let repeats = Repeats { earliest: earliest + piece.start as i64, ..repeats };
                let path =
                    Search::new(&sent[piece.clone()]).find(received, Some(repeats), self.clocks)?;
                Some(Path { delay: path.delay - piece.start as f64, ..path })
            });
        let fit = |path: &Path| explained(sent, &pieces, received, path);
        let is_alone = match (&whole, &alone) {
            (Some(whole), Some(alone)) => {
                let is_same = whole.carrier == alone.carrier && whole.lag() == alone.lag();
                alone.coherence > 2.0 * whole.coherence || (!is_same && fit(alone) > fit(whole))
            }
            (whole, _) => whole.is_none(),
        };
        let path = if is_alone { alone } else { whole }?;
        let coherent = strongest.filter(|_| is_alone).map_or(0..template.len(), Clone::clone);
        // A path whose echo is only partly in the history may be a sidelobe of one that is outside it.
        if path.lag() < -(self.cp as i64) - 1
            || (!ending && path.lag() + template.len() as i64 > received.len() as i64)
        {
            return None;
        }
        let (other, _) = self.template(if next < self.waiting.len() { next } else { 0 });
        let judged = strongest
            .filter(|_| alone.is_some())
            .map_or(0..template.len().min(other.len()), Clone::clone);
        let at = Path { delay: path.delay + judged.start as f64, ..path };
        is_own_echo(&template[judged.clone()], &other[judged], received, &at)
            .then_some((Path { delay: path.delay - sent_at as f64, ..path }, coherent))
    }

    /// Drops the older half of the waiting frames, or all of them at the end of the stream.
    fn give_up(&mut self, received: &[Complex32], ending: bool) {
        if self.findings.locks == 0 && self.findings.failed_searches == 0 {
            let finds =
                |template: &[Complex32], clocks| Search::new(template).find(received, None, clocks);
            let template = self.template(0).0;
            let mirrored: Vec<Complex32> = template.iter().map(Complex32::conj).collect();
            self.findings.mirrored = finds(&mirrored, Clocks::Unknown).is_some();
            self.findings.off_frequency = self.clocks == Clocks::Shared
                && finds(&template, Clocks::Unknown).is_some_and(|path| path.carrier != 0.0);
        }
        self.findings.failed_searches += 1;
        let count = if ending { self.waiting.len() } else { self.waiting.len().div_ceil(2) };
        let silent = received.iter().all(|sample| *sample == Complex32::ZERO);
        *(if silent { &mut self.losses.silent } else { &mut self.losses.unlocked }) += count as u64;
        self.waiting.drain(..count);
        let due = |frame: &T| self.start_of(frame.index()) + self.expected_delay;
        let next = self.waiting.front().map_or(self.history.end, due);
        self.history.forget_before(next);
    }
}
