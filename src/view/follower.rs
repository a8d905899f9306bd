//! Chooses the mover that the cuts and the waterfall follow.

use std::collections::HashMap;

use crate::sensing::Track;

/// A mover's power is a mean over about this many snapshots, in which a miss counts as nothing.
const SNAPSHOTS: f64 = 4.0;
/// Another mover takes over when it has this many times the power, so that fading does not swap them.
const TAKEOVER: f64 = 2.0;
/// A track that has missed more updates than this in a row is not live.
const MAX_MISSES: usize = 2;

#[derive(Default)]
pub(super) struct Follower {
    powers: HashMap<u64, f64>,
    followed: Option<u64>,
}

impl Follower {
    /// The strongest live mover among `tracks`.
    pub(super) fn choose<'a>(&mut self, tracks: &'a [Track]) -> Option<&'a Track> {
        let live = || tracks.iter().filter(|track| track.moving && track.misses <= MAX_MISSES);
        let mean = |track: &Track| {
            let now = if track.misses == 0 { track.detection.power } else { 0.0 };
            (track.id, self.powers.get(&track.id).map_or(now, |own| own + (now - own) / SNAPSHOTS))
        };
        self.powers = live().map(mean).collect();
        let claim = |track: &Track| {
            self.powers[&track.id] * if Some(track.id) == self.followed { TAKEOVER } else { 1.0 }
        };
        let chosen = live().max_by(|a, b| claim(a).total_cmp(&claim(b)));
        self.followed = chosen.map(|track| track.id);
        chosen
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::{Detection, Position};
    use crate::waveform::Numerology;

    #[test]
    fn it_leaves_a_dead_or_weak_mover_and_never_takes_a_wall() {
        let track = |id: u64, power: f64, misses: usize| {
            let mut track = Track::new(
                id,
                &Numerology::PAPER,
                0.0,
                Detection::new(Position::default(), power, 1.0),
            );
            (track.moving, track.misses) = (id > 0, misses);
            track
        };
        let mut follower = Follower::default();
        let mut after = |snapshots: usize, first: Track, second: f64| {
            let tracks = [track(0, 1e6, 0), first, track(2, second, 0)];
            (0..snapshots).map(|_| follower.choose(&tracks).unwrap().id).last().unwrap()
        };
        assert_eq!(after(1, track(1, 100.0, 0), 50.0), 1);
        assert_eq!(after(20, track(1, 100.0, 0), 150.0), 1);
        assert_eq!(after(5, track(1, 20.0, 0), 150.0), 2);
        assert_eq!(after(5, track(1, 900.0, 0), 150.0), 1);
        assert_eq!(after(1, track(1, 900.0, 3), 1.0), 2);
    }
}
