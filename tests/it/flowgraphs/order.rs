//! An order of blocks that cannot work, or in which a block has no effect, is refused.

use crate::common::*;

const SIMULATE: &str = include_str!("../../../flowgraphs/simulate.toml");

#[test]
fn a_block_in_the_wrong_place_is_named_with_its_remedy() {
    let folder = tempfile::tempdir().unwrap();
    for (from, to, more, says) in [
        ("canceller -> filter", "filter -> canceller", "", "move `canceller` in front of `filter`"),
        (
            "canceller -> filter -> map",
            "filter -> map -> canceller",
            "",
            "move `canceller` in front of `map`",
        ),
        (
            "estimator -> tracker -> report",
            "tracker -> estimator -> report",
            "",
            "move `estimator` in front of `tracker`",
        ),
        (
            "canceller ->",
            "canceller -> integrator ->",
            "[blocks.integrator]",
            "`integrator` cannot work behind `canceller`",
        ),
        (
            "canceller ->",
            "canceller -> band_edges ->",
            "[blocks.band_edges]",
            "`band_edges` cannot work behind `canceller`",
        ),
        (
            "filter ->",
            "filter -> again ->",
            "[blocks.again]\ntype = \"filter\"",
            "`filter` has no effect",
        ),
        ("cfar ->", "cfar -> again ->", "[blocks.again]\ntype = \"cfar\"", "`cfar` has no effect"),
        (
            "self_interference -> demodulator",
            "demodulator -> self_interference",
            "",
            "needs `aligned`",
        ),
    ] {
        std::fs::write(folder.path().join("g.toml"), SIMULATE.replace(from, to) + more).unwrap();
        assert_says(&fails(folder.path(), "check g.toml", 2), &["g.toml:", says]);
    }
}

#[test]
fn a_second_chain_may_follow_a_sink() {
    let folder = tempfile::tempdir().unwrap();
    let chain = SIMULATE
        .replace("regions -> canceller", "regions -> first -> picture -> maps -> canceller");
    let blocks = "[blocks.first]\ntype = \"filter\"\n[blocks.picture]\ntype = \"map\"\n[blocks.maps]\npath = \"m.npy\"";
    std::fs::write(folder.path().join("g.toml"), chain + blocks).unwrap();
    assert_eq!(json_lines(folder.path(), "run g.toml --frames 3").len(), 3);
}
