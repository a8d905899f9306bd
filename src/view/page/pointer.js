// The pointer on the map: it reads values, drags out regions, and pins the cuts.

import { clamp, digitsFor, element, fixed } from "./dom.js";
import { canvas } from "./map.js";
import { nameOf } from "./regions.js";

/** @import {Box, Pair, Place} from "./types.js" */
/** @import {Field} from "./field.js" */
/** @import {Frame} from "./frame.js" */

/** A shorter drag is a click. */
const MIN_DRAG_PX = 8;

const readout = element("readout");
const drawButton = element("draw");

export class Pointer {
  /** @type {Frame | null} The axes as they were last drawn. */
  frame = null;
  /** @type {Pair | null} */
  #at = null;
  /** @type {{pixel: Pair, values: Pair, drags: boolean} | null} */
  #down = null;

  /** @param {{moved: () => void, clicked: (place: Place) => void, dragged: (box: Box) => void}} on */
  constructor(on) {
    /** @param {boolean} drawing A finger then draws instead of scrolling. */
    const setDrawing = (drawing) => {
      canvas.classList.toggle("drawing", drawing);
      drawButton.ariaPressed = String(drawing);
    };
    const cancel = () => {
      this.#down = this.#at = null;
      on.moved();
    };
    drawButton.onclick = () => setDrawing(drawButton.ariaPressed !== "true");
    canvas.onpointerdown = (event) => {
      this.#at = [event.offsetX, event.offsetY];
      if (event.button !== 0 || !this.frame?.holds(this.#at)) return;
      const drags = event.pointerType !== "touch" || drawButton.ariaPressed === "true";
      this.#down = { pixel: this.#at, values: this.frame.valuesAt(this.#at), drags };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      this.#at = [event.offsetX, event.offsetY];
      on.moved();
    };
    canvas.onpointerup = (event) => {
      this.#at = [event.offsetX, event.offsetY];
      const box = this.box();
      if (box) {
        on.dragged(box);
        setDrawing(false);
      } else if (this.#down) {
        const [range_m, velocity_mps] = this.#down.values;
        on.clicked({ range_m, velocity_mps });
      }
      this.#down = null;
      on.moved();
    };
    // Lifting a finger also fires this event, and its readout should stay.
    canvas.onpointerleave = (event) => event.pointerType === "touch" || cancel();
    canvas.onpointercancel = cancel;
    addEventListener("keydown", (event) => event.key === "Escape" && cancel());
  }

  /** @returns {Box | null} The region that is being dragged out. */
  box() {
    const [down, at] = [this.#down, this.#at];
    if (!down?.drags || !at || !this.frame) return null;
    if (Math.hypot(at[0] - down.pixel[0], at[1] - down.pixel[1]) < MIN_DRAG_PX) return null;
    const [x, y] = this.frame.valuesAt(at);
    return { range_m: [down.values[0], x], velocity_mps: [down.values[1], y] };
  }

  /**
   * @param {Field} field
   * @param {Box | null} region While one is drawn, its edges are shown in place of the values.
   */
  showValues(field, region) {
    if (!this.frame) return;
    /** @type {Pair | null} */
    const at = region ? [this.frame.x(region.range_m[0]), this.frame.y(region.velocity_mps[1])] : this.#at;
    readout.hidden = !at || !(region || this.frame.holds(at));
    if (readout.hidden || !at) return;
    const [range_m, velocity_mps] = this.frame.valuesAt(at);
    readout.textContent = region ? nameOf(region, field.map.cell) : [
      `${fixed(range_m, digitsFor(field.map.range.step / 10))} m`,
      `${fixed(velocity_mps, digitsFor(field.map.velocity.step / 10))} m/s`,
      `${fixed(field.levelAt({ range_m, velocity_mps }), 1)} dB`,
    ].join("   ");
    readout.style.left = `${clamp(at[0] + 14, 0, canvas.clientWidth - readout.offsetWidth)}px`;
    readout.style.top = `${at[1] < 50 ? at[1] + 22 : at[1] - 38}px`;
  }
}
