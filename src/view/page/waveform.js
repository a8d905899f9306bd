// What is sent, and what the link's user receives.

import { element, find, fixed, write } from "./dom.js";
import { Frame, INK } from "./frame.js";

/** @import {Hello, Pair, Status} from "./types.js" */

/** @type {Record<string, number[]>} Pilot, data and unused. */
const ROLES = { 1: [255, 200, 87, 255], 0: [36, 66, 110, 255], ".": [11, 16, 23, 255] };

/** @type {(id: string, points: Pair[], note: string, reach: number, radius: number) => void} */
function drawPoints(id, points, note, reach, radius) {
  write(element(`${id}-note`), note);
  const canvas = find(id, HTMLCanvasElement);
  const spare = (canvas.clientWidth - canvas.clientHeight) / 2;
  const [side, end] = [Math.max(0, spare), Math.max(0, -spare)];
  const frame = new Frame(canvas, [-reach, reach], [-reach, reach], { left: side, right: side, top: end, bottom: end });
  frame.line([[-reach, 0], [reach, 0]], INK.grid);
  frame.line([[0, -reach], [0, reach]], INK.grid);
  frame.text("I", frame.right - 5, frame.y(0) - 8);
  frame.text("Q", frame.x(0) + 8, frame.top + 8);
  frame.inside(() => {
    frame.pen.fillStyle = radius > 2 ? INK.accent : `${INK.accent}aa`;
    for (const [i, q] of points) {
      frame.pen.beginPath();
      frame.pen.arc(frame.x(i), frame.y(q), radius, 0, 2 * Math.PI);
      frame.pen.fill();
    }
  });
}

/** @param {Hello} hello */
function drawMask({ format, subcarriers, symbols }) {
  if (!format) return;
  const { mask } = format;
  const across = { low: -Math.floor(subcarriers / 2) - 0.5, step: 1, count: mask[0].length };
  const up = { low: -0.5, step: 1, count: mask.length };
  const frame = new Frame(find("mask", HTMLCanvasElement), [across.low, across.low + across.count], [-0.5, up.count - 0.5], { left: 38 });
  frame.image(across, up, (column, row) => ROLES[mask[row][column]]);
  frame.axes("Subcarrier", "Symbol");
  const part = across.count < subcarriers || up.count < symbols ? "a corner of " : "";
  write(element("mask-note"), `${part}${subcarriers} × ${symbols}, ${fixed(100 * format.pilot_density, 1)} % pilots (yellow)`);
}

/**
 * @param {Hello} hello
 * @param {Status} status
 */
export function drawWaveform(hello, { sent, received, summary }) {
  const points = hello.format?.points ?? sent;
  element("mask-panel").hidden = !hello.format;
  element("sent-panel").hidden = points.length === 0;
  element("received-panel").hidden = !received;
  drawMask(hello);
  const reach = 1.3 * (Math.max(0, ...points.flat().map(Math.abs)) || 1);
  const note = hello.format ? `${points.length} points` : "as recorded";
  drawPoints("sent", points, note, reach, points.length > 64 ? 1.5 : 3);
  const evm = summary.link?.evm_percent;
  if (received) drawPoints("received", received, typeof evm === "number" ? `EVM ${fixed(evm, 1)} %` : "", reach, 1.3);
}
