//! A snapshot of a frame, and its wire format: a 32-bit length, that many bytes of JSON, then the
//! map's cells and the waterfall's new spectra as 16-bit hundredths of a decibel. All is
//! little-endian.

use std::collections::VecDeque;
use std::sync::Arc;

use serde_json::{Value, json};

use super::Extent;
use crate::sensing::Region;
use crate::waveform::Numerology;

/// The most cells that are sent, in range and in Doppler. No screen shows more.
const MAX_CELLS: [usize; 2] = [512, 256];

pub(super) struct Snapshot {
    /// page/types.js lists its fields.
    pub(super) header: Value,
    pub(super) cells: Vec<i16>,
    /// The newest spectra, and how many there have been.
    pub(super) spectra: (VecDeque<Arc<[i16]>>, u64),
}

impl Snapshot {
    /// The message for a browser that has `seen` spectra so far.
    pub(super) fn encode(&self, seen: u64) -> Vec<u8> {
        let mut header = self.header.to_string();
        // A typed array must be aligned.
        header.extend((header.len() % 2 == 1).then_some(' '));
        let (spectra, count) = &self.spectra;
        let old = spectra.len().saturating_sub(count.saturating_sub(seen) as usize);
        let new = spectra.iter().skip(old).flat_map(|spectrum| spectrum.iter());
        let mut bytes = (header.len() as u32).to_le_bytes().to_vec();
        bytes.extend(header.bytes());
        bytes.extend(self.cells.iter().chain(new).flat_map(|level| level.to_le_bytes()));
        bytes
    }
}

/// Zero reads −300 dB, and so does NaN.
pub(super) fn centi_db(power: f32) -> i16 {
    (1000.0 * power.max(1e-30).log10()).round() as i16
}

/// The edges of `region`, which lie between cells.
pub(crate) fn outline(region: &Region, numerology: &Numerology) -> Value {
    let edges = |centre: i64, half: usize, unit: f64| {
        [-1.0, 1.0].map(|side| (centre as f64 + side * (half as f64 + 0.5)) * unit)
    };
    json!({
        "range_m": edges(region.q, region.half_q, numerology.range_cell_m()),
        "velocity_mps": edges(region.k, region.half_k, numerology.velocity_cell_mps()),
    })
}

/// The levels of `extent` in a `profile` along range, merged as the map's cells are.
pub(super) fn crop_profile(profile: &[f32], extent: Extent) -> Vec<f64> {
    let (first, columns) = ((extent.q[0] + profile.len() as i64 / 2) as usize, extent.size()[0]);
    let level =
        |cells: &[f32]| f64::from(centi_db(cells.iter().copied().fold(0.0, f32::max)) / 10) / 10.0;
    profile[first..][..columns].chunks(columns.div_ceil(MAX_CELLS[0])).map(level).collect()
}

/// The cells of `extent` and their axes. Where cells are merged the strongest shows, so no peak is lost.
pub(super) fn crop(numerology: &Numerology, power: &[f32], extent: Extent) -> (Vec<i16>, Value) {
    let size = extent.size();
    let merged = [0, 1].map(|axis| size[axis].div_ceil(MAX_CELLS[axis]));
    let [columns, rows] = [0, 1].map(|axis| size[axis].div_ceil(merged[axis]));
    let mut peaks = vec![0.0f32; columns * rows];
    for (row, cells) in extent.rows(numerology, power).enumerate() {
        let line = &mut peaks[row / merged[1] * columns..][..columns];
        for (peak, cells) in line.iter_mut().zip(cells.chunks(merged[0])) {
            *peak = cells.iter().fold(*peak, |peak, cell| peak.max(*cell));
        }
    }
    let axis = |first: i64, merged: usize, count: usize, unit: f64| json!({ "low": (first as f64 - 0.5) * unit, "step": merged as f64 * unit, "count": count });
    let axes = json!({
        "range": axis(extent.q[0], merged[0], columns, numerology.range_cell_m()),
        "velocity": axis(extent.k[0], merged[1], rows, numerology.velocity_cell_mps()),
        "cell": [numerology.range_cell_m(), numerology.velocity_cell_mps()],
    });
    (peaks.into_iter().map(centi_db).collect(), axes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sensing::testing::numerology;

    #[test]
    fn a_lone_peak_keeps_its_place_and_level_in_a_merged_map() {
        let large = numerology(1500, 600);
        let mut power = vec![0.0; large.elements()];
        power[large.map_index(700, -41)] = 100.0;
        let (cells, axes) = crop(&large, &power, Extent::whole(&large));
        assert_eq!(cells.len(), 500 * 200);
        let peak = cells.iter().position(|level| *level == 2000).unwrap();
        let holds = |axis: &Value, cell: usize, place: f64| {
            let [low, step] = ["low", "step"].map(|key| axis[key].as_f64().unwrap());
            ((place - low) / step) as usize == cell
        };
        assert!(holds(&axes["range"], peak % 500, 700.0 * large.range_cell_m()));
        assert!(holds(&axes["velocity"], peak / 500, -41.0 * large.velocity_cell_mps()));
    }
}
