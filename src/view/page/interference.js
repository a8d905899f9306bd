// The time-frequency plane of a recent frame, with the cells that were suppressed.

import { element, find, fixed, write } from "./dom.js";
import { Frame, colour, span } from "./frame.js";

/** @import {Pair, Snapshot, Summary} from "./types.js" */

/** @type {Pair} The colours, over the decibels by which a cell is suppressed. */
const SCALE = [0, 30];

export class Interference {
  /** @type {number[][] | null} The last frame that had any. */
  #weights = null;

  /** @type {(summary: Summary, snapshot: Snapshot | null) => void} */
  draw({ interference }, snapshot) {
    const weights = (this.#weights = interference?.weights_db ?? this.#weights);
    element("interference-panel").hidden = !weights || !snapshot;
    if (!weights || !interference || !snapshot) return;
    const megahertz = snapshot.sample_rate_hz / 1e6;
    const across = { low: -megahertz / 2, step: megahertz / weights[0].length, count: weights[0].length };
    const up = { low: 0, step: 100 / weights.length, count: weights.length };
    const frame = new Frame(find("interference", HTMLCanvasElement), span(across), span(up), { left: 42, right: 48 });
    frame.image(across, up, (column, row) => colour(-weights[row][column], SCALE));
    frame.axes("MHz from the carrier", "% of a frame");
    frame.colourBar(SCALE);
    write(element("interference-note"), `${fixed(100 * interference.share, 1)} % suppressed`);
  }
}
