//! The recordings of RX and TX, as streams of frames on one carrier.

use std::f64::consts::TAU;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use super::feed::{Feed, Sent, Stop, swap_parts};
use crate::dsp::{phasors, vector};
use crate::error::require;
use crate::recording::Recording;
use crate::waveform::Numerology;
use crate::{Buffer, Complex32, Complex64, Result};

/// One channel of an open recording.
#[derive(Clone)]
pub(crate) struct Input {
    pub(crate) path: PathBuf,
    pub(crate) recording: Arc<Recording>,
    pub(crate) channel: usize,
}

pub(crate) struct Inputs {
    pub(crate) rx: Input,
    /// The further receive channels, in the same recording as `rx`.
    pub(crate) more: Vec<Input>,
    pub(crate) tx: Option<Input>,
    pub(crate) tx_is_grid: bool,
    pub(crate) swap_iq: bool,
    pub(crate) swap_tx_iq: bool,
    /// How far TX's carrier lies over RX's by their metadata, in cycles a sample.
    pub(crate) carrier_offset: f64,
    /// It was made by a `record` block, and holds both streams.
    pub(crate) is_own: bool,
    /// That, and it is played with the numerology and channels that it was made with.
    pub(crate) is_as_recorded: bool,
    pub(crate) numerology: Numerology,
}

pub(crate) fn ending(path: &Path) -> Option<std::ffi::OsString> {
    path.extension().map(std::ffi::OsStr::to_ascii_lowercase)
}

impl Inputs {
    pub(crate) fn is_stream(&self) -> bool {
        std::iter::once(&self.rx).chain(&self.tx).any(|input| input.recording.info().is_stream)
    }

    /// Whether RX and TX are two channels of one recording, which start together.
    pub(crate) fn is_one_recording(&self) -> bool {
        self.tx.as_ref().is_some_and(|tx| {
            Arc::ptr_eq(&tx.recording, &self.rx.recording)
                && tx.recording.info().channel_names.is_empty()
        })
    }

    /// RX's changes of carrier. A carrier that the flowgraph sets moves them all alike, as a converter does.
    pub(crate) fn retunes(&self) -> Result<Vec<(u64, f64)>> {
        let (recording, first_hz) = (&self.rx.recording, self.numerology.center_freq_hz());
        let shift = recording.info().center_freq_hz.map_or(0.0, |hz| first_hz - hz);
        let moved = |&(start, hz): &(u64, f64)| {
            let tuned = self.numerology.retuned(self.numerology.sample_rate_hz(), hz + shift);
            tuned
                .map(|_| (start, hz + shift))
                .map_err(|error| error.at(format!("{} from sample {start}", recording.name())))
        };
        recording.retunes().iter().map(moved).collect()
    }

    /// Puts I and Q of the received samples from `position` on in their right order, and on TX's carrier.
    pub(crate) fn correct(&self, samples: &mut [Complex32], position: u64) {
        if self.swap_iq {
            swap_parts(samples);
        }
        self.mix(samples, position, self.carrier_offset);
    }

    /// As [`correct`](Self::correct) from the start, with I and Q left as they are.
    pub(crate) fn retune(&self, samples: &mut [Complex32]) {
        self.mix(samples, 0, if self.swap_iq { -self.carrier_offset } else { self.carrier_offset });
    }

    fn mix(&self, samples: &mut [Complex32], position: u64, offset: f64) {
        if offset != 0.0 {
            let mut mixer = Buffer::dirty(samples.len());
            phasors(&mut mixer, Complex64::cis(-TAU * (offset * position as f64).fract()), -offset);
            vector::multiply_in_place(samples, &mixer);
        }
    }

    /// The first receive channel from sample `position` on, corrected, a frame at a time.
    pub(crate) fn received(&self, mut position: u64) -> Result<impl FnMut() -> Result<Buffer>> {
        let reader = self.rx.recording.reader(&[self.rx.channel])?;
        let mut feed = Feed::new(
            reader,
            self.numerology.frame_samples(),
            position,
            vec![self.rx.gain()],
            &Stop::default(),
        )?;
        Ok(move || {
            let mut chunk = feed.next()?;
            self.correct(&mut chunk, position);
            position += chunk.len() as u64;
            Ok(chunk)
        })
    }

    /// The index that the run gave the first frame of its own recording.
    pub(crate) fn first_frame(&self) -> u64 {
        if self.is_own {
            self.rx.recording.info().first_index / self.numerology.frame_samples() as u64
        } else {
            0
        }
    }

    pub(crate) fn recorded_lead_in(&self) -> f64 {
        let lead_in = self.rx.recording.extension("fullframe:lead_in").filter(|_| self.is_own);
        lead_in.and_then(Value::as_f64).unwrap_or(0.0)
    }

    /// The receive channels, in the order of the array.
    pub(crate) fn array(&self) -> impl Iterator<Item = &Input> {
        std::iter::once(&self.rx).chain(&self.more)
    }

    /// As [`received`](Self::received), with every receive channel.
    pub(crate) fn all_received(&self, skipped: u64, stop: &Stop) -> Result<Feed> {
        let (channels, gains): (Vec<_>, _) =
            self.array().map(|own| (own.channel, own.gain())).unzip();
        let reader = self.rx.recording.reader(&channels)?;
        Feed::new(reader, self.numerology.frame_samples(), skipped, gains, stop)
    }

    /// RX and TX together, since two channels of one stream must share their reader.
    pub(crate) fn both(
        &self,
        skipped: u64,
        looped: bool,
        stop: &Stop,
    ) -> Result<(Feed, Option<Sent>)> {
        let Some(tx) = self.tx.as_ref().filter(|_| self.is_stream() && self.is_one_recording())
        else {
            return Ok((self.all_received(skipped, stop)?, self.sent(looped, stop)?));
        };
        require!(
            !looped && skipped == 0 && !self.tx_is_grid,
            "two channels of one stream are played side by side; leave out --loop-tx, --tx-is-grid and `lead_in`"
        );
        let channels: Vec<usize> = self.array().chain([tx]).map(|own| own.channel).collect();
        let reader = self.rx.recording.reader(&channels)?;
        let (rx, tx) =
            Feed::pair(reader, channels.len() - 1, self.numerology.frame_samples(), stop);
        Ok((rx, Some(Sent::once(tx, self.numerology).swapped(self.swap_tx_iq))))
    }

    pub(crate) fn sent(&self, looped: bool, stop: &Stop) -> Result<Option<Sent>> {
        let play = |tx: &Input| {
            Ok(tx.play(self.numerology, [self.tx_is_grid, looped], stop)?.swapped(self.swap_tx_iq))
        };
        self.tx.as_ref().map(play).transpose()
    }
}

impl Input {
    /// Its samples or symbols as sent frames.
    pub(crate) fn play(
        &self,
        numerology: Numerology,
        [is_grid, looped]: [bool; 2],
        stop: &Stop,
    ) -> Result<Sent> {
        let (tx, stop) = (self.clone(), stop.clone());
        let start = move || match is_grid {
            true => Feed::new(
                tx.recording.grid_reader(numerology.subcarriers())?,
                numerology.elements(),
                0,
                vec![1.0],
                &stop,
            ),
            false => Feed::new(
                tx.recording.reader(&[tx.channel])?,
                numerology.frame_samples(),
                0,
                vec![tx.gain()],
                &stop,
            ),
        };
        Sent::new(Arc::new(start), numerology, is_grid, looped)
    }

    /// Whether `--format` serves for both.
    pub(crate) fn has_ending_of(&self, other: &Self) -> bool {
        ending(&self.path) == ending(&other.path)
    }

    fn gain(&self) -> f32 {
        let scale = self
            .recording
            .extension("fullframe:full_scales")
            .and_then(|scales| scales.get(self.channel)?.as_f64());
        scale.map(|scale| scale as f32).filter(|scale| scale.is_normal()).unwrap_or(1.0)
    }
}
