//! Puts payload symbols and pilots on the grid.

use super::{Element, FrameFormat};
use crate::Complex32;
use crate::dsp::narrow;

/// The frame mapper.
#[derive(Debug, Clone)]
pub struct Mapper {
    pilots: Vec<Complex32>,
    data_positions: Vec<u32>,
    /// The scaled point of every byte, so that mapping needs no range check.
    points: Box<[Complex32; 256]>,
}

impl Mapper {
    /// Plans the mapping of one format.
    pub fn new(format: &FrameFormat) -> Self {
        let (points, amplitude) = (format.constellation().points(), format.data_power().sqrt());
        let roles = (0..).zip(format.mask().elements());
        Self {
            pilots: format.pilot_grid(),
            data_positions: roles
                .filter(|(_, role)| **role == Element::Data)
                .map(|(i, _)| i)
                .collect(),
            points: Box::new(std::array::from_fn(|label| {
                narrow(points[label % points.len()] * amplitude)
            })),
        }
    }

    /// Payload symbols in a frame.
    pub fn payload_symbols(&self) -> usize {
        self.data_positions.len()
    }

    /// Fills `grid` from one label per payload symbol, in grid order. Bits beyond the
    /// constellation's are ignored, so random bytes give equiprobable symbols.
    ///
    /// # Panics
    /// If `labels` or `grid` is not one frame long.
    pub fn map(&self, labels: &[u8], grid: &mut [Complex32]) {
        assert_eq!(labels.len(), self.data_positions.len(), "one label per payload symbol");
        grid.copy_from_slice(&self.pilots);
        for (&position, &label) in self.data_positions.iter().zip(labels) {
            grid[position as usize] = self.points[usize::from(label)];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waveform::{Constellation, PilotMask};

    #[test]
    fn each_element_gets_its_role_and_power() {
        let mask = PilotMask::from_rows(&["10.0", "0.00"]).unwrap();
        let format =
            FrameFormat::new(Constellation::psk(2).unwrap(), mask).with_pilot_energy_fraction(0.5);
        let mut grid = [Complex32::new(9.0, 9.0); 8];
        Mapper::new(&format.unwrap()).map(&[0, 1, 1, 0, 255], &mut grid);
        let (pilot, data) = (3f32.sqrt(), 0.6f32.sqrt());
        for (got, want) in grid.iter().zip([pilot, data, 0.0, -data, -data, 0.0, data, -data]) {
            assert!((got - want).norm() < 1e-6);
        }
    }
}
