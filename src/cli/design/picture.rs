//! A design as a picture: its points, its pilots and their ambiguity.

use crate::Result;
use crate::design::{CellBox, Figures, Goals, mask_ambiguity};
use crate::dsp::to_db;
use crate::plot::{Axis, Figure, HeatMap, Panel, Series};
use crate::waveform::{Constellation, Element, FrameFormat, PilotMask};

/// The `Software` text by which a later run knows the file.
pub(super) const SOFTWARE: &str = "fullframe design";

/// The ambiguity is drawn down to this level.
const MIN_LEVEL_DB: f64 = -40.0;

pub(super) fn png(format: &FrameFormat, goals: &Goals, figures: &Figures) -> Result<Vec<u8>> {
    let mask = format.mask();
    let level = |power: f64| to_db(power).max(MIN_LEVEL_DB);
    let ambiguity: Vec<f64> = mask_ambiguity(mask).into_iter().map(level).collect();
    let panels = [
        points(format.constellation(), goals, figures)?,
        pilots(format, figures),
        ambiguity_map(mask, &ambiguity, &goals.regions),
        ambiguity_peaks(mask, &ambiguity),
    ];
    Figure::new(2, panels).panel_size(900, 640).software(SOFTWARE).png()
}

fn points(constellation: &Constellation, goals: &Goals, figures: &Figures) -> Result<Panel> {
    let reference = Constellation::qam(goals.reference_order)?;
    let markers = |label: String, constellation: &Constellation| {
        Series::markers(label, constellation.points().iter().map(|point| (point.re, point.im)))
    };
    let Figures { power_variance, mean_inverse_power, .. } = figures;
    Ok(Panel::new(Axis::linear("In-phase"), Axis::linear("Quadrature"))
        .title(format!("Constellation: κ₂ = {power_variance:.3}, ν₋₂ = {mean_inverse_power:.3}"))
        .series(markers(format!("{}-QAM", goals.reference_order), &reference).reference())
        .series(markers("This design".into(), constellation))
        .equal_aspect())
}

fn pilots(format: &FrameFormat, figures: &Figures) -> Panel {
    let mask = format.mask();
    let category = |element: &Element| match element {
        Element::Data => 0.0,
        Element::Pilot => 1.0,
        Element::Unused => 2.0,
    };
    let roles = mask.elements().iter().map(category);
    let names =
        ["Data", "Pilot", "Unused"].into_iter().take(2 + mask.count(Element::Unused).min(1));
    let map = HeatMap::categories(roles, mask.subcarriers(), names);
    let (density, gamma) = (figures.pilot_density, format.pilot_energy_fraction());
    Panel::new(Axis::linear("Subcarrier"), Axis::linear("Symbol"))
        .title(format!("Pilot mask: η = {density:.4}, γ = {gamma:.4}"))
        .heat_map(map.cells(centred(mask.subcarriers()), (0.0, 1.0)))
}

fn ambiguity_map(mask: &PilotMask, ambiguity: &[f64], regions: &[CellBox]) -> Panel {
    let colours = Axis::linear("A (dB)").range(MIN_LEVEL_DB, 0.0);
    let map = HeatMap::new(ambiguity.iter().copied(), mask.subcarriers(), colours);
    let panel = Panel::new(Axis::linear("Range cell q"), Axis::linear("Doppler cell k"))
        .title("Mask ambiguity")
        .heat_map(map.cells(centred(mask.subcarriers()), centred(mask.symbols())));
    let edges = |centre: i32, half: u16| {
        (f64::from(centre) - f64::from(half) - 0.5, f64::from(centre) + f64::from(half) + 0.5)
    };
    regions.iter().fold(panel, |panel, region| {
        panel.outline(edges(region.q, region.half_q), edges(region.k, region.half_k))
    })
}

fn ambiguity_peaks(mask: &PilotMask, ambiguity: &[f64]) -> Panel {
    let first = centred(mask.symbols()).0;
    let peak = |(row, cells): (usize, &[f64])| {
        (first + row as f64, cells.iter().copied().fold(MIN_LEVEL_DB, f64::max))
    };
    let peaks = ambiguity.chunks(mask.subcarriers()).enumerate().map(peak);
    Panel::new(Axis::linear("Doppler cell k"), Axis::linear("A (dB)").range(MIN_LEVEL_DB, 0.0))
        .title("Highest ambiguity at each Doppler shift")
        .series(Series::marked_line("", peaks))
}

/// The first cell and the step of an axis whose zero is in the middle.
fn centred(size: usize) -> (f64, f64) {
    (-((size / 2) as f64), 1.0)
}
