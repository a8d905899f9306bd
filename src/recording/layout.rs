//! Where each channel's numbers lie in a file.

use std::sync::Arc;

use super::Gap;
use super::decode::Encoding;
use super::extent::Extent;

/// Samples that follow one another both in time and in the file.
#[derive(Debug, Clone, Copy)]
pub(super) struct Run {
    /// The first sample's time, in samples.
    pub(super) start: u64,
    pub(super) samples: u64,
    /// The first sample's place, in bytes.
    pub(super) offset: u64,
}

impl Run {
    fn end(&self) -> u64 {
        self.start + self.samples
    }
}

/// A table with one row of `width` numbers per sample.
#[derive(Debug)]
pub(super) struct Plane {
    pub(super) data: Extent,
    pub(super) encoding: Encoding,
    pub(super) width: usize,
    /// In time order, and none empty. Time between them is lost samples.
    pub(super) runs: Vec<Run>,
}

/// What comes next in a plane.
pub(super) struct Span {
    /// Where the samples lie, unless they were lost.
    pub(super) offset: Option<u64>,
    pub(super) samples: u64,
}

impl Plane {
    /// Every whole row of `data`, with no gap.
    pub(super) fn unbroken(data: Extent, encoding: Encoding, width: usize) -> Self {
        let samples = data.len() / (width * encoding.scalar.bytes()) as u64;
        let run = (samples > 0).then_some(Run { start: 0, samples, offset: 0 });
        Self { data, encoding, width, runs: run.into_iter().collect() }
    }

    pub(super) fn row_bytes(&self) -> usize {
        self.width * self.encoding.scalar.bytes()
    }

    pub(super) fn span_at(&self, time: u64) -> Span {
        match self.runs.get(self.runs.partition_point(|run| run.end() <= time)) {
            Some(run) if run.start <= time => Span {
                offset: Some(run.offset + (time - run.start) * self.row_bytes() as u64),
                samples: run.end() - time,
            },
            Some(run) => Span { offset: None, samples: run.start - time },
            None => Span { offset: None, samples: 0 },
        }
    }

    /// Each column as a real channel.
    pub(super) fn columns(self) -> Vec<Channel> {
        let plane = Arc::new(self);
        let lane = |index| Lane { plane: plane.clone(), index };
        (0..plane.width).map(|index| Channel { i: lane(index), q: None }).collect()
    }

    /// Each two columns as the I and Q of a channel.
    pub(super) fn pairs(self) -> Vec<Channel> {
        self.columns().as_chunks().0.iter().map(|[i, q]| i.with_q(q)).collect()
    }
}

/// One column of a plane.
#[derive(Debug, Clone)]
pub(super) struct Lane {
    pub(super) plane: Arc<Plane>,
    pub(super) index: usize,
}

/// A channel's I and Q. A real array has no Q.
#[derive(Debug, Clone)]
pub(super) struct Channel {
    pub(super) i: Lane,
    pub(super) q: Option<Lane>,
}

impl Channel {
    /// This real channel as I, and another as Q.
    pub(super) fn with_q(&self, q: &Self) -> Self {
        Self { i: self.i.clone(), q: Some(q.i.clone()) }
    }

    pub(super) fn planes(&self) -> impl Iterator<Item = &Plane> {
        std::iter::once(&self.i).chain(&self.q).map(|lane| &*lane.plane)
    }

    /// Whether Q is stored straight after I.
    pub(super) fn is_paired(&self) -> bool {
        let follows =
            |q: &Lane| Arc::ptr_eq(&q.plane, &self.i.plane) && q.index == self.i.index + 1;
        self.q.as_ref().is_some_and(follows)
    }

    /// Whether the file's bytes are `Complex32` as they stand.
    pub(super) fn is_native(&self) -> bool {
        self.is_paired() && self.i.plane.width == 2 && self.i.plane.encoding.is_native()
    }

    /// Its length, gaps included.
    pub(super) fn samples(&self) -> u64 {
        self.planes().map(|plane| plane.runs.last().map_or(0, Run::end)).min().unwrap_or(0)
    }

    pub(super) fn gaps(&self) -> Vec<Gap> {
        let neighbours = self.i.plane.runs.windows(2);
        neighbours
            .map(|runs| Gap { start: runs[0].end(), samples: runs[1].start - runs[0].end() })
            .filter(|gap| gap.samples > 0)
            .collect()
    }
}
