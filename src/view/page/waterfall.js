// The micro-Doppler waterfall: time across, range rate up.

import { clamp, element, find, fixed, write } from "./dom.js";
import { Steady } from "./field.js";
import { Frame, colour, span } from "./frame.js";

/** @import {MapHeader, Pair, WaterfallHeader} from "./types.js" */

export class Waterfall {
  /** @type {Float32Array[]} Oldest first. */
  #spectra = [];
  /** @type {WaterfallHeader | null} */
  #header = null;
  /** @type {Pair} */
  #scale = [0, 30];
  #floor = new Steady();
  #peak = new Steady();

  /**
   * @param {WaterfallHeader} header
   * @param {Float32Array} spectra
   */
  update(header, spectra) {
    const length = header.velocity.count;
    for (let at = 0; at < spectra.length; at += length) this.#spectra.push(spectra.slice(at, at + length));
    this.#spectra = this.#spectra.slice(-header.kept);
    this.#header = header;
    if (spectra.length === 0) return;
    const sorted = spectra.slice(-length).sort();
    const peak = sorted[length - 1];
    const low = this.#floor.follow(Math.max(sorted[length >> 1] - 3, peak - 120));
    this.#scale = [low, clamp(this.#peak.follow(peak), low + 25, low + 50)];
  }

  /** @param {MapHeader | undefined} map It shows no faster rates than the map does. */
  draw(map) {
    const [header, spectra] = [this.#header, this.#spectra];
    element("waterfall-panel").hidden = !header;
    if (!header) return;
    const { velocity, step_s, kept, range_m, track } = header;
    const fold = (velocity.step * velocity.count) / 2;
    const fastest = Math.min(fold, ...(map ? [Math.max(...span(map.velocity).map(Math.abs))] : []));
    const canvas = find("waterfall", HTMLCanvasElement);
    const frame = new Frame(canvas, [-kept * step_s, 0], [-fastest, fastest], { right: 48 });
    if (spectra.length > 0) {
      // Only the rows in sight are coloured.
      const first = Math.max(0, Math.floor((fold - fastest) / velocity.step) - 1);
      const rows = { ...velocity, low: velocity.low + first * velocity.step, count: velocity.count - 2 * first };
      const time = { low: -spectra.length * step_s, step: step_s, count: spectra.length };
      frame.image(time, rows, (column, row) => colour(spectra[column][first + row], this.#scale), true);
    }
    frame.axes("Time in the signal (s)", "m/s");
    frame.colourBar(this.#scale);
    const whose = track === null ? "" : ` with #${track}`;
    write(element("waterfall-note"), `at ${fixed(range_m)} m${whose}, folds at ±${fixed(fold, 1)} m/s`);
  }
}
