// The declared regions: their labels under the map, and the cells that a new one takes.

import { digitsFor, element, fixed, make, write } from "./dom.js";

/** @import {Box, MapHeader, Pair, Region, Send} from "./types.js" */

const list = element("regions");

/**
 * The region that the run makes of a drag. It has a centre cell, and so an odd number of cells.
 * @param {Box} dragged
 * @param {Pair} cell
 * @returns {Box} The centres of its first and last cells.
 */
export function snapped({ range_m, velocity_mps }, cell) {
  /** @type {(ends: Pair, size: number) => Pair} */
  const snap = ([from, to], size) => {
    const first = Math.round(from / size);
    const last = first + 2 * Math.round((to / size - first) / 2);
    return [Math.min(first, last) * size, Math.max(first, last) * size];
  };
  return { range_m: snap(range_m, cell[0]), velocity_mps: snap(velocity_mps, cell[1]) };
}

/** @type {(centres: Box, cell: Pair) => Box} */
export const outlineOf = ({ range_m: [a, b], velocity_mps: [c, d] }, [metres, rate]) => ({
  range_m: [a - metres / 2, b + metres / 2],
  velocity_mps: [c - rate / 2, d + rate / 2],
});

/** @type {(box: Box, cell: Pair) => string} */
export function nameOf({ range_m, velocity_mps }, cell) {
  /** @type {(edges: Pair, step: number) => string} */
  const between = (edges, step) => edges.map((edge) => fixed(edge, digitsFor(step))).join(" to ");
  return `${between(range_m, cell[0])} m, ${between(velocity_mps, cell[1])} m/s`;
}

export class RegionList {
  #send;
  #shown = "";

  /** @param {Send} send */
  constructor(send) {
    this.#send = send;
  }

  /**
   * @param {Region[]} regions
   * @param {MapHeader} map It has the floors of those regions that it was made with.
   * @param {boolean} editable
   */
  show(regions, map, editable) {
    const names = regions.map((region) => nameOf(region, map.cell));
    const shown = JSON.stringify([regions, editable]);
    if (shown !== this.#shown) {
      this.#shown = shown;
      list.replaceChildren(...regions.map(({ id }, index) => this.#label(id, names[index], editable)));
    }
    list.querySelectorAll(".floor").forEach((floor, index) => {
      const level = map.regions.find((own) => own.declared && nameOf(own, map.cell) === names[index])?.floor_db;
      write(floor, typeof level === "number" ? `floor ${fixed(level)} dB` : "");
    });
  }

  /** @type {(id: number, name: string, editable: boolean) => HTMLElement} */
  #label(id, name, editable) {
    const remove = Object.assign(make("button", "×"), { ariaLabel: `Delete region ${id}`, disabled: !editable });
    remove.onclick = () => this.#send({ type: "delete_region", id });
    const label = make("li");
    label.append(make("b", `R${id}`), make("span", name), make("span", "", "floor"), remove);
    return label;
  }
}
