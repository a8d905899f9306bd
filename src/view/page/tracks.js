// The table of tracks, or of detections if there is no tracker. What stays in its place is folded away.

import { digitsFor, element, find, fixed, make, write } from "./dom.js";

/** @import {Field} from "./field.js" */
/** @import {Detection, Track} from "./types.js" */

export const unfold = element("unfold");

/**
 * @param {Field} field
 * @param {boolean} tracked
 */
export function showTracks({ snapshot, map }, tracked) {
  /** @type {(Detection & Partial<Track>)[]} */
  const all = tracked ? snapshot.tracks : snapshot.detections;
  const movers = all.filter(({ moving }) => moving !== false);
  const digits = digitsFor(map.cell[0] / 10);
  const rows = (unfold.ariaPressed === "true" ? all : movers).map((own) => {
    /** @type {(value: number | undefined, digits: number) => string} */
    const known = (value, digits) => (value === undefined ? "" : fixed(value, digits));
    const cells = [
      own.id === undefined ? "" : `#${own.id}`,
      fixed(own.range_m, digits),
      fixed(own.velocity_mps, digitsFor(map.cell[1] / 30)),
      fixed(own.power_db, snapshot.plan ? 0 : 1),
      fixed(own.snr_db, snapshot.plan ? 0 : 1),
      ...(snapshot.plan ? [known(own.azimuth_deg, 1), known(own.x_m, digits), known(own.y_m, digits)] : []),
    ];
    const row = make("tr", "", [own.coasting && "coasting", own.moving === false && "static"].filter(Boolean).join(" "));
    row.append(...cells.map((text) => make("td", text)));
    return row;
  });
  find("tracks", HTMLTableElement).tBodies[0].replaceChildren(...rows);
  const count = snapshot.detections.length;
  unfold.hidden = !tracked;
  write(unfold, `${all.length - movers.length} static`);
  write(element("tracks-title"), tracked ? "Movers" : "Detections");
  write(element("tracks-note"), `${count} detection${count === 1 ? "" : "s"} in frame ${snapshot.frame}`);
}
