//! Paces a simulation or a replay.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup};

/// After a stall it catches up by no more than this.
const LONGEST_CATCH_UP: Duration = Duration::from_millis(100);
const LONGEST_NAP: Duration = Duration::from_millis(50);

pub(super) const TYPE: BlockType =
    BlockType::new("throttle", "Paces a simulation or a replay by the clock.", build)
        .needs(&["frame"])
        .params(&[
            Param::number("speed", 1e-6, 1e3, "Seconds of signal for each second.").default("1"),
            Param::number("frame_rate", 1e-3, 1e12, "Also keep to this many frames a second.")
                .or("none"),
            Param::boolean(
                "terminal_only",
                "Pace only if standard output is a terminal, so that scripts do not wait.",
            )
            .default("false"),
        ]);

struct Throttle {
    /// `None` lets frames through at once.
    speed: Option<f64>,
    frame_rate: f64,
    due: Option<Instant>,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let paces = !setup.boolean("terminal_only")? || std::io::stdout().is_terminal();
    Ok(Box::new(Throttle {
        speed: paces.then_some(setup.number("speed")?),
        frame_rate: setup.optional("frame_rate", Setup::number)?.unwrap_or(f64::INFINITY),
        due: None,
        context: setup.context().clone(),
    }))
}

impl Block for Throttle {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if let Some(speed) = self.speed {
            let now = Instant::now();
            let earliest = now.checked_sub(LONGEST_CATCH_UP).unwrap_or(now);
            let due = self.due.unwrap_or(now).max(earliest)
                + Duration::from_secs_f64(
                    (frame.numerology.duration_s() / speed).clamp(self.frame_rate.recip(), 1e6),
                );
            while !self.context.is_stopping()
                && let Some(left) = due.checked_duration_since(Instant::now())
            {
                std::thread::sleep(left.min(LONGEST_NAP));
            }
            // A frame that is late has been waiting, as it would in a radio's buffer.
            (self.due, frame.arrival) = (Some(due), due.min(Instant::now()));
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        if self.speed.is_some() { Scheduling::OwnThread } else { Scheduling::InOrder }
    }
}
