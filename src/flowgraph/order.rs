//! Refuses an order of blocks that cannot work, or in which a block has no effect. It goes by the parts
//! that the blocks declare, and knows no type.

use super::node::Node;
use super::parts::is_made_from;
use super::{BlockType, Flowgraph};
use crate::Result;

pub(super) fn check(flowgraph: &Flowgraph, nodes: &[Node]) -> Result<()> {
    for (index, node) in nodes.iter().enumerate() {
        let id = |node: &Node| &flowgraph.blocks[node.entry].id;
        let (own, place) = (id(node), flowgraph.blocks[node.entry].params.place());
        let upstream =
            || std::iter::successors(node.input, |&at| nodes[at].input).map(|at| &nodes[at]);
        let maker = |part: &str| upstream().find(|earlier| earlier.kind.gives.contains(&part));
        if let Some(maker) = node
            .kind
            .before
            .iter()
            .filter(|part| node.parts.contains(part))
            .find_map(|part| maker(part))
        {
            return Err(place.error(format!(
                "`{own}` cannot work behind `{0}`; move it in front of `{0}`",
                id(maker)
            )));
        }
        for part in node.kind.inputs().filter(|part| node.parts.contains(part)) {
            let mut since = upstream().take_while(|earlier| !earlier.kind.gives.contains(&part));
            let spoiler = since.find_map(|earlier| {
                Some((earlier, earlier.kind.outputs().find(|own| is_made_from(part, own))?))
            });
            if let Some(((spoiler, source), maker)) = spoiler.zip(maker(part)) {
                let place = flowgraph.blocks[spoiler.entry].params.place();
                return Err(place.error(format!(
                    "`{0}` changes `{source}` after `{1}` has made `{part}` from it, so `{own}` would get the old one; move `{0}` in front of `{1}`",
                    id(spoiler),
                    id(maker)
                )));
            }
        }
        let is_judged = node.kind.is_declared && !node.kind.sink && !node.kind.is_source();
        let mut outputs = node.kind.outputs().peekable();
        if is_judged && outputs.peek().is_some() && !outputs.any(|part| is_read(nodes, index, part))
        {
            let parts: Vec<String> = node.kind.outputs().map(|part| format!("`{part}`")).collect();
            return Err(place.error(format!(
                "`{own}` has no effect, since no later block reads its {}; remove it, or move it in front of one that does",
                parts.join(" or ")
            )));
        }
    }
    Ok(())
}

/// Whether any block gets `part` as it leaves `node`.
fn is_read(nodes: &[Node], node: usize, part: &str) -> bool {
    let reads = |kind: &BlockType| {
        !kind.is_declared || kind.inputs().any(|own| own == part || (own == "frame" && kind.sink))
    };
    let passes = |kind: &BlockType| !kind.gives.contains(&part) && !kind.uses_up.contains(&part);
    nodes.iter().enumerate().any(|(index, next)| {
        (next.feedback == Some(node) && part == "tracks")
            || (next.input == Some(node)
                && (reads(&next.kind) || (passes(&next.kind) && is_read(nodes, index, part))))
    })
}
