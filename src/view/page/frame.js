// A canvas with axes, and the colours that all plots share.

import { clamp, digitsFor, fixed } from "./dom.js";

/** @import {Cells, Pair} from "./types.js" */

export const INK = {
  panel: "#121a24",
  well: "#0b1017",
  grid: "#222e3d",
  dim: "#93a3b6",
  text: "#e4ebf3",
  accent: "#5fd4c4",
  mark: "#ffc857",
};
export const FONT = "11px system-ui, sans-serif";

/** From near black through blue and teal to pale yellow. Lightness only rises. */
const STOPS = [
  [7, 9, 22],
  [28, 30, 84],
  [36, 76, 138],
  [30, 132, 156],
  [66, 190, 154],
  [190, 230, 120],
  [255, 252, 214],
];
const RAMP = Array.from({ length: 256 }, (_, index) => {
  const place = (index / 256) * (STOPS.length - 1);
  const [from, to] = [STOPS[Math.floor(place)], STOPS[Math.floor(place) + 1]];
  return [...from.map((part, i) => part + (to[i] - part) * (place % 1)), 255];
});

/** @type {(level: number, scale: Pair) => number[]} */
export const colour = (level, [low, high]) =>
  RAMP[clamp(Math.round(((level - low) / (high - low)) * 255), 0, 255)];

/** @type {(cells: Cells) => Pair} */
export const span = ({ low, step, count }) => [low, low + step * count];
/** @type {(cells: Cells, index: number) => number} */
export const centreOf = ({ low, step }, index) => low + step * (index + 0.5);
/** @type {(cells: Cells, value: number) => number} */
export const cellAt = ({ low, step, count }, value) => clamp(Math.floor((value - low) / step), 0, count - 1);

/**
 * Round numbers, and their labels.
 * @param {Pair} limits
 * @param {number} most
 * @returns {[number, string][]}
 */
export function ticks([low, high], most) {
  const rough = (high - low) / Math.max(2, most);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * ([1, 2, 5].find((size) => size * decade >= rough) ?? 10);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => {
    const value = (first + index) * step;
    return [value, fixed(value, digitsFor(step))];
  });
}

const scratch = document.createElement("canvas");

/** @param {HTMLCanvasElement} canvas */
export function penOf(canvas) {
  const pen = canvas.getContext("2d");
  if (!pen) throw new Error("this browser cannot draw");
  return pen;
}

/** Making one clears the canvas. Its pen works in CSS pixels. */
export class Frame {
  /**
   * @param {HTMLCanvasElement} canvas
   * @param {Pair} xs
   * @param {Pair} ys
   * @param {{left?: number, right?: number, top?: number, bottom?: number}} margins
   */
  constructor(canvas, xs, ys, { left = 48, right = 14, top = 6, bottom = 32 } = {}) {
    const { clientWidth: width, clientHeight: height } = canvas;
    const pixels = [width, height].map((size) => Math.round(size * devicePixelRatio));
    if (canvas.width !== pixels[0] || canvas.height !== pixels[1]) [canvas.width, canvas.height] = pixels;
    this.pen = penOf(canvas);
    this.pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.pen.font = FONT;
    this.pen.textBaseline = "middle";
    this.xs = xs;
    this.ys = ys;
    this.left = left;
    this.top = top;
    this.width = Math.max(1, width - left - right);
    this.height = Math.max(1, height - top - bottom);
    this.right = left + this.width;
    this.bottom = top + this.height;
    this.fill(INK.panel, 0, 0, width + 1, height + 1);
    this.fill(INK.well, left, top, this.width, this.height);
  }

  /** @param {number} value */
  x(value) {
    return this.left + ((value - this.xs[0]) / (this.xs[1] - this.xs[0])) * this.width;
  }

  /** @param {number} value */
  y(value) {
    return this.bottom - ((value - this.ys[0]) / (this.ys[1] - this.ys[0])) * this.height;
  }

  /**
   * The values at a pixel, kept inside the axes.
   * @param {Pair} pixel
   * @returns {Pair}
   */
  valuesAt([x, y]) {
    return [
      this.xs[0] + clamp((x - this.left) / this.width, 0, 1) * (this.xs[1] - this.xs[0]),
      this.ys[0] + clamp((this.bottom - y) / this.height, 0, 1) * (this.ys[1] - this.ys[0]),
    ];
  }

  /** @param {Pair} pixel */
  holds([x, y]) {
    return x >= this.left && x <= this.right && y >= this.top && y <= this.bottom;
  }

  /** @type {(ink: string, x: number, y: number, width: number, height: number) => void} */
  fill(ink, x, y, width, height) {
    this.pen.fillStyle = ink;
    this.pen.fillRect(x, y, width, height);
  }

  /** @type {(text: string, x: number, y: number, align?: CanvasTextAlign, ink?: string) => void} */
  text(text, x, y, align = "center", ink = INK.dim) {
    this.pen.fillStyle = ink;
    this.pen.textAlign = align;
    this.pen.fillText(text, x, y);
  }

  /** @type {(text: string, x: number) => void} */
  upright(text, x) {
    this.pen.save();
    this.pen.translate(x, this.top + this.height / 2);
    this.pen.rotate(-Math.PI / 2);
    this.text(text, 0, 0);
    this.pen.restore();
  }

  /** @type {(points: Pair[], ink: string, width?: number, dash?: number[]) => void} */
  line(points, ink, width = 1, dash = []) {
    const { pen } = this;
    pen.beginPath();
    for (const [x, y] of points) pen.lineTo(this.x(x), this.y(y));
    Object.assign(pen, { strokeStyle: ink, lineWidth: width, lineJoin: "round" });
    pen.setLineDash(dash);
    pen.stroke();
    pen.setLineDash([]);
  }

  /** @type {(xLabel: string, yLabel: string, grid?: boolean) => void} */
  axes(xLabel, yLabel, grid = false) {
    for (const [value, label] of ticks(this.xs, this.width / 55)) {
      const x = Math.round(this.x(value));
      this.fill(INK.grid, x, grid ? this.top : this.bottom, 1, (grid ? this.height : 0) + 4);
      this.text(label, x, this.bottom + 12);
    }
    for (const [value, label] of ticks(this.ys, Math.min(11, this.height / 17))) {
      const y = Math.round(this.y(value));
      this.fill(INK.grid, this.left - 4, y, (grid ? this.width : 0) + 4, 1);
      this.text(label, this.left - 6, y, "right");
    }
    this.text(xLabel, this.left + this.width / 2, this.bottom + 26);
    this.upright(yLabel, 7);
  }

  /** @param {() => void} draw What it draws stays inside the axes. */
  inside(draw) {
    this.pen.save();
    this.pen.beginPath();
    this.pen.rect(this.left, this.top, this.width, this.height);
    this.pen.clip();
    draw();
    this.pen.restore();
  }

  /**
   * Draws a grid of colours, whose row 0 is the lowest.
   * @param {Cells} across
   * @param {Cells} up
   * @param {(column: number, row: number) => number[]} colourAt
   */
  image(across, up, colourAt, smooth = false) {
    const image = new ImageData(across.count, up.count);
    const { data } = image;
    for (let row = up.count - 1, at = 0; row >= 0; row--) {
      for (let column = 0; column < across.count; column++) {
        const parts = colourAt(column, row);
        for (let part = 0; part < 4; part++) data[at++] = parts[part];
      }
    }
    [scratch.width, scratch.height] = [across.count, up.count];
    penOf(scratch).putImageData(image, 0, 0);
    const [left, right] = span(across).map((value) => this.x(value));
    const [bottom, top] = span(up).map((value) => this.y(value));
    // Without smoothing, cells finer than the pixels would be skipped.
    this.pen.imageSmoothingEnabled = smooth || (right - left) * devicePixelRatio < across.count;
    this.inside(() => this.pen.drawImage(scratch, left, top, right - left, bottom - top));
  }

  /** @param {Pair} scale A colour bar for it goes in the right margin. */
  colourBar(scale) {
    const height = this.height - 16;
    const bar = this.pen.createLinearGradient(0, this.bottom, 0, this.bottom - height);
    STOPS.forEach((stop, index) => bar.addColorStop(index / (STOPS.length - 1), `rgb(${stop.join()})`));
    this.pen.fillStyle = bar;
    this.pen.fillRect(this.right + 8, this.bottom - height, 9, height);
    this.text("dB", this.right + 7, this.top + 5, "left");
    for (const [level, label] of ticks(scale, Math.min(9, height / 20))) {
      const y = this.bottom - ((level - scale[0]) / (scale[1] - scale[0])) * height;
      this.text(label, this.right + 21, y, "left");
    }
  }
}
