//! What the engine knows about the parts of a frame: their order, and what a whole one looks like.

use std::borrow::Cow;

use super::Frame;
use crate::error::require;
use crate::sensing::{GridHistory, Region, Restorer, StaticProfile};
use crate::{Error, Result};

/// Each of these parts is made from those on the steps before it, and is out of date once they change.
const STEPS: [&[&str]; 5] =
    [&["sent", "echo"], &["filtered"], &["map"], &["detections"], &["tracks"]];

/// Whether `part` is made from `source`.
pub(super) fn is_made_from(part: &str, source: &str) -> bool {
    let step = |name: &str| STEPS.iter().position(|step| step.contains(&name));
    step(source).zip(step(part)).is_some_and(|(source, part)| source < part)
}

impl Frame {
    /// Checks a part that a block declares to give, so that no later block meets half of one.
    pub(super) fn check_part(&self, part: &str) -> Result<()> {
        let (elements, channels) = (self.numerology.elements(), self.channels().count());
        for (index, channel) in self.channels().enumerate() {
            let length = match part {
                "echo" => channel.echo.len(),
                "filtered" => channel.filtered.len(),
                "map" => channel.map.map_or(0, |map| map.numerology().elements()),
                _ => elements,
            };
            if length != elements {
                return Err(Error::failed(format!(
                    "it gave `{part}` {length} values in receive channel {index}, and the grid has {elements}; fill every channel of `Frame::channels_mut`"
                )));
            }
        }
        let points =
            self.subtracted.iter().filter(|_| part == "subtracted").flat_map(|own| &own.points);
        for point in points {
            require!(
                point.amplitudes.len() == channels,
                "it gave a subtracted point {} amplitudes; give one for each of the {channels} receive channels",
                point.amplitudes.len()
            );
        }
        Ok(())
    }

    /// The regions that have a noise floor of their own. A region around a track has one only if
    /// the filter notched it.
    pub fn regions_in_force(&self) -> &[Region] {
        match self.notches {
            Some(_) => &self.regions,
            None => &self.regions[..self.declared_regions.min(self.regions.len())],
        }
    }

    /// Calls `read` with what earlier blocks know about the grid.
    pub fn with_history<T>(&self, read: impl FnOnce(GridHistory<'_>) -> T) -> T {
        let profiles: Vec<Option<&StaticProfile>> =
            self.channels().map(|own| own.profile).collect();
        read(GridHistory {
            profiles: &profiles,
            advance_samples: self.advance_samples,
            frames: Some(self.frames).filter(|frames| *frames > 1),
            batches: self.batches.as_deref(),
            is_weighed: self.is_weighed,
            is_retimed: self.is_retimed,
        })
    }

    /// Completes the map of each channel with the subtracted points and the static profile. A block
    /// that makes maps calls this last.
    pub fn restore_maps(&mut self, restorer: &mut Restorer) {
        let mut maps: Vec<_> = self.channels_mut().1.filter_map(|own| own.map.take()).collect();
        let points = self.subtracted.as_ref();
        self.with_history(|history| {
            restorer.restore(&mut maps.iter_mut().collect::<Vec<_>>(), &self.sent, points, history);
        });
        let notches = self.notches.clone().map(|own| (own, self.scatterers.clone()).into());
        for (channel, mut map) in self.channels_mut().1.zip(maps) {
            map.notches.clone_from(&notches);
            *channel.map = Some(map);
        }
    }

    /// The map's power, as it is saved and shown. With several channels it is their mean.
    pub fn map_power(&self) -> Option<Cow<'_, [f32]>> {
        let mut powers =
            self.channels().filter_map(|channel| Some(Cow::from(channel.map?.power())));
        let mut mean = powers.next()?;
        for (count, power) in (2u8..).zip(powers) {
            let cells = mean.to_mut().iter_mut().zip(power.iter());
            cells.for_each(|(mean, power)| *mean += (power - *mean) / f32::from(count));
        }
        Some(mean)
    }
}
