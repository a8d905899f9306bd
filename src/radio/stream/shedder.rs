//! Decides which received frames are shed when processing falls behind.
//!
//! A short delay sheds nothing. A backlog that fills its room, or that stays long, is an overload, and is then
//! kept short so that the results stay recent. This is the idea of CoDel (RFC 8289).

/// In frames: the backlog that may wait, and how long after the last shed frame an overload is over.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) room: usize,
    pub(super) memory: usize,
}

#[derive(Default)]
pub(super) struct Shedder {
    last_shed: Option<u64>,
    is_shedding: bool,
    /// The frame since which the backlog has been over a quarter of its room.
    late_since: Option<u64>,
}

impl Shedder {
    /// Whether to shed frame `index`, behind which so many frames are `waiting`.
    pub(super) fn sheds(&mut self, index: u64, waiting: usize, limits: Limits) -> bool {
        let Limits { room, memory } = limits;
        self.late_since = (waiting > room / 4).then(|| self.late_since.unwrap_or(index));
        let is_overloaded = self.last_shed.is_some_and(|last| index < last + memory as u64)
            || self.late_since.is_some_and(|first| index > first + 2 * room as u64);
        let most = if is_overloaded { room / 4 } else { room };
        // Shedding goes on until the backlog has halved, since every gap costs the frames next to it.
        self.is_shedding = waiting > if self.is_shedding { most / 2 } else { most };
        self.last_shed = self.is_shedding.then_some(index).or(self.last_shed);
        self.is_shedding
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The frames that are shed of 5000, and the longest backlog of a frame that is processed after the first
    /// 1000. Processing takes `load` of a frame's time, and stalls for `stall` frames at the start.
    fn run(load: f64, stall: f64) -> (usize, usize) {
        let (mut shedder, mut time, mut shed, mut longest) = (Shedder::default(), stall, 0, 0);
        for index in 0..5000 {
            time = time.max(f64::from(index));
            let waiting = (time - f64::from(index)) as usize;
            if shedder.sheds(index as u64, waiting, Limits { room: 200, memory: 2000 }) {
                shed += 1;
            } else {
                (time, longest) =
                    (time + load, longest.max(if index > 1000 { waiting } else { 0 }));
            }
        }
        (shed, longest)
    }

    #[test]
    fn a_stall_sheds_nothing_and_a_lasting_backlog_is_cut_to_a_quarter_of_the_room() {
        assert_eq!(run(0.5, 190.0), (0, 0));
        // Without shedding, this backlog would take 3800 frames to go.
        let (shed, longest) = run(0.95, 190.0);
        assert!(shed < 190 && longest <= 50, "{shed} {longest}");
        let (shed, longest) = run(2.0, 0.0);
        assert!(shed.abs_diff(2500) < 50 && longest <= 50, "{shed} {longest}");
    }
}
