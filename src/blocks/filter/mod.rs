//! The receive filter.

mod tally;

use std::sync::Arc;

use super::map::WINDOW_KEYS;
use crate::dsp::{from_db, to_db, vector};
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup};
use crate::sensing::{
    DenseRoiMmf, Leftover, LevelMeter, Levels, LinearFilter, NotchSet, Position, Region, Repeats,
    RoiMmf, RoiMmfOptions,
};
use crate::{Buffer, Complex32, Result};
use tally::Tally;

/// Notches around tracks stop at this share of the frame, where they cost about 0.2 dB of noise.
const TRACKED_SHARE: usize = 8;
/// The echo's level counts in steps of this many decibels, so that a frame that is sent again gets
/// the same filter. A step of the solver gains five times as much.
const LEVEL_STEP_DB: f64 = 3.0;
/// Under this SNR in an element, Wiener's filter gains less than 0.1 dB over the matched one.
const MIN_DIFFUSE_SNR: f64 = 0.5;
/// Cells that a window spreads a notch's edge over.
const WINDOW_MARGIN: usize = 3;

pub(super) const TYPE: BlockType = BlockType::new(
    "filter",
    "Designs the receive filter for each frame, and applies it.",
    build,
)
.needs(&["sent", "echo"])
.reads(&["regions", "subtracted"])
.gives(&["filtered", "notches"])
.params(&[
    Param::choice(
        "kind",
        &["mf", "rf", "wiener", "roi-mmf"],
        "Matched, reciprocal, Wiener, or the region-of-interest mismatched filter.",
    )
    .default("roi-mmf")
    .live(),
    Param::number(
        "snr_db",
        -60.0,
        120.0,
        "Wiener: the echo's SNR per element. `auto` measures it.",
    )
    .or("auto"),
    Param::choice(
        "solver",
        &["fft", "dense"],
        "ROI-MMF: conjugate gradients on FFTs, or a slow, exact solve in double precision.",
    )
    .default("fft"),
    Param::number("regularisation", 0.0, 1e9, "ROI-MMF: λ, for a frame of unit mean power.")
        .default("0.1"),
    Param::number(
        "leakage_margin_db",
        -40.0,
        100.0,
        "ROI-MMF: stop once the leakage is this far under the noise.",
    )
    .default("12"),
    Param::integer("max_iterations", 1, 1000, "ROI-MMF: the maximum number of iterations.")
        .default("48"),
    Param::integer(
        "margin",
        0,
        64,
        "ROI-MMF: cells by which the notches are widened. `auto` is 3 on an axis with a window.",
    )
    .or("auto"),
]);

enum Filter {
    Linear(LinearFilter),
    MeasuredWiener(Box<LevelMeter>),
    Notching(Box<Notching>),
}

struct Notching {
    options: RoiMmfOptions,
    fast: RoiMmf,
    dense: bool,
    meter: LevelMeter,
    /// In range and in Doppler.
    margin: [usize; 2],
    /// Shared by the copies of the block.
    tally: Arc<Tally>,
    context: Context,
    repeats: Arc<Repeats>,
    /// The lobes of boosted pilots, which every set starts from.
    harmonics: NotchSet,
    notches: Arc<NotchSet>,
    /// What `notches` were made for. A centre counts by the cells on both sides of it.
    made_for: Option<(Vec<Region>, Vec<[i64; 4]>)>,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let numerology = setup.numerology();
    super::regions::Declarations::add_filter(setup, setup.text("kind")? == "roi-mmf")?;
    Ok(Box::new(match (setup.text("kind")?.as_str(), setup.optional("snr_db", Setup::number)?) {
        ("mf", _) => Filter::Linear(LinearFilter::Matched),
        ("rf", _) => Filter::Linear(LinearFilter::Reciprocal),
        ("wiener", Some(snr_db)) => Filter::Linear(LinearFilter::Wiener { snr: from_db(snr_db) }),
        ("wiener", None) => Filter::MeasuredWiener(Box::new(LevelMeter::new(&numerology))),
        _ => {
            if !setup.input_has("regions") {
                return Err(setup.error(
                    "kind",
                    "is roi-mmf, which needs a `regions` block earlier in the chain",
                ));
            }
            let options = RoiMmfOptions {
                regularisation: setup.number("regularisation")?,
                leakage_margin_db: setup.number("leakage_margin_db")?,
                max_iterations: setup.integer("max_iterations")?,
            };
            let mut harmonics = NotchSet::empty(numerology);
            if numerology.subcarriers() == setup.format().mask().subcarriers() {
                harmonics.add_pilot_harmonics(setup.format());
            }
            Filter::Notching(Box::new(Notching {
                options,
                fast: RoiMmf::new(numerology, options),
                dense: setup.text("solver")? == "dense",
                meter: LevelMeter::new(&numerology),
                margin: setup
                    .optional("margin", Setup::integer)?
                    .map_or_else(|| window_margins(setup), |own| [own; 2]),
                tally: setup.context().shared(),
                context: setup.context().clone(),
                repeats: setup.context().shared(),
                notches: Arc::new(harmonics.clone()),
                harmonics,
                made_for: None,
            }))
        }
    }))
}

/// The margins for the windows that the flowgraph gives any later block.
fn window_margins(setup: &Setup<'_>) -> [usize; 2] {
    let flowgraph = setup.flowgraph();
    let later = || {
        flowgraph
            .blocks
            .iter()
            .filter(|own| flowgraph.upstream(&own.id).any(|up| up.id == setup.id()))
    };
    WINDOW_KEYS.map(|key| {
        let has_window =
            later().filter_map(|own| own.params.get(key)).any(|own| own.choice(&["none"]).is_err());
        WINDOW_MARGIN * usize::from(has_window)
    })
}

impl Block for Filter {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        frame.notches = None;
        match self {
            Self::Linear(filter) => apply_linear(*filter, &mut frame),
            Self::MeasuredWiener(meter) => {
                let levels =
                    worst(frame.channels().map(|own| meter.measure(&frame.sent, own.echo)));
                let snr = levels.scatterers / levels.noise.max(1e-300);
                apply_linear(LinearFilter::Wiener { snr }, &mut frame);
            }
            Self::Notching(filter) => {
                let has_worked = filter.apply(&mut frame)?;
                filter.tally.count(&frame, has_worked, &filter.context);
            }
        }

        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        if let Self::Notching(filter) = self {
            filter.tally.publish(&filter.context);
        }
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

fn apply_linear(filter: LinearFilter, frame: &mut Frame) {
    let (sent, channels) = frame.channels_mut();
    for channel in channels {
        *channel.filtered = Buffer::dirty(sent.len());
        filter.apply(sent, channel.echo, channel.filtered);
    }
}

/// The levels of the channel whose echo is furthest over its noise. All get the same filter.
fn worst(levels: impl Iterator<Item = Levels>) -> Levels {
    let worst = levels.max_by(|a, b| (a.scatterers * b.noise).total_cmp(&(b.scatterers * a.noise)));
    worst.unwrap_or(Levels { scatterers: 0.0, noise: 0.0 })
}

impl Notching {
    /// Returns whether the filter differs from the matched one.
    fn apply(&mut self, frame: &mut Frame) -> Result<bool> {
        if frame.row_slopes.is_some() && frame.subtracted.is_some() && !self.dense {
            // Summing a dwell's rows has averaged the payload out. What the canceller leaves of a spread
            // target is then a band-limited main lobe, whose notches would cost more noise than they save.
            apply_linear(LinearFilter::Matched, frame);
            return Ok(false);
        }
        // What the canceller takes for noise includes the floor of any strong echo that it left.
        let left = frame.subtracted.as_ref().and_then(|own| own.left);
        let left = left.filter(|own| own.peaks.scatterers < 0.3 * own.peaks.noise);
        if let Some(Leftover { all: Levels { scatterers, noise }, .. }) = left
            && scatterers > MIN_DIFFUSE_SNR * noise
        {
            // What no point explains may lie anywhere. With every shift notched, the ROI-MMF is Wiener's.
            apply_linear(LinearFilter::Wiener { snr: scatterers / noise }, frame);
            return Ok(true);
        }
        let measured =
            || worst(frame.channels().map(|own| self.meter.measure(&frame.sent, own.echo)));
        let mut levels = left.map_or_else(measured, |own| own.peaks);
        // A beam has less noise than a channel, and may have the whole echo.
        levels.noise /= (1 + frame.more_channels.len()) as f64;
        if !self.dense && self.options.leaks_little(levels) {
            apply_linear(LinearFilter::Matched, frame);
            return Ok(false);
        }
        self.update_notches(frame);
        if self.dense {
            self.apply_dense(frame)?;
        } else if self.notches.is_empty() {
            apply_linear(LinearFilter::Matched, frame);
        } else {
            self.apply_fast(levels, frame);
        }
        if !self.notches.is_empty() {
            frame.notches = Some(Arc::clone(&self.notches));
        }
        Ok(frame.notches.is_some())
    }

    fn apply_dense(&self, frame: &mut Frame) -> Result<()> {
        // The filter's output for an echo of ones is its weights.
        let (sent, channels) = frame.channels_mut();
        let (ones, mut weights) = (vec![Complex32::ONE; sent.len()], Buffer::dirty(sent.len()));
        DenseRoiMmf::new(&self.notches, self.options.regularisation)?.apply(
            sent,
            &ones,
            &mut weights,
        )?;
        for channel in channels {
            *channel.filtered = Buffer::dirty(sent.len());
            vector::multiply(channel.filtered, &weights, channel.echo);
        }
        Ok(())
    }

    /// The filter depends only on what was sent, so it is designed once for all channels, and once
    /// for a frame that is sent again.
    fn apply_fast(&mut self, levels: Levels, frame: &mut Frame) {
        let steps = (to_db(levels.scatterers / levels.noise) / LEVEL_STEP_DB).round();
        let snr = from_db(steps * LEVEL_STEP_DB);
        let (levels, n) =
            (Levels { scatterers: 1.0, noise: snr.recip() }, frame.numerology.subcarriers());
        let (sent, channels) = frame.channels_mut();
        let conditions = (self.options, Arc::clone(&self.notches), snr);
        let filter =
            self.repeats.filter((sent, n), conditions, || self.fast.design(levels, sent).0);
        for channel in channels {
            *channel.filtered = Buffer::dirty(sent.len());
            vector::conj_multiply(channel.filtered, &filter, channel.echo);
        }
    }

    fn update_notches(&mut self, frame: &Frame) {
        let sides = |centre: &Position| {
            [
                (centre.q + 0.05).floor(),
                (centre.q - 0.05).ceil(),
                (centre.k + 0.05).floor(),
                (centre.k - 0.05).ceil(),
            ]
            .map(|cell| cell as i64)
        };
        let same = |(regions, centres): &(Vec<Region>, Vec<[i64; 4]>)| {
            *regions == frame.regions
                && frame.scatterers.iter().map(sides).eq(centres.iter().copied())
        };
        if self.made_for.as_ref().is_some_and(same) {
            return;
        }
        let mut notches = self.harmonics.clone();
        let pairs = || {
            (frame.scatterers.iter().enumerate()).flat_map(|centre| {
                frame.regions.iter().enumerate().map(move |region| (centre, region))
            })
        };
        for declared in [true, false] {
            for ((i, centre), (j, region)) in pairs() {
                let has_room =
                    declared || notches.len() < frame.numerology.elements() / TRACKED_SHARE;
                if has_room
                    && declared == (i < frame.declared_scatterers && j < frame.declared_regions)
                {
                    notches.cover(region, *centre, self.margin);
                }
            }
        }
        self.fast.set_notches(&notches);
        self.notches = Arc::new(notches);
        self.made_for = Some((frame.regions.clone(), frame.scatterers.iter().map(sides).collect()));
    }
}
