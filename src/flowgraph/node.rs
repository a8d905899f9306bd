//! A block in its place in the graph.

use super::BlockType;

/// A block in its place in the graph.
#[derive(Debug, Clone)]
pub(crate) struct Node {
    /// Its index in the flowgraph's blocks.
    pub(crate) entry: usize,
    pub(crate) kind: BlockType,
    /// The node that feeds it, which comes earlier.
    pub(crate) input: Option<usize>,
    /// The node that feeds its `feedback` port, which comes later.
    pub(crate) feedback: Option<usize>,
    /// The parts of its input.
    pub(crate) parts: Vec<&'static str>,
}

impl Node {
    /// Whether it aligns received samples with the sent frames, and so decides how many there are.
    pub(crate) fn aligns(&self) -> bool {
        self.kind.gives.contains(&"aligned") && !self.parts.contains(&"aligned")
    }

    pub(crate) fn output_parts(&self) -> Vec<&'static str> {
        let kept = self
            .parts
            .iter()
            .filter(|part| !self.kind.uses_up.contains(part) && !self.kind.gives.contains(part));
        kept.chain(self.kind.gives).copied().collect()
    }
}
