//! The channel simulator, which stands in for a radio.

use std::collections::VecDeque;

use super::score::Simulated;
use crate::channel::{ElementwiseChannel, PhysicalChannel, Scene, SceneTruth};
use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::sensing::Geometry;
use crate::waveform::{Element, Modulator, Numerology};
use crate::{Buffer, Result};

pub(super) const TYPE: BlockType =
    BlockType::new("channel", "Simulates the echo of a scene.", build)
        .needs(&["tx"])
        .reads(&["sent"])
        .gives(&["rx"])
        .running_ahead()
        .params(&[
            Param::path("scene", "The scene file.").default("builtin:scenes/demo.toml"),
            Param::choice(
                "model",
                &["physical", "elementwise"],
                "Simulate on time samples, as a radio receives them, or on the resource grid, as in the paper.",
            )
            .default("physical"),
            Param::integer("seed", 0, i64::MAX, "The seed of the noise and the scatterers' phases.")
                .default("1"),
        ]);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let (numerology, seed) = (setup.numerology(), setup.integer("seed")?);
    let is_physical = setup.text("model")? == "physical";
    let (scene, array) = load_scene(setup, is_physical)?;
    if is_physical {
        let unused = setup.format().mask().count(Element::Unused);
        // Samples from a file have unit power, whatever their band.
        let occupancy =
            1.0 - f64::from(setup.input_has("sent")) * unused as f64 / numerology.elements() as f64;
        let channel = PhysicalChannel::new(numerology, &scene, seed)?.with_occupancy(occupancy)?;
        return Ok(Box::new(Physical {
            channel,
            array,
            numerology,
            held: VecDeque::new(),
            next: 0,
        }));
    }
    if !setup.input_has("sent") {
        return Err(setup.error(
            "model",
            "is elementwise, which needs a sent grid and not samples; use physical",
        ));
    }
    if scene.has_faults() {
        return Err(setup.error("model", "is elementwise, which cannot play the scene's [radio] faults; use physical, or remove them"));
    }
    let channel = ElementwiseChannel::new(numerology, &scene, seed)?;
    Ok(Box::new(Elementwise { channel, array, modulator: Modulator::new(numerology) }))
}

/// Reads the block's `scene`, declares its channels, and offers it to a `score` block.
pub(super) fn load_scene(setup: &mut Setup<'_>, ranges_move: bool) -> Result<(Scene, Array)> {
    let scene =
        Scene::load_noting(&setup.path("scene")?, &|file| setup.context().reads_file(file))?;
    setup.set_channels(scene.channels())?;
    let truth = SceneTruth::new(&scene, &setup.numerology(), ranges_move)?;
    setup.context().shared::<Simulated>().0.get_or_init(|| truth);
    let array = Array {
        channels: scene.channels(),
        geometry: scene.geometry(),
        is_matched: scene.is_matched(),
        delay: scene.unmarked_delay(),
    };
    Ok((scene, array))
}

/// The scene's receive channels.
pub(super) struct Array {
    channels: usize,
    geometry: Geometry,
    is_matched: bool,
    /// The delay of range zero, if no path marks it.
    delay: Option<f64>,
}

impl Array {
    /// Gives a frame its channels, with room for this many samples in each.
    fn prepare(&self, frame: &mut Frame, samples: usize) {
        frame.set_received((0..self.channels).map(|_| Buffer::dirty(samples)));
        (frame.geometry, frame.calibrated) = (self.geometry, self.is_matched);
        frame.known_delay_samples = self.delay;
    }

    /// Gives a frame the next samples of `channel`.
    pub(super) fn receive(
        &self,
        channel: &mut PhysicalChannel,
        mut frame: Frame,
        samples: usize,
    ) -> Frame {
        self.prepare(&mut frame, samples);
        let mut channels: Vec<_> = frame.channels_mut().1.map(|own| &mut **own.rx).collect();
        channel.receive_channels(&mut channels);
        frame
    }
}

struct Elementwise {
    array: Array,
    channel: ElementwiseChannel,
    modulator: Modulator,
}

impl Block for Elementwise {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        if !frame.sent.is_empty() {
            let mut echo = Buffer::dirty(frame.sent.len());
            let (index, samples) = (frame.index, frame.numerology.frame_samples());
            self.array.prepare(&mut frame, samples);
            let (sent, channels) = frame.channels_mut();
            for (number, channel) in channels.enumerate() {
                self.channel.apply_to_channel(number, index, sent, &mut echo);
                self.modulator.modulate(&echo, channel.rx);
            }
            out.push(frame);
        }
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

struct Physical {
    channel: PhysicalChannel,
    array: Array,
    numerology: Numerology,
    /// Frames whose echo depends on samples that are yet to be sent.
    held: VecDeque<Frame>,
    /// The index that continues the stream.
    next: u64,
}

impl Physical {
    fn receive(&mut self, frame: Frame, samples: usize) -> Frame {
        self.array.receive(&mut self.channel, frame, samples)
    }

    fn flush(&mut self, out: &mut Vec<Frame>) {
        while let Some(frame) = self.held.pop_front() {
            out.push(self.receive(frame, self.numerology.frame_samples()));
        }
    }
}

impl Block for Physical {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let samples = self.numerology.frame_samples();
        // An earlier stream's tail: nothing was sent, and this block makes its own.
        if frame.tx.is_empty() {
            return Ok(());
        }
        if frame.index != self.next {
            self.flush(out);
            self.channel.restart_at(frame.index.saturating_mul(samples as u64));
        }
        self.next = frame.index + 1;
        self.channel.send(&frame.tx);
        self.held.push_back(frame);
        while self.channel.ready() >= samples
            && let Some(frame) = self.held.pop_front()
        {
            out.push(self.receive(frame, samples));
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Frame>) -> Result<()> {
        let tail = if self.held.is_empty() { 0 } else { self.channel.tail_samples() };
        let samples = self.numerology.frame_samples();
        self.flush(out);
        for (index, start) in (self.next..).zip((0..tail).step_by(samples)) {
            out.push(self.receive(Frame::new(index, self.numerology), samples.min(tail - start)));
        }
        Ok(())
    }
}
