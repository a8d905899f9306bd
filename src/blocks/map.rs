//! The range-Doppler map.

use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup};
use crate::sensing::{RangeDoppler, Restorer, Window};

pub(super) const WINDOW_KEYS: [&str; 2] = ["range_window", "doppler_window"];

pub(super) const TYPE: BlockType = BlockType::new(
    "map",
    "The range-Doppler map: the 2-D DFT of the filtered frame, the main lobe of each subtracted point, and the static profile at zero Doppler. It also holds the power that is expected in each cell with no target.",
    build,
)
.needs(&["filtered"])
.reads(&["sent", "profile", "subtracted", "batches", "notches"])
.gives(&["map"])
.params(&[
    Param::choice(WINDOW_KEYS[0], Window::NAMES, "A taper across the used subcarriers.").default("none"),
    Param::choice(WINDOW_KEYS[1], Window::NAMES, "A taper across the symbols.").default("none"),
    Param::boolean("movers", "Subtract the static echoes, and show only moving ones.").default("false"),
    Param::number("memory_s", 1e-6, 1e4, "With `movers`, an echo counts as static once it has been constant for about this long.").default("0.5"),
]);

struct MapBlock {
    transform: RangeDoppler,
    restorer: Restorer,
    has_memory: bool,
    /// It is taken once the first map has been described in the summary.
    context: Option<Context>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let window = |name: &str| -> Result<Window> {
        let name = setup.text(name)?;
        Ok(Window::ALL[Window::NAMES.iter().position(|own| *own == name).unwrap_or(0)])
    };
    let (grid, has_memory) = (setup.numerology(), setup.boolean("movers")?);
    let (restorer, maps) = (Restorer::new(grid), setup.number("memory_s")? / grid.duration_s());
    Ok(Box::new(MapBlock {
        transform: RangeDoppler::new(grid, window(WINDOW_KEYS[0])?, window(WINDOW_KEYS[1])?),
        restorer: if has_memory { restorer.movers_only(maps) } else { restorer },
        has_memory,
        context: Some(setup.context().clone()),
    }))
}

impl Block for MapBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        self.transform.set_aperture(&frame.aperture());
        if let Some(context) = self.context.take() {
            let [range_m, velocity_mps] = frame.unambiguous();
            context.publish(
                "unambiguous",
                serde_json::json!({ "range_m": range_m, "velocity_mps": velocity_mps }),
            );
        }
        let numerology = frame.numerology;
        for channel in frame.channels_mut().1 {
            channel.map.insert(self.transform.transform(channel.filtered)).numerology = numerology;
        }
        frame.restore_maps(&mut self.restorer);
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        if self.has_memory { Scheduling::InOrder } else { Scheduling::AnyCore }
    }
}
