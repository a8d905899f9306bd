//! Which resource elements carry pilots, data or nothing.

use super::numerology::check_grid;
use crate::error::require;
use crate::{Error, Result};

/// What one resource element carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Element {
    /// A payload symbol.
    Data,
    /// A pilot.
    Pilot,
    /// Nothing.
    Unused,
}

/// The role of every element of a frame (the paper's B, with unused elements added).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PilotMask {
    subcarriers: usize,
    elements: Vec<Element>,
}

/// Which of `subcarriers` are used, in ascending frequency.
///
/// With `central`, only that many around the carrier are, and DC is left empty unless all are
/// used. The subcarriers in `unused`, numbered from −N/2, are taken out as well.
pub fn active_subcarriers(
    subcarriers: usize,
    central: Option<usize>,
    unused: &[i64],
) -> Result<Vec<bool>> {
    check_grid(subcarriers, 1)?;
    let half = subcarriers as i64 / 2;
    let mut active = vec![true; subcarriers];
    if let Some(count) = central.filter(|&count| count != subcarriers) {
        require!(
            (2..subcarriers).contains(&count),
            "{count} active subcarriers do not fit; use 2 to {subcarriers}"
        );
        let band = -(count.div_ceil(2) as i64)..=count as i64 / 2;
        for (n, used) in (-half..).zip(&mut active) {
            *used = n != 0 && band.contains(&n);
        }
    }
    let last = subcarriers as i64 - half - 1;
    for &n in unused {
        require!(
            (-half..=last).contains(&n),
            "there is no subcarrier {n}; they run from {} to {last}",
            -half
        );
        active[(n + half) as usize] = false;
    }
    Ok(active)
}

impl PilotMask {
    /// Takes whole symbols of `subcarriers` elements each.
    pub fn new(subcarriers: usize, elements: Vec<Element>) -> Result<Self> {
        check_grid(subcarriers, elements.len() / subcarriers.max(1))?;
        require!(
            elements.len().is_multiple_of(subcarriers),
            "the pilot mask's {} elements are not whole symbols of {subcarriers}",
            elements.len()
        );
        require!(
            elements.iter().any(|&element| element != Element::Unused),
            "every subcarrier is unused; leave some to transmit on"
        );
        Ok(Self { subcarriers, elements })
    }

    /// The conventional comb: in every symbol, a pilot on every `spacing`-th subcarrier from the
    /// lowest, where it is `active`. A spacing of 0 gives no pilots.
    pub fn comb(symbols: usize, active: &[bool], spacing: usize) -> Result<Self> {
        check_grid(active.len(), symbols)?;
        let role = |(column, &used): (usize, &bool)| match used {
            false => Element::Unused,
            true if spacing > 0 && column % spacing == 0 => Element::Pilot,
            true => Element::Data,
        };
        let row: Vec<Element> = active.iter().enumerate().map(role).collect();
        Self::new(active.len(), row.repeat(symbols))
    }

    /// Reads one string per symbol: `1` for a pilot, `0` for data, `.` for unused.
    pub fn from_rows(rows: &[impl AsRef<str>]) -> Result<Self> {
        let subcarriers = rows.first().map_or(0, |row| row.as_ref().chars().count());
        check_grid(subcarriers, rows.len())?;
        let mut elements = Vec::with_capacity(subcarriers * rows.len());
        for (symbol, row) in rows.iter().enumerate() {
            let length = row.as_ref().chars().count();
            require!(
                length == subcarriers,
                "row {symbol} of the pilot mask has {length} characters, and row 0 has {subcarriers}"
            );
            for character in row.as_ref().chars() {
                elements.push(match character {
                    '0' => Element::Data,
                    '1' => Element::Pilot,
                    '.' => Element::Unused,
                    other => {
                        return Err(Error::invalid(format!(
                            "row {symbol} of the pilot mask holds {other:?}; use 1 for a pilot, 0 for data and . for unused"
                        )));
                    }
                });
            }
        }
        Self::new(subcarriers, elements)
    }

    /// The strings that [`from_rows`](Self::from_rows) reads.
    pub fn to_rows(&self) -> Vec<String> {
        let character = |element: &Element| match element {
            Element::Data => '0',
            Element::Pilot => '1',
            Element::Unused => '.',
        };
        self.elements
            .chunks(self.subcarriers)
            .map(|row| row.iter().map(character).collect())
            .collect()
    }

    /// Subcarriers in a symbol (N).
    pub fn subcarriers(&self) -> usize {
        self.subcarriers
    }

    /// Symbols in a frame (M).
    pub fn symbols(&self) -> usize {
        self.elements.len() / self.subcarriers
    }

    /// Every element's role, laid out as a grid.
    pub fn elements(&self) -> &[Element] {
        &self.elements
    }

    /// How many elements have this role.
    pub fn count(&self, role: Element) -> usize {
        self.elements.iter().filter(|&&element| element == role).count()
    }

    /// The share of the used elements that are pilots (η).
    pub fn pilot_density(&self) -> f64 {
        self.count(Element::Pilot) as f64
            / (self.elements.len() - self.count(Element::Unused)) as f64
    }

    /// Whether each subcarrier is used in any symbol.
    pub fn active(&self) -> Vec<bool> {
        let used = |column: usize| {
            self.elements[column..]
                .iter()
                .step_by(self.subcarriers)
                .any(|&element| element != Element::Unused)
        };
        (0..self.subcarriers).map(used).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comb_skips_guard_bands_and_dc() {
        let active = active_subcarriers(12, Some(8), &[3]).unwrap();
        let mask = PilotMask::comb(2, &active, 4).unwrap();
        assert_eq!(mask.to_rows(), ["..0010.01.0.", "..0010.01.0."]);
        assert_eq!(PilotMask::from_rows(&mask.to_rows()).unwrap(), mask);
        assert_eq!(mask.pilot_density(), 2.0 / 7.0);
        assert_eq!(mask.active(), active);
    }

    #[test]
    fn damaged_masks_are_refused() {
        assert!(PilotMask::from_rows(&["0000", "000"]).is_err());
        assert!(PilotMask::from_rows(&["00x0"]).is_err());
        assert!(PilotMask::from_rows(&["...."]).is_err());
        assert!(active_subcarriers(8, None, &[4]).is_err());
    }
}
