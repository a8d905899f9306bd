//! The 2-D DFT.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::Result;
use crate::dsp::Stamp;
use crate::flowgraph::{Block, BlockType, Frame, Param, Scheduling, Setup};
use crate::sensing::{Map, RangeDoppler, Window};

const WINDOWS: &[&str] = &["none", "hann", "hamming", "blackman-harris"];
const AXES: [&str; 2] = ["range_window", "doppler_window"];

pub(super) const TYPE: BlockType =
    BlockType::new("map", "The range-Doppler map: a 2-D DFT of the filtered frame.", build)
        .needs(&["filtered"])
        .gives(&["map"])
        .params(&[
            Param::choice(AXES[0], WINDOWS, "A taper across the used subcarriers.").default("none"),
            Param::choice(AXES[1], WINDOWS, "A taper across the symbols.").default("none"),
        ]);

struct MapBlock(RangeDoppler);

/// An attachment with an unwindowed map that an earlier block has made already.
#[derive(Clone)]
pub(super) struct KnownMap {
    /// The grid that it is the map of.
    pub(super) filtered: Stamp,
    pub(super) map: Map,
}

/// Whether any map of the run has a window in range, and in Doppler. The filter widens its notches
/// by it.
#[derive(Default)]
pub(super) struct WindowedAxes(pub(super) [AtomicBool; 2]);

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let window = |name: &str| -> Result<Window> {
        Ok(match setup.text(name)?.as_str() {
            "hann" => Window::Hann,
            "hamming" => Window::Hamming,
            "blackman-harris" => Window::BlackmanHarris,
            _ => Window::None,
        })
    };
    let windows = [window(AXES[0])?, window(AXES[1])?];
    let shared = setup.context().shared::<WindowedAxes>();
    for (is_windowed, window) in shared.0.iter().zip(windows) {
        is_windowed.fetch_or(window != Window::None, Relaxed);
    }
    Ok(Box::new(MapBlock(RangeDoppler::new(setup.numerology(), windows[0], windows[1]))))
}

impl Block for MapBlock {
    fn process(&mut self, mut frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        self.0.set_aperture(&frame.aperture());
        let numerology = frame.numerology;
        for channel in frame.channels_mut().1 {
            let known = channel.attachments.take::<KnownMap>();
            let known = known.filter(|own| channel.filtered.has(own.filtered)).map(|own| own.map);
            let map = self.0.transform_unless(known, channel.filtered);
            channel.map.insert(map).numerology = numerology;
        }
        out.push(frame);
        Ok(())
    }

    fn scheduling(&self) -> Scheduling {
        Scheduling::AnyCore
    }
}
