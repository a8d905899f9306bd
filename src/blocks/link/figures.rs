//! The link's report. docs/link.md defines each figure.

use serde_json::{Value, json};

use crate::dsp::{from_db, to_db};
use crate::link::LinkTruth;
use crate::link::{Decoder, DecoderCounts, Equalised, Meter, SoftBits, SyncedFrame};
use crate::waveform::{FrameFormat, Numerology};

pub(super) struct Figures {
    meter: Meter,
    /// The share of the used elements that carry payload.
    data_share: f64,
    frames: u64,
    measured_frames: u64,
    truth: Option<LinkTruth>,
    /// Sums over the frames.
    snr: f64,
    carrier_offset_hz: f64,
    clock_offset_ppm: f64,
    payload_bytes: u64,
    /// From the start of the first frame that held the user's bytes to the end of the last.
    busy_s: Option<(f64, f64)>,
}

impl Figures {
    pub(super) fn new(format: &FrameFormat) -> Self {
        Self {
            meter: Meter::new(format.constellation()),
            data_share: 1.0 - format.mask().pilot_density(),
            frames: 0,
            measured_frames: 0,
            truth: None,
            snr: 0.0,
            carrier_offset_hz: 0.0,
            clock_offset_ppm: 0.0,
            payload_bytes: 0,
            busy_s: None,
        }
    }

    pub(super) fn add_frame(
        &mut self,
        numerology: &Numerology,
        synced: &SyncedFrame,
        counts: &DecoderCounts,
    ) {
        self.frames += 1;
        self.snr += from_db(synced.snr_db);
        self.carrier_offset_hz += synced.carrier_offset_hz;
        self.clock_offset_ppm += synced.clock_offset_ppm;
        if std::mem::replace(&mut self.payload_bytes, counts.payload_bytes) < counts.payload_bytes {
            let start_s = synced.arrival / numerology.sample_rate_hz();
            let first_s = self.busy_s.map_or(start_s, |(first_s, _)| first_s);
            self.busy_s = Some((first_s, start_s + numerology.duration_s()));
        }
    }

    /// Adds a frame whose labels are known, from a simulation's `truth` or else from decoding.
    pub(super) fn measure(
        &mut self,
        equalised: &Equalised,
        soft: &SoftBits,
        labels: &[u8],
        truth: Option<LinkTruth>,
    ) {
        self.meter.add(equalised, soft, labels);
        self.measured_frames += 1;
        self.truth = self.truth.or(truth);
    }

    fn goodput_bps(&self) -> f64 {
        self.busy_s
            .map_or(0.0, |(first_s, last_s)| 8.0 * self.payload_bytes as f64 / (last_s - first_s))
    }

    /// A figure that cannot be known yet is null.
    pub(super) fn to_json(&self, decoder: &Decoder) -> Value {
        let (quality, counts) = (self.meter.quality(), decoder.counts());
        let share = |part: u64, whole: u64| (whole > 0).then(|| part as f64 / whole as f64);
        let mean = |sum: f64| (self.frames > 0).then(|| sum / self.frames as f64);
        let formula = self.truth.and_then(|truth| truth.formula);
        let packets = counts.good_packets + counts.packet_errors;
        json!({
            "frames": self.frames,
            "measured_frames": self.measured_frames,
            "reference": if self.truth.is_some() { "sent" } else { "decoded" },
            "code_rate": decoder.rate().map(|rate| rate.to_string()),
            "pilot_snr_db": mean(self.snr).map(to_db),
            "carrier_offset_hz": mean(self.carrier_offset_hz),
            "clock_offset_ppm": mean(self.clock_offset_ppm),
            "evm_percent": quality.map(|quality| 100.0 * quality.evm),
            "sinr_db": quality.map(|quality| quality.sinr_db),
            "formula_sinr_db": formula.map(|(sinr_db, _)| sinr_db),
            "raw_bits": quality.map(|quality| quality.bits),
            "raw_bit_errors": quality.map(|quality| quality.bit_errors),
            "raw_bit_error_rate": quality.and_then(|quality| share(quality.bit_errors, quality.bits)),
            "bit_errors": (counts.compared_bits > 0).then_some(counts.bit_errors),
            "bit_error_rate": share(counts.bit_errors, counts.compared_bits),
            "packets": packets,
            "packet_errors": counts.packet_errors,
            "packet_error_rate": share(counts.packet_errors, packets),
            "mean_iterations": share(counts.iterations, counts.good_packets),
            "symbolwise_information": quality.map(|quality| quality.symbol_information),
            "bitwise_information": quality.map(|quality| quality.bit_information),
            "symbolwise_rate": quality.map(|quality| self.data_share * quality.symbol_information),
            "bitwise_rate": quality.map(|quality| self.data_share * quality.bit_information),
            "formula_rate": formula.map(|(_, rate)| rate),
            "payload_bytes": counts.payload_bytes,
            "goodput_bps": self.goodput_bps(),
        })
    }

    /// The main figures, as lines for the log.
    pub(super) fn lines(&self, decoder: &Decoder) -> Vec<String> {
        let (counts, mut lines) = (decoder.counts(), Vec::new());
        if let Some(quality) = self.meter.quality() {
            lines.push(format!(
                "SINR {:.2} dB, EVM {:.1} %, bit error rate {:.2e} before decoding",
                quality.sinr_db,
                100.0 * quality.evm,
                quality.bit_errors as f64 / quality.bits as f64
            ));
            lines.push(format!(
                "information {:.3} bits a symbol symbol-wise, {:.3} bit-wise",
                quality.symbol_information, quality.bit_information
            ));
        }
        match decoder.rate() {
            _ if self.frames == 0 => {}
            Some(rate) => lines.push(format!(
                "{} of {} packets lost at code rate {rate}, goodput {:.2} Mbit/s",
                counts.packet_errors,
                counts.good_packets + counts.packet_errors,
                self.goodput_bps() / 1e6
            )),
            None => lines.push(format!(
                "none of {} frames decoded at an SNR of {:.1} dB; use a lower code rate, and check that the constellation is the transmitter's",
                self.frames,
                to_db(self.snr / self.frames as f64)
            )),
        }
        lines
    }
}
