//! A cache of the filters of frames that are sent repeatedly, as from a looped file.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use super::{NotchSet, RoiMmfOptions};
use crate::Complex32;
use crate::dsp::Buffer;

/// The most grid elements in the cache. With their filters they take 32 MB.
const MAX_ELEMENTS: usize = 2 << 20;
/// The cache is cleared after this many different frames.
const MAX_FRAMES: usize = 4096;
/// A frame is looked up by this many of its elements, and then compared whole. Even with QPSK, those hold far
/// more than the key's 32 bits.
const KEY_ELEMENTS: usize = 128;

/// What a filter depends on besides the sent grid: its options, its notches, and the echo's SNR.
type Conditions = (RoiMmfOptions, Arc<NotchSet>, f64);

/// Each frame seen so far, by its key. One that was seen twice has its sent grid, conditions and filter.
type Frames = HashMap<u32, Option<Arc<(Buffer, Conditions, Arc<Buffer>)>>>;

/// The frames, and the number of elements that are kept.
#[derive(Default)]
pub(crate) struct Repeats(Mutex<(Frames, usize)>);

impl Repeats {
    /// The cached filter for the grid `sent`, whose rows have `n` elements, or else the result of `design`.
    pub(crate) fn filter(
        &self,
        (sent, n): (&[Complex32], usize),
        conditions: Conditions,
        design: impl FnOnce() -> Buffer,
    ) -> Arc<Buffer> {
        // The key comes from the middle of the grid, which holds neither a preamble nor guard bands.
        let (middle, bits) =
            (&sent[sent.len() / n / 2 * n + n / 4..], bytemuck::cast_slice::<Complex32, u8>);
        let key = crc32fast::hash(bits(&middle[..middle.len().min(KEY_ELEMENTS)]));
        let lock = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let seen = lock().0.get(&key).cloned();
        if let Some(kept) =
            seen.iter().flatten().find(|own| own.1 == conditions && bits(&own.0) == bits(sent))
        {
            return Arc::clone(&kept.2);
        }
        let filter = Arc::new(design());
        let (frames, elements) = &mut *lock();
        if seen.is_none() && frames.len() >= MAX_FRAMES {
            (*frames, *elements) = Default::default();
        }
        let slot = frames.entry(key).or_default();
        if seen.is_some() && (slot.is_some() || *elements + sent.len() <= MAX_ELEMENTS) {
            let replaced = slot.replace(Arc::new((sent.into(), conditions, Arc::clone(&filter))));
            *elements = *elements + sent.len() - replaced.map_or(0, |old| old.0.len());
        }
        filter
    }
}
