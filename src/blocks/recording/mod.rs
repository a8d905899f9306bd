//! Sources that play recordings.

mod feed;
mod inputs;
mod inspect;
mod prefix;
mod survey;

use feed::{Feed, Sent};
use inputs::Inputs;

use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup};
use crate::sensing::sync::LONGEST_SEARCH;
use crate::waveform::Numerology;
use crate::{Complex32, Error, Result};

const PARAMS: &[Param] = &[
    Param::path("rx", "The received samples: any recording, a named pipe, or - for standard input."),
    Param::integer("rx_channel", 0, 255, "The channel of `rx` to read."),
    Param::text("format", "The sample type, where the name or the metadata does not give it."),
    Param::text("variable", "The variable of `rx` to read, in a .mat file that holds several."),
    Param::boolean("swap_iq", "Swap I and Q of the received samples.").default("false"),
    Param::boolean("checksum", "Check SigMF's SHA-512 sums, up to 128 MiB.").default("true"),
    Param::integer("frames", 1, i64::MAX, "End after this many frames.").or("all"),
    Param::path("tx", "The sent samples, from a frame boundary on. Left out, a channel of `rx`."),
    Param::integer("tx_channel", 0, 255, "The channel that holds the sent samples."),
    Param::text("tx_format", "The sample type of `tx`, if it differs."),
    Param::text("tx_variable", "The variable of `tx` to read."),
    Param::boolean("tx_is_grid", "`tx` holds sent symbols rather than samples. An array with an axis of N is taken so anyway.").default("false"),
    Param::boolean("loop_tx", "Repeat `tx` for as long as `rx` lasts.").default("false"),
    Param::integer("lead_in", 0, i64::MAX, "Samples of `rx` to skip. `auto` skips to the echo, if that starts late.").or("auto"),
    Param::boolean("inspect", "Refuse files that do not look like OFDM of this numerology and sample type.").default("true"),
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
.params(PARAMS.split_at(7).0);

struct Player {
    numerology: Numerology,
    rx: Feed,
    tx: Option<Sent>,
    swap_iq: bool,
    /// What the delay is counted from: samples of RX before the first chunk.
    lead_in: f64,
    next: u64,
    frames_left: u64,
    /// Chunks of RX still to play once TX has ended, since echoes come late.
    tail_left: Option<usize>,
    /// Streams cannot be inspected until they flow.
    uninspected: Option<Inputs>,
    is_own: bool,
    heard_tx: bool,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let inputs = Inputs::open(setup, true)?;
    let inspected = setup.boolean("inspect")? && !inputs.is_as_recorded;
    if inspected && !inputs.is_stream() {
        inspect::files(&inputs)?;
    }
    let skipped = match setup.optional("lead_in", Setup::integer)? {
        Some(samples) => samples,
        None if inputs.is_own || inputs.is_stream() => 0,
        None => survey::lead_in(&inputs)?,
    };
    let mut player = Player::new(setup, &inputs, skipped)?;
    player.tx = inputs.sent(setup.boolean("loop_tx")?, setup.context())?;
    player.uninspected = (inspected && inputs.is_stream()).then_some(inputs);
    Ok(Box::new(player))
}

fn build_rx_only(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let inputs = Inputs::open(setup, false)?;
    Ok(Box::new(Player::new(setup, &inputs, 0)?))
}

impl Player {
    fn new(setup: &mut Setup<'_>, inputs: &Inputs, skipped: u64) -> Result<Self> {
        setup.set_numerology(inputs.numerology);
        Ok(Self {
            numerology: inputs.numerology,
            rx: inputs.received(skipped, setup.context())?,
            tx: None,
            swap_iq: inputs.swap_iq,
            lead_in: skipped as f64 + inputs.recorded_lead_in(),
            next: inputs.first_frame(),
            frames_left: setup.optional("frames", Setup::integer)?.unwrap_or(u64::MAX),
            tail_left: None,
            uninspected: None,
            is_own: inputs.is_own,
            heard_tx: false,
            context: setup.context().clone(),
        })
    }

    /// Passes over whole frames that RX has lost, without reading them.
    fn skip_gap(&mut self) -> Result<()> {
        let frames = self.rx.lost_chunks();
        if frames > 0
            && self.tx.as_ref().is_none_or(|tx| tx.lost_frames() >= frames || frames > 1024)
        {
            self.rx.skip(frames)?;
            self.tx.iter_mut().try_for_each(|tx| tx.skip(frames))?;
            self.next += frames;
        }
        Ok(())
    }

    fn read_tx(&mut self, frame: &mut Frame) -> Result<()> {
        let (Some(tx), None) = (&mut self.tx, self.tail_left) else { return Ok(()) };
        let length = self.numerology.frame_samples();
        let sent = if self.frames_left > 0 { tx.next()? } else { Default::default() };
        let silent = sent.iter().all(|sample| *sample == Complex32::ZERO);
        if sent.len() < length {
            self.tail_left = Some(LONGEST_SEARCH / length + 2);
            if self.frames_left > 0 && self.heard_tx && !self.context.is_stopping() {
                self.explain_end_of_tx(!silent, frame.rx.len());
            }
        } else if !silent {
            (frame.tx, self.heard_tx) = (sent, true);
        }
        Ok(())
    }

    fn explain_end_of_tx(&self, inside_a_frame: bool, received: usize) {
        let length = self.numerology.frame_samples() as u64;
        let unplayed = self.rx.remaining().unwrap_or(0);
        if inside_a_frame {
            tracing::warn!(
                "{} is cut short inside frame {}; it is processed up to its last whole frame",
                if received as u64 == length { "TX" } else { "the recording" },
                self.next
            );
        } else if !self.is_own
            && (unplayed > LONGEST_SEARCH as u64 + length || unplayed / length > 4 * self.next)
        {
            tracing::warn!(
                "TX ends after {} frames, well before RX; if it was sent over and over, add --loop-tx",
                self.next
            );
        }
    }

    fn inspect_stream(&mut self, frame: &Frame) -> Result<()> {
        let Some(inputs) = self.uninspected.take_if(|_| !frame.tx.is_empty()) else {
            return Ok(());
        };
        inspect::sample_type(&inputs.rx, &frame.rx, "--format")?;
        if let Some(tx) = inputs.tx.as_ref().filter(|_| !inputs.tx_is_grid) {
            inspect::sample_type(tx, &frame.tx, "--tx-format")?;
            inspect::samples(&self.numerology, &frame.tx, &frame.rx)?;
        }
        inspect::check_spectrum(&inputs, &frame.tx, &frame.rx)
    }
}

impl Block for Player {
    fn start(&mut self) -> Result<()> {
        self.rx.open()?;
        self.tx.iter_mut().try_for_each(Sent::open)
    }

    fn produce(&mut self, out: &mut Vec<Frame>) -> Result<bool> {
        self.skip_gap()?;
        let mut frame = Frame::new(self.next, self.numerology);
        frame.rx = self.rx.next()?;
        frame.arrival = std::time::Instant::now();
        self.read_tx(&mut frame)?;
        self.inspect_stream(&frame)?;
        if self.swap_iq {
            frame.rx.iter_mut().for_each(|sample| *sample = Complex32::new(sample.im, sample.re));
        }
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
            return Err(Error::invalid(format!(
                "TX is silent (all zeros), or shorter than one frame of {} samples; check the file, and --subcarriers, --symbols and --cp",
                self.numerology.frame_samples()
            )));
        }
        Ok(more)
    }

    fn scheduling(&self) -> Scheduling {
        let waits = self.rx.is_stream() || self.tx.as_ref().is_some_and(Sent::is_stream);
        if waits { Scheduling::OwnThread } else { Scheduling::InOrder }
    }
}
