//! Turns the radio's timestamps into positions: counts of samples since the first one received.

use std::time::Duration;

/// Longer than any driver's buffers can hide a loss.
pub(super) const MAX_BACKLOG_S: f64 = 5.0;

/// The time of the latest received sample.
#[derive(Debug, Clone, Copy)]
pub(super) struct Clock {
    rate: f64,
    /// The position of the next sample to arrive.
    pub position: i64,
    /// How often the radio's clock was set, which voids every time given out before.
    pub steps: u64,
    /// The latest timestamp and its position. Working from the latest keeps a rate that was read
    /// back a little wrong from adding up to a false jump.
    stamp: Option<(i64, i64)>,
}

/// How a read joins the one before.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Join {
    Seamless,
    Lost(u64),
    /// The timestamp moved in a way that no loss explains.
    Step,
}

impl Clock {
    pub fn new(rate: f64) -> Self {
        Self { rate, position: 0, steps: 0, stamp: None }
    }

    /// Moves `position` to a read's timestamp. `elapsed` is the computer's time since the last read.
    pub fn stamped(&mut self, time_ns: i64, elapsed: Duration) -> Join {
        // SoapyRemote stamps only the first read of a datagram, and the others keep that time.
        if self.stamp.is_some_and(|(known, _)| known == time_ns) {
            return Join::Seamless;
        }
        let jump =
            self.stamp.map_or(0, |_| self.position_at(time_ns).saturating_sub(self.position));
        let credible = (elapsed.as_secs_f64() + MAX_BACKLOG_S) * self.rate;
        let join = if jump == 0 {
            Join::Seamless
        } else if jump > 0 && jump as f64 <= credible {
            self.position += jump;
            Join::Lost(jump as u64)
        } else {
            self.steps += 1;
            self.mark_gap();
            Join::Step
        };
        self.stamp = Some((time_ns, self.position));
        join
    }

    /// Leaves a hole for a loss of unknown length, so that no frame is cut across it.
    pub fn mark_gap(&mut self) {
        self.position += 1;
    }

    pub fn time_ns(&self, position: i64) -> i64 {
        let (time_ns, known) = self.stamp.unwrap_or_default();
        time_ns.saturating_add(((position - known) as f64 * 1e9 / self.rate).round() as i64)
    }

    pub fn position_at(&self, time_ns: i64) -> i64 {
        let (known, position) = self.stamp.unwrap_or_default();
        let samples = time_ns.saturating_sub(known) as f64 * self.rate / 1e9;
        position.saturating_add(samples.round() as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_are_measured_and_steps_are_not_taken_for_losses() {
        let mut clock = Clock::new(20e6);
        let mut read = |time_ns| {
            let join = clock.stamped(time_ns, Duration::from_millis(1));
            clock.position += 1000;
            (join, clock.position)
        };
        assert_eq!(read(7_000_000_000), (Join::Seamless, 1000));
        assert_eq!(read(7_000_050_000), (Join::Seamless, 2000));
        assert_eq!(read(7_000_100_050), (Join::Lost(1), 3001));
        assert_eq!(read(3_607_000_000_000), (Join::Step, 4002));
        assert_eq!(read(0), (Join::Step, 5003));
        assert_eq!(read(50_000), (Join::Seamless, 6003));
    }

    #[test]
    fn a_rate_read_back_slightly_wrong_gives_no_false_jump_and_exact_transmit_times() {
        let true_ns = |tick: i64| (i128::from(tick) * 1_000_000_000 / 61_440_000) as i64;
        let mut clock = Clock::new(61.44e6 + 3.0);
        for tick in (0..600_000_000).step_by(100_003) {
            assert_eq!(clock.stamped(true_ns(tick), Duration::ZERO), Join::Seamless);
            // A sample lasts 16 ns.
            assert!((clock.time_ns(tick + 3_000_000) - true_ns(tick + 3_000_000)).abs() <= 4);
            clock.position += 100_003;
        }
    }
}
