//! Pooled, aligned memory for frames.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, PoisonError};

use bytemuck::Pod;

use crate::Complex32;

/// One cache line, so that no vector load straddles two.
const ALIGNMENT_WORDS: usize = 16;
const POOL_BUFFERS: usize = 256;
const POOL_WORDS: usize = 64 << 20;

/// Buffers up to this size are rows of scratch space, which seldom leave their thread.
const SMALL_WORDS: usize = 4096;

static SHARED: Mutex<Pool> = Mutex::new(Pool::new());

thread_local! {
    static SMALL: RefCell<Pool> = const { RefCell::new(Pool::new()) };
}

/// Last in, first out: the buffer freed most recently is the one still in cache.
struct Pool {
    free: VecDeque<Vec<u32>>,
    words: usize,
}

impl Pool {
    const fn new() -> Self {
        Self { free: VecDeque::new(), words: 0 }
    }

    /// Uses the pool for this size. A thread that is ending has none.
    fn for_size<R>(words: usize, action: impl FnOnce(&mut Self) -> R) -> Option<R> {
        if words <= SMALL_WORDS {
            SMALL.try_with(|pool| action(&mut pool.borrow_mut())).ok()
        } else {
            Some(action(&mut SHARED.lock().unwrap_or_else(PoisonError::into_inner)))
        }
    }

    fn take(&mut self, needed: usize) -> Option<Vec<u32>> {
        let fits = |words: &Vec<u32>| (needed..=needed + needed / 3).contains(&words.len());
        let words = self.free.remove(self.free.iter().rposition(fits)?)?;
        self.words -= words.len();
        Some(words)
    }

    fn give(&mut self, words: Vec<u32>) {
        self.words += words.len();
        self.free.push_back(words);
        while self.free.len() > POOL_BUFFERS || self.words > POOL_WORDS {
            self.words -= self.free.pop_front().map_or(0, |oldest| oldest.len());
        }
    }
}

/// A slice of `Complex32` or `f32` whose memory is aligned, and is reused once it is dropped.
pub struct Buffer<T = Complex32> {
    words: Vec<u32>,
    start: usize,
    end: usize,
    item: PhantomData<T>,
}

impl<T: Pod> Buffer<T> {
    /// `length` zeros.
    pub fn zeros(length: usize) -> Self {
        let mut buffer = Self::dirty(length);
        buffer.fill(T::zeroed());
        buffer
    }

    /// `length` items holding whatever an earlier user left, for a caller that writes them all.
    pub(crate) fn dirty(length: usize) -> Self {
        const { assert!(align_of::<T>() == 4, "a buffer holds 32-bit words") };
        if length == 0 {
            return Self::default();
        }
        let used = length * size_of::<T>() / 4;
        let needed = used + ALIGNMENT_WORDS;
        let pooled = Pool::for_size(needed, |pool| pool.take(needed)).flatten();
        let words = pooled.unwrap_or_else(|| vec![0; needed]);
        let start = words.as_ptr().align_offset(4 * ALIGNMENT_WORDS).min(ALIGNMENT_WORDS);
        Self { words, start, end: start + used, item: PhantomData }
    }

    /// Keeps only the first `length` items.
    pub fn truncate(&mut self, length: usize) {
        self.end = self.start + length.min(self.len()) * size_of::<T>() / 4;
    }
}

impl<T> Default for Buffer<T> {
    fn default() -> Self {
        Self { words: Vec::new(), start: 0, end: 0, item: PhantomData }
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        if !self.words.is_empty() {
            Pool::for_size(self.words.len(), |pool| pool.give(std::mem::take(&mut self.words)));
        }
    }
}

impl<T: Pod> Deref for Buffer<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.words[self.start..self.end])
    }
}

impl<T: Pod> DerefMut for Buffer<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.words[self.start..self.end])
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
