//! What the link's blocks attach to a frame, besides the results of their kernels.

use super::{KnownLabels, Packet};

/// The part `packets`: what the decoder has made of one frame.
#[derive(Debug, Clone)]
pub struct Packets {
    /// The packets that passed their check.
    pub good: Vec<Packet>,
    /// Packets that have failed since the last good one.
    pub trailing_errors: u64,
    /// The labels that the good packets give.
    pub known: KnownLabels,
}

/// The part `link_truth`: a simulation's ground truth. It is used for the link's figures, and never
/// for decoding.
#[derive(Debug, Clone, Copy)]
pub struct LinkTruth {
    /// The delay of the simulated channel.
    pub delay_samples: f64,
    /// The paper's effective SINR and rate for this channel.
    pub formula: Option<(f64, f64)>,
}

/// The part `sent_labels`: what a simulation sent in a received frame, for its error counts.
#[derive(Debug, Clone)]
pub struct SentLabels {
    /// One label for each payload symbol.
    pub labels: Vec<u8>,
    /// The channel that they went through.
    pub truth: LinkTruth,
}
