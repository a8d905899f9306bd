//! Pooled, aligned memory for frames.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, PoisonError};

use bytemuck::Pod;

use crate::Complex32;

/// One cache line, so that no vector load straddles two.
const ALIGNMENT_WORDS: usize = 16;
const POOL_BUFFERS: usize = 256;
const POOL_WORDS: usize = 64 << 20;

/// Last in, first out: the buffer freed most recently is the one still in cache.
static POOL: Mutex<(Vec<Vec<u32>>, usize)> = Mutex::new((Vec::new(), 0));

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
        let pooled = {
            let (free, total) = &mut *POOL.lock().unwrap_or_else(PoisonError::into_inner);
            let fits = |words: &Vec<u32>| (needed..=needed + needed / 3).contains(&words.len());
            free.iter()
                .rposition(fits)
                .map(|index| free.remove(index))
                .inspect(|words| *total -= words.len())
        };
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
        if self.words.is_empty() {
            return;
        }
        let (free, total) = &mut *POOL.lock().unwrap_or_else(PoisonError::into_inner);
        *total += self.words.len();
        free.push(std::mem::take(&mut self.words));
        while free.len() > POOL_BUFFERS || *total > POOL_WORDS {
            *total -= free.remove(0).len();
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
