//! The effect of off-grid clutter on the floor in the regions, with and without the canceller.

use crate::Result;
use crate::dsp::to_db;
use crate::plot::{Axis, Figure, Panel, Series};
use crate::sensing::{Canceller, CancellerOptions, GridHistory, Position};
use crate::study::Study;
use crate::study::chain::{Bench, Chain};
use crate::study::outcome::{Csv, Outcome};
use crate::study::setup::{Echo, scene};

const OFFSETS: [f64; 9] = [0.0, 0.003, 0.01, 0.03, 0.1, 0.2, 0.3, 0.4, 0.5];

pub(super) fn run(study: &Study) -> Result<Outcome> {
    let [.., joint] = study.chains()?;
    let mut table = Csv::new("off_in,processing,offset_cells,floor_over_noise_db");
    let mut panels = Vec::new();
    for (axes, title, doppler) in
        [("range", "(a) Off the grid in range", 0.0), ("both", "(b) In range and in Doppler", 1.0)]
    {
        let mut panel = Panel::new(
            Axis::linear("Clutter's distance from its cell (cells)"),
            Axis::linear("Floor in the regions over the noise (dB)"),
        )
        .title(title);
        for (key, label, cancels) in [
            ("plain", "Plain: ROI-MMF", false),
            ("default", "Default: canceller, then ROI-MMF", true),
        ] {
            let mut curve = Vec::new();
            for offset in OFFSETS {
                let excess =
                    excess_db(study, &joint, Position::new(offset, doppler * offset), cancels)?;
                table.row(&[axes, key], &[offset, excess]);
                curve.push((offset, excess));
            }
            panel = panel.series(Series::marked_line(label, curve));
        }
        panels.push(panel);
    }
    Ok(Outcome { table, figure: Figure::new(2, panels), claims: Vec::new() })
}

/// The floor in the regions over the noise, with all clutter `offset` from its nearest cell.
/// The notches stay on those cells, as in the paper, and the canceller is given no positions.
fn excess_db(study: &Study, chain: &Chain, offset: Position, cancels: bool) -> Result<f64> {
    let scenario = &study.scenario;
    let moved = |echo: &Echo| {
        let (q, k) = echo.position.cell();
        Echo { position: Position::new(q as f64 + offset.q, k as f64 + offset.k), ..*echo }
    };
    let scene = scene(&scenario.clutter.iter().map(moved).collect::<Vec<_>>());
    let (bench, cells) = (Bench::planner(chain, scenario)?, scenario.region_cells());
    let plan = || Ok((bench()?, Canceller::new(scenario.numerology, CancellerOptions::default())?));
    let power = study.mean("floors", 1, plan, |(bench, canceller), seed, sums| {
        bench.sound(&scene, seed)?;
        if cancels {
            let subtracted =
                canceller.cancel(&bench.sent, &mut [&mut bench.echo], &[], GridHistory::default());
            bench.levels = subtracted.left.map_or(bench.levels, |left| left.peaks);
        }
        bench.filter();
        let map = bench.map();
        sums[0] += cells.iter().map(|&cell| f64::from(map.power()[cell])).sum::<f64>();
        Ok(())
    })?;
    Ok(to_db(power[0] / cells.len() as f64 * chain.floor(scenario)?.elements))
}
