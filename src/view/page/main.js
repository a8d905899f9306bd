// Passes the server's messages to the panels.

import { connect } from "./connection.js";
import { Controls, filterName } from "./controls.js";
import { drawCuts } from "./cuts.js";
import { element, find, write } from "./dom.js";
import { Field } from "./field.js";
import { drawGraph } from "./graph.js";
import { showHealth } from "./health.js";
import { Interference } from "./interference.js";
import { Keys } from "./keys.js";
import { drawMap, saveMap } from "./map.js";
import { Plan } from "./plan.js";
import { Pointer } from "./pointer.js";
import { RegionList, outlineOf, snapped } from "./regions.js";
import { Timeline } from "./timeline.js";
import { showTracks, unfold } from "./tracks.js";
import { Waterfall } from "./waterfall.js";
import { drawWaveform } from "./waveform.js";

/** @import {Box, Hello, Message, Snapshot, Place, Status, Summary} from "./types.js" */

/** Figures that change faster than this cannot be read. */
const TEXT_MS = 250;
/** Rates and loads are taken over this many statuses. */
const STATUSES = 5;

/** All that belongs to one connection. It stays on the screen until there is another. */
class Run {
  /** @type {Status | null} */
  status = null;
  /** @type {Summary[]} */
  earlier = [];
  /** @type {Snapshot | null} */
  snapshot = null;
  /** @type {Field | null} */
  field = null;
  /** The filter's name when the snapshot came. */
  filter = "";
  waterfall = new Waterfall();
  timeline = new Timeline();
  interference = new Interference();
  plan = new Plan();

  /** @param {Hello} hello */
  constructor(hello) {
    this.hello = hello;
  }
}

/** @type {Run | null} */
let run = null;
let [connected, full, paused, scheduled, owesNext] = [false, false, false, false, false];
let textShown = -Infinity;

const send = connect({ message: onMessage, snapshot: onSnapshot, lost: onLost });
const controls = new Controls(send);
const regionList = new RegionList(send);
const gestures = {
  moved: schedule,
  clicked: pin,
  dragged: (/** @type {Box} */ box) => run?.field && send({ type: "add_region", ...snapped(box, run.field.map.cell) }),
};
const [pointer, keys] = [new Pointer(gestures), new Keys(gestures)];

/** @param {Message} message */
function onMessage(message) {
  full = message.type === "full";
  if (message.type === "hello") {
    [run, connected] = [new Run(message), true];
    write(element("description"), message.description);
    document.body.classList.toggle("blind", !message.senses);
    setPaused(false);
  } else if (message.type === "full") {
    controls.notify(`${message.limit} pages of this run are open, which is the limit. Close one, and this page connects.`);
  } else if (message.type === "refused") {
    controls.notify(`Not changed: ${message.reason.replace("the live page: ", "")}`);
  } else if (run && !run.status?.ended) {
    run.earlier = message.ended || !run.status ? [] : [...run.earlier, run.status.summary].slice(-STATUSES);
    run.status = message;
    showStatus();
  }
}

/** @param {Snapshot} snapshot */
function onSnapshot(snapshot) {
  if (!run) return;
  if (snapshot.waterfall) run.waterfall.update(snapshot.waterfall, snapshot.spectra);
  if (paused) return;
  const filter = filterName(run.status?.filter);
  if (run.field && run.filter && filter !== run.filter) run.field.before = { name: run.filter, levels: run.field.levels };
  [run.snapshot, run.filter] = [snapshot, filter];
  if (snapshot.map) {
    run.field ??= new Field(snapshot, snapshot.map);
    run.field.update(snapshot, snapshot.map, find("smooth", HTMLInputElement).checked);
    run.timeline.update(snapshot, snapshot.map);
  }
  owesNext = true;
  schedule();
}

function onLost() {
  connected = false;
  showStatus();
}

function showStatus() {
  const ended = Boolean(run?.status?.ended);
  const state = ended ? "Run ended" : full ? "Too many pages" : !connected ? "Reconnecting" : paused ? "Paused" : "Live";
  write(element("state"), state);
  element("state").dataset.state = state;
  if (connected) element("download").setAttribute("href", "flowgraph.toml");
  else element("download").removeAttribute("href");
  if (!run?.status) return;
  const { hello, status, snapshot } = run;
  controls.show(status, connected && !ended);
  showHealth(hello, status.summary, run.earlier.at(0) ?? null, snapshot);
  drawGraph(hello, status.summary, run.earlier.at(0) ?? null);
  if (!paused) drawWaveform(hello, status);
  if (!paused) run.interference.draw(status.summary, snapshot);
  schedule();
}

function schedule() {
  if (!scheduled) requestAnimationFrame(draw);
  scheduled = true;
}

/** A hidden tab does not draw, and so asks for no more snapshots. */
function draw() {
  scheduled = false;
  if (owesNext) send({ type: "next" });
  owesNext = false;
  if (!run) return;
  const { field } = run;
  run.waterfall.draw(field?.map);
  element("waiting").hidden = Boolean(field);
  if (!field) return;
  run.plan.draw(field);
  run.timeline.draw(field);
  const { regions = [], pinned, ended, edits_regions = false } = run.status ?? {};
  const cuts = pinned ? { range_m: pinned[0], velocity_mps: pinned[1] } : field.focus(regions.at(-1));
  const [box, { cell }] = [pointer.box() ?? keys.box, field.map];
  const dragged = box && outlineOf(snapped(box, cell), cell);
  const bistatic = run.hello.bistatic || Boolean(field.snapshot.plan?.transmitter_m.some(Boolean));
  pointer.frame = drawMap(field, { cuts, regions, dragged, bistatic });
  keys.shown = { map: field.map, cuts };
  pointer.showValues(field, dragged);
  drawCuts(field, cuts, regions);
  regionList.show(regions, field.map, connected && !ended && edits_regions);
  if (paused || ended || performance.now() - textShown > TEXT_MS) {
    textShown = performance.now();
    showTracks(field, run.hello.tracks);
  }
}

/** @param {Place | null} place */
function pin(place) {
  if (!run?.status) return;
  // The cuts move at once, and also once the run has ended. The next status confirms them.
  run.status.pinned = place && [place.range_m, place.velocity_mps];
  if (!run.status.ended) send({ type: "pin", place: run.status.pinned });
  showStatus();
}

/** @param {boolean} wanted */
function setPaused(wanted) {
  paused = wanted;
  element("pause").ariaPressed = String(paused);
  if (!paused) send({ type: "next" });
  showStatus();
}

element("pause").onclick = () => setPaused(!paused);
element("unpin").onclick = () => pin(null);
unfold.onclick = () => {
  [unfold.ariaPressed, textShown] = [String(unfold.ariaPressed !== "true"), -Infinity];
  schedule();
};
element("save").onclick = () => run?.field && saveMap(run.field, run.filter);
addEventListener("resize", () => {
  showStatus();
  if (paused && run?.status) drawWaveform(run.hello, run.status);
});
