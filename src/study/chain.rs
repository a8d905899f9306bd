//! A chain is a frame format and a receive filter. A bench holds the kernels that run a chain on
//! simulated frames.

use rand::{RngCore, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::Study;
use super::designs::comb_like;
use super::setup::{Scenario, total_snr};
use crate::Result;
use crate::channel::noise::stream_seed;
use crate::channel::{ElementwiseChannel, Scene};
use crate::dsp::Buffer;
use crate::sensing::theory::Floor;
use crate::sensing::{
    Levels, LinearFilter, Map, NotchSet, RangeDoppler, RoiMmf, RoiMmfOptions, Window,
};
use crate::waveform::{Constellation, FrameFormat, Mapper, Numerology, PilotMask};

/// The paper's λ.
pub(super) const REGULARISATION: f64 = 0.1;
/// The paper solves exactly. Stopping with the leakage this far under the noise moves a floor by
/// 0.004 dB.
const LEAKAGE_MARGIN_DB: f64 = 30.0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Filter {
    Linear(LinearFilter),
    RoiMmf,
    /// The ROI-MMF with no notches on the pilots' lobes.
    RegionsOnly,
}

pub(super) const MATCHED: Filter = Filter::Linear(LinearFilter::Matched);
pub(super) const RECIPROCAL: Filter = Filter::Linear(LinearFilter::Reciprocal);

/// How figures draw the five chains: the design solid and blue, and the MFs in warm colours.
pub(super) const STYLES: [usize; 5] = [1, 4, 2, 3, 0];

#[derive(Clone)]
pub(super) struct Chain {
    pub(super) name: &'static str,
    pub(super) format: FrameFormat,
    pub(super) filter: Filter,
}

impl Chain {
    /// The scenario's notches and, with boosted pilots, those on their grating lobes.
    pub(super) fn notches(&self, scenario: &Scenario) -> Result<NotchSet> {
        let mut notches = scenario.notches()?;
        if self.filter != Filter::RegionsOnly {
            notches.add_pilot_harmonics(&self.format);
        }
        Ok(notches)
    }

    /// The closed form of the floor inside the regions.
    pub(super) fn floor(&self, scenario: &Scenario) -> Result<Floor> {
        Ok(match self.filter {
            Filter::Linear(filter) => Floor::linear(&self.format, filter),
            _ => Floor::roi_mmf(&self.format, &self.notches(scenario)?, REGULARISATION),
        })
    }
}

impl Study {
    /// The paper's five chains, with the baselines on a vertical comb.
    pub(super) fn chains(&self) -> Result<[Chain; 5]> {
        self.chains_on(&comb_like(self.design()?.mask())?)
    }

    /// Four baselines at equal power on `mask`, then the design with the ROI-MMF.
    pub(super) fn chains_on(&self, mask: &PilotMask) -> Result<[Chain; 5]> {
        let (design, qam) = (self.design()?, Constellation::qam(16)?);
        let baseline = |name, points: &Constellation, filter| Chain {
            name,
            format: FrameFormat::new(points.clone(), mask.clone()),
            filter,
        };
        Ok([
            baseline("16-QAM MF", &qam, MATCHED),
            baseline("Shaped MF", design.constellation(), MATCHED),
            baseline("16-QAM RF", &qam, RECIPROCAL),
            baseline("Shaped RF", &self.shaped_for_reciprocal()?, RECIPROCAL),
            Chain { name: "Full joint", format: design, filter: Filter::RoiMmf },
        ])
    }

    /// The mean power of each map cell.
    pub(super) fn mean_map(
        &self,
        chain: &Chain,
        scenario: &Scenario,
        scene: &Scene,
    ) -> Result<Vec<f64>> {
        let plan = Bench::planner(chain, scenario)?;
        self.mean(chain.name, scenario.numerology.elements(), plan, |bench, seed, sums| {
            bench.run(scene, seed)?;
            sums.iter_mut()
                .zip(bench.map().power())
                .for_each(|(sum, &power)| *sum += f64::from(power));
            Ok(())
        })
    }
}

/// The mean of `values` at `indices`.
pub(super) fn mean_at(values: &[f64], indices: &[usize]) -> f64 {
    indices.iter().map(|&index| values[index]).sum::<f64>() / indices.len() as f64
}

enum Receiver {
    Linear(LinearFilter),
    RoiMmf(Box<RoiMmf>),
}

/// One thread's kernels, and the frame that they last ran on.
pub(super) struct Bench {
    numerology: Numerology,
    mapper: Mapper,
    receiver: Receiver,
    transform: RangeDoppler,
    /// The signal and noise levels that set the ROI-MMF's stopping rule.
    pub(super) levels: Levels,
    labels: Vec<u8>,
    frame: Buffer,
    pub(super) sent: Buffer,
    pub(super) echo: Buffer,
    pub(super) filtered: Buffer,
}

impl Bench {
    /// A function that makes a bench, to be called once on each thread.
    pub(super) fn planner<'a>(
        chain: &'a Chain,
        scenario: &'a Scenario,
    ) -> Result<impl Fn() -> Result<Self> + Sync + 'a> {
        let (numerology, notches, mapper) =
            (scenario.numerology, chain.notches(scenario)?, Mapper::new(&chain.format));
        let options = RoiMmfOptions {
            regularisation: REGULARISATION,
            leakage_margin_db: LEAKAGE_MARGIN_DB,
            ..RoiMmfOptions::default()
        };
        Ok(move || {
            let receiver = match chain.filter {
                Filter::Linear(filter) => Receiver::Linear(filter),
                _ => {
                    let mut filter = RoiMmf::new(numerology, options);
                    filter.set_notches(&notches);
                    Receiver::RoiMmf(Box::new(filter))
                }
            };
            let grid = || Buffer::zeros(numerology.elements());
            Ok(Self {
                numerology,
                mapper: mapper.clone(),
                receiver,
                transform: RangeDoppler::new(numerology, Window::None, Window::None),
                levels: Levels { scatterers: total_snr(scenario.echoes()), noise: 1.0 },
                labels: vec![0; mapper.payload_symbols()],
                frame: Buffer::zeros(chain.format.mask().elements().len()),
                sent: grid(),
                echo: grid(),
                filtered: grid(),
            })
        })
    }

    /// Draws a payload. A scenario of one symbol takes one of the format's symbols at random.
    pub(super) fn send(&mut self, seed: u64) {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(stream_seed(seed, u64::MAX));
        rng.fill_bytes(&mut self.labels);
        self.mapper.map(&self.labels, &mut self.frame);
        let length = self.sent.len();
        let start = rng.next_u32() as usize % (self.frame.len() / length) * length;
        self.sent.copy_from_slice(&self.frame[start..start + length]);
    }

    /// Draws a payload and its echo.
    pub(super) fn sound(&mut self, scene: &Scene, seed: u64) -> Result<()> {
        self.send(seed);
        ElementwiseChannel::new(self.numerology, scene, seed)?.apply(0, &self.sent, &mut self.echo);
        Ok(())
    }

    pub(super) fn filter(&mut self) {
        match &mut self.receiver {
            Receiver::Linear(filter) => filter.apply(&self.sent, &self.echo, &mut self.filtered),
            Receiver::RoiMmf(filter) => {
                filter.apply_at(self.levels, [&self.sent, &self.echo], &mut self.filtered);
            }
        }
    }

    /// Draws a payload and its echo, and filters it.
    pub(super) fn run(&mut self, scene: &Scene, seed: u64) -> Result<()> {
        self.sound(scene, seed)?;
        self.filter();
        Ok(())
    }

    pub(super) fn map(&mut self) -> Map {
        self.transform.transform(&self.filtered)
    }
}
