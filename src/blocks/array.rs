//! The geometry of the receive array, and its calibration.

use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::dsp::vector;
use crate::error::require;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Setup, from_fn, lock};
use crate::sensing::calibration::{Calibration, MatchTest, StaticResponses, Validity};
use crate::sensing::{Detection, MOVING_CELLS};
use crate::waveform::Numerology;
use crate::{Buffer, Result};

/// Over this share of the carrier, a cable that is 30 wavelengths longer turns by 11°.
const MAX_CARRIER_CHANGE: f64 = 1e-3;

pub(super) const TYPE: BlockType = BlockType::new("array", "Sets the positions of the receive channels and the transmitter, and applies a calibration.", build)
    .needs(&["sent", "echo"])
    .changes(&["echo", "profile", "geometry", "calibrated"])
    .before(&["subtracted"])
    .params(&[
        Param::number("spacing_m", 1e-6, 100.0, "The distance from one receive channel to the next. `auto` is the value in the calibration or the source, or else half a wavelength.").or("auto"),
        Param::number("tx_x_m", -1e7, 1e7, "The transmitter's position along the array, from channel 0. `auto` is the value in the source, or else 0.").or("auto"),
        Param::number("tx_y_m", -1e7, 1e7, "Its position along boresight, likewise.").or("auto"),
        Param::path("calibration", "A file from `fullframe calibrate`, or `ideal` if the channels are known to be matched. Without either, a radio's detections have no azimuth.").or("none"),
    ]);

/// Applies a calibration, with the phases that the leakage shows.
struct Corrector {
    calibration: Calibration,
    /// The radio's state that `rows` is for. A jump or a new tuning changes the phases.
    made_for: Option<(u64, Numerology)>,
    /// What each channel's rows are multiplied by, or nothing while the calibration is stale.
    rows: Vec<Arc<Buffer>>,
    /// While it is there, `rows` hold the phases as they were calibrated, and the movers must confirm them.
    probation: Option<MatchTest>,
    has_warned: bool,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let [spacing_m, x, y] =
        ["spacing_m", "tx_x_m", "tx_y_m"].map(|name| setup.optional(name, Setup::number));
    let (spacing_m, transmitter) = (spacing_m?, [x?, y?]);
    require!(
        setup.channels() > 1 || (spacing_m.is_none() && !setup.has("calibration")),
        "there is one receive channel, and so no array; list several, as in --rx-channel 0,1"
    );
    let is_ideal = setup.setting("calibration").is_ok_and(|own| own.choice(&["ideal"]).is_ok());
    let mut corrector =
        (setup.has("calibration") && !is_ideal).then(|| Corrector::new(setup)).transpose()?;
    let spacing_m = spacing_m.or(corrector.as_ref().and_then(|own| own.calibration.spacing_m));
    Ok(from_fn(move |frame| {
        let mut geometry = frame.geometry();
        geometry.spacing_m = spacing_m.or(geometry.spacing_m);
        geometry.transmitter_m =
            [0, 1].map(|i| transmitter[i].unwrap_or(geometry.transmitter_m[i]));
        (frame.geometry, frame.calibrated) = (geometry, frame.calibrated || is_ideal);
        corrector.as_mut().map_or(Ok(()), |own| own.apply(frame))
    }))
}

impl Corrector {
    fn new(setup: &Setup<'_>) -> Result<Self> {
        let path = setup.path("calibration")?;
        setup.context().reads_file(&path)?;
        let calibration = Calibration::load(&path)?;
        require!(
            calibration.chains.len() == setup.channels(),
            "{} is for {} channels, and there are {}; use the channels that were calibrated",
            path.display(),
            calibration.chains.len(),
            setup.channels()
        );
        let context = setup.context().clone();
        Ok(Self {
            calibration,
            made_for: None,
            rows: Vec::new(),
            probation: None,
            has_warned: false,
            context,
        })
    }

    fn apply(&mut self, frame: &mut Frame) -> Result<()> {
        let state = Some((frame.epoch(), frame.numerology));
        if self.made_for != state {
            self.plan(frame)?;
            self.made_for = state;
        }
        for (channel, gains) in frame.channels_mut().1.zip(&self.rows).skip(1) {
            channel
                .echo
                .chunks_exact_mut(gains.len())
                .for_each(|row| vector::multiply_in_place(row, gains));
            channel.profile.iter_mut().for_each(|own| own.correction = Some(Arc::clone(gains)));
        }
        if let Some(test) = &mut self.probation
            && test.add(&Vec::from_iter(frame.channels().map(|own| &**own.echo)))
        {
            self.probation = None;
            tracing::info!(
                "the movers' echoes confirm the calibration, so detections have an azimuth again"
            );
            self.context.publish("calibration", json!({ "state": "confirmed" }));
        }
        frame.calibrated = !self.rows.is_empty() && self.probation.is_none();
        Ok(())
    }

    fn plan(&mut self, frame: &Frame) -> Result<()> {
        let (then_hz, now_hz) =
            (self.calibration.center_freq_hz, frame.numerology.center_freq_hz());
        require!(
            (now_hz / then_hz - 1.0).abs() <= MAX_CARRIER_CHANGE,
            "the calibration is for {} MHz, and the carrier is {} MHz; calibrate at this carrier",
            then_hz / 1e6,
            now_hz / 1e6
        );
        let mut responses = StaticResponses::new(frame.numerology, self.calibration.chains.len());
        responses.add(&frame.sent, frame.channels().map(|own| (&**own.echo, own.profile)));
        let (figures, radians) = match responses.check(&self.calibration) {
            Validity::Carried(radians) => {
                let degrees: Vec<f64> = radians.iter().map(|own| own.to_degrees()).collect();
                (json!({ "state": "carried", "phase_changes_deg": degrees }), Ok(radians))
            }
            Validity::Stale(change_db) => (
                json!({ "state": "stale", "leakage_change_db": change_db }),
                Err(format!("the leakage has changed by {change_db:.1} dB between channels")),
            ),
            // A calibration that was made with no leakage is the user's word for the radio as it starts.
            Validity::Unchecked
                if self.made_for.is_none()
                    && self.calibration.chains.iter().any(|own| own.leakage.is_none()) =>
            {
                (json!({ "state": "unchecked" }), Ok(vec![0.0; self.calibration.chains.len()]))
            }
            Validity::Unchecked => (
                json!({ "state": "stale" }),
                Err("the leakage is too weak to carry its phases".into()),
            ),
        };
        if let (Err(cause), false) = (&radians, self.has_warned) {
            self.has_warned = true;
            tracing::warn!(
                "the calibration is stale: {cause}, so detections have no azimuth; calibrate again"
            );
            lock(&self.context.shared::<Advice>().0).has_warned = true;
        }
        self.context.publish("calibration", figures);
        let channels = self.calibration.chains.len();
        self.probation =
            (radians.is_err() && channels >= MatchTest::MIN_CHANNELS).then(MatchTest::default);
        let unchanged = vec![0.0; if self.probation.is_some() { channels } else { 0 }];
        let chains = self.calibration.chains.iter().zip(radians.unwrap_or(unchanged));
        self.rows = chains
            .map(|(chain, radians)| chain.correction(radians, &frame.numerology).into())
            .collect();
        Ok(())
    }
}

/// The run says why movers have no azimuth once this many, and most, are no plane waves.
const MIN_MISFITS: u64 = 16;

/// Says what limits the azimuths. It is shared by the copies of a block.
#[derive(Default)]
pub(super) struct Advice(Mutex<State>);

#[derive(Default)]
struct State {
    has_begun: bool,
    has_warned: bool,
    /// The movers that plane waves explain, and those that they do not.
    movers: [u64; 2],
}

impl Advice {
    pub(super) fn note(&self, frame: &Frame, detections: &[Detection], context: &Context) {
        let mut state = lock(&self.0);
        if !std::mem::replace(&mut state.has_begun, true) {
            let sector = frame.geometry().unambiguous_deg(&frame.numerology);
            if sector < 89.0 && frame.calibrated {
                tracing::warn!(
                    "the channels are over half a wavelength apart, so azimuth is unambiguous only within ±{sector:.1}°; a target from further out is reported inside that sector"
                );
            }
            if !frame.calibrated && !std::mem::replace(&mut state.has_warned, true) {
                tracing::info!(
                    "the receive channels are not calibrated, so detections have no azimuth; measure them with `fullframe calibrate` and add --calibration FILE, or vouch for them with --calibration ideal"
                );
            }
            let channels = frame.channels().count();
            context.publish("array", json!({ "channels": channels, "unambiguous_deg": sector }));
        }
        for found in detections.iter().filter(|own| own.position.k.abs() > MOVING_CELLS) {
            state.movers[usize::from(found.azimuth_deg.is_none())] += 1;
        }
        let [fits, misfits] = state.movers;
        if misfits >= MIN_MISFITS.max(fits) && !std::mem::replace(&mut state.has_warned, true) {
            tracing::warn!(
                "most echoes are no plane waves across the channels, so they have no azimuth; the channels are out of order, or not matched as --calibration says"
            );
        }
    }
}
