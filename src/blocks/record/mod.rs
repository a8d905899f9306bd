//! Records RX and TX as SigMF, with all that `replay` needs.

pub(crate) mod chain;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::output;
use crate::design::Design;
use crate::dsp::vector;
use crate::error::require;
use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::recording::{Kind, Recording, SampleType, SigmfWriter, WriteOptions};
use crate::{Buffer, Complex32, Error, Result};

/// The version of the `fullframe:` fields. Only a recording of several receive channels needs 2.
const VERSION: u64 = 2;
/// In ci16, full scale is at least this far over the first frame's peak.
const HEADROOM: f32 = 4.0;

pub(super) const TYPE: BlockType = BlockType::new("record", "Records RX and TX as SigMF, with all that `replay` needs.", build)
    .needs(&["rx"])
    .sink()
    .params(&[
        Param::path("path", "The stem of the .sigmf-meta and .sigmf-data files."),
        Param::choice("format", &["cf32", "ci16"], "The sample type.").default("cf32"),
        Param::number("full_scale", 1e-20, 1e20, "ci16: the RX amplitude that clips. `auto` is a radio's own, or else 12 dB over the first frame's peak.").or("auto"),
        output::OVERWRITE,
    ]);

/// The amplitude at which the run's source clips. A source that knows it sets it when it is built.
#[derive(Default)]
pub(super) struct RxFullScale(pub(super) OnceLock<f32>);

/// The radio that a run receives with. Its source shares this in a `OnceLock`, once the radio is open.
pub(super) struct Origin {
    pub(super) hardware: String,
    pub(super) settings: Value,
}

struct Record {
    origin: Arc<OnceLock<Origin>>,
    path: PathBuf,
    options: WriteOptions,
    rx_full_scale: Option<f32>,
    /// What each channel is divided by. It is known from the first frame on.
    full_scales: Option<Vec<f32>>,
    has_tx: bool,
    writer: Option<SigmfWriter>,
}

/// Whether a `record` block made this recording. Fails if it was a later version's.
pub(crate) fn is_own(recording: &Recording) -> Result<bool> {
    let Some(version) = recording.extension("fullframe:version") else { return Ok(false) };
    require!(
        version.as_u64().is_some_and(|version| version <= VERSION),
        "{} has fullframe:version {version}, and this fullframe reads up to {VERSION}; update fullframe",
        recording.name()
    );
    Ok(true)
}

/// The channel that has this name in a `record` block's recording.
pub(super) fn channel_named(recording: &Recording, name: &str) -> Option<usize> {
    recording.extension("fullframe:channels")?.as_array()?.iter().position(|own| own == name)
}

/// The receive channels after the first, if the recording `is_own`.
pub(super) fn more_channels(recording: &Recording, is_own: bool) -> Vec<usize> {
    (1..).map_while(|i| channel_named(recording, &format!("rx{i}")).filter(|_| is_own)).collect()
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    require!(
        !setup.input_has("aligned"),
        "it records the stream as it was received; connect it before the sync block"
    );
    let (path, numerology, flowgraph) =
        (setup.path("path")?, setup.numerology(), setup.flowgraph());
    SigmfWriter::paths(&path)?
        .iter()
        .try_for_each(|file| output::reserve(setup, file, Kind::Irreplaceable))?;
    let design = Design::from_format(setup.format().clone()).to_json();
    let (has_tx, more) = (setup.input_has("tx"), (1..setup.channels()).map(|i| format!("rx{i}")));
    let names: Vec<String> =
        ["rx".into()].into_iter().chain(has_tx.then(|| "tx".into())).chain(more).collect();
    let mut fields = json!({
        "version": if setup.channels() > 1 { VERSION } else { 1 },
        "channels": names,
        "subcarriers": numerology.subcarriers(),
        "symbols": numerology.symbols(),
        "cp": numerology.prefixes().to_json(),
    });
    // A replay knows the samples that were sent, but not how they were made.
    if setup.input_has("sent") {
        fields["design"] =
            serde_json::from_str(&design).map_err(|error| Error::failed(error.to_string()))?;
    }
    if let Some(toml) = chain::sensing_chain(flowgraph, setup.id(), setup.format()) {
        fields["flowgraph"] = toml.into();
    }
    let radio = setup.context().shared::<RxFullScale>().0.get().copied();
    Ok(Box::new(Record {
        origin: setup.context().shared(),
        path,
        options: WriteOptions {
            sample_type: setup.text("format")?.parse()?,
            channels: names.len(),
            description: Some(flowgraph.description.clone()).filter(|text| !text.is_empty()),
            overwrite: setup.boolean("overwrite")?,
            fields: if let Value::Object(fields) = fields { fields } else { Default::default() },
            ..WriteOptions::default()
        },
        rx_full_scale: setup
            .optional("full_scale", Setup::number)?
            .map(|scale| scale as f32)
            .or(radio),
        full_scales: None,
        has_tx,
        writer: None,
    }))
}

impl Record {
    /// A frame's samples in the order of the file: RX, TX and the further receive channels.
    fn streams<'a>(&self, frame: &'a Frame) -> Vec<&'a [Complex32]> {
        let more = frame.more_channels.iter().map(|channel| &*channel.rx);
        [&*frame.rx].into_iter().chain(self.has_tx.then_some(&*frame.tx)).chain(more).collect()
    }

    /// Starts the files again with what only a frame can tell: the real rate, and the levels.
    fn begin(&mut self, frame: &Frame) -> Result<Vec<f32>> {
        let fitting = |samples: &[Complex32]| {
            let peak = samples.iter().map(|x| x.re.abs().max(x.im.abs())).fold(0.0, f32::max);
            if peak > 0.0 { (HEADROOM * peak).log2().ceil().exp2() } else { 1.0 }
        };
        let mut scales = vec![1.0; self.options.channels];
        if self.options.sample_type == SampleType::CI16 {
            for (i, (scale, samples)) in scales.iter_mut().zip(self.streams(frame)).enumerate() {
                let known = self.rx_full_scale.filter(|_| !(self.has_tx && i == 1));
                *scale = known.unwrap_or_else(|| fitting(samples));
            }
            self.options.fields.insert("full_scales".into(), json!(scales));
        }
        if let Some(spacing_m) = frame.geometry().spacing_m {
            self.options.fields.insert("array_spacing_m".into(), spacing_m.into());
        }
        if frame.geometry().transmitter_m != [0.0; 2] {
            self.options
                .fields
                .insert("transmitter_m".into(), json!(frame.geometry().transmitter_m));
        }
        if !frame.more_channels.is_empty() && !frame.calibrated {
            self.options.fields.insert("uncalibrated".into(), true.into());
        }
        if let Some(delay) = frame.known_delay_samples {
            self.options.fields.insert("known_delay".into(), delay.into());
        }
        if frame.is_looped {
            self.options.fields.insert("looped".into(), true.into());
        }
        if let Some(Origin { hardware, settings }) = self.origin.get() {
            let age =
                frame.arrival.elapsed() + Duration::from_secs_f64(frame.numerology.duration_s());
            (self.options.hardware, self.options.started) =
                (Some(hardware.clone()), SystemTime::now().checked_sub(age));
            self.options.fields.insert("radio".into(), settings.clone());
        }
        self.options.fields.insert("lead_in".into(), json!(frame.delay_samples));
        self.options.sample_rate_hz = Some(frame.numerology.sample_rate_hz());
        self.options.center_freq_hz = Some(frame.numerology.center_freq_hz());
        self.options.overwrite = true;
        self.writer = Some(SigmfWriter::create(&self.path, &self.options)?);
        Ok(scales)
    }
}

impl Block for Record {
    /// Makes sure that the files can be written. An old recording stays until a frame replaces it.
    fn start(&mut self) -> Result<()> {
        self.writer = Some(SigmfWriter::create(&self.path, &self.options)?);
        Ok(())
    }

    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        // A frame with lost samples goes no further, so that a replay sees just what this run does.
        let streams = self.streams(&frame);
        if frame.rx.is_empty() || !streams.iter().all(|own| vector::energy(own).is_finite()) {
            return Ok(());
        }
        if self.full_scales.is_none() {
            self.full_scales = Some(self.begin(&frame)?);
        }
        let length = frame.rx.len();
        let fit = |samples: &[Complex32], scale: f32| {
            (samples.len() != length || scale != 1.0).then(|| {
                let (mut fitted, shared) = (Buffer::zeros(length), length.min(samples.len()));
                vector::scale(&mut fitted[..shared], scale.recip().into(), &samples[..shared]);
                fitted
            })
        };
        let scales = self.full_scales.iter().flatten();
        let fitted: Vec<_> =
            streams.iter().zip(scales).map(|(own, &scale)| fit(own, scale)).collect();
        let channels: Vec<_> =
            fitted.iter().zip(streams).map(|(new, old)| new.as_deref().unwrap_or(old)).collect();
        if let Some(writer) = &mut self.writer {
            writer.retune(frame.numerology.center_freq_hz())?;
            writer.write(frame.index * frame.numerology.frame_samples() as u64, &channels)?;
        }
        out.extend((!frame.is_shed).then_some(frame));
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        self.writer.take().map_or(Ok(()), SigmfWriter::finish_or_remove)
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::OwnThread
    }
}
