//! A source for the user's receiver: a recording, or without one a simulated transmitter and scene.

use crate::blocks::channel::{Array, load_scene};
use crate::blocks::recording::{RX_ONLY, build_rx_only};
use crate::channel::PhysicalChannel;
use crate::flowgraph::{Block, BlockType, Frame, Param, Setup};
use crate::link::{Framing, Transmitter};
use crate::waveform::{Element, Mapper, Modulator, Numerology};
use crate::{Buffer, Complex32, Result};

const SIMULATION: [Param; 4] = [
    Param::path("scene", "Without `rx`, the scene that is simulated.")
        .default("builtin:scenes/bistatic.toml"),
    Param::text("code_rate", "The code rate of the simulated transmitter's idle packets.")
        .default("1/2"),
    Param::integer(
        "simulated_frames",
        1,
        i64::MAX,
        "The simulation's length, unless `frames` is set.",
    )
    .default("512")
    .or("endless"),
    Param::integer("seed", 0, i64::MAX, "The seed of the noise and the scatterers' phases.")
        .default("1"),
];

const PARAMS: [Param; RX_ONLY.params.len() + SIMULATION.len()] = {
    let mut all = [SIMULATION[0]; _];
    let (recorded, simulated) = all.split_at_mut(RX_ONLY.params.len());
    recorded.copy_from_slice(RX_ONLY.params);
    simulated.copy_from_slice(&SIMULATION);
    all
};

pub(in crate::blocks) const TYPE: BlockType = BlockType::new(
    "rx_or_simulation",
    "As `rx_recording`, but without `rx` it simulates a transmitter of idle packets and a scene.",
    build,
)
.gives(&["rx"])
.params(&PARAMS);

struct Simulation {
    numerology: Numerology,
    transmitter: Transmitter,
    mapper: Mapper,
    modulator: Modulator,
    channel: PhysicalChannel,
    array: Array,
    /// Frames that have been sent, that have been received, and that are to be sent in all.
    sent: u64,
    received: u64,
    frames: u64,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    if setup.has("rx") {
        return build_rx_only(setup);
    }
    let (scene, array) = load_scene(setup, true)?;
    let (numerology, format) = (setup.numerology(), setup.format());
    let unused = format.mask().count(Element::Unused) as f64 / numerology.elements() as f64;
    let channel = PhysicalChannel::new(numerology, &scene, setup.integer("seed")?)?;
    let frames = setup.optional("frames", Setup::integer)?;
    let frames = frames.or(setup.optional("simulated_frames", Setup::integer)?);
    let rate = super::code_rate(setup, "code_rate")?;
    Ok(Box::new(Simulation {
        numerology,
        transmitter: Transmitter::new(format, rate, Framing::Datagrams)?,
        mapper: Mapper::new(format),
        modulator: Modulator::new(numerology),
        channel: channel.with_occupancy(1.0 - unused)?,
        array,
        sent: 0,
        received: 0,
        frames: frames.unwrap_or(u64::MAX),
    }))
}

impl Simulation {
    fn send_frame(&mut self) {
        let mut labels = vec![0; self.mapper.payload_symbols()];
        let mut grid = Buffer::<Complex32>::dirty(self.numerology.elements());
        let mut samples = Buffer::dirty(self.numerology.frame_samples());
        self.transmitter.next_frame(&mut labels);
        self.mapper.map(&labels, &mut grid);
        self.modulator.modulate(&grid, &mut samples);
        self.channel.send(&samples);
        self.sent += 1;
    }
}

impl Block for Simulation {
    fn start(&mut self) -> Result<()> {
        tracing::info!("no recording is given as `rx`, so a scene is simulated");
        Ok(())
    }

    fn produce(&mut self, out: &mut Vec<Frame>) -> Result<bool> {
        let length = self.numerology.frame_samples();
        while self.channel.ready() < length && self.sent < self.frames {
            self.send_frame();
        }
        out.push(self.array.receive(
            &mut self.channel,
            Frame::new(self.received, self.numerology),
            length,
        ));
        self.received += 1;
        // One more frame of samples holds the end of the last echo.
        Ok(self.received <= self.frames)
    }
}
