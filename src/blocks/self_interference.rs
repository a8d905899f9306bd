//! Cancellation of the radio and the static world, on samples.

use std::collections::VecDeque;
use std::sync::Arc;

use serde_json::json;

use super::interference::Tally;
use crate::Result;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup};
use crate::sensing::{
    Cancellation, Cancelled, InterferenceWeights, Loss, PilotFinder, Pilots, SelfInterference,
    SelfInterferenceOptions,
};

pub(super) const TYPE: BlockType = BlockType::new(
    "self_interference",
    "Cancels leakage, static echoes, distortion, IQ images, DC and phase noise in the samples, and suppresses interference, clipping and jumps. It passes the static paths on as a profile, which the map shows.",
    build,
)
.needs(&["tx", "aligned"])
.changes(&["aligned", "rx"])
.gives(&["profile", "pilots", "weighed_tx"])
.params(&[
    Param::boolean("enabled", "With `false` every frame passes unchanged, for a comparison.").default("true"),
    Param::number(
        "max_range_m",
        0.0,
        1e9,
        "Static echoes are cancelled this far out, and in any case to 2048 samples or two symbols.",
    )
    .default("0"),
]);

struct Disabled;

impl Block for Disabled {}

struct SelfInterferenceBlock {
    /// One for each receive channel, with the frames that it has finished before the others.
    cancellers: Vec<(SelfInterference, VecDeque<Cancelled>)>,
    /// The frames that any canceller holds.
    held: VecDeque<Frame>,
    /// The pilots are found here, where the first frames are held together.
    finder: PilotFinder,
    pilots: Option<Arc<Pilots>>,
    context: Context,
    /// The frames that a jump has cost, and those of which it has cost a part.
    upsets: u64,
    gated: u64,
    interference: Tally,
    /// What the summary last heard.
    published: Option<(Option<Cancellation>, u64, u64)>,
    jumps: u64,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    if !setup.boolean("enabled")? {
        return Ok(Box::new(Disabled));
    }
    let numerology = setup.numerology();
    let max_delay_samples = (setup.number("max_range_m")? / numerology.range_cell_m()) as usize;
    let options = SelfInterferenceOptions { max_delay_samples };
    let cancellers = SelfInterference::each(numerology, options, setup.channels()).into_iter();
    Ok(Box::new(SelfInterferenceBlock {
        cancellers: cancellers.map(|canceller| (canceller, VecDeque::new())).collect(),
        held: VecDeque::new(),
        context: setup.context().clone(),
        finder: PilotFinder::new(numerology),
        pilots: None,
        upsets: 0,
        gated: 0,
        interference: Tally::default(),
        published: None,
        jumps: 0,
    }))
}

impl Block for SelfInterferenceBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        self.pilots = self.finder.observe(&frame.tx);
        let more = frame.more_channels.iter_mut().map(|channel| &mut channel.rx);
        let received = std::iter::once(&mut frame.rx).chain(more);
        for ((canceller, done), rx) in self.cancellers.iter_mut().zip(received) {
            canceller.set_advance(frame.advance_samples);
            done.extend(canceller.push(frame.index, &frame.tx, std::mem::take(rx)));
        }
        self.held.push_back(frame);
        self.pass_on(out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Frame>) -> Result<()> {
        self.cancellers.iter_mut().for_each(|(canceller, done)| done.extend(canceller.finish()));
        self.pass_on(out);
        self.interference.publish(&self.context, true);
        Ok(())
    }
}

impl SelfInterferenceBlock {
    fn pass_on(&mut self, out: &mut Vec<Frame>) {
        let ready = self.cancellers.iter().map(|(_, done)| done.len()).min().unwrap_or(0);
        if ready == 0 {
            return;
        }
        for mut frame in self.held.drain(..ready) {
            let (mut loss, mut jumps, mut weights) =
                (None, self.jumps, None::<InterferenceWeights>);
            let done = self.cancellers.iter_mut().filter_map(|(_, done)| done.pop_front());
            for (channel, cancelled) in frame.channels_mut().1.zip(done) {
                (*channel.rx, loss) = (cancelled.rx, loss.or(cancelled.loss));
                jumps = cancelled.profile.iter().map(|own| own.epoch).fold(jumps, u64::max);
                *channel.profile = cancelled.profile;
                weights =
                    weights.into_iter().chain(cancelled.weights).reduce(|all, own| all.and(&own));
            }
            self.interference.add(&frame, weights.as_ref(), loss == Some(Loss::Interference));
            if let Some(loss) = loss {
                self.context.board().drop_aligned_frame();
                self.upsets += u64::from(loss == Loss::Jump);
                let (count, cause) = match loss {
                    Loss::Jump => (self.upsets, "the gain, the phase or the scene jumped within"),
                    _ => (self.interference.dropped, "another signal covers"),
                };
                if count.is_power_of_two() {
                    tracing::warn!(
                        "{cause} frame {}, so it is dropped ({count} so far)",
                        frame.index
                    );
                }
                continue;
            }
            if let Some(weights) = weights {
                self.gated += u64::from(weights.strongest().is_none());
                frame.channels_mut().1.for_each(|channel| weights.whiten(channel.rx, 0.0));
                (frame.weighed_tx, frame.is_weighed) = (frame.tx.clone(), true);
                // An echo's delay is not known yet, and most lie in the first half of the prefix.
                weights.whiten(
                    &mut frame.weighed_tx,
                    frame.advance_samples + frame.numerology.cp() as f64 / 4.0,
                );
            }
            (self.jumps, frame.pilots) = (jumps, self.pilots.clone());
            out.push(frame);
        }
        self.interference.publish(&self.context, false);
        let state = (self.cancellers[0].0.figures(), self.upsets + self.gated, self.jumps);
        if self.published.replace(state) != Some(state) {
            self.publish(state.0);
        }
    }

    fn publish(&self, figures: Option<Cancellation>) {
        let mut summary = json!({
            "cancellation_db": figures.map(|own| own.cancellation_db),
            "limited_by": figures.map(|own| own.limited_by.name()),
            "over_noise_db": figures.and_then(|own| own.over_noise_db),
            "taps": figures.map_or(0, |own| own.taps),
            "image_db": figures.and_then(|own| own.image_db),
            "distortion_db": figures.and_then(|own| own.distortion_db),
            "phase_noise_deg": figures.and_then(|own| own.phase_noise_deg),
            "upset_frames": self.upsets,
            "cut_frames": self.gated,
            "off_because": match figures {
                None => Some("the echo is a product on the grid, which the grid's own canceller removes better"),
                Some(own) => (own.taps == 0).then_some("no static path has a tenth of the received power"),
            },
            "gain_jumps": self.jumps,
        });
        if self.cancellers.len() > 1 {
            let each = self.cancellers.iter().map(|(canceller, _)| canceller.figures());
            let each = each.map(|own| {
                json!({
                    "cancellation_db": own.map(|own| own.cancellation_db),
                    "limited_by": own.map(|own| own.limited_by.name()),
                    "over_noise_db": own.and_then(|own| own.over_noise_db),
                })
            });
            summary["channels"] = each.collect();
        }
        self.context.publish("self_interference", summary);
    }
}
