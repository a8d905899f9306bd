//! A frame's dimensions, and the units that follow from them.

use super::Prefixes;
use crate::error::require;
use crate::{Result, limits};

/// The speed of light in metres per second.
pub const SPEED_OF_LIGHT: f64 = 299_792_458.0;

/// A frame's dimensions, sample rate and carrier.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Numerology {
    subcarriers: usize,
    symbols: usize,
    prefixes: Prefixes,
    sample_rate_hz: f64,
    center_freq_hz: f64,
    /// How many OFDM symbols one grid row stands for: above 1 only in a dwell.
    symbols_per_row: usize,
    /// If the rows are batches of samples and no OFDM symbols: a frame's samples, and its batches.
    batches: Option<(usize, usize)>,
}

impl Numerology {
    /// The paper's frame: 256 × 32 with a CP of 32, at 50 MS/s and 28 GHz.
    pub const PAPER: Self = Self {
        subcarriers: 256,
        symbols: 32,
        prefixes: Prefixes::uniform(32),
        sample_rate_hz: 50e6,
        center_freq_hz: 28e9,
        symbols_per_row: 1,
        batches: None,
    };

    /// A frame of `symbols` (M) symbols, each of `cp` + `subcarriers` (N) samples.
    pub fn new(
        subcarriers: usize,
        symbols: usize,
        cp: usize,
        sample_rate_hz: f64,
        center_freq_hz: f64,
    ) -> Result<Self> {
        check_grid(subcarriers, symbols)?;
        check_prefix(cp, subcarriers)?;
        require!(
            (1.0..=1e12).contains(&sample_rate_hz),
            "the sample rate is {sample_rate_hz}; give it in samples per second, such as 50e6"
        );
        require!(
            (1.0..=1e15).contains(&center_freq_hz),
            "the centre frequency is {center_freq_hz}; give the carrier in hertz, such as 5.8e9"
        );
        let prefixes = Prefixes::uniform(cp);
        Ok(Self { subcarriers, symbols, prefixes, sample_rate_hz, center_freq_hz, ..Self::PAPER })
    }

    /// The same frame with prefix lengths that repeat in turn from its first symbol, as in LTE and
    /// NR. The frame must hold a whole number of repetitions.
    ///
    /// ```
    /// use fullframe::waveform::Numerology;
    ///
    /// let lte = Numerology::new(1024, 14, 72, 15.36e6, 2.6e9)?;
    /// let lte = lte.with_prefixes(&[80, 72, 72, 72, 72, 72, 72])?;
    /// assert_eq!((lte.prefix(7), lte.symbol_start(7), lte.duration_s()), (80, 7680, 1e-3));
    /// # Ok::<(), fullframe::Error>(())
    /// ```
    pub fn with_prefixes(&self, lengths: &[usize]) -> Result<Self> {
        self.with_pattern(Prefixes::new(lengths)?)
    }

    pub(crate) fn with_pattern(&self, prefixes: Prefixes) -> Result<Self> {
        check_prefix(prefixes.longest(), self.subcarriers)?;
        let period = prefixes.period();
        require!(
            self.symbols.is_multiple_of(period),
            "the prefixes repeat every {period} symbols, and a frame has {}; make `symbols` a multiple of {period}",
            self.symbols
        );
        Ok(Self { prefixes, ..*self })
    }

    /// The same frame at another sample rate and carrier.
    pub fn retuned(&self, sample_rate_hz: f64, center_freq_hz: f64) -> Result<Self> {
        Self::new(self.subcarriers, self.symbols, self.cp(), sample_rate_hz, center_freq_hz)?;
        Ok(Self { sample_rate_hz, center_freq_hz, ..*self })
    }

    /// The correlator's grid: this frame cut into `rows` batches, each transformed to `bins` bins.
    pub(crate) fn batched(&self, bins: usize, rows: usize) -> Result<Self> {
        let grid = Self::new(bins, rows, 0, self.sample_rate_hz, self.center_freq_hz)?;
        Ok(Self { batches: Some((self.frame_samples(), rows)), ..grid })
    }

    /// Whether this is a correlator's grid.
    pub(crate) fn is_batched(&self) -> bool {
        self.batches.is_some()
    }

    /// A grid with only the first row of this one.
    pub(crate) fn one_row(&self) -> Self {
        Self { symbols: 1, ..*self }
    }

    /// Whether each row is one OFDM symbol, and neither a batch nor a sum of symbols.
    pub(crate) fn rows_are_symbols(&self) -> bool {
        self.batches.is_none() && self.symbols_per_row == 1
    }

    /// The grid of a dwell: `rows` rows that each sum `group` rows of this one.
    pub(crate) fn dwell(&self, rows: usize, group: usize) -> Result<Self> {
        check_grid(self.subcarriers, rows)?;
        Ok(Self { symbols: rows, symbols_per_row: self.symbols_per_row * group, ..*self })
    }

    /// Subcarriers in a symbol (N), which is also the FFT size.
    pub fn subcarriers(&self) -> usize {
        self.subcarriers
    }

    /// Rows of the grid (M): the symbols of a frame.
    pub fn symbols(&self) -> usize {
        self.symbols
    }

    /// Samples in the cyclic prefix, or in the shortest one if they differ.
    pub fn cp(&self) -> usize {
        self.prefixes.shortest()
    }

    /// Samples in the cyclic prefix of one symbol, counted from the start of a frame.
    pub fn prefix(&self, symbol: usize) -> usize {
        self.prefixes.total(symbol + 1) - self.prefixes.total(symbol)
    }

    /// The sample at which a symbol's prefix starts, counted from the start of a frame.
    pub fn symbol_start(&self, symbol: usize) -> usize {
        symbol * self.subcarriers + self.prefixes.total(symbol)
    }

    pub(crate) fn prefixes(&self) -> Prefixes {
        self.prefixes
    }

    /// The time from the first row's FFT window to this row's, in mean row spacings. It differs
    /// from `row` only if the prefixes differ.
    pub(crate) fn row_time(&self, row: usize) -> f64 {
        if self.prefixes.is_uniform() {
            return row as f64;
        }
        let group = self.symbols_per_row;
        let windows = |row: usize| {
            (row * group..(row + 1) * group).map(|symbol| self.symbol_start(symbol + 1)).sum()
        };
        let (own, first): (usize, usize) = (windows(row), windows(0));
        (own - first) as f64 / group as f64 * self.symbols as f64 / self.frame_samples() as f64
    }

    /// Samples per second.
    pub fn sample_rate_hz(&self) -> f64 {
        self.sample_rate_hz
    }

    /// The carrier.
    pub fn center_freq_hz(&self) -> f64 {
        self.center_freq_hz
    }

    /// Resource elements in the grid (D).
    pub fn elements(&self) -> usize {
        self.subcarriers * self.symbols
    }

    /// Samples in a symbol with its cyclic prefix, or in the shortest symbol if they differ.
    pub fn symbol_samples(&self) -> usize {
        self.subcarriers + self.cp()
    }

    /// Samples that the grid spans.
    pub fn frame_samples(&self) -> usize {
        let symbols = self.symbols * self.symbols_per_row;
        match self.batches {
            Some((samples, batches)) => symbols / batches * samples,
            None => self.symbol_start(symbols),
        }
    }

    /// How long the grid lasts.
    pub fn duration_s(&self) -> f64 {
        self.frame_samples() as f64 / self.sample_rate_hz
    }

    /// Metres per range cell: c / (2 · sample rate).
    pub fn range_cell_m(&self) -> f64 {
        SPEED_OF_LIGHT / (2.0 * self.sample_rate_hz)
    }

    /// Metres per second per Doppler cell. Positive is receding.
    pub fn velocity_cell_mps(&self) -> f64 {
        SPEED_OF_LIGHT / (2.0 * self.center_freq_hz * self.duration_s())
    }

    /// Where cell (q, k) lies in a map, which is indexed `[k + M/2][q + N/2]`. Both axes wrap.
    pub fn map_index(&self, q: i64, k: i64) -> usize {
        let place =
            |cell: i64, size: usize| (cell + size as i64 / 2).rem_euclid(size as i64) as usize;
        place(k, self.symbols) * self.subcarriers + place(q, self.subcarriers)
    }

    /// The cell (q, k) at a map index: the inverse of [`map_index`](Self::map_index).
    pub fn map_cell(&self, index: usize) -> (i64, i64) {
        (
            (index % self.subcarriers) as i64 - self.subcarriers as i64 / 2,
            (index / self.subcarriers) as i64 - self.symbols as i64 / 2,
        )
    }
}

fn check_prefix(cp: usize, subcarriers: usize) -> Result<()> {
    require!(
        cp <= subcarriers,
        "a cyclic prefix of {cp} samples is longer than the symbol; use at most {subcarriers}"
    );
    Ok(())
}

pub(super) fn check_grid(subcarriers: usize, symbols: usize) -> Result<()> {
    require!(
        (4..=limits::SUBCARRIERS).contains(&subcarriers),
        "a symbol has {subcarriers} subcarriers; use 4 to {}",
        limits::SUBCARRIERS
    );
    require!(
        (1..=limits::SYMBOLS).contains(&symbols),
        "a frame has {symbols} symbols; use 1 to {}",
        limits::SYMBOLS
    );
    require!(
        subcarriers * symbols <= limits::ELEMENTS,
        "a frame of {subcarriers} × {symbols} is over the limit of {} elements; use fewer symbols",
        limits::ELEMENTS
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_cells_are_3_m_and_29_mps() {
        let paper = Numerology::PAPER;
        assert!((paper.range_cell_m() - 2.997_924_58).abs() < 1e-12);
        assert!((paper.velocity_cell_mps() - 29.0443).abs() < 1e-4);
        assert!((paper.duration_s() - 184.32e-6).abs() < 1e-15);
    }

    #[test]
    fn map_indices_wrap_and_invert_at_odd_sizes() {
        let odd = Numerology::new(5, 3, 0, 1e6, 1e9).unwrap();
        assert_eq!(odd.map_index(0, 0), 7);
        assert_eq!(odd.map_index(3, 0), odd.map_index(-2, 0));
        for index in 0..15 {
            let (q, k) = odd.map_cell(index);
            assert_eq!(odd.map_index(q, k), index);
        }
    }

    #[test]
    fn rows_have_the_times_of_their_fft_windows() {
        let frame = Numerology::new(8, 4, 0, 1e6, 1e9).unwrap().with_prefixes(&[3, 1]).unwrap();
        // The windows start at samples 3, 12, 23 and 32 of 40.
        assert_eq!([0, 1, 2, 3].map(|row| frame.row_time(row)), [0.0, 0.9, 2.0, 2.9]);
        let dwell = frame.dwell(6, 2).unwrap();
        assert_eq!((dwell.frame_samples(), dwell.row_time(5)), (120, 5.0));
        assert!(frame.with_prefixes(&[3, 1, 1]).is_err() && frame.with_prefixes(&[9, 1]).is_err());
    }

    #[test]
    fn impossible_frames_are_refused() {
        assert!(Numerology::new(0, 32, 0, 1e6, 1e9).is_err());
        assert!(Numerology::new(64, 32, 65, 1e6, 1e9).is_err());
        assert!(Numerology::new(65_536, 4096, 0, 1e6, 1e9).is_err());
        assert!(Numerology::new(64, 32, 0, f64::NAN, 1e9).is_err());
    }
}
