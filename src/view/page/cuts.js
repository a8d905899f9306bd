// One row and one column of the map.

import { digitsFor, element, find, fixed, write } from "./dom.js";
import { Frame, INK, cellAt, centreOf, span } from "./frame.js";

/** @import {Pair, Place, Region} from "./types.js" */
/** @import {Field} from "./field.js" */

const CUTS = /** @type {const} */ ([
  { name: "range", label: "Range (m)", along: "range_m", through: "velocity_mps", unit: "m/s" },
  { name: "doppler", label: "Range rate (m/s)", along: "velocity_mps", through: "range_m", unit: "m" },
]);

/**
 * @param {Field} field
 * @param {Place} place
 * @param {Region[]} regions
 */
export function drawCuts(field, place, regions) {
  const { range, velocity } = field.map;
  const axes = { range_m: range, velocity_mps: velocity };
  const strides = { range_m: 1, velocity_mps: range.count };
  for (const { name, label, along, through, unit } of CUTS) {
    const fixedCell = cellAt(axes[through], place[through]);
    const at = centreOf(axes[through], fixedCell);
    /** @type {(levels: Float32Array) => Pair[]} */
    const cut = (levels) =>
      Array.from({ length: axes[along].count }, (_, cell) => [
        centreOf(axes[along], cell),
        levels[fixedCell * strides[through] + cell * strides[along]],
      ]);
    const points = cut(field.levels);
    const [low, high] = field.scale;
    const top = points.some(([, level]) => level > high) ? Math.max(high, field.peak) : high;
    const frame = new Frame(find(`${name}-cut`, HTMLCanvasElement), span(axes[along]), [low - 5, top]);
    frame.axes(label, "dB", true);
    frame.inside(() => {
      for (const region of regions) {
        if (at < region[through][0] || at > region[through][1]) continue;
        const [from, to] = region[along].map((edge) => frame.x(edge));
        frame.fill("#ffffff14", from, frame.top, to - from, frame.height);
      }
      if (field.before) frame.line(cut(field.before.levels), "#93a3b6aa", 1, [3, 3]);
      frame.line(points, INK.accent, 1.6);
    });
    const before = field.before ? `, dashed: ${field.before.name}` : "";
    write(element(`${name}-note`), `at ${fixed(at, digitsFor(axes[through].step / 2))} ${unit}${before}`);
  }
}
