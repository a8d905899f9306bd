//! Pairs each sent frame with its echo.

use std::collections::VecDeque;
use std::time::Instant;

use serde_json::json;

use crate::error::require;
use crate::flowgraph::{Block, BlockType, Board, Context, Frame, Param, Setup, StreamPlace};
use crate::sensing::sync::MIRRORED;

use crate::sensing::sync::{
    Aligned, Aligner, AlignerOptions, Clocks, Held, Losses, MAX_SEARCH, MIN_TRACKED_SAMPLES,
};
use crate::waveform::Numerology;
use crate::{Complex32, Error, Result};

/// A set delay holds this many samples of waiting frames at most.
const MAX_DELAY: f64 = (1 << 24) as f64;
/// The tracked offsets are published once in this many frames.
const REPORT_FRAMES: u64 = 64;

pub(super) const TYPE: BlockType = BlockType::new("sync", "Finds the delay from TX to RX, checks it in every frame, corrects a receiver that has its own crystal, and drops damaged frames.", build)
    .needs(&["tx", "rx"])
    .reads(&["stream_place", "known_delay_samples", "is_looped", "is_tx_from_grid"])
    .changes(&["rx"])
    .gives(&["aligned"])
    .params(&[
        Param::number("delay", -1e15, 1e15, "Where in RX the first TX sample arrives, which is range zero. `auto` takes the first static path that is within 20 dB of the strongest.").or("auto"),
        Param::integer("backoff", 0, 65_536, "Samples that the FFT window starts before the end of the prefix. `auto` is a quarter of it.").or("auto"),
        Param::choice("clocks", &["auto", "shared", "separate"], "Whether TX and RX run on one crystal. With separate ones, the carrier and the sample clock are tracked on the direct path. `auto` starts to track once that path has turned by half a cycle.").default("auto"),
        Param::number("offset_m", -1e5, 1e5, "Moves range zero this far out from the delay, for cables.").default("0"),
    ]);

struct SyncBlock {
    aligner: Option<Aligner<Frame>>,
    options: AlignerOptions,
    offset_m: f64,
    channels: usize,
    context: Context,
    passed: u64,
    /// The first chunk of RX with each tuning, for as long as echoes can lie in it.
    tunings: VecDeque<(u64, Numerology)>,
    announced_clocks: bool,

    /// What the board and the log last heard.
    told: (Losses, u64, u64),
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let cp = setup.numerology().cp();
    let backoff = setup.optional("backoff", Setup::integer)?.unwrap_or(cp / 4);
    if backoff > cp {
        return Err(setup.error(
            "backoff",
            format!("is {backoff}, which is more than the cyclic prefix; use 0 to {cp}"),
        ));
    }
    let delay = setup.optional("delay", Setup::number)?;
    let clocks = match setup.text("clocks")?.as_str() {
        "auto" => Clocks::Unknown,
        "shared" => Clocks::Shared,
        _ if delay.is_some() => {
            return Err(setup.error(
                "clocks",
                "is separate, so the delay changes and cannot be set; leave `delay` at auto",
            ));
        }
        _ => Clocks::Separate,
    };
    Ok(Box::new(SyncBlock {
        aligner: None,
        options: AlignerOptions { delay, backoff, clocks, has_symbol_gains: false },
        offset_m: setup.number("offset_m")?,
        context: setup.context().clone(),
        channels: setup.channels(),
        passed: 0,
        tunings: VecDeque::new(),
        announced_clocks: false,

        told: Default::default(),
    }))
}

impl Held for Frame {
    fn index(&self) -> u64 {
        self.index
    }

    fn samples(&self) -> &[Complex32] {
        &self.tx
    }

    fn samples_mut(&mut self) -> &mut [Complex32] {
        &mut self.tx
    }
}

fn completed(
    aligned: Aligned<Frame>,
    tunings: &mut VecDeque<(u64, Numerology)>,
    offset_m: f64,
    arrival: Instant,
) -> Frame {
    let Aligned { mut frame, echo, more, delay, advance, is_retimed, locks } = aligned;
    frame.is_retimed = is_retimed;
    // A loop's delay tells the length of a gap only to within whole turns.
    frame.breaks += locks.saturating_sub(1) * u64::from(frame.is_looped);
    frame.more_channels.iter_mut().zip(more).for_each(|(channel, echo)| channel.rx = echo);
    // A frame has the carrier that the receiver had when its echo came in.
    let chunk = frame.index as f64 + delay / frame.numerology.frame_samples() as f64;
    while tunings.get(1).is_some_and(|&(first, _)| first as f64 <= chunk) {
        tunings.pop_front();
    }
    frame.numerology = tunings.front().map_or(frame.numerology, |&(_, tuned)| tuned);
    let offset = offset_m / frame.numerology.range_cell_m();
    frame.delay_samples += delay + offset;
    (frame.rx, frame.advance_samples, frame.arrival) = (echo, advance + offset, arrival);
    frame
}

impl Block for SyncBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let aligner = match &mut self.aligner {
            Some(aligner) => aligner,
            unset => {
                // A source that has skipped the start of RX says so in the frame's delay.
                let known =
                    frame.known_delay_samples.filter(|_| self.options.clocks != Clocks::Separate);
                let delay = self.options.delay.or(known).map(|delay| delay - frame.delay_samples);
                if delay.is_some_and(|delay| delay.abs() > MAX_DELAY) {
                    return Err(Error::invalid(format!(
                        "the delay is over the limit of {MAX_DELAY} samples; for a recording, set its `lead_in`"
                    )));
                }
                unset.insert(Aligner::new(
                    &frame.numerology,
                    AlignerOptions {
                        delay,
                        has_symbol_gains: frame.is_tx_from_grid,
                        ..self.options
                    },
                ))
            }
        };
        let (index, arrival, received, before) =
            (frame.index, frame.arrival, std::mem::take(&mut frame.rx), out.len());
        if self.tunings.back().is_none_or(|(_, tuned)| *tuned != frame.numerology) {
            self.tunings.push_back((index, frame.numerology));
        }
        require!(
            frame.more_channels.len() + 1 == self.channels,
            "frame {index} has {} receive channels, and its source declared {}; declare them with `Setup::set_channels`",
            frame.more_channels.len() + 1,
            self.channels
        );
        if let Some(StreamPlace { start, delay }) = frame.stream_place {
            aligner.place_next(start, delay);
        }
        let more = frame.more_channels.iter_mut().map(|channel| std::mem::take(&mut channel.rx));
        aligner.push_followers(index, more);

        let sent = (!frame.tx.is_empty()).then_some(frame);
        aligner.push(index, sent, received, &mut |aligned| {
            out.push(completed(aligned, &mut self.tunings, self.offset_m, arrival))
        });
        self.tell(&out[before..], false);
        self.check_stream()
    }

    fn finish(&mut self, out: &mut Vec<Frame>) -> Result<()> {
        let searched =
            self.aligner.as_ref().is_some_and(|aligner| aligner.findings.failed_searches > 0);
        if let Some(aligner) = &mut self.aligner {
            aligner.finish(&mut |aligned| {
                out.push(completed(aligned, &mut self.tunings, self.offset_m, Instant::now()))
            });
        }
        self.tell(out, true);
        self.check_stream()?;
        if self.passed > 0 || (self.context.is_stopping() && !searched) {
            return Ok(());
        }
        Err(Error::failed(
            self.aligner.as_ref().map_or("no frame arrived".into(), why_nothing_passed),
        ))
    }
}

impl SyncBlock {
    fn check_stream(&self) -> Result<()> {
        let Some(aligner) = &self.aligner else { return Ok(()) };
        if let Some(channel) = aligner.findings.dead_channel {
            return Err(Error::failed(format!(
                "receive channel {channel} of the array has no echo of TX, and the first has; check its antenna, cable and gain, or leave it out of --rx-channel"
            )));
        }
        match aligner.findings.mispaired_from {
            Some(_) if aligner.findings.locks == 0 => {
                return Err(Error::failed(format!(
                    "{MIRRORED}, unless RX begins with half of a sample; then cut one number off its start"
                )));
            }
            Some(frame) => {
                return Err(Error::failed(format!(
                    "from about frame {frame} on, RX pairs each Q with the wrong I, since the stream has lost or gained one number; cut one number off the rest, and replay that"
                )));
            }
            None => {}
        }
        require!(
            !(aligner.has_separate_clocks()
                && aligner.is_locked()
                && aligner.tracked_clocks().is_none()),
            "RX has a crystal of its own, which can be tracked only in frames of {MIN_TRACKED_SAMPLES} samples or more; raise --symbols"
        );
        Ok(())
    }

    fn tell(&mut self, passed: &[Frame], ending: bool) {
        let Some(aligner) = &self.aligner else { return };
        let (board, (losses, locks, failed_searches)) = (self.context.board(), self.told);
        // The receiver's carrier offset in hertz, and its sample clock's in parts per million.
        let offsets =
            aligner.tracked_clocks().zip(self.tunings.front()).map(|(clocks, (_, tuned))| {
                (clocks.carrier * tuned.sample_rate_hz(), clocks.drift * 1e6)
            });
        let announces = offsets.filter(|_| !self.announced_clocks && !passed.is_empty());
        if let Some((carrier_hz, clock_ppm)) = announces {
            self.announced_clocks = true;
            tracing::info!(
                "RX has a crystal of its own: the direct path is {carrier_hz:+.0} Hz off, and the sample clock {clock_ppm:+.1} ppm; both are tracked, and that path is taken to be at rest"
            );
        }
        let is_due = announces.is_some()
            || ending
            || (!passed.is_empty() && self.passed == 0)
            || (offsets.is_some() && self.passed.is_multiple_of(REPORT_FRAMES));
        self.passed += passed.len() as u64;
        self.told = (aligner.losses, aligner.findings.locks, aligner.findings.failed_searches);
        if self.told == (losses, locks, failed_searches) && !is_due {
            return;
        }
        Board::count(&board.dropped_frames, aligner.losses.total() - losses.total());
        // Each kind of trouble is logged ever more seldom, and counted always.
        if aligner.findings.failed_searches > failed_searches
            && aligner.findings.failed_searches.is_power_of_two()
            && !(ending && self.passed == 0)
        {
            tracing::warn!("{}", no_correlation(aligner));
        }
        if aligner.findings.locks > locks.max(1) && aligner.findings.locks.is_power_of_two() {
            tracing::warn!(
                "the stream slipped and was locked again (lock {})",
                aligner.findings.locks
            );
        }
        if let Some(channel) =
            aligner.findings.silent_channel.filter(|_| losses.silent == 0 && self.passed > 0)
        {
            tracing::warn!(
                "receive channel {channel} of the array has fallen silent, so its frames are dropped"
            );
        }
        if losses.damaged == 0 && aligner.losses.damaged > 0 {
            tracing::warn!(
                "some samples are lost, zero-filled, NaN or infinite; their frames are dropped"
            );
        }
        let Losses { missing, damaged, silent, idle, unlocked } = aligner.losses;
        self.context.publish(
            "sync",
            json!({
                "locked": aligner.is_locked(),
                "locks": aligner.findings.locks,
                "channel_slips": aligner.findings.channel_slips,
                "carrier_offset_hz": offsets.map(|offsets| offsets.0),
                "clock_offset_ppm": offsets.map(|offsets| offsets.1),
                "dropped": { "missing": missing, "damaged": damaged, "silent": silent, "idle": idle, "unlocked": unlocked },
            }),
        );
    }
}

fn no_correlation(aligner: &Aligner<Frame>) -> String {
    if aligner.findings.mirrored {
        return MIRRORED.into();
    }
    if aligner.findings.off_frequency {
        return "RX correlates with TX only at a carrier offset; set `sync.clocks` to auto".into();
    }
    let which = if aligner.has_followers() { "receive channel 0" } else { "RX" };
    format!(
        "no correlation between {which} and TX within {MAX_SEARCH} samples, with or without a carrier offset: they are not of the same run, or too little of TX reaches RX"
    )
}

fn why_nothing_passed(aligner: &Aligner<Frame>) -> String {
    match aligner.losses {
        Losses { silent: 1.., .. } if aligner.has_followers() => {
            format!(
                "receive channel {} of the array is silent (all zeros); check its gain and antenna, or leave it out of --rx-channel",
                aligner.findings.silent_channel.unwrap_or(0)
            )
        }
        Losses { silent: 1.., .. } => {
            "RX is silent (all zeros); check the receiver's gain, antenna and channel".into()
        }
        Losses { unlocked: 1.., .. } if aligner.findings.locks == 0 => no_correlation(aligner),
        Losses { unlocked: 1.., .. } => {
            "the direct path was found, but it moves or fades within every frame".into()
        }
        Losses { damaged: 1.., .. } => {
            "every frame has samples that are lost, zero-filled, NaN or infinite".into()
        }
        _ => "RX holds no whole frame after the delay".into(),
    }
}
