//! Regions of interest and scatterer centres: declared, and from earlier frames' tracks.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::dsp::to_db;
use crate::flowgraph::{Block, BlockType, Context, Frame, Param, Scheduling, Setup, lock};
use crate::sensing::{NotchSet, Position, Region};
use crate::settings::{Setting, Table};
use crate::waveform::Numerology;
use crate::{Result, limits};

/// A scatterer weaker than this in one element leaks less than the noise under any filter.
const MIN_CENTRE_SNR_DB: f64 = -12.0;
const MAX_CELL: i64 = 1 << 20;

pub(super) const TYPE: BlockType = BlockType::new("regions", "Sets the regions of interest: the declared ones, and one around each track that is fed back.", build)
    .needs(&["echo"])
    .gives(&["regions", "feedback"])
    .with_feedback()
    .params(&[
        Param::list("regions", "Each is [q, k, half_q, half_k] in cells, or { range_m = [from, to], velocity_mps = [from, to] }.").default("[]").live(),
        Param::list("scatterers", "Known centres: each is [q, k], or { range_m = …, velocity_mps = … }. The default is range zero and the regions' centres.").default("[]"),
        Param::integer("track_half_q", 0, 256, "Range cells on each side of a track, for its region.").default("5"),
        Param::integer("track_half_k", 0, 256, "Doppler cells on each side of a track.").default("2"),
    ]);

/// What a `regions` block's parameters declare.
struct Declared {
    regions: Vec<Region>,
    scatterers: Vec<Position>,
}

struct Regions {
    id: String,
    context: Context,
    params: Table,
    /// What `params` come to in cells, at the rate and carrier of the last frame.
    declared: (Numerology, Declared),
    around_track: [usize; 2],
}

impl Regions {
    /// Gives the live page the outlines of the declared regions.
    fn show(&self) {
        let (numerology, declared) = &self.declared;
        let outlines =
            declared.regions.iter().map(|region| crate::view::outline(region, numerology));
        self.context.board().show(&format!("regions of {}", self.id), outlines.collect());
    }
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let mut params = Table::default();
    for name in ["regions", "scatterers"] {
        params.set(setup.setting(name)?);
    }
    let declarations = setup.context().shared::<Declarations>();
    declarations.check_room(setup.id(), &params, setup.numerology())?;
    lock(&declarations.regions).insert(setup.id().to_owned(), params.clone());
    let regions = Regions {
        id: setup.id().to_owned(),
        context: setup.context().clone(),
        declared: (setup.numerology(), Declared::read(&params, &setup.numerology())?),
        params,
        around_track: [setup.integer("track_half_q")?, setup.integer("track_half_k")?],
    };
    regions.show();
    Ok(Box::new(regions))
}

/// What the run's `regions` blocks declare, and which filters must notch it. Either side may be
/// built anew while running, and then checks that the notches still fit.
#[derive(Default)]
pub(super) struct Declarations {
    /// The parameters of each block, by its id.
    regions: Mutex<HashMap<String, Table>>,
    /// For each ROI-MMF, the id of the block whose regions it notches.
    notched: Mutex<HashMap<String, String>>,
}

impl Declarations {
    /// Notes whether the filter that is being built `notches`, and refuses it if it has no room.
    pub(super) fn add_filter(setup: &Setup<'_>, notches: bool) -> Result<()> {
        let own = setup.context().shared::<Self>();
        let nearest = setup
            .flowgraph()
            .upstream(setup.id())
            .find_map(|block| Some((block.id.clone(), lock(&own.regions).get(&block.id)?.clone())));
        match nearest.filter(|_| notches) {
            Some((id, params)) => {
                notch(&params, setup.numerology())?;
                lock(&own.notched).insert(setup.id().to_owned(), id);
            }
            None => drop(lock(&own.notched).remove(setup.id())),
        }
        Ok(())
    }

    fn check_room(&self, id: &str, params: &Table, numerology: Numerology) -> Result<()> {
        let is_notched = lock(&self.notched).values().any(|notched| notched == id);
        if is_notched { notch(params, numerology) } else { Ok(()) }
    }
}

fn notch(params: &Table, numerology: Numerology) -> Result<()> {
    let declared = Declared::read(params, &numerology)?;
    let place = params.get("regions").map_or(params.place(), Setting::place);
    let notches = NotchSet::new(numerology, &declared.regions, &declared.scatterers);
    notches.map(drop).map_err(|error| error.at(place))
}

impl Declared {
    fn read(params: &Table, numerology: &Numerology) -> Result<Self> {
        let list =
            |name: &str| match params.get(name) {
                Some(list) if list.list()?.len() > limits::REGIONS => Err(list
                    .error(format!("has more than the limit of {}; merge some", limits::REGIONS))),
                list => list.map_or(Ok(&[][..]), Setting::list),
            };
        let regions: Vec<Region> = list("regions")?
            .iter()
            .map(|region| read_region(region, numerology))
            .collect::<Result<_>>()?;
        let mut scatterers: Vec<Position> = list("scatterers")?
            .iter()
            .map(|centre| read_centre(centre, numerology))
            .collect::<Result<_>>()?;
        if scatterers.is_empty() {
            scatterers = std::iter::once(Position::default())
                .chain(regions.iter().map(Region::centre))
                .collect();
        }
        Ok(Self { regions, scatterers })
    }
}

fn read_region(setting: &Setting, numerology: &Numerology) -> Result<Region> {
    let region = if let Ok([q, k, half_q, half_k]) = setting.list() {
        let (cell, half) = (-MAX_CELL..=MAX_CELL, |half: &Setting| {
            half.integer(0..=MAX_CELL).map(|half| half as usize)
        });
        Region::new(q.integer(cell.clone())?, k.integer(cell)?, half(half_q)?, half(half_k)?)
    } else {
        let table = setting.table().map_err(|_| {
            setting.error(format!("holds {setting}; write [q, k, half_q, half_k], or {{ range_m = [from, to], velocity_mps = [from, to] }}"))
        })?;
        table.check_keys(&["range_m", "velocity_mps"])?;
        let span = |key: &str, cell: f64| match table.require(key)?.list() {
            Ok([from, to]) => {
                Ok([from.number()?, to.number()?].map(|edge| (edge / cell).clamp(-1e6, 1e6)))
            }
            _ => Err(table.require(key)?.error("must be [from, to]")),
        };
        let (q, k) = (
            span("range_m", numerology.range_cell_m())?,
            span("velocity_mps", numerology.velocity_cell_mps())?,
        );
        Region::spanning(Position::new(q[0], k[0]), Position::new(q[1], k[1]))
    };
    on_map(setting, region.centre(), numerology).map(|_| region.fitted(numerology))
}

fn read_centre(setting: &Setting, numerology: &Numerology) -> Result<Position> {
    let position = if let Ok([q, k]) = setting.list() {
        Position::new(q.number()?, k.number()?)
    } else {
        let table = setting.table().map_err(|_| {
            setting.error(format!(
                "holds {setting}; write [q, k], or {{ range_m = …, velocity_mps = … }}"
            ))
        })?;
        table.check_keys(&["range_m", "velocity_mps"])?;
        Position::from_units(
            numerology,
            table.require("range_m")?.number()?,
            table.read("velocity_mps", Setting::number)?.unwrap_or(0.0),
        )
    };
    on_map(setting, position, numerology)
}

/// The axes wrap, so a place may be named from 0 to N as well; one further out is a mistake.
fn on_map(setting: &Setting, position: Position, numerology: &Numerology) -> Result<Position> {
    let (n, m) = (numerology.subcarriers() as f64, numerology.symbols() as f64);
    if position.q.abs() > n || position.k.abs() > m {
        return Err(setting.error(format!(
            "holds {setting}, which is off the map; that spans ±{} × ±{} cells, or ±{:.0} m × ±{:.1} m/s",
            n / 2.0,
            m / 2.0,
            n / 2.0 * numerology.range_cell_m(),
            m / 2.0 * numerology.velocity_cell_mps()
        )));
    }
    Ok(position.wrapped(numerology))
}

impl Block for Regions {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let numerology = frame.numerology;
        if self.declared.0 != numerology {
            self.declared = (numerology, Declared::read(&self.params, &numerology)?);
            self.show();
        }
        let Declared { regions, scatterers } = &self.declared.1;
        (frame.regions, frame.scatterers) = (regions.clone(), scatterers.clone());
        (frame.declared_regions, frame.declared_scatterers) = (regions.len(), scatterers.len());

        let (time_s, gain_db) = (frame.mid_time_s(), to_db(numerology.elements() as f64));
        for track in frame.feedback.clone().iter().flat_map(|tracks| tracks.iter()) {
            let position = track.position_at(&numerology, time_s);
            let (q, k) = position.cell();
            if regions.iter().all(|region| region.locate((q, k), &numerology).is_none()) {
                frame.regions.push(
                    Region::new(q, k, self.around_track[0], self.around_track[1])
                        .fitted(&numerology),
                );
            }
            let known = scatterers
                .iter()
                .any(|centre| position.offset_from(*centre, &numerology).cell() == (0, 0));
            if !known && track.detection.snr_db() - gain_db > MIN_CENTRE_SNR_DB {
                frame.scatterers.push(position);
            }
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}
