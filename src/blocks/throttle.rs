//! Paces a simulation or a replay.

use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup, lock};

/// After a stall it catches up by no more than this.
const MAX_CATCH_UP: Duration = Duration::from_millis(100);
/// It checks this often whether the run was stopped.
const MAX_SLEEP: Duration = Duration::from_millis(50);

pub(super) const TYPE: BlockType =
    BlockType::new("throttle", "Paces a simulation or a replay by the clock.", build)
        .needs(&["frame"])
        .params(&[
            Param::number("speed", 1e-6, 1e3, "Seconds of signal for each second.").default("1"),
            Param::number(
                "frame_rate",
                1e-3,
                1e12,
                "Also limit the run to this many frames a second.",
            )
            .or("none"),
            Param::boolean(
                "terminal_only",
                "Pace only if standard output is a terminal, so that scripts do not wait.",
            )
            .default("false"),
        ]);

/// How fast a run is played. The run shares one, so that the live page can scale its time axis.
#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// Seconds of signal for each second.
    speed: f64,
    max_frame_rate: f64,
}

impl Default for Pace {
    fn default() -> Self {
        Self { speed: 1.0, max_frame_rate: f64::INFINITY }
    }
}

impl Pace {
    /// The frames played in a second, if each lasts `duration_s`.
    pub(super) fn frame_rate(self, duration_s: f64) -> f64 {
        self.max_frame_rate.min(self.speed / duration_s)
    }
}

struct Throttle {
    /// `None` lets frames through at once.
    pace: Option<Pace>,
    due: Option<Instant>,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let pace = Pace {
        speed: setup.number("speed")?,
        max_frame_rate: setup.optional("frame_rate", Setup::number)?.unwrap_or(f64::INFINITY),
    };
    *lock(&setup.context().shared::<Mutex<Pace>>()) = pace;
    let paces = !setup.boolean("terminal_only")? || std::io::stdout().is_terminal();
    Ok(Box::new(Throttle {
        pace: paces.then_some(pace),
        due: None,
        context: setup.context().clone(),
    }))
}

impl Block for Throttle {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if let Some(pace) = self.pace {
            let now = Instant::now();
            let earliest = now.checked_sub(MAX_CATCH_UP).unwrap_or(now);
            let due = self.due.unwrap_or(now).max(earliest)
                + Duration::from_secs_f64(
                    pace.frame_rate(frame.numerology.duration_s()).recip().min(1e6),
                );
            while !self.context.is_stopping()
                && let Some(left) = due.checked_duration_since(Instant::now())
            {
                std::thread::sleep(left.min(MAX_SLEEP));
            }
            // A frame that is late has been waiting, as it would in a radio's buffer.
            (self.due, frame.arrival) = (Some(due), due.min(Instant::now()));
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        if self.pace.is_some() { Scheduling::OwnThread } else { Scheduling::InOrder }
    }
}
