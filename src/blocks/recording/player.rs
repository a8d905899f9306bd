//! Plays RX and TX side by side, a frame at a time.

use std::collections::VecDeque;

use serde_json::Value;

use super::feed::{Feed, Sent};
use super::inputs::Inputs;
use super::{inspect, survey};
use crate::blocks::reference::OFF_GRID_MISMATCH;
use crate::error::require;
use crate::flowgraph::{Block, Context, Frame, PrefixMismatch, Scheduling, Setup};
use crate::recording::Recording;
use crate::sensing::Geometry;
use crate::sensing::sync::MAX_SEARCH;
use crate::waveform::Numerology;
use crate::{Complex32, Error, Result};

/// The start of one stream may lie this far after that of the other.
const MAX_JOINING_SAMPLES: usize = 1 << 28;

pub(super) struct Player {
    inputs: Inputs,
    /// It has the carrier of the latest chunk.
    numerology: Numerology,
    geometry: Geometry,
    rx: Feed,
    tx: Option<Sent>,
    /// Samples of RX before the first chunk.
    skipped: u64,
    /// What the delay is counted from: the first chunk's place in RX, less its frame's in TX.
    lead_in: f64,
    /// Frames of TX that were sent before RX began, and are still to be passed over.
    missed_frames: u64,
    /// The next chunk's first sample in the recording, and the changes of carrier still to come.
    position: u64,
    retunes: VecDeque<(u64, f64)>,
    next: u64,
    frames_left: u64,
    /// Chunks of RX still to play once TX has ended, since echoes come late.
    tail_left: Option<usize>,
    /// Streams cannot be inspected until they flow.
    awaits_inspection: bool,
    checks_prefixes: bool,
    heard_tx: bool,
    /// Later frames can fail sooner on another thread, and name this one too.
    first_off_grid: Option<u64>,
    /// Chunks that a stream has played before its first whole frame, until that has come.
    joining: Option<usize>,
    context: Context,
}

/// What a `record` block noted about the array.
fn recorded_geometry(recording: &Recording) -> Result<Geometry> {
    let invalid = |key: &str, value: &Value, wanted: &str| {
        Error::invalid(format!(
            "the recording's `{key}` is {value}; make it {wanted}, or remove it"
        ))
    };
    let (mut geometry, spacing, place) =
        (Geometry::default(), "fullframe:array_spacing_m", "fullframe:transmitter_m");
    if let Some(value) = recording.extension(spacing) {
        let metres = value.as_f64().filter(|&own| own > 0.0);
        geometry.spacing_m =
            Some(metres.ok_or_else(|| invalid(spacing, value, "a positive number of metres"))?);
    }
    if let Some(value) = recording.extension(place) {
        let coordinates = value[0].as_f64().zip(value[1].as_f64()).filter(|_| value[2].is_null());
        geometry.transmitter_m =
            coordinates.ok_or_else(|| invalid(place, value, "[x, y] in metres"))?.into();
    }
    Ok(geometry)
}

impl Player {
    /// `lead_in` is the block's parameter. If it is positive, `rx` has skipped that much already.
    pub(super) fn new(
        setup: &mut Setup<'_>,
        inputs: Inputs,
        (rx, tx): (Feed, Option<Sent>),
        lead_in: i64,
        inspects: bool,
    ) -> Result<Self> {
        let (numerology, skipped) = (inputs.numerology, lead_in.max(0) as u64);
        setup.set_numerology(numerology);
        setup.set_channels(inputs.array().count())?;
        // An echo may start up to a prefix before RX does.
        let length = numerology.frame_samples() as u64;
        let missed_frames = ((-lead_in - numerology.cp() as i64).max(0) as u64).div_ceil(length);
        Ok(Self {
            numerology,
            geometry: recorded_geometry(&inputs.rx.recording)?,
            rx,
            tx,
            skipped,
            lead_in: skipped as f64 + inputs.recorded_lead_in() - (missed_frames * length) as f64,
            missed_frames,
            position: skipped,
            retunes: inputs.retunes(setup)?.into(),
            next: inputs.first_frame(),
            frames_left: setup.optional("frames", Setup::integer)?.unwrap_or(u64::MAX),
            tail_left: None,
            awaits_inspection: inspects && inputs.is_stream(),
            checks_prefixes: inspects && !inputs.tx_is_grid,
            heard_tx: false,
            first_off_grid: None,
            joining: inputs.is_stream().then_some(0),
            context: setup.context().clone(),
            inputs,
        })
    }

    /// Passes over whole frames that RX has missed or lost, without reading them.
    fn skip_gap(&mut self) -> Result<()> {
        if let (Some(tx), missed @ 1..) = (&mut self.tx, std::mem::take(&mut self.missed_frames)) {
            tx.skip(missed)?;
            self.next += missed;
        }
        let frames = self.rx.lost_chunks();
        if frames > 0
            && self.tx.as_mut().is_none_or(|tx| tx.lost_frames() >= frames || frames > 1024)
        {
            self.rx.skip(frames)?;
            self.tx.iter_mut().try_for_each(|tx| tx.skip(frames))?;
            self.next += frames;
            self.position += frames * self.numerology.frame_samples() as u64;
        }
        Ok(())
    }

    /// Takes the carrier in force at the end of the next chunk. The sample at each change is marked
    /// as lost, so that no frame is reported that spans two carriers.
    fn follow_retunes(&mut self, chunk: &mut [Complex32]) -> Result<()> {
        let end = self.position + chunk.len() as u64;
        while let Some((start, hz)) = self.retunes.pop_front_if(|(start, _)| *start < end) {
            self.numerology = self.numerology.retuned(self.numerology.sample_rate_hz(), hz)?;
            if let Some(at) = start.checked_sub(self.position) {
                chunk[at as usize] = Complex32::new(f32::NAN, f32::NAN);
            }
        }
        self.position = end;
        Ok(())
    }

    /// Attaches what a `record` block noted about the array.
    fn describe_array(&self, frame: &mut Frame) {
        if frame.more_channels.is_empty() {
            return;
        }
        frame.geometry = self.geometry;
        let recording = &self.inputs.rx.recording;
        frame.calibrated =
            recording.extension("fullframe:uncalibrated").is_none_or(|own| own != true);
    }

    fn read_tx(&mut self, frame: &mut Frame) -> Result<()> {
        let (Some(tx), None) = (&mut self.tx, self.tail_left) else { return Ok(()) };
        let length = self.numerology.frame_samples();
        let sent = if self.frames_left > 0 { tx.next()? } else { Default::default() };
        let silent = sent.iter().all(|sample| *sample == Complex32::ZERO);
        if sent.len() < length {
            self.tail_left = Some(MAX_SEARCH / length + 2);
            if self.frames_left > 0 && self.heard_tx && !self.context.is_stopping() {
                self.explain_end_of_tx(!silent, frame.rx.len())?;
            }
        } else if !silent {
            if self.checks_prefixes
                && let Some(mismatch) = inspect::off_grid(&self.numerology, &sent)
            {
                if mismatch >= OFF_GRID_MISMATCH {
                    self.first_off_grid.get_or_insert(frame.index);
                }
                let first_frame = self.first_off_grid.unwrap_or(frame.index);
                frame.prefix_mismatch = Some(PrefixMismatch { share: mismatch, first_frame });
            }
            (frame.tx, self.heard_tx) = (sent, true);
        }
        Ok(())
    }

    /// Whether RX or TX has yet to begin. Two subscribers do not join at the same sample.
    fn is_joining(&mut self, frame: &Frame) -> Result<bool> {
        let lacks_start = |samples: &[Complex32]| samples.first().is_some_and(|x| x.is_nan());
        self.joining = self.joining.filter(|_| lacks_start(&frame.rx) || lacks_start(&frame.tx));
        let Some(chunks) = &mut self.joining else { return Ok(false) };
        *chunks += 1;
        require!(
            *chunks * self.numerology.frame_samples() < MAX_JOINING_SAMPLES,
            "RX and TX have no sample in common among their first {MAX_JOINING_SAMPLES}; send both from one flowgraph, so that their samples are counted alike"
        );
        Ok(true)
    }

    /// Whether the files show that TX was sent in a loop, and it is not played so.
    fn lacks_loop(&self) -> Result<bool> {
        let can_check = !self.inputs.is_stream() && !self.inputs.is_one_recording();
        let is_looped = self.tx.as_ref().is_some_and(Sent::is_looped);
        Ok(can_check && !is_looped && survey::tx_repeats(&self.inputs, self.skipped)?)
    }

    fn explain_end_of_tx(&self, inside_a_frame: bool, received: usize) -> Result<()> {
        let (length, frames) = (self.numerology.frame_samples() as u64, self.next);
        let unplayed = self.rx.remaining().unwrap_or(0) / length;
        if self.lacks_loop()? {
            tracing::warn!(
                "TX ends after {frames} frames, and RX then holds it again; add --loop-tx to sense on all of RX"
            );
        } else if inside_a_frame {
            tracing::warn!(
                "{} is cut short inside frame {frames}; it is processed up to its last whole frame",
                if received as u64 == length { "TX" } else { "the recording" },
            );
        } else if !self.inputs.is_own
            && (unplayed > frames || unplayed * length > MAX_SEARCH as u64)
        {
            tracing::warn!(
                "TX ends after {frames} frames, and RX goes on for {unplayed} more; those are not sensed on. No repeat of TX was found in them, so --loop-tx would not help"
            );
        }
        Ok(())
    }

    fn why_nothing_was_sent(&self) -> Result<Error> {
        let remedy =
            if self.lacks_loop()? { "; RX holds it over and over, so add --loop-tx" } else { "" };
        Ok(Error::invalid(format!(
            "TX is silent (all zeros), or shorter than one frame of {} samples{remedy}",
            self.numerology.frame_samples()
        )))
    }
}

impl Block for Player {
    fn start(&mut self) -> Result<()> {
        self.rx.open()?;
        self.tx.iter_mut().try_for_each(Sent::open)
    }

    fn produce(&mut self, out: &mut Vec<Frame>) -> Result<bool> {
        self.skip_gap()?;
        let mut rx = self.rx.next_of_all()?;
        self.follow_retunes(&mut rx[0])?;
        let mut frame = Frame::new(self.next, self.numerology);
        frame.set_received(rx);
        self.describe_array(&mut frame);
        self.read_tx(&mut frame)?;
        if self.is_joining(&frame)? && frame.rx.len() == self.numerology.frame_samples() {
            self.next += 1;
            return Ok(self.tail_left.is_none());
        }
        if !frame.tx.is_empty() && std::mem::take(&mut self.awaits_inspection) {
            inspect::stream(&self.inputs, &frame.tx, &frame.rx)?;
        }
        frame
            .channels_mut()
            .1
            .for_each(|own| *own.rx = self.inputs.unswapped(std::mem::take(own.rx)));
        let (whole, sent) =
            (frame.rx.len() == self.numerology.frame_samples(), !frame.tx.is_empty());
        let looped = self.tx.as_ref().is_some_and(Sent::is_looped);
        if !whole && sent && !looped && !self.context.is_stopping() {
            tracing::warn!(
                "RX is cut short: it ends before TX does, in frame {}; it is processed up to its last whole frame",
                self.next
            );
        }
        if !frame.rx.is_empty() {
            frame.delay_samples = self.lead_in;
            out.push(frame);
        }
        self.next += 1;
        self.frames_left = self.frames_left.saturating_sub(1);
        self.tail_left = self.tail_left.map(|left| left.saturating_sub(1));
        let more =
            whole && self.tail_left != Some(0) && (self.tx.is_some() || self.frames_left > 0);
        if !more && self.tx.is_some() && !self.heard_tx && !self.context.is_stopping() {
            return Err(self.why_nothing_was_sent()?);
        }
        Ok(more)
    }

    fn scheduling(&self) -> Scheduling {
        let waits = self.rx.is_stream() || self.tx.as_ref().is_some_and(Sent::is_stream);
        if waits { Scheduling::OwnThread } else { Scheduling::InOrder }
    }
}
