//! Figures as PNG bytes, drawn with a built-in font.
//!
//! ```text
//! let panel = Panel::new(Axis::linear("SNR (dB)"), Axis::log("RMSE (m)"))
//!     .series(Series::marked_line("Measured", measured))
//!     .series(Series::line("Bound", bound).reference());
//! let png = Figure::new(1, [panel]).png()?;
//! ```
//!
//! A figure has one legend, under its panels, so that it never hides data.
//!
//! Plotters rasterises the shapes and text, and supplies the colour map. Its chart layer is not
//! used: it moves points beyond an axis onto the border instead of clipping the line, and it has no
//! colour bar, no dash-dot lines and no legend shared between panels.

mod axis;
mod canvas;
mod heat_map;
mod panel;
mod series;
mod timeline;

pub(crate) use axis::Axis;
use canvas::{Align, Canvas, FONT, Rect};
pub(crate) use heat_map::HeatMap;
pub(crate) use panel::Panel;
pub(crate) use series::Series;
pub(crate) use timeline::Timeline;

use crate::Result;
use crate::order::sort_rising;

const LEGEND_ROW: f64 = 1.5 * FONT;
const LEGEND_SAMPLE: f64 = 64.0;

/// Panels in a grid, with a legend.
pub(crate) struct Figure {
    columns: usize,
    panels: Vec<Panel>,
    panel_size: (f64, f64),
    software: Option<&'static str>,
}

impl Figure {
    /// Lays `panels` out row by row.
    pub(crate) fn new(columns: usize, panels: impl IntoIterator<Item = Panel>) -> Self {
        let panels = panels.into_iter().collect();
        Self { columns: columns.max(1), panels, panel_size: (800.0, 560.0), software: None }
    }

    /// The size of each panel with its labels, in pixels: 800 × 560 unless told.
    pub(crate) fn panel_size(self, width: u16, height: u16) -> Self {
        Self { panel_size: (width.into(), height.into()), ..self }
    }

    /// Sets the `Software` text of the PNG file.
    pub(crate) fn software(self, name: &'static str) -> Self {
        Self { software: Some(name), ..self }
    }

    /// Puts (a), (b), … before the panels' titles.
    pub(crate) fn lettered(mut self) -> Self {
        for (letter, panel) in ('a'..='z').zip(&mut self.panels) {
            panel.title = format!("({letter}) {}", panel.title);
        }
        self
    }

    pub(crate) fn png(mut self) -> Result<Vec<u8>> {
        let legend = self.assign_styles();
        let (panel_width, panel_height) = self.panel_size;
        let width = panel_width * self.columns as f64;

        let bottom = panel_height * self.panels.len().div_ceil(self.columns).max(1) as f64;
        let widest = legend.iter().map(|entry| canvas::text_width(&entry.label, FONT));
        let entry_width = widest.fold(0.0, f64::max) + LEGEND_SAMPLE + 2.0 * FONT;
        let rows = legend.len().div_ceil(((width / entry_width) as usize).max(1));
        let height = bottom + LEGEND_ROW * rows as f64 + 0.4 * FONT;

        canvas::png(width, height, self.software, |canvas| {
            for (index, panel) in self.panels.iter().enumerate() {
                let left = panel_width * (index % self.columns) as f64;
                let top = panel_height * (index / self.columns) as f64;
                let (right, bottom) = (left + panel_width, top + panel_height);
                panel.draw(canvas, Rect { left, top, right, bottom });
            }
            let used = entry_width * legend.len().div_ceil(rows.max(1)) as f64;
            for (index, entry) in legend.iter().enumerate() {
                let x = ((width - used) / 2.0).max(0.0) + entry_width * (index / rows) as f64;
                let y = bottom + LEGEND_ROW * ((index % rows) as f64 + 0.5);
                draw_legend_entry(canvas, entry, (x + FONT, y));
            }
        })
    }

    /// Gives series with the same label the same style, and returns one of each for the legend.
    fn assign_styles(&mut self) -> Vec<Series> {
        let mut legend: Vec<Series> = Vec::new();
        for series in self.panels.iter_mut().flat_map(|panel| &mut panel.series) {
            let same = legend.iter().find(|entry| entry.label == series.label);
            let next = legend.iter().filter(|entry| entry.style.is_some()).count();
            if !series.is_reference && series.style.is_none() {
                let unlabelled = series.label.is_empty().then_some(0);
                series.style = same.and_then(|entry| entry.style).or(unlabelled).or(Some(next));
            }
            if same.is_none() && !series.label.is_empty() {
                legend.push(series.clone());
            }
        }
        sort_rising(&mut legend, |entry| entry.is_reference.into());
        legend
    }
}

fn draw_legend_entry(canvas: &mut Canvas, entry: &Series, (x, y): (f64, f64)) {
    entry.draw_sample(canvas, (x, y), LEGEND_SAMPLE);
    canvas.text(&entry.label, (x + LEGEND_SAMPLE + 0.4 * FONT, y), FONT, Align::Left);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The width, and the RGB pixels.
    fn decode(png: Vec<u8>) -> (usize, Vec<[u8; 3]>) {
        let mut reader = png::Decoder::new(std::io::Cursor::new(png)).read_info().unwrap();
        let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
        let width = reader.next_frame(&mut bytes).unwrap().width as usize;
        (width, bytes.as_chunks().0.to_vec())
    }

    /// The mean position of the pixels of one colour.
    fn centre((width, pixels): &(usize, Vec<[u8; 3]>), colour: [u8; 3]) -> (f64, f64) {
        let hits: Vec<usize> = (0..pixels.len()).filter(|&i| pixels[i] == colour).collect();
        let mean = |f: &dyn Fn(usize) -> usize| {
            hits.iter().map(|&i| f(i)).sum::<usize>() as f64 / hits.len() as f64
        };
        (mean(&|i| i % width), mean(&|i| i / width))
    }

    fn dots(x: Axis, y: Axis, points: [(f64, f64); 3]) -> Panel {
        let dot = |style: usize| Series::markers("", [points[style]]).style(style);
        Panel::new(x, y).series(dot(0)).series(dot(1)).series(dot(2))
    }

    #[test]
    fn decades_are_evenly_spaced_and_up_is_up() {
        let panel = dots(Axis::linear("x"), Axis::log("y"), [(0.0, 0.1), (1.0, 1.0), (3.0, 10.0)]);
        let image = decode(Figure::new(1, [panel]).png().unwrap());
        let [a, b, c] = [0, 1, 2].map(|style| centre(&image, series::COLOURS[style]));
        assert!(((c.0 - a.0) - 3.0 * (b.0 - a.0)).abs() < 3.0 && b.0 > a.0 + 100.0);
        assert!(((a.1 - b.1) - (b.1 - c.1)).abs() < 3.0 && a.1 > b.1 + 100.0);
    }

    #[test]
    fn equal_aspect_gives_both_axes_one_scale() {
        let points = [(0.0, 0.0), (1.0, 1.0), (3.0, 0.0)];
        let panel = dots(Axis::linear("I"), Axis::linear("Q"), points).equal_aspect();
        let image = decode(Figure::new(1, [panel]).png().unwrap());
        let [a, b] = [0, 1].map(|style| centre(&image, series::COLOURS[style]));
        assert!(((b.0 - a.0) - (a.1 - b.1)).abs() < 1.5 && b.0 > a.0 + 50.0);
    }

    #[test]
    fn a_lone_peak_survives_a_map_finer_than_the_image() {
        let mut values = vec![0.0; 5000 * 2];
        values[5000 + 1001] = 1.0;
        let map = HeatMap::categories(values, 5000, ["low", "high"]);
        let panel = Panel::new(Axis::linear("x"), Axis::linear("y")).heat_map(map);
        let (width, pixels) = decode(Figure::new(1, [panel]).png().unwrap());
        let dark = |y: usize| (150..400).filter(|x| pixels[y * width + x][0] < 150).count();
        assert!(dark(120) > 0, "row 1 is on top");
        assert_eq!(dark(400), 0);
    }

    #[test]
    fn empty_flat_and_non_finite_data_still_draw() {
        let odd = [(f64::NAN, 1.0), (1.0, -1.0), (1.0, f64::INFINITY), (1.0, 1.0), (1e300, 1e-300)];
        let panels = [&odd[..0], &odd[..4], &odd].map(|points| {
            Panel::new(Axis::linear("\u{7}<x>"), Axis::log("漢"))
                .series(Series::marked_line("odd", points.to_vec()).style(1))
        });
        assert_eq!(decode(Figure::new(3, panels).panel_size(300, 300).png().unwrap()).0, 900);
    }
}
