// The controls that change the run. They show what the server says, not what was clicked.

import { element, find, write } from "./dom.js";

/** @import {Send, Status} from "./types.js" */

const RATES = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12];
const NOTICE_MS = 8000;

const filter = find("filter", HTMLFieldSetElement);
const filters = [...filter.querySelectorAll("button")];
const pfa = find("pfa", HTMLSelectElement);
const whole = find("whole", HTMLInputElement);

/** @param {string | null | undefined} kind */
export const filterName = (kind) => filters.find(({ value }) => value === kind)?.textContent ?? "";

export class Controls {
  #timer = 0;

  /** @param {Send} send */
  constructor(send) {
    for (const button of filters) button.onclick = () => send({ type: "filter", kind: button.value });
    pfa.onchange = () => send({ type: "pfa", value: Number(pfa.value) });
    whole.onchange = () => send({ type: "zoom", whole: whole.checked });
  }

  /**
   * @param {Status} status
   * @param {boolean} live
   */
  show(status, live) {
    filter.disabled = !live || status.filter === null;
    for (const button of filters) button.ariaPressed = String(button.value === status.filter);
    pfa.disabled = !live || status.pfa === null;
    // Changing the list would close it while the user has it open.
    if (status.pfa !== null && Number(pfa.value) !== status.pfa) {
      const rates = [...new Set([...RATES, status.pfa])].sort((a, b) => b - a);
      pfa.replaceChildren(...rates.map((rate) => new Option(rate.toExponential(), rate.toExponential(), false, rate === status.pfa)));
    }
    whole.disabled = !live;
    whole.checked = status.whole_map;
    const editable = live && status.edits_regions;
    element("draw").hidden = !editable;
    write(element("hint"), `${editable ? "Drag to add a region. " : ""}Click to move the cuts.`);
    element("unpin").hidden = !status.pinned;
  }

  /** @param {string} text */
  notify(text) {
    const notice = Object.assign(element("notice"), { hidden: false, textContent: text });
    clearTimeout(this.#timer);
    this.#timer = window.setTimeout(() => (notice.hidden = true), NOTICE_MS);
  }
}
