//! The built-in blocks: one file each, around a kernel from the layers above.

mod array;
mod band_edges;
mod calibrator;
mod canceller;
mod cfar;
mod channel;
mod correlator;
mod csv;
mod demodulator;
mod estimator;
mod far_echoes;
mod filter;
mod integrator;
mod interference;
mod iq_sink;
mod link;
mod map;
mod mapper;
mod maps;
mod migration;
mod modulator;
pub(crate) mod output;
mod plot;
mod random_payload;
pub(crate) mod record;
pub(crate) mod recording;
mod reference;
pub(crate) mod regions;
pub(crate) mod report;
mod score;
pub(crate) mod sdr;
mod self_interference;
mod spectrogram;
mod sync;
mod throttle;
mod tracker;
mod view;
mod waterfall;
mod zmq;

use crate::flowgraph::{BlockType, Registry};

impl Default for Registry {
    /// A registry with the built-in block types.
    fn default() -> Self {
        Self::of(ALL, migration::migrate)
    }
}

/// In the order of a chain, which is how `fullframe blocks` lists them.
const ALL: &[BlockType] = &[
    random_payload::TYPE,
    link::payload::TYPE,
    recording::tx_file::TYPE,
    mapper::TYPE,
    modulator::TYPE,
    channel::TYPE,
    sdr::sink::TYPE,
    sdr::source::TYPE,
    recording::TYPE,
    recording::RX_ONLY,
    link::rx_or_simulation::TYPE,
    throttle::TYPE,
    record::TYPE,
    iq_sink::TYPE,
    zmq::samples::TYPE,
    sync::TYPE,
    self_interference::TYPE,
    reference::TYPE,
    demodulator::TYPE,
    correlator::TYPE,
    array::TYPE,
    calibrator::TYPE,
    band_edges::TYPE,
    spectrogram::TYPE,
    waterfall::TYPE,
    integrator::TYPE,
    regions::TYPE,
    canceller::TYPE,
    filter::TYPE,
    map::TYPE,
    cfar::TYPE,
    far_echoes::TYPE,
    estimator::TYPE,
    tracker::TYPE,
    score::TYPE,
    maps::MAPS,
    maps::CSI,
    csv::TYPE,
    plot::TYPE,
    report::TYPE,
    zmq::detections::TYPE,
    view::TYPE,
    link::user_channel::TYPE,
    link::user_sync::TYPE,
    link::equaliser::TYPE,
    link::demapper::TYPE,
    link::decoder::TYPE,
    link::received::TYPE,
    link::remodulator::TYPE,
];
