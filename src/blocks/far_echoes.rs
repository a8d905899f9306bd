//! Keeps echoes from beyond the map out of the detections.

use std::cell::OnceCell;
use std::sync::{Arc, Mutex};

use crate::flowgraph::{Block, BlockType, Context, Frame, Scheduling, Setup, lock};
use crate::sensing::{Detection, Position, Probe, Track, add_points, steer};
use crate::{Buffer, Complex32, Complex64, Result};

pub(super) const TYPE: BlockType = BlockType::new(
    "far_echoes",
    "Drops the false detections that come from echoes too far or too fast for the map.",
    build,
)
.needs(&["sent", "echo", "detections"])
.reads(&["pilots", "previous_symbols", "row_slopes", "subtracted", "feedback"])
.changes(&["detections"]);

/// As many detections as confirm a track, in as many maps as it coasts, so that the false alarms of
/// a long run do not bring the advice.
const ADVICE_AFTER: u64 = 3;
const ADVICE_MAPS: u64 = 16;

/// Shared by the copies of the block.
#[derive(Default)]
struct Count {
    total: u64,
    /// The map in which the latest run of dropped detections began, and their number.
    run: (u64, u64),
    has_advised: bool,
}

impl Count {
    /// Counts the `dropped` detections of one map, and returns whether to advise now.
    fn add(&mut self, map: u64, dropped: u64) -> bool {
        if map.abs_diff(self.run.0) >= ADVICE_MAPS {
            self.run = (map, 0);
        }
        (self.total, self.run.1) = (self.total + dropped, self.run.1 + dropped);
        self.run.1 >= ADVICE_AFTER && !std::mem::replace(&mut self.has_advised, true)
    }
}

struct FarEchoes {
    count: Arc<Mutex<Count>>,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    Ok(Box::new(FarEchoes { count: setup.context().shared(), context: setup.context().clone() }))
}

/// The tests on one echo. Each probe is made when a detection first needs it.
struct Tests<'a> {
    frame: &'a Frame,
    echo: &'a dyn Fn() -> &'a [Complex32],
    /// A dwell brings its probe of the previous symbols.
    of_dwell: Option<&'a Probe>,
    /// The phase step of the beam that `echo` is, in an array.
    step: Option<f64>,
    previous: OnceCell<Probe>,
    pilots: OnceCell<Probe>,
}

impl<'a> Tests<'a> {
    fn new(
        frame: &'a Frame,
        echo: &'a dyn Fn() -> &'a [Complex32],
        of_dwell: Option<&'a Probe>,
        step: Option<f64>,
    ) -> Self {
        Self { frame, echo, of_dwell, step, previous: OnceCell::new(), pilots: OnceCell::new() }
    }

    /// The echo with the subtracted points that may be a far echo's pilots. Without them it would no
    /// longer show that they rest on the pilots alone.
    fn with_weak_points(&self) -> Buffer {
        let Frame { numerology, sent, subtracted, .. } = self.frame;
        let noise = self.frame.map.as_ref().map_or(f64::INFINITY, |map| map.noise());
        let mut points: Vec<_> = subtracted.iter().flat_map(|own| &own.points).cloned().collect();
        points.retain(|point| point.power() < noise * sent.len() as f64);
        for point in &mut points {
            let step = |i: usize| Complex64::cis(-self.step.unwrap_or(0.0) * i as f64);
            let sum: Complex64 =
                point.amplitudes.iter().enumerate().map(|(i, own)| own * step(i)).sum();
            point.amplitudes = vec![sum / point.amplitudes.len() as f64];
        }
        let mut echo = Buffer::from((self.echo)());
        add_points(&points, 0, numerology, sent, &mut echo);
        echo
    }

    fn is_far(&self, found: &Detection) -> bool {
        let (Frame { numerology, sent, advance_samples, .. }, echo) = (self.frame, self.echo);
        let previous =
            || match numerology.rows_are_symbols() && numerology.symbols() > 1 {
                true => Some(self.previous.get_or_init(|| {
                    Probe::previous_symbols(sent, echo(), numerology.subcarriers())
                })),
                false => self.of_dwell,
            };
        // A far echo adds its own power to the floor, so what it makes has less than the frame's gain.
        let is_weak = found.power < found.floor * sent.len() as f64;
        let pilots = self.frame.pilots.as_ref().filter(|_| is_weak);
        Probe::is_alias(previous, found, numerology, *advance_samples)
            || pilots.is_some_and(|pilots| {
                let probe = self.pilots.get_or_init(|| {
                    Probe::pilots(pilots, numerology, [sent, &self.with_weak_points()])
                });
                probe.is_from_pilots(found, numerology)
            })
    }
}

/// Where each track should be in this frame, and its power.
fn expected_tracks(frame: &Frame) -> Vec<(Position, f64)> {
    let (tracks, time_s) = (frame.feedback.iter().flat_map(|own| own.iter()), frame.mid_time_s());
    let expected =
        |track: &Track| (track.expected_at(&frame.numerology, time_s), track.detection.power);
    tracks.filter(|track| track.misses == 0).map(expected).collect()
}

/// Tests a detection of an array in its own beam, since one channel may not show it at all.
fn is_far_in_beam(frame: &Frame, found: &Detection) -> bool {
    let probes: Option<Vec<&Probe>> = frame.channels().map(|own| own.previous_symbols).collect();
    let step = found.beam_step(&frame.geometry, &frame.numerology);
    let previous = probes.map(|probes| Probe::steered(&probes, step));
    let beam = OnceCell::new();
    let echo = || {
        &**beam.get_or_init(|| {
            steer(&frame.channels().map(|own| &**own.echo).collect::<Vec<_>>(), step)
        })
    };
    Tests::new(frame, &echo, previous.as_ref(), Some(step)).is_far(found)
}

impl Block for FarEchoes {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let mut detections = std::mem::take(&mut frame.detections);
        let (numerology, count) = (&frame.numerology, detections.len());
        // What is where a track should be, and about as strong, has passed these tests in the frames
        // that confirmed the track.
        let tracks = expected_tracks(&frame);
        let is_tracked = |found: &Detection| {
            tracks.iter().any(|&(expected, power)| {
                let offset = found.position.offset_from(expected, numerology);
                offset.q.abs().max(offset.k.abs()) < 1.0 && found.power < 4.0 * power
            })
        };
        if let Some(slopes) = &frame.row_slopes {
            detections.retain(|found| is_tracked(found) || !slopes.is_alias(found, numerology));
        }
        let is_too_fast = detections.len() < count;
        if frame.more_channels.is_empty() {
            let echo = || &*frame.echo;
            let tests = Tests::new(&frame, &echo, frame.previous_symbols.as_ref(), None);
            detections.retain(|found| is_tracked(found) || !tests.is_far(found));
        } else {
            detections.retain(|found| is_tracked(found) || !is_far_in_beam(&frame, found));
        }
        let dropped = (count - detections.len()) as u64;
        let advises = dropped > 0 && lock(&self.count).add(frame.map_number(), dropped);
        if advises && is_too_fast {
            tracing::warn!(
                "a mover faster than {:.0} m/s is off the dwell's map and is not reported; integrate fewer frames",
                (numerology.symbols() / 2) as f64 * numerology.velocity_cell_mps()
            );
        } else if advises {
            tracing::warn!(
                "a mover beyond {:.0} m is off the map and is not reported; search further with --max-range",
                (numerology.subcarriers() / 2) as f64 * numerology.range_cell_m()
            );
        }
        frame.detections = detections;
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        self.context.publish("far_echoes", lock(&self.count).total.into());
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_detections_close_together_bring_the_advice_and_only_once() {
        let mut count = Count::default();
        let advised = [5, 900, 4000, 7000, 7001, 7003, 7004].map(|map| count.add(map, 1));
        assert_eq!(advised, [false, false, false, false, false, true, false]);
        assert_eq!(count.total, 7);
    }
}
