//! The experiments, in the paper's order and then beyond it.

mod accuracy;
mod continuous;
mod detection;
mod floors;
mod maps;
mod off_grid;
mod pilots;
mod shaping;

use super::Study;
use super::outcome::Outcome;
use crate::Result;

pub(crate) struct Experiment {
    /// Its name on the command line, and that of its files.
    pub(crate) name: &'static str,
    pub(crate) title: &'static str,
    pub(super) method: &'static str,
    /// Whether the user's design, scene and frame play a part.
    pub(super) uses_setup: bool,
    pub(super) run: fn(&Study) -> Result<Outcome>,
}

pub(crate) const EXPERIMENTS: [Experiment; 11] = [
    Experiment {
        name: "levels",
        title: "The shaping levels and the operating point",
        method: "The designer's seven levels of 16 points at 10 dB, and the level and pilot boost \
                 that keep 98 % of 16-QAM's rate at 15 dB.",
        uses_setup: false,
        run: shaping::levels,
    },
    Experiment {
        name: "constellations",
        title: "The constellation families for 16 and 64 points",
        method: "Each column carries the same information at 10 dB. One family has the least κ₂, \
                 for the MF and the ROI-MMF, and the other the least ν₋₂, for the RF.",
        uses_setup: false,
        run: shaping::constellations,
    },
    Experiment {
        name: "pilots",
        title: "Pilot masks and their zero-Doppler responses",
        method: "The matched filter's mean response to one scatterer with no noise, under the \
                 design's mask and under a vertical comb with the same boost.",
        uses_setup: true,
        run: pilots::run,
    },
    Experiment {
        name: "cuts",
        title: "Range and Doppler cuts",
        method: "Mean maps of the five chains, cut through the first target in range and through \
                 the last in Doppler. The shaped baselines carry the design's information.",
        uses_setup: true,
        run: maps::cuts,
    },
    Experiment {
        name: "maps",
        title: "Range-Doppler maps with their regions",
        method: "One frame of the scene, and the same frame with the targets 20 dB weaker. Dashed \
                 boxes are the regions. The quoted levels are means over all trials.",
        uses_setup: true,
        run: maps::maps,
    },
    Experiment {
        name: "floors",
        title: "Floors, noise enhancement and the objective against their closed forms",
        method: "Each shaping level on the design's mask and boost, under the scene's clutter. \
                 The paper's values below are those of its closed forms for the design.",
        uses_setup: true,
        run: floors::run,
    },
    Experiment {
        name: "rmse",
        title: "Range and velocity RMSE against SNR",
        method: "The targets without the clutter, refined from their cells by the matrix pencil. \
                 The baselines carry no pilots. The paper's range bound is that of one symbol.",
        uses_setup: true,
        run: accuracy::rmse,
    },
    Experiment {
        name: "detection",
        title: "Detection probability against SNR",
        method: "CA-CFAR inside the regions at a false-alarm probability of 10⁻⁴, under the \
                 scene's clutter. The closed form is that of a steady target on a Gaussian floor.",
        uses_setup: true,
        run: detection::run,
    },
    Experiment {
        name: "tradeoff",
        title: "The trade-off between range RMSE and rate",
        method: "One symbol of payload at each shaping level, with the targets at 10 dB. The \
                 pencil reads the cells inside the region; the peak fit reads the whole filtered symbol.",
        uses_setup: true,
        run: accuracy::tradeoff,
    },
    Experiment {
        name: "off-grid",
        title: "Beyond the paper: clutter off the grid",
        method: "The floor inside the regions as the clutter moves away from its cell, with the \
                 paper's processing and with the canceller of the default chain before it.",
        uses_setup: true,
        run: off_grid::run,
    },
    Experiment {
        name: "continuous",
        title: "Beyond the paper: continuous designs",
        method: "Constellation and boost optimised together at the operating SNR, for the same \
                 98 % of 16-QAM's symbol-wise rate. The floor is the matched filter's, with no noise.",
        uses_setup: false,
        run: continuous::run,
    },
];
