// The plan view: detections and tracks in x and y, as seen from above.

import { element, find, fixed, write } from "./dom.js";
import { Frame, INK } from "./frame.js";

/** @import {Field} from "./field.js" */
/** @import {Pair} from "./types.js" */

const MARGINS = { left: 48, right: 8, top: 6, bottom: 32 };
/** The view grows at once, and shrinks only when it is this many times too large. */
const SLACK = 2.5;

export class Plan {
  /** @type {[Pair, Pair] | null} The x and the y that must be in sight. */
  #extent = null;

  /** @param {Field} field */
  draw(field) {
    const { plan, detections, tracks } = field.snapshot;
    element("plan-panel").hidden = !plan;
    document.body.classList.toggle("array", Boolean(plan));
    if (!plan) return;
    const canvas = find("plan", HTMLCanvasElement);
    const trails = [...field.trails].map(([id, trail]) => ({ id, places: trail.flatMap(({ xy }) => (xy ? [xy] : [])) }));
    const frame = this.#frame(canvas, [[0, 0], plan.transmitter_m, ...trails.flatMap(({ places }) => places)], field);
    frame.axes("x (m)", "y (m)", true);
    frame.inside(() => {
      const reach = 2 * Math.max(...[...frame.xs, ...frame.ys].map(Math.abs));
      const edge = (plan.sector_deg * Math.PI) / 180;
      const [x, y] = [reach * Math.sin(edge), reach * Math.cos(edge)];
      frame.line([[-x, y], [0, 0], [x, y]], "#ffffff55", 1, [2, 4]);
      for (const { x_m, y_m = 0 } of detections) if (x_m !== undefined) dot(frame, [x_m, y_m], 1.5, INK.dim);
      const isApart = plan.transmitter_m.some((metres) => metres !== 0);
      mark(frame, [0, 0], isApart ? "RX" : "TX, RX", INK.accent);
      if (isApart) mark(frame, plan.transmitter_m, "TX", INK.accent);
      for (const { id, x_m, y_m = 0, moving, coasting } of tracks) {
        if (!moving || x_m === undefined) continue;
        frame.line(trails.find((trail) => trail.id === id)?.places ?? [], INK.mark, 1.5);
        mark(frame, [x_m, y_m], `#${id}`, coasting ? INK.dim : INK.mark);
      }
    });
    write(element("plan-note"), plan.sector_deg < 89 ? `unambiguous within ±${fixed(plan.sector_deg)}°` : "");
  }

  /**
   * A frame that holds these places, with one scale on both axes.
   * @type {(canvas: HTMLCanvasElement, places: Pair[], field: Field) => Frame}
   */
  #frame(canvas, places, field) {
    const least = 4 * field.map.range.step;
    const [xs, ys] = [0, 1].map((axis) => {
      const values = places.map((place) => place[axis]);
      const [low, high] = [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
      const room = Math.max(high - low, least);
      const held = this.#extent?.[axis];
      const fits = held && held[0] <= low && high <= held[1] && held[1] - held[0] < SLACK * room;
      return /** @type {Pair} */ (fits ? held : [low - 0.15 * room, high + 0.15 * room]);
    });
    this.#extent = [xs, ys];
    const width = Math.max(1, canvas.clientWidth - MARGINS.left - MARGINS.right);
    const height = Math.max(1, canvas.clientHeight - MARGINS.top - MARGINS.bottom);
    const perPixel = Math.max((xs[1] - xs[0]) / width, (ys[1] - ys[0]) / height);
    const middle = (xs[0] + xs[1]) / 2;
    const half = (perPixel * width) / 2;
    return new Frame(canvas, [middle - half, middle + half], [ys[0], ys[0] + perPixel * height], MARGINS);
  }
}

/** @type {(frame: Frame, place: Pair, radius: number, ink: string) => void} */
function dot(frame, [x, y], radius, ink) {
  frame.pen.beginPath();
  frame.pen.arc(frame.x(x), frame.y(y), radius, 0, 2 * Math.PI);
  frame.pen.fillStyle = ink;
  frame.pen.fill();
}

/** @type {(frame: Frame, place: Pair, label: string, ink: string) => void} */
function mark(frame, place, label, ink) {
  dot(frame, place, 4, ink);
  const side = place[0] > 0 ? -1 : 1;
  frame.text(label, frame.x(place[0]) + 7 * side, frame.y(place[1]) - 8, side > 0 ? "left" : "right", ink);
}
