//! One pair of axes and what is drawn on them.

use super::axis::{Axis, Scale};
use super::canvas::{Align, BLACK, Canvas, FONT, Pen, Point, Rect, WHITE, fitted, text_width};
use super::{HeatMap, Series};

const TICK_FONT: f64 = 0.9 * FONT;
const FRAME: Pen = Pen::solid(BLACK, 1.3);

/// Axes with series, and optionally a heat map and boxes under them.
pub(crate) struct Panel {
    x: Axis,
    y: Axis,
    pub(super) title: String,
    pub(super) series: Vec<Series>,
    heat_map: Option<HeatMap>,
    boxes: Vec<[Point; 2]>,
    has_equal_aspect: bool,
}

impl Panel {
    pub(crate) fn new(x: Axis, y: Axis) -> Self {
        Self {
            x,
            y,
            title: String::new(),
            series: Vec::new(),
            heat_map: None,
            boxes: Vec::new(),
            has_equal_aspect: false,
        }
    }

    /// A heading, which may have several lines.
    pub(crate) fn title(self, title: impl Into<String>) -> Self {
        Self { title: title.into(), ..self }
    }

    /// Adds a series on top of the earlier ones.
    pub(crate) fn series(mut self, series: Series) -> Self {
        self.series.push(series);
        self
    }

    pub(crate) fn heat_map(self, map: HeatMap) -> Self {
        Self { heat_map: Some(map), ..self }
    }

    /// Adds a dashed box from `x.0` to `x.1` and from `y.0` to `y.1`.
    pub(crate) fn outline(mut self, x: (f64, f64), y: (f64, f64)) -> Self {
        self.boxes.push([(x.0, y.0), (x.1, y.1)]);
        self
    }

    /// Makes a unit as long on one axis as on the other, as a constellation needs.
    pub(crate) fn equal_aspect(self) -> Self {
        Self { has_equal_aspect: true, ..self }
    }

    fn scales(&self) -> (Scale, Scale) {
        if let Some(map) = &self.heat_map {
            let fit = |axis: &Axis, index| axis.fit(map.extent(index).into_iter(), 0.0);
            return (fit(&self.x, 0), fit(&self.y, 1));
        }
        let points = || self.series.iter().flat_map(|series| &series.points);
        (self.x.fit(points().map(|p| p.0), 0.04), self.y.fit(points().map(|p| p.1), 0.06))
    }

    /// What is left of `cell` for the data, once the labels have their room.
    fn data_area(&self, cell: Rect, x: Scale, y: Scale, y_label_width: f64) -> Rect {
        let mut area = Rect {
            left: cell.left + 1.6 * FONT + y_label_width + 10.0,
            top: cell.top + FONT * (0.7 + 1.15 * self.title.lines().count() as f64),
            right: cell.right - self.heat_map.as_ref().map_or(FONT, |map| map.bar_room() + 12.0),
            bottom: cell.bottom - 3.0 * FONT,
        };
        if self.has_equal_aspect {
            let unit = (area.width() / x.span()).min(area.height() / y.span());
            area.left += (area.width() - unit * x.span()) / 2.0;
            area.right = area.left + unit * x.span();
            area.bottom = area.top + unit * y.span();
        }
        area
    }

    pub(super) fn draw(&self, canvas: &mut Canvas, cell: Rect) {
        let (x, y) = self.scales();
        let y_ticks = y.ticks((cell.height() / 66.0) as usize);
        let widths = y_ticks.iter().map(|(_, label)| text_width(label, TICK_FONT));
        let y_label_width = widths.fold(0.0, f64::max);
        let area = self.data_area(cell, x, y, y_label_width);
        let across = |share: f64| area.left + share * area.width();
        let up = |share: f64| area.bottom - share * area.height();
        let place = |point: &Point| (across(x.share(point.0)), up(y.share(point.1)));

        let x_ticks = x.ticks((area.width() / 70.0) as usize);
        for (share, label) in &x_ticks {
            let at = across(*share);
            draw_tick(canvas, label, [(at, area.top), (at, area.bottom)], (0.0, 1.0));
            canvas.text(label, (at, area.bottom + 0.85 * FONT), TICK_FONT, Align::Centre);
        }
        for (share, label) in &y_ticks {
            let at = up(*share);
            draw_tick(canvas, label, [(area.right, at), (area.left, at)], (-1.0, 0.0));
            canvas.text(label, (area.left - 10.0, at), TICK_FONT, Align::Right);
        }
        if let Some(map) = &self.heat_map {
            map.draw(canvas, area, x, y);
        }
        for corners in &self.boxes {
            let [(left, bottom), (right, top)] = corners.each_ref().map(place);
            let border = Rect { left, top, right, bottom }.border();
            canvas.line_within(area, &border, Pen::solid(WHITE, 2.3));
            canvas.line_within(
                area,
                &border,
                Pen { colour: BLACK, width: 2.3, dashes: &[5.0, 8.0] },
            );
        }
        for series in &self.series {
            let pixels: Vec<Point> = series.points.iter().map(place).collect();
            series.draw(canvas, area, &pixels, self.heat_map.is_some());
        }
        canvas.line(&area.border(), FRAME);

        let (middle_x, middle_y) = area.centre();
        let room = 2.0 * (cell.right - middle_x).min(middle_x - cell.left);
        for (row, line) in self.title.lines().rev().enumerate() {
            canvas.title(line, (middle_x, area.top - FONT * (0.8 + 1.15 * row as f64)), FONT, room);
        }
        canvas.title(&self.x.label, (middle_x, area.bottom + 2.05 * FONT), FONT, room);
        let size = fitted(&self.y.label, FONT, area.height() + 2.0 * FONT);
        let at = (area.left - y_label_width - 10.0 - 0.8 * FONT, middle_y);
        canvas.text(&self.y.label, at, size, Align::Upright);
    }
}

/// A grid line, and a mark that goes on from its end in `direction`.
fn draw_tick(canvas: &mut Canvas, label: &str, line: [Point; 2], direction: Point) {
    let (grey, length) = if label.is_empty() { (240, 3.0) } else { (220, 6.0) };
    canvas.line(&line, Pen::solid([grey; 3], 1.0));
    let (x, y) = line[1];
    canvas.line(&[(x, y), (x + length * direction.0, y + length * direction.1)], FRAME);
}
