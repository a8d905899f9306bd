// The map as it is shown: averaged, with steady scales, the tracks' trails and the cuts' place.

import { clamp } from "./dom.js";
import { cellAt } from "./frame.js";

/** @import {MapHeader, Pair, Region, Snapshot, Place} from "./types.js" */

const AVERAGE_MS = 250;
/** A trail covers this many seconds of signal, or this many maps if they are shorter. */
const TRAIL = { seconds: 4, maps: 400 };
/** The colours span at least and at most this many decibels. */
const SPAN_DB = [30, 60];

/** @param {Snapshot} snapshot */
export const trailSeconds = ({ duration_s }) => Math.min(TRAIL.seconds, TRAIL.maps * duration_s);

/** A level in steps of 5 dB, with hysteresis so that it does not flicker. */
export class Steady {
  mean = NaN;
  value = NaN;

  /** @param {number} level */
  follow(level) {
    this.mean = Number.isNaN(this.mean) ? level : this.mean + 0.15 * (level - this.mean);
    if (!(Math.abs(this.mean - this.value) < 4.5)) this.value = 5 * Math.round(this.mean / 5);
    return this.value;
  }
}

/** @type {(a: MapHeader, b: MapHeader) => boolean} */
const sameAxes = (a, b) => JSON.stringify([a.range, a.velocity]) === JSON.stringify([b.range, b.velocity]);

export class Field {
  /** @type {Float32Array} */
  levels;
  /** @type {Pair} The ends of the colours. */
  scale = [0, 1];
  peak = 0;
  /** @type {Map<number, {time: number, place: Pair, xy: Pair | null}[]>} */
  trails = new Map();
  /** @type {{name: string, levels: Float32Array} | null} The map before the filter was switched. */
  before = null;
  #time = -Infinity;
  #floor = new Steady();
  #peak = new Steady();

  /**
   * @param {Snapshot} snapshot
   * @param {MapHeader} map
   */
  constructor(snapshot, map) {
    this.snapshot = snapshot;
    this.map = map;
    this.levels = snapshot.cells;
  }

  /** @type {(snapshot: Snapshot, map: MapHeader, average: boolean) => void} */
  update(snapshot, map, average) {
    const now = performance.now();
    const same = sameAxes(map, this.map);
    const kept = average && same ? Math.exp((this.#time - now) / (AVERAGE_MS / 2)) : 0;
    const old = this.levels;
    this.levels = snapshot.cells.map((level, index) =>
      kept > 0 ? 10 * Math.log10(kept * 10 ** (old[index] / 10) + (1 - kept) * 10 ** (level / 10)) : level,
    );
    if (!same) this.before = null;
    [this.snapshot, this.map, this.#time] = [snapshot, map, now];

    const strongest = snapshot.cells.reduce((a, b) => Math.max(a, b));
    const floor = Math.min(map.noise_db ?? Infinity, map.floor_db ?? strongest);
    const low = this.#floor.follow(Math.max(floor - 4, strongest - 140));
    this.peak = this.#peak.follow(strongest + 5);
    this.scale = [low, clamp(this.peak, low + SPAN_DB[0], low + SPAN_DB[1])];

    const time = snapshot.time_s;
    this.trails = new Map(
      snapshot.tracks.filter(({ moving }) => moving).map(({ id, range_m, velocity_mps, x_m, y_m = 0 }) => {
        const trail = (this.trails.get(id) ?? []).filter((point) => time - point.time < trailSeconds(snapshot));
        return [id, [...trail, { time, place: [range_m, velocity_mps], xy: x_m === undefined ? null : [x_m, y_m] }]];
      }),
    );
  }

  /** @param {Place} place */
  levelAt({ range_m, velocity_mps }) {
    const { range, velocity } = this.map;
    return this.levels[cellAt(velocity, velocity_mps) * range.count + cellAt(range, range_m)];
  }

  /**
   * Where the cuts go until the user says: through the newest region, or else the strongest live mover,
   * or else the strongest echo.
   * @param {Region | undefined} region
   * @returns {Place}
   */
  focus(region) {
    const { tracks, detections, followed } = this.snapshot;
    if (!region) return tracks.find(({ id }) => id === followed) ?? detections.at(0) ?? { range_m: 0, velocity_mps: 0 };
    /** @type {(value: number, edges: Pair) => boolean} */
    const within = (value, [from, to]) => value >= from && value <= to;
    const inside = tracks.filter((own) => !own.coasting && within(own.range_m, region.range_m) && within(own.velocity_mps, region.velocity_mps));
    /** @param {Pair} edges */
    const middle = ([from, to]) => (from + to) / 2;
    return inside.sort((a, b) => b.power_db - a.power_db).at(0) ?? { range_m: middle(region.range_m), velocity_mps: middle(region.velocity_mps) };
  }
}
