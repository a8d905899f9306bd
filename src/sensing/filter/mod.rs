//! Receive filters. Each writes h* ⊙ y, with h scaled to unit mainlobe gain (hᴴx = D).

mod dense;
mod levels;
mod linear;
mod notch;
mod repeats;
mod roi_mmf;
mod shift_grid;

pub(crate) use dense::DenseRoiMmf;
pub(crate) use levels::LevelMeter;
pub use levels::Levels;
pub use linear::LinearFilter;
pub use notch::NotchSet;
pub(crate) use notch::pilot_lobes;
pub(crate) use repeats::Repeats;
pub use roi_mmf::{RoiMmf, RoiMmfOptions, Solution};
