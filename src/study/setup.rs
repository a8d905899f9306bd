//! What the experiments share: the frame, the scene, the regions, and the running of trials.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::designs::Designs;
use crate::channel::noise::stream_seed;
use crate::channel::{ElementwiseChannel, Scatterer, Scene};
use crate::dsp::from_db;
use crate::error::require;
use crate::order::sort_falling;
use crate::sensing::{NotchSet, Position, Region};
use crate::waveform::{FrameFormat, Numerology};
use crate::{Result, parallel};

/// Trials are summed in this many fixed groups, so that rounding is the same on any machine.
const GROUPS: u64 = 40;
const PAPER_REGIONS: [Region; 2] = [Region::new(-24, 0, 6, 3), Region::new(18, 8, 8, 3)];

/// What the user chose. Each `None` or empty list stands for the paper's choice.
pub(crate) struct Options {
    pub(crate) seed: u64,
    pub(crate) trials: u64,
    /// Leaves out the slow searches for 64 points.
    pub(crate) is_quick: bool,
    pub(crate) numerology: Numerology,
    /// A design, and a scene, each with the name of its file.
    pub(crate) design: Option<(String, FrameFormat)>,
    pub(crate) scene: Option<(String, Scene)>,
    pub(crate) regions: Vec<Region>,
}

/// A scatterer, as the element-wise model sees it.
#[derive(Clone, Copy)]
pub(super) struct Echo {
    pub(super) position: Position,
    pub(super) snr_db: f64,
}

/// Scatterers, and the regions that are declared around the targets among them.
#[derive(Clone)]
pub(super) struct Scenario {
    pub(super) numerology: Numerology,
    /// Those outside every region, the strongest first.
    pub(super) clutter: Vec<Echo>,
    pub(super) targets: Vec<Echo>,
    pub(super) regions: Vec<Region>,
}

impl Scenario {
    fn new(options: &Options) -> Result<Self> {
        let numerology = options.numerology;
        let paper = Scene::load("builtin:scenes/paper.toml")?;
        let scene = options.scene.as_ref().map_or(&paper, |(_, scene)| scene);
        require!(
            !scene.is_measured(),
            "the study needs point scatterers, and this scene has a measured channel; remove [measured]"
        );
        if scene.has_faults() {
            tracing::warn!(
                "the study uses the element-wise model, so the scene's [radio] faults play no part"
            );
        }
        let echo =
            |(q, k, snr_db)| Echo { position: Position::new(q, k).wrapped(&numerology), snr_db };
        let mut echoes: Vec<Echo> =
            ElementwiseChannel::new(numerology, scene, 0)?.cells().map(echo).collect();
        sort_falling(&mut echoes, |own| own.snr_db);

        let regions: Vec<Region> = match (&options.regions[..], &options.scene) {
            ([], None) => PAPER_REGIONS.to_vec(),
            ([], Some(_)) => echoes
                .iter()
                .skip(1)
                .filter_map(|echo| region_beside(echo, &echoes[0], &numerology))
                .collect(),
            (declared, _) => declared.to_vec(),
        };
        let regions = regions.iter().map(|region| region.fitted(&numerology)).collect();
        let mut scenario = Self { numerology, clutter: Vec::new(), targets: Vec::new(), regions };
        (scenario.targets, scenario.clutter) =
            echoes.iter().partition(|echo| scenario.region_of(echo).is_some());
        require!(
            !scenario.targets.is_empty() && !scenario.clutter.is_empty(),
            "the study needs a scatterer inside a region (a target) and one outside (clutter), and this scene has {} inside and {} outside; \
             change the scene, or declare regions with --roi",
            scenario.targets.len(),
            scenario.clutter.len()
        );
        scenario.notches()?;
        let has_gaps =
            |(_, format): &(String, FrameFormat)| format.mask().active().contains(&false);
        let is_off_grid = |echo: &Echo| {
            [echo.position.q, echo.position.k].iter().any(|x| (x - x.round()).abs() > 1e-6)
        };
        if options.design.as_ref().is_some_and(has_gaps) || scenario.clutter.iter().any(is_off_grid)
        {
            tracing::warn!(
                "with unused subcarriers or clutter between cells, the paper's processing leaves sidelobes \
                 in the regions, which count as floor and which the closed forms leave out"
            );
        }
        Ok(scenario)
    }

    pub(super) fn region_of(&self, echo: &Echo) -> Option<&Region> {
        self.regions
            .iter()
            .find(|region| region.locate(echo.position.cell(), &self.numerology).is_some())
    }

    pub(super) fn echoes(&self) -> impl Iterator<Item = &Echo> {
        self.clutter.iter().chain(&self.targets)
    }

    /// The paper's notch set: every shift from a region's cell to a scatterer.
    pub(super) fn notches(&self) -> Result<NotchSet> {
        let centres: Vec<Position> = self.echoes().map(|echo| echo.position).collect();
        NotchSet::new(self.numerology, &self.regions, &centres)
    }

    /// The same scenario with every target at this SNR.
    pub(super) fn with_target_snr(&self, snr_db: f64) -> Self {
        let targets = self.targets.iter().map(|echo| Echo { snr_db, ..*echo }).collect();
        Self { targets, ..self.clone() }
    }

    /// The map indices of the cells inside the regions.
    pub(super) fn region_cells(&self) -> Vec<usize> {
        let cells = self.regions.iter().flat_map(Region::cells);
        let mut indices: Vec<usize> = cells.map(|(q, k)| self.numerology.map_index(q, k)).collect();
        indices.sort_unstable();
        indices.dedup();
        indices
    }

    /// The map indices of the empty cells that `notches` do not shield from the strongest clutter.
    pub(super) fn uncovered_cells(&self, notches: &NotchSet) -> Vec<usize> {
        let (q, k) = self.clutter[0].position.cell();
        let is_uncovered = |&index: &usize| {
            let cell = self.numerology.map_cell(index);
            !notches.contains(q - cell.0, k - cell.1)
                && self.echoes().all(|echo| self.cell_of(echo) != index)
        };
        (0..self.numerology.elements()).filter(is_uncovered).collect()
    }

    /// The map index of the cell nearest to a scatterer.
    pub(super) fn cell_of(&self, echo: &Echo) -> usize {
        let (q, k) = echo.position.cell();
        self.numerology.map_index(q, k)
    }
}

/// A region like the paper's first around `target`, shortened to exclude the `clutter` if possible.
fn region_beside(target: &Echo, clutter: &Echo, numerology: &Numerology) -> Option<Region> {
    let (q, k) = target.position.cell();
    let (clutter_q, clutter_k) = clutter.position.cell();
    let whole = Region::new(q, k, PAPER_REGIONS[0].half_q, PAPER_REGIONS[0].half_k);
    match whole.locate((clutter_q, clutter_k), numerology) {
        None => Some(whole),
        Some((apart, _)) if apart.abs() > 1 => {
            Some(Region { half_q: apart.unsigned_abs() as usize - 1, ..whole })
        }
        Some((_, apart)) if apart.abs() > 1 => {
            Some(Region { half_k: apart.unsigned_abs() as usize - 1, ..whole })
        }
        Some(_) => None,
    }
}

/// These scatterers in unit noise, with phases that each trial draws anew.
pub(super) fn scene<'a>(echoes: impl IntoIterator<Item = &'a Echo>) -> Scene {
    let scatterer =
        |echo: &Echo| Scatterer::in_cells(echo.position.q, echo.position.k, echo.snr_db);
    Scene::new(echoes.into_iter().map(scatterer))
}

/// The scatterers' SNRs added up, as a power ratio.
pub(super) fn total_snr<'a>(echoes: impl IntoIterator<Item = &'a Echo>) -> f64 {
    echoes.into_iter().map(|echo| from_db(echo.snr_db)).sum()
}

/// One run's settings, with the designs that it has searched so far.
pub(crate) struct Study {
    pub(super) options: Options,
    pub(super) scenario: Scenario,
    pub(super) designs: Designs,
    bar: ProgressBar,
}

impl Study {
    pub(crate) fn new(options: Options) -> Result<Self> {
        let scenario = Scenario::new(&options)?;
        let style = ProgressStyle::with_template(
            "{prefix:18} {bar:30} {percent:>3}% {elapsed:>4} {wide_msg}",
        );
        let bar = ProgressBar::new(1)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_finish(ProgressFinish::AndClear);
        Ok(Self { options, scenario, designs: Designs::default(), bar })
    }

    /// Whether the frame and the scene are the paper's, so that its numbers apply.
    pub(super) fn is_the_papers(&self) -> bool {
        self.options.design.is_none()
            && self.options.scene.is_none()
            && self.scenario.regions == PAPER_REGIONS
            && self.scenario.numerology == Numerology::PAPER
    }

    pub(super) fn description(&self) -> String {
        let Options { seed, trials, numerology, design, scene, .. } = &self.options;
        format!(
            "Seed {seed}, {trials} trials a point. Design: {}. Scene: {}. Frame: {} × {}, CP {}, {} MS/s, {} GHz.",
            design.as_ref().map_or("the paper's", |(name, _)| name),
            scene.as_ref().map_or("the paper's", |(name, _)| name),
            numerology.subcarriers(),
            numerology.symbols(),
            numerology.cp(),
            numerology.sample_rate_hz() / 1e6,
            numerology.center_freq_hz() / 1e9,
        )
    }

    /// Names the experiment on the progress bar or, off a terminal, in the log.
    pub(super) fn announce(&self, experiment: &str) {
        if std::io::stderr().is_terminal() {
            self.bar.enable_steady_tick(Duration::from_millis(200));
        } else {
            tracing::info!("{experiment}");
        }
        self.bar.set_prefix(experiment.to_owned());
    }

    /// `work` for each of `items`, on all cores and in order.
    pub(super) fn each<T: Sync, R: Send>(
        &self,
        task: &str,
        items: &[T],
        work: impl Fn(&T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        self.bar.set_message(task.to_owned());
        self.bar.set_position(0);
        self.bar.set_length(items.len() as u64);
        let task = |index| work(&items[index]).inspect(|_| self.bar.inc(1));
        parallel::map(items.len(), task).into_iter().collect()
    }

    /// The means of `length` quantities. Each `trial` gets its seed, and adds to their sums.
    ///
    /// Every call sees the same seeds, so chains are compared on the same noise.
    pub(super) fn mean<Kernels>(
        &self,
        task: &str,
        length: usize,
        plan: impl Fn() -> Result<Kernels> + Sync,
        trial: impl Fn(&mut Kernels, u64, &mut [f64]) -> Result<()> + Sync,
    ) -> Result<Vec<f64>> {
        let Options { seed, trials, .. } = self.options;
        let groups: Vec<u64> = (0..GROUPS.min(trials.div_ceil(10))).collect();
        let sums = self.each(task, &groups, |&group| {
            let (mut kernels, mut sums) = (plan()?, vec![0.0; length]);
            for number in (group..trials).step_by(groups.len()) {
                trial(&mut kernels, stream_seed(seed, number), &mut sums)?;
            }
            Ok(sums)
        })?;
        Ok((0..length)
            .map(|i| sums.iter().map(|sums| sums[i]).sum::<f64>() / trials as f64)
            .collect())
    }
}
