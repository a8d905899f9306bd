//! Plays RX and TX from their recordings frame by frame, and looks for the usual mistakes in them.

mod feed;
mod inputs;
pub(crate) mod inspect;
mod mistakes;
pub(crate) mod survey;

pub(crate) use feed::{Feed, Sent, Stop};
pub(crate) use inputs::{Input, Inputs, ending};
