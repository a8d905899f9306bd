//! Pooled, aligned memory for frames.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytemuck::Pod;

use crate::Complex32;

type Words = Box<[u32]>;

/// One cache line, so that no vector load straddles two.
const ALIGNMENT_WORDS: usize = 16;
const POOL_BUFFERS: usize = 256;
const POOL_WORDS: usize = 64 << 20;

/// Buffers up to this size are scratch rows, which seldom leave their thread.
const SMALL_WORDS: usize = 4096;
/// They come in sizes this far apart, each with a stack of its own, so that none is searched for.
const SMALL_STEP: usize = 64;
const SMALL_SIZES: usize = SMALL_WORDS / SMALL_STEP + 1;
const SMALL_BUFFERS: usize = 128;
/// A thread's own pool holds as much as its core's cache does, because writing to memory that
/// another core has cached is slow.
const OWN_WORDS: usize = 160 << 10;

static SHARED: Mutex<Pool> = Mutex::new(Pool::new());

thread_local! {
    static SMALL: RefCell<[Vec<Words>; SMALL_SIZES]> = const { RefCell::new([const { Vec::new() }; SMALL_SIZES]) };
    static OWN: RefCell<Pool> = const { RefCell::new(Pool::new()) };
}

fn shared() -> MutexGuard<'static, Pool> {
    SHARED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// At least `needed` words.
fn obtain(needed: usize) -> Words {
    let (size, known) = if needed <= SMALL_WORDS {
        let size = needed.next_multiple_of(SMALL_STEP);
        (size, SMALL.try_with(|stacks| stacks.borrow_mut()[size / SMALL_STEP].pop()).ok().flatten())
    } else {
        let own = OWN.try_with(|pool| pool.borrow_mut().take(needed)).ok().flatten();
        (needed, own.or_else(|| shared().take(needed)))
    };
    known.unwrap_or_else(|| vec![0; size].into())
}

/// A thread that is ending has no pool, and frees the memory.
fn recycle(words: Words) {
    let _ = if words.len() <= SMALL_WORDS {
        SMALL.try_with(|stacks| {
            let stack = &mut stacks.borrow_mut()[words.len() / SMALL_STEP];
            if stack.len() < SMALL_BUFFERS {
                stack.push(words);
            }
        })
    } else {
        let spill = |old| shared().give(old, POOL_WORDS, drop);
        OWN.try_with(|pool| pool.borrow_mut().give(words, OWN_WORDS, spill))
    };
}

/// Last in, first out: the buffer freed most recently is the one still in cache.
struct Pool {
    free: VecDeque<Words>,
    words: usize,
}

impl Pool {
    const fn new() -> Self {
        Self { free: VecDeque::new(), words: 0 }
    }

    fn take(&mut self, needed: usize) -> Option<Words> {
        let fits = |words: &Words| (needed..=needed + needed / 3).contains(&words.len());
        let words = self.free.remove(self.free.iter().rposition(fits)?)?;
        self.words -= words.len();
        Some(words)
    }

    /// Adds a buffer. The oldest go to `spill` once the pool holds more than `max_words` words.
    fn give(&mut self, words: Words, max_words: usize, spill: impl Fn(Words)) {
        self.words += words.len();
        self.free.push_back(words);
        while self.free.len() > POOL_BUFFERS || self.words > max_words {
            let oldest = self.free.pop_front().unwrap_or_default();
            self.words -= oldest.len();
            spill(oldest);
        }
    }
}

/// A slice of `Complex32` or `f32` whose memory is aligned, and is reused once it is dropped.
pub struct Buffer<T = Complex32> {
    words: Words,
    /// This is 32 bits wide to keep a frame small, since every block moves its frames.
    start: u32,
    end: u32,
    item: PhantomData<T>,
}

impl<T: Pod> Buffer<T> {
    /// `length` zeros.
    ///
    /// # Panics
    /// At 16 GiB or more.
    pub fn zeros(length: usize) -> Self {
        let mut buffer = Self::dirty(length);
        buffer.fill(T::zeroed());
        buffer
    }

    /// `length` items with arbitrary old contents, for a caller that overwrites them all.
    pub(crate) fn dirty(length: usize) -> Self {
        const { assert!(align_of::<T>() == 4, "a buffer holds 32-bit words") };
        if length == 0 {
            return Self::default();
        }
        let used = length * size_of::<T>() / 4;
        let needed = used + ALIGNMENT_WORDS;
        assert!(u32::try_from(needed).is_ok(), "a buffer holds less than 16 GiB");
        let words = obtain(needed);
        let start = words.as_ptr().align_offset(4 * ALIGNMENT_WORDS).min(ALIGNMENT_WORDS);
        Self { words, start: start as u32, end: (start + used) as u32, item: PhantomData }
    }

    /// Keeps only the first `length` items.
    pub fn truncate(&mut self, length: usize) {
        self.end = self.start + (length.min(self.len()) * size_of::<T>() / 4) as u32;
    }
}

impl<T> Default for Buffer<T> {
    fn default() -> Self {
        Self { words: Words::default(), start: 0, end: 0, item: PhantomData }
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        if !self.words.is_empty() {
            recycle(std::mem::take(&mut self.words));
        }
    }
}

impl<T: Pod> Deref for Buffer<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.words[self.start as usize..self.end as usize])
    }
}

impl<T: Pod> DerefMut for Buffer<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.words[self.start as usize..self.end as usize])
    }
}

impl<T: Pod> From<&[T]> for Buffer<T> {
    fn from(items: &[T]) -> Self {
        let mut buffer = Self::dirty(items.len());
        buffer.copy_from_slice(items);
        buffer
    }
}

impl<T: Pod> Clone for Buffer<T> {
    fn clone(&self) -> Self {
        Self::from(&**self)
    }
}

impl<T: Pod> std::fmt::Debug for Buffer<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Buffer of {}", self.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reused_memory_is_aligned_and_cleared_on_request() {
        for length in [1, 77, 4096] {
            Buffer::<f32>::dirty(2 * length).fill(7.0);
            let buffer: Buffer = Buffer::zeros(length);
            assert_eq!(buffer.as_ptr() as usize % 64, 0);
            assert_eq!(*buffer, vec![Complex32::ZERO; length]);
        }
    }
}
