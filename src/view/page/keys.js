// The keyboard on the map: arrows move the cuts, and with Shift they stretch a region that Enter adds.

import { clamp } from "./dom.js";
import { span } from "./frame.js";
import { canvas } from "./map.js";

/** @import {Box, MapHeader, Pair, Place} from "./types.js" */

/** @type {Record<string, Pair | undefined>} */
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

export class Keys {
  /** @type {{map: MapHeader, cuts: Place} | null} What was last drawn. */
  shown = null;
  /** @type {Box | null} The region that is being stretched. */
  box = null;

  /** @param {{moved: () => void, clicked: (place: Place | null) => void, dragged: (box: Box) => void}} on */
  constructor(on) {
    canvas.onkeydown = (event) => {
      const step = STEPS[event.key];
      if (!this.shown || !(step || event.key === "Enter" || event.key === "Escape")) return;
      event.preventDefault();
      const { cuts } = this.shown;
      let box = this.box;
      this.box = null;
      if (step && event.shiftKey) {
        box ??= { range_m: [cuts.range_m, cuts.range_m], velocity_mps: [cuts.velocity_mps, cuts.velocity_mps] };
        // A region grows by two cells at a time.
        const corner = this.#stepped({ range_m: box.range_m[1], velocity_mps: box.velocity_mps[1] }, step, 2);
        this.box = { range_m: [box.range_m[0], corner.range_m], velocity_mps: [box.velocity_mps[0], corner.velocity_mps] };
      } else if (step) {
        on.clicked((this.shown.cuts = this.#stepped(cuts, step, 1)));
      } else if (event.key === "Enter" && box) {
        on.dragged(box);
      } else if (event.key === "Escape" && !box) {
        on.clicked(null);
      }
      on.moved();
    };
  }

  /** @type {(place: Place, step: Pair, cells: number) => Place} */
  #stepped(place, [right, up], cells) {
    if (!this.shown) return place;
    const { range, velocity } = this.shown.map;
    return {
      range_m: clamp(place.range_m + cells * right * range.step, ...span(range)),
      velocity_mps: clamp(place.velocity_mps + cells * up * velocity.step, ...span(velocity)),
    };
  }
}
