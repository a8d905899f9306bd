// Draws the range-Doppler map, and saves it.

import { clamp, find, fixed, make } from "./dom.js";
import { FONT, Frame, INK, colour, penOf, span } from "./frame.js";

/** @import {Box, Pair, Place, Region} from "./types.js" */
/** @import {Field} from "./field.js" */

export const canvas = find("map", HTMLCanvasElement);

const AXES = /** @type {const} */ (["range_m", "velocity_mps"]);
/** With more regions than this, those around tracks would hide the map. */
const FEW_REGIONS = 4;

/** @type {(box: Box) => Pair[]} */
const corners = ({ range_m: [a, b], velocity_mps: [c, d] }) => [[a, c], [b, c], [b, d], [a, d], [a, c]];

/**
 * Draws a label at the first free place around a pixel.
 * @type {(frame: Frame, taken: number[][], text: string, pixel: Pair, ink: string) => void}
 */
function tag(frame, taken, text, [x, y], ink) {
  const width = frame.pen.measureText(text).width + 8;
  const places = [[0, -16], [0, 16], [-width - 18, -16], [-width - 18, 16], [0, -32], [0, 32]].map(([right, down]) => [
    clamp(x + right, frame.left, frame.right - width),
    clamp(y + down, frame.top, frame.bottom - 16),
  ]);
  const isFree = (/** @type {number[]} */ [left, top]) => taken.every(([a, b, own]) => left >= a + own || a >= left + width || Math.abs(top - b) >= 16);
  const [left, top] = places.find(isFree) ?? places[0];
  taken.push([left, top, width]);
  frame.fill("#0b1017cc", left, top, width, 16);
  frame.text(text, left + 4, top + 8.5, "left", ink);
}

/** @type {(frame: Frame, places: Place[], radius: number, ink: string, width: number) => void} */
function rings(frame, places, radius, ink, width) {
  const { pen } = frame;
  pen.beginPath();
  for (const { range_m, velocity_mps } of places) {
    pen.moveTo(frame.x(range_m) + radius, frame.y(velocity_mps));
    pen.arc(frame.x(range_m), frame.y(velocity_mps), radius, 0, 2 * Math.PI);
  }
  for (const [strokeStyle, lineWidth] of [["#0b1017bb", width + 2.4], [ink, width]]) Object.assign(pen, { strokeStyle, lineWidth }).stroke();
}

/** @type {(frame: Frame, field: Field, regions: Region[]) => void} */
function drawMarks(frame, { map, snapshot: { detections, tracks }, trails }, regions) {
  /** @type {number[][]} */
  const taken = [];
  const movers = tracks.filter(({ moving }) => moving);
  // A map's regions are the declared ones, and then one around each track.
  for (const region of map.regions) {
    const holds = (/** @type {Place} */ own) => AXES.every((axis) => own[axis] >= region[axis][0] && own[axis] <= region[axis][1]);
    if (!region.declared && map.regions.length <= FEW_REGIONS && movers.some(holds)) frame.line(corners(region), "#ffffff55", 1, [2, 4]);
  }
  for (const region of regions) {
    frame.line(corners(region), INK.text, 1.5);
    tag(frame, taken, `R${region.id}`, [frame.x(region.range_m[0]), frame.y(region.velocity_mps[1]) - 1], INK.text);
  }
  for (const trail of trails.values()) {
    const places = trail.map(({ place }) => place);
    frame.line(places, "#0b101799", 3.5);
    frame.line(places, INK.mark, 1.5);
  }
  rings(frame, detections, 4, "#ffffff", 1.2);
  rings(frame, movers, 10, INK.mark, 2);
  for (const { id, range_m, velocity_mps, coasting } of movers) {
    const [x, y] = [frame.x(range_m), frame.y(velocity_mps)];
    if (frame.holds([x, y])) tag(frame, taken, `#${id}`, [x + 9, y - 8], coasting ? INK.dim : INK.mark);
  }
}

/**
 * @param {Field} field
 * @param {{cuts: Place, regions: Region[], dragged: Box | null, bistatic: boolean}} marks
 */
export function drawMap(field, { cuts, regions, dragged, bistatic }) {
  const { range, velocity } = field.map;
  const frame = new Frame(canvas, span(range), span(velocity), { right: 48 });
  const rangeLabel = bistatic ? "Range: half the extra path (m)" : "Range (m)";
  canvas.ariaLabel = `The map of range rate against ${rangeLabel}`;
  frame.image(range, velocity, (column, row) => colour(field.levels[row * range.count + column], field.scale));
  frame.axes(rangeLabel, "Range rate (m/s)");
  frame.colourBar(field.scale);
  frame.inside(() => {
    frame.line(frame.xs.map((x) => [x, cuts.velocity_mps]), "#ffffff38");
    frame.line(frame.ys.map((y) => [cuts.range_m, y]), "#ffffff38");
    drawMarks(frame, field, regions);
    if (dragged) frame.line(corners(dragged), INK.mark, 2, [6, 4]);
  });
  return frame;
}

/**
 * Downloads the map as it is on the screen, under a caption.
 * @param {Field} field
 * @param {string} filter
 */
export function saveMap({ snapshot }, filter) {
  const margin = Math.round(14 * devicePixelRatio);
  const sheet = Object.assign(make("canvas"), { width: canvas.width + 2 * margin, height: canvas.height + 4 * margin });
  const pen = penOf(sheet);
  pen.fillStyle = INK.panel;
  pen.fillRect(0, 0, sheet.width, sheet.height);
  pen.drawImage(canvas, margin, 3 * margin);
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: FONT, fillStyle: INK.text });
  const caption = [`Frame ${snapshot.frame}`, `${fixed(snapshot.time_s, 3)} s`, filter];
  pen.fillText(caption.filter(Boolean).join(", "), 62, 30);
  sheet.toBlob((png) => {
    if (!png) return;
    const href = URL.createObjectURL(png);
    Object.assign(make("a"), { href, download: `fullframe-${snapshot.frame}.png` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
}
