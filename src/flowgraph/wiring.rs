//! Checks a flowgraph's block types, keys and connections, and orders its blocks.

use super::node::Node;
use super::param::checked;
use super::{BlockType, Flowgraph, Registry};
use crate::{Result, text};

/// The blocks, each after the one that feeds it.
pub(crate) fn wire(flowgraph: &Flowgraph, registry: &Registry) -> Result<Vec<Node>> {
    let blocks = &flowgraph.blocks;
    let mut kinds = Vec::new();
    for block in blocks {
        let name = block.kind.text()?;
        let found = registry.find(name);
        // A misspelt `type` leaves the block to be typed by its id.
        let misspelt = block.params.entries().iter().find(|key| {
            strsim::osa_distance(key.key(), "type") == 1
                && found.is_none_or(|kind| kind.param(key.key()).is_none())
        });
        if let Some(key) = misspelt {
            let complaint = format!("unknown key `{}`; did you mean `type`?", key.key());
            return Err(key.place().error(complaint));
        }
        let kind = found.ok_or_else(|| {
            let nearest = text::suggest(name, registry.types().iter().map(|kind| kind.name));
            block.kind.place().error(format!("unknown block type `{name}`; {nearest}"))
        })?;
        checked(&block.params, kind.params)?;
        kinds.push(*kind);
    }
    let [inputs, feedbacks] = connect(flowgraph, &kinds, registry)?;
    for (index, (block, kind)) in blocks.iter().zip(&kinds).enumerate() {
        let (id, place) = (&block.id, block.params.place());
        if !kind.is_source() && inputs[index].is_none() {
            return Err(place.error(format!("the input of `{id}` is not connected; add \"… -> {id}\" to `connections`, or remove the block")));
        }
    }

    // Depth first, so that a chain's blocks stay together.
    let mut nodes: Vec<Node> = Vec::new();
    let mut waiting: Vec<(usize, Option<usize>)> = (0..blocks.len())
        .rev()
        .filter(|&index| kinds[index].is_source())
        .map(|index| (index, None))
        .collect();
    while let Some((entry, input)) = waiting.pop() {
        let parts = input.map_or(Vec::new(), |input| nodes[input].output_parts());
        let node = Node { entry, kind: kinds[entry], input, feedback: None, parts };
        if let Some((from, connection)) = inputs[entry] {
            check_parts(&node, &blocks[entry].id, &blocks[from].id, registry)
                .map_err(|complaint| flowgraph.connections[connection].place.error(complaint))?;
        }
        let fed = (0..blocks.len())
            .rev()
            .filter(|&index| inputs[index].is_some_and(|(from, _)| from == entry));
        waiting.extend(fed.map(|index| (index, Some(nodes.len()))));
        nodes.push(node);
    }
    if let Some(index) =
        (0..blocks.len()).find(|&index| nodes.iter().all(|node| node.entry != index))
    {
        let id = &blocks[index].id;
        return Err(blocks[index].params.place().error(format!("no source reaches `{id}`, as its inputs form a loop; only a `feedback` port may close one")));
    }
    if nodes.is_empty() {
        return Err(flowgraph
            .place
            .error("there are no blocks; `fullframe show demo` prints a flowgraph to start from"));
    }
    for (index, node) in nodes.iter().enumerate() {
        let feeds = |entry: usize| feedbacks.iter().flatten().any(|&(from, _)| from == entry);
        if !node.kind.sink
            && !feeds(node.entry)
            && nodes.iter().all(|other| other.input != Some(index))
        {
            let (id, place) = (&blocks[node.entry].id, blocks[node.entry].params.place());
            return Err(place.error(format!("the output of `{id}` is not connected; add \"{id} -> …\" to `connections`, or remove the block")));
        }
    }
    close_loops(flowgraph, &mut nodes, &feedbacks)?;
    super::order::check(flowgraph, &nodes)?;
    Ok(nodes)
}

/// For each block, the block and the connection that feed a port.
type Feeds = Vec<Option<(usize, usize)>>;

fn connect(flowgraph: &Flowgraph, kinds: &[BlockType], registry: &Registry) -> Result<[Feeds; 2]> {
    let mut feeds = [vec![None; kinds.len()], vec![None; kinds.len()]];
    for (index, connection) in flowgraph.connections.iter().enumerate() {
        let (place, id) = (&connection.place, &connection.to);
        let (from, to) =
            (flowgraph.index_of(&connection.from, place)?, flowgraph.index_of(id, place)?);
        if connection.feedback && !kinds[to].feedback {
            let with_port = registry.types().iter().filter(|kind| kind.feedback);
            let with_port: Vec<String> = with_port.map(|kind| format!("`{}`", kind.name)).collect();
            return Err(place.error(format!(
                "`{id}` has no `feedback` port; a {} block has one",
                with_port.join(" or ")
            )));
        }
        if !connection.feedback && kinds[to].is_source() {
            return Err(
                place.error(format!("`{id}` is a source and has no input; start a chain with it"))
            );
        }
        if let Some((first, _)) = feeds[usize::from(connection.feedback)][to].replace((from, index))
        {
            let first = &flowgraph.blocks[first].id;
            return Err(place.error(format!(
                "`{id}` is already fed by `{first}`; a port takes one connection"
            )));
        }
    }
    Ok(feeds)
}

fn check_parts(node: &Node, id: &str, from: &str, registry: &Registry) -> Result<(), String> {
    let Some(missing) =
        node.kind.needs.iter().find(|part| **part != "frame" && !node.parts.contains(part))
    else {
        return Ok(());
    };
    let givers = registry
        .types()
        .iter()
        .filter(|kind| kind.gives.contains(missing) && !kind.needs.contains(missing));
    let givers: Vec<String> = givers.map(|kind| format!("`{}`", kind.name)).collect();
    Err(format!(
        "`{id}` needs `{missing}`, but `{from}` gives only {}; `{missing}` comes from a block of type {}",
        node.parts.join(", "),
        givers.join(" or ")
    ))
}

fn close_loops(flowgraph: &Flowgraph, nodes: &mut [Node], feedbacks: &Feeds) -> Result<()> {
    for index in 0..nodes.len() {
        let Some((from, connection)) = feedbacks[nodes[index].entry] else { continue };
        let connection = &flowgraph.connections[connection];
        let upstream =
            |node: usize| std::iter::successors(nodes[node].input, |&node| nodes[node].input);
        let sender = nodes.iter().position(|node| node.entry == from).filter(|&sender| {
            nodes[sender].output_parts().contains(&"tracks")
                && upstream(sender).any(|node| node == index)
        });
        if sender.is_none() {
            return Err(connection.place.error(format!("`{}.feedback` takes the `tracks` of a later block in its own chain; feed it from a tracker", connection.to)));
        }
        if upstream(index).any(|node| nodes[node].feedback.is_some()) {
            return Err(connection.place.error("a chain can have one feedback loop; remove one"));
        }
        nodes[index].feedback = sender;
    }
    Ok(())
}
