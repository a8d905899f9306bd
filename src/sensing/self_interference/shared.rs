//! The transforms of the sent samples, which the receive channels of one radio share.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::basis::{Basis, Envelope};
use super::blocks::{Blocks, Source, Spectra, Wanted};
use crate::dsp::Buffer;

/// The spectra of one frame.
pub(super) struct Transformed {
    /// The spectra may include more bases than were asked for.
    pub(super) spectra: Arc<Spectra>,
    /// The spectra that the residual is correlated with. See [`Envelope::instruments`].
    pub(super) instruments: Arc<Spectra>,
    pub(super) wanted: Wanted,
    /// The cached [`Blocks::tapered_power`] of each basis.
    pub(super) tapered: [OnceLock<Buffer<f32>>; Basis::ALL.len()],
}

impl Transformed {
    pub(super) fn new(blocks: &mut Blocks, sent: Source<'_>, wanted: Wanted) -> Self {
        Self::of(blocks.spectra(sent, wanted).into(), wanted)
    }

    fn of(spectra: Arc<Spectra>, wanted: Wanted) -> Self {
        Self { instruments: Arc::clone(&spectra), spectra, wanted, tapered: Default::default() }
    }
}

/// The frame's index, the lags and the envelope that spectra were made for.
type Key = (u64, Range<i64>, Envelope);

#[derive(Default)]
pub(super) struct Shared {
    /// The union of the lags that the channels' blocks cover. Each channel adopts it at its next step.
    lags: Range<i64>,
    latest: Option<(Key, Transformed)>,
}

impl Shared {
    /// Adds a channel's `own` lags, and returns the union over all channels.
    pub(super) fn cover(&mut self, own: Range<i64>) -> Range<i64> {
        self.lags = self.lags.start.min(own.start)..self.lags.end.max(own.end);
        self.lags.clone()
    }

    /// The spectra of frame `index`, which are made only for the first channel that asks.
    pub(super) fn spectra(
        &mut self,
        blocks: &mut Blocks,
        (index, sent): (u64, Source<'_>),
        wanted: Wanted,
    ) -> Transformed {
        let key = (index, blocks.lags.clone(), *sent.1);
        self.latest.take_if(|(made_for, known)| {
            *made_for != key || wanted.iter().zip(known.wanted).any(|(&own, has)| own && !has)
        });
        let (_, known) =
            self.latest.get_or_insert_with(|| (key, Transformed::new(blocks, sent, wanted)));
        Transformed::of(Arc::clone(&known.spectra), wanted)
    }
}
