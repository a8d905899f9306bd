//! Plays RX and TX side by side, a frame at a time.

use std::collections::VecDeque;

use serde_json::Value;

use crate::blocks::random_payload::frame_count;
use crate::blocks::reference::OFF_GRID_MISMATCH;
use crate::error::require;
use crate::flowgraph::{Block, Context, Frame, PrefixMismatch, Scheduling, Setup};
use crate::recording::Recording;
use crate::recording::playback::{Feed, Inputs, Sent, inspect};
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
    /// Frames of both streams that come before the excerpt, and are still to be passed over.
    early_frames: u64,
    /// What the delay is counted from: the first chunk's place in RX, less its frame's in TX.
    lead_in: f64,
    /// Frames of TX that were sent before RX began, and are still to be passed over.
    missed_frames: u64,
    /// The next chunk's first sample in the recording, and the changes of carrier still to come.
    position: u64,
    retunes: VecDeque<(u64, f64)>,
    next: u64,
    frames_left: u64,
    /// Chunks still to play once one stream has ended. Echoes come late, or early after a loss in RX.
    tail_left: Option<usize>,
    has_rx_ended: bool,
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
            early_frames: ((setup.number("start_s")? / numerology.duration_s()).ceil() as u64)
                .saturating_sub(missed_frames),
            has_rx_ended: false,
            lead_in: skipped as f64 + inputs.recorded_lead_in() - (missed_frames * length) as f64,
            missed_frames,
            position: skipped,
            retunes: inputs.retunes()?.into(),
            next: inputs.first_frame(),
            frames_left: frame_count(setup, &numerology)?,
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
        let early = std::mem::take(&mut self.early_frames);
        require!(
            early == 0
                || self
                    .rx
                    .remaining()
                    .is_none_or(|left| left / self.numerology.frame_samples() as u64 > early),
            "the recording ends before the excerpt begins; give an earlier --start"
        );
        let frames = if early > 0 { early } else { self.rx.lost_chunks() };
        if frames > 0
            && (early > 0
                || self.tx.as_mut().is_none_or(|tx| tx.lost_frames() >= frames || frames > 1024))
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

    /// Says what is known of the streams, and what a `record` block noted about them.
    fn describe(&self, frame: &mut Frame) {
        let noted =
            |key: &str| self.inputs.rx.recording.extension(key).filter(|_| self.inputs.is_own);
        frame.geometry = self.geometry;
        frame.calibrated =
            self.inputs.is_own && noted("fullframe:uncalibrated").is_none_or(|own| own != true);
        frame.known_delay_samples = noted("fullframe:known_delay").and_then(Value::as_f64);
        frame.is_looped =
            self.tx.as_ref().is_some_and(Sent::is_looped) || noted("fullframe:looped").is_some();
        frame.is_tx_from_grid = self.inputs.tx_is_grid;
    }

    fn read_tx(&mut self, frame: &mut Frame) -> Result<()> {
        let Some(tx) = self.tx.as_mut().filter(|_| self.tail_left.is_none() || self.has_rx_ended)
        else {
            return Ok(());
        };
        let length = self.numerology.frame_samples();
        let sent = if self.frames_left > 0 { tx.next()? } else { Default::default() };
        let silent = sent.iter().all(|sample| *sample == Complex32::ZERO);
        if sent.len() < length {
            self.tail_left = Some(if self.has_rx_ended { 0 } else { MAX_SEARCH / length + 2 });
            if self.frames_left > 0
                && self.heard_tx
                && !self.has_rx_ended
                && !self.context.is_stopping()
            {
                self.explain_end_of_tx(!silent, frame.rx.len());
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

    fn explain_end_of_tx(&self, inside_a_frame: bool, received: usize) {
        let (length, frames) = (self.numerology.frame_samples() as u64, self.next);
        let unplayed = self.rx.remaining().unwrap_or(0) / length;
        if inside_a_frame {
            tracing::warn!(
                "{} is cut short inside frame {frames}; it is processed up to its last whole frame",
                if received as u64 == length { "TX" } else { "the recording" },
            );
        } else if !self.inputs.is_own
            && (unplayed > frames || unplayed * length > MAX_SEARCH as u64)
        {
            tracing::warn!(
                "TX ends after {frames} frames, and RX goes on for {unplayed} more, which are not sensed on; give all of TX, since --loop-tx helps only if RX repeats it"
            );
        }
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
        let (position, length) = (self.position, self.numerology.frame_samples());
        self.follow_retunes(&mut rx[0])?;
        require!(
            position > 0 || rx[0].len() == length || self.context.is_stopping(),
            "RX has {} samples, which is shorter than one frame of {length}; record for longer, or give fewer --symbols",
            rx[0].len()
        );
        let mut frame = Frame::new(self.next, self.numerology);
        frame.set_received(rx);
        self.describe(&mut frame);
        self.read_tx(&mut frame)?;
        if self.is_joining(&frame)? && frame.rx.len() == self.numerology.frame_samples() {
            self.next += 1;
            return Ok(self.tail_left.is_none());
        }
        if !frame.tx.is_empty() && std::mem::take(&mut self.awaits_inspection) {
            inspect::stream(&self.inputs, &frame.tx, &frame.rx)?;
        }
        frame.channels_mut().1.for_each(|own| self.inputs.correct(own.rx, position));
        let (whole, sent) = (frame.rx.len() == length, !frame.tx.is_empty());
        if !whole && sent && !self.has_rx_ended && !self.context.is_stopping() {
            if !frame.is_looped {
                tracing::warn!(
                    "RX is cut short: it ends before TX does, in frame {}; it is processed up to its last whole frame",
                    self.next
                );
            }
            // After a loss that nothing marks, the end of RX holds the echo of later frames.
            (self.has_rx_ended, self.tail_left) =
                (true, Some((MAX_SEARCH / length + 2) * usize::from(!self.inputs.is_stream())));
        }
        if sent || !frame.rx.is_empty() {
            frame.delay_samples = self.lead_in;
            out.push(frame);
        }
        self.next += 1;
        self.frames_left = self.frames_left.saturating_sub(1);
        self.tail_left = self.tail_left.map(|left| left.saturating_sub(1));
        let more = (whole || self.has_rx_ended)
            && self.tail_left != Some(0)
            && (self.tx.is_some() || self.frames_left > 0);
        if !more && self.tx.is_some() && !self.heard_tx && !self.context.is_stopping() {
            return Err(Error::invalid(format!(
                "TX is silent (all zeros), or shorter than one frame of {length} samples; check the numerology, or add --loop-tx if it was sent in a loop"
            )));
        }
        Ok(more)
    }

    fn scheduling(&self) -> Scheduling {
        let waits = self.rx.is_stream() || self.tx.as_ref().is_some_and(Sent::is_stream);
        if waits { Scheduling::OwnThread } else { Scheduling::InOrder }
    }
}
