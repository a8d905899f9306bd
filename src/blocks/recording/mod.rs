//! Sources that play recordings.

mod open;
mod player;
pub(super) mod tx_file;

use std::sync::OnceLock;

use player::Player;

use crate::Result;
use crate::flowgraph::{Block, BlockType, Param, Setup};
use crate::recording::playback::{inspect, survey};

const PARAMS: &[Param] = &[
    Param::path("rx", "The received samples: any recording, a named pipe, - for standard input, or tcp://HOST:PORT for a ZeroMQ socket."),
    Param::integers("rx_channel", "The channel of `rx` to read, counted from 0, or those of a line array in order."),
    Param::text("format", "The sample type, where the name or the metadata does not give it."),
    Param::integer("channels", 1, 256, "How many channels `rx` interleaves, if it is raw samples."),
    Param::text("variable", "The variable of `rx` to read, in a .mat, .npz or HDF5 file that holds several."),
    Param::boolean("swap_iq", "Swap I and Q of the received samples.").default("false"),
    Param::boolean("checksum", "Check SigMF's SHA-512 sums, up to 128 MiB.").default("true"),
    Param::number("timeout_s", 0.01, 1e9, "How long a ZeroMQ socket may be absent or silent.").default("10"),
    Param::integer("frames", 1, i64::MAX, "End after this many frames.").or("all"),
    Param::number("start_s", 0.0, 1e9, "Begin with the first frame from this time on. Times still count from the recording's start.").default("0"),
    super::random_payload::DURATION,
    Param::path("tx", "The sent samples, from a frame boundary on. The default is a channel of `rx`."),
    Param::integer("tx_channel", 0, 255, "The channel that holds the sent samples."),
    Param::text("tx_format", "The sample type of `tx`, if it differs."),
    Param::text("tx_variable", "The variable of `tx` to read."),
    Param::boolean("tx_is_grid", "`tx` holds sent symbols rather than samples. This is assumed for an array with an axis of length N.").default("false"),
    Param::boolean("loop_tx", "Repeat `tx` for as long as `rx` lasts. `auto` does so if `rx` is a file in which the sent signal repeats.").or("auto"),
    Param::boolean("swap_tx_iq", "Swap I and Q of the sent samples.").default("false"),
    Param::integer("lead_in", -(1 << 62), 1 << 62, "Samples of `rx` to skip, or if negative, samples of `tx` that `rx` has missed. `auto` finds either.").or("auto"),
    Param::boolean("inspect", "Check for a wrong sample type, rate or numerology, and for a TX signal that is not aligned to OFDM symbols.").default("true"),
];

pub(super) const TYPE: BlockType =
    BlockType::new("recording", "Plays recorded RX and TX samples.", build)
        .gives(&["tx", "rx"])
        .params(PARAMS);

pub(super) const RX_ONLY: BlockType = BlockType::new(
    "rx_recording",
    "Plays received samples alone, for the link's receiver.",
    build_rx_only,
)
.gives(&["rx"])
.params(PARAMS.split_at(11).0);

/// Shared with whoever builds the flowgraph, which may then correlate samples instead.
#[derive(Default)]
pub(crate) struct OffGrid {
    /// It is set if TX is on no symbol grid, so that a second build need not search again.
    pub(crate) lead_in_and_loop: OnceLock<(i64, bool)>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let (inputs, asked) = (open::open(setup, true)?, setup.optional("loop_tx", Setup::boolean)?);
    let inspects = setup.boolean("inspect")? && !inputs.is_as_recorded;
    let (is_apart, given) = (
        !inputs.is_one_recording() && !inputs.is_stream(),
        setup.optional("lead_in", Setup::integer)?,
    );
    let examine = |looped: bool| -> Result<(bool, i64)> {
        let is_off_grid = inspects && !inputs.is_stream() && !inspect::files(&inputs, looped)?;
        let lead_in = match given {
            None if is_apart => survey::lead_in(&inputs, looped)?,
            _ => given.unwrap_or(0),
        };
        Ok((is_off_grid, lead_in))
    };
    let mut looped = asked == Some(true);
    let (mut is_off_grid, mut lead_in) = examine(looped)?;
    if asked.is_none() && is_apart && survey::tx_repeats(&inputs, lead_in.max(0) as u64)? {
        tracing::info!("RX holds TX over and over, so TX is looped");
        (looped, (is_off_grid, lead_in)) = (true, examine(true)?);
    }
    if is_off_grid {
        setup.context().shared::<OffGrid>().lead_in_and_loop.get_or_init(|| (lead_in, looped));
    }
    let feeds = inputs.both(lead_in.max(0) as u64, looped, setup.context().stop_flag())?;
    Ok(Box::new(Player::new(setup, inputs, feeds, lead_in, inspects)?))
}

pub(super) fn build_rx_only(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let inputs = open::open(setup, false)?;
    let rx = inputs.all_received(0, setup.context().stop_flag())?;
    Ok(Box::new(Player::new(setup, inputs, (rx, None), 0, false)?))
}
