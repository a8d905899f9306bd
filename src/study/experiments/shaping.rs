//! The shaping levels, and their constellations.

use crate::Result;
use crate::design::{Figures, Moment, RateModel};
use crate::plot::{Axis, Figure, Panel, Series};
use crate::study::Study;
use crate::study::designs::{LEVELS, ORDERS, floor_reduction_db, information, numbered};
use crate::study::outcome::{Claim, Csv, Outcome};
use crate::waveform::Constellation;

/// The paper's table: information in bits, κ₂ and ν₋₂.
const PAPER: [[f64; 3]; LEVELS] = [
    [3.200, 0.402, 2.040],
    [3.134, 0.190, 1.339],
    [3.054, 0.128, 1.207],
    [2.977, 0.092, 1.134],
    [2.903, 0.060, 1.080],
    [2.828, 0.033, 1.038],
    [2.746, 0.000, 1.000],
];

pub(super) fn levels(study: &Study) -> Result<Outcome> {
    let (fourth, inverse) = (study.family(16, Moment::Fourth)?, study.family(16, Moment::Inverse)?);
    let row = |(a, b): (&Constellation, &Constellation)| {
        [information(a), a.power_variance(), b.mean_inverse_power()]
    };
    let own: Vec<[f64; 3]> = fourth.iter().zip(&inverse).map(row).collect();

    let mut table = Csv::new(
        "level,information_bits,kappa2,nu_minus2,paper_information_bits,paper_kappa2,paper_nu_minus2",
    );
    let mut claims = Vec::new();
    for (level, (own, paper)) in own.iter().zip(PAPER).enumerate() {
        table.row(&[], &[&[level as f64], &own[..], &paper].concat());
        claims.push(Claim::new(
            format!("Level {level}: information"),
            paper[0],
            own[0],
            "bit",
            0.01,
        ));
        // Within 5 % of what shaping can change, and the table's rounding.
        for (column, moment, least) in [(1, "κ₂", 0.0), (2, "ν₋₂", 1.0)] {
            let (name, tolerance) =
                (format!("Level {level}: {moment}"), 0.05 * (paper[column] - least) + 0.0005);
            claims.push(
                Claim::new(name, paper[column], own[column], "", tolerance).because(LEVEL_NOTE),
            );
        }
    }
    let design = study.paper_design()?;
    let (goals, qam) = (study.goals(16), Constellation::qam(16)?);
    let error = RateModel::new(design.mask(), goals.taps, goals.snr_db)?
        .estimation_error(design.pilot_energy_fraction());
    let kept = 100.0 * Figures::new(&design, &goals)?.symbolwise_rate_kept;
    claims.extend([
        Claim::new("16-QAM's κ₂", 0.32, qam.power_variance(), "", 0.005),
        Claim::new("The design's share of 16-QAM's rate", 98.0, kept, "%", 0.05),
        Claim::at_most("The design's channel estimation error", 1e-3, error, ""),
        Claim::near("The design's κ₂", 0.128, design.constellation().power_variance(), ""),
        Claim::new("The design's γ", 0.167, design.pilot_energy_fraction(), "", 0.003),
        Claim::level("The design's predicted floor reduction", 4.4, floor_reduction_db(&design)?),
    ]);

    let qam = [information(&qam), qam.power_variance(), qam.mean_inverse_power()];
    let panel = |column: usize, label: &str| {
        let point = move |row: &[f64; 3]| (row[0], row[column]);
        Panel::new(Axis::linear("Mutual information at 10 dB (bit/symbol)"), Axis::linear(label))
            .series(Series::marked_line("Designer", own.iter().map(point)))
            .series(Series::markers("Paper", PAPER.iter().map(point)).reference())
            .series(Series::markers("16-QAM", [point(&qam)]))
    };
    let panels = [
        panel(1, "Power variance κ₂").title("(a) Shaped for the MF and the ROI-MMF"),
        panel(2, "Mean inverse power ν₋₂").title("(b) Shaped for the RF"),
    ];
    Ok(Outcome { table, figure: Figure::new(2, panels), claims })
}

const LEVEL_NOTE: &str = "The designer's is lower, which is better. Its search finds slightly better points at the paper's \
    information, and its evenly spaced levels carry up to 0.005 bit less than the paper's.";

pub(super) fn constellations(study: &Study) -> Result<Outcome> {
    let mut table = Csv::new("shaped_for,points,level,information_bits,moment,label,re,im");
    let mut panels = Vec::new();
    for order in ORDERS {
        for (moment, key, symbol, purpose) in [
            (Moment::Fourth, "kappa2", "κ₂", "Shaped for the MF and the ROI-MMF"),
            (Moment::Inverse, "nu_minus2", "ν₋₂", "Shaped for the RF"),
        ] {
            for (level, shape) in numbered(study.family(order, moment)?) {
                let value = if moment == Moment::Fourth {
                    shape.power_variance()
                } else {
                    shape.mean_inverse_power()
                };
                let bits = information(&shape);
                for (label, point) in shape.points().iter().enumerate() {
                    table.row(
                        &[key],
                        &[
                            order as f64,
                            level as f64,
                            bits,
                            value,
                            label as f64,
                            point.re,
                            point.im,
                        ],
                    );
                }
                let axis = |label| Axis::linear(label).range(-1.9, 1.9);
                panels.push(
                    Panel::new(axis("In-phase"), axis("Quadrature"))
                        .equal_aspect()
                        .title(format!("L = {order}, {bits:.3} bit\n{symbol} = {value:.3}"))
                        .series(Series::markers(
                            purpose,
                            shape.points().iter().map(|point| (point.re, point.im)),
                        )),
                );
            }
        }
    }
    Ok(Outcome {
        table,
        figure: Figure::new(LEVELS, panels).panel_size(340, 380),
        claims: Vec::new(),
    })
}
