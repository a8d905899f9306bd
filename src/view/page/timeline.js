// Range against time: the strongest moving echo at each range, with the movers' tracks.

import { element, find } from "./dom.js";
import { trailSeconds } from "./field.js";
import { Frame, INK, cellAt, centreOf, colour, span } from "./frame.js";

/** @import {Field} from "./field.js" */
/** @import {Cells, MapHeader, Snapshot, Track} from "./types.js" */

const COLUMNS = 300;
/** The panel spans this many trails. */
const TRAILS = 3;
const UNKNOWN = [11, 16, 23, 255];

export class Timeline {
  /** @type {{time_s: number, range: Cells, levels: number[], movers: Track[]}[]} Oldest first. */
  #rows = [];
  #seconds = 1;

  /** @type {(snapshot: Snapshot, map: MapHeader) => void} */
  update(snapshot, { range, moving_db }) {
    const { time_s, tracks } = snapshot;
    this.#seconds = TRAILS * trailSeconds(snapshot);
    const column = this.#seconds / COLUMNS;
    this.#rows = this.#rows.filter((row) => row.time_s < time_s && row.time_s > time_s - this.#seconds - column);
    // The newest row gives way until it is a column from the one before, which bounds the memory.
    if (this.#rows.length > 1 && time_s - this.#rows[this.#rows.length - 2].time_s < column) this.#rows.pop();
    this.#rows.push({ time_s, range, levels: moving_db, movers: tracks.filter(({ moving }) => moving) });
  }

  /** @param {Field} field */
  draw({ map: { range }, scale }) {
    const rows = this.#rows;
    element("timeline-panel").hidden = false;
    const now = rows[rows.length - 1].time_s;
    const time = { low: -this.#seconds, step: this.#seconds / COLUMNS, count: COLUMNS };
    const frame = new Frame(find("timeline", HTMLCanvasElement), span(time), span(range));
    const columns = Array.from({ length: COLUMNS }, (_, column) => rows.findLast((row) => row.time_s <= now + time.low + (column + 1.001) * time.step));
    frame.image(time, range, (column, cell) => {
      const [row, metres] = [columns[column], centreOf(range, cell)];
      if (!row || metres < row.range.low || metres > span(row.range)[1]) return UNKNOWN;
      return colour(row.levels[cellAt(row.range, metres)], scale);
    });
    frame.axes("Time in the signal (s)", "Range (m)");
    frame.inside(() => {
      for (const { time_s, movers } of rows) {
        for (const { range_m } of movers) frame.fill(INK.mark, frame.x(time_s - now) - 1, frame.y(range_m) - 1, 2, 2);
      }
    });
  }
}
