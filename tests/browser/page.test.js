// The page as a user meets it. `run` starts these tests.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { BINARY, PHONE, serve } from "./rig.js";
import { becomes, calibrate, frame, numbers, press, start, tracks, until, valuesAt } from "./user.js";

/** @import {Page} from "playwright-core" */

const folder = mkdtempSync(join(tmpdir(), "fullframe-"));
after(() => rmSync(folder, { recursive: true }));

// flowgraphs/scenes/demo.toml gives these.
/** @param {number[]} track */
const isCar = ([, range, rate]) => range > 34 && range < 50 && Math.abs(rate - 60) < 5;
/** @param {number[]} track */
const isDrone = ([, range, rate]) => range > 52 && range < 74 && Math.abs(rate + 87) < 5;

/**
 * The mean brightness, from 0 to 255, of the map between two pixels of the page.
 * @type {(page: Page, from: number[], to: number[]) => Promise<number>}
 */
const brightness = (page, from, to) =>
  page.locator("#map").evaluate((canvas, [[left, top], [right, bottom]]) => {
    const { x, y } = canvas.getBoundingClientRect();
    const pen = /** @type {HTMLCanvasElement} */ (canvas).getContext("2d");
    const data = pen?.getImageData(left - x, top - y, right - left, bottom - top).data ?? new Uint8ClampedArray();
    return data.reduce((sum, part, index) => sum + (index % 4 === 3 ? 0 : part), 0) / (0.75 * data.length);
  }, [from, to]);

test("the demo", async (t) => {
  const { page } = await start(t, ["demo", "--filter", "mf"]);
  /** @param {number} index */
  const floor = async (index) => numbers((await page.locator("#regions .floor").allInnerTexts())[index] ?? "")[0];

  await t.test("shows the car but not the drone under the matched filter", async () => {
    await until(() => tracks(page), (seen) => seen.some(isCar));
    assert.ok(!(await tracks(page)).some(isDrone));
    await until(() => page.locator("#health").innerText(), (text) => /50 MS\/s[^]*Dropped frames\s+0[^]*locked/.test(text));
    await page.locator("#graph", { hasText: /cfar[\d.]+ %/ }).waitFor();
    for (const id of ["waterfall", "sent", "mask"]) assert.ok(await page.locator(`#${id}`).isVisible());
    const pixel = await calibrate(page);
    const leakage = (await valuesAt(page, pixel(0, 0)))[2];
    assert.ok(Math.abs(leakage - 40) < 1, `the leakage reads ${leakage} dB`);
  });

  await t.test("finds the drone once the filter is the ROI-MMF", async () => {
    const before = await floor(0);
    await press(page, "ROI-MMF");
    await until(() => tracks(page), (seen) => seen.some(isDrone));
    await until(() => floor(0), (level) => level < before - 20);
    await page.locator("#range-note", { hasText: "dashed: Matched" }).waitFor();
  });

  await t.test("lowers the floor inside a region that is dragged out, until it is deleted", async () => {
    const pixel = await calibrate(page);
    const inside = () => brightness(page, pixel(48, 300), pixel(66, 230));
    const level = async () => (await valuesAt(page, pixel(57, 262)))[2];
    const before = await inside();
    await page.mouse.move(...(/** @type {[number, number]} */ (pixel(42, 320))));
    await page.mouse.down();
    await page.mouse.move(...(/** @type {[number, number]} */ (pixel(72, 204))), { steps: 3 });
    await page.locator("#readout", { hasText: "40 to 73 m, 189 to 334 m/s" }).waitFor();
    await page.mouse.up();
    // The cells are 3 m by 29 m/s, and a region's edges lie between them.
    assert.match(await page.locator("#regions li").nth(1).innerText(), /40 to 73 m, 189 to 334 m\/s/);
    await until(inside, (now) => now < before / 2);
    await until(level, (now) => now < -25);
    await press(page, "Delete region 2");
    await until(level, (now) => now > -15);
    await until(() => page.locator("#regions li").count(), (count) => count === 1);
  });

  await t.test("says why it refuses a region that covers the map", async () => {
    await page.locator("#whole").click();
    await until(() => valuesAt(page, [90, 115]), ([range]) => range < -300);
    await page.mouse.down();
    await page.mouse.move(1400, 800);
    await page.mouse.up();
    assert.match(await page.getByRole("alert").innerText(), /^Not changed: .*region/);
    await page.locator("#whole").click();
    await until(() => valuesAt(page, [90, 115]), ([range]) => range > -30);
  });

  await t.test("raises false alarms on request", async () => {
    const detections = async () => numbers(await page.locator("#tracks-note").innerText())[0];
    const heights = () => page.locator("section").evaluateAll((all) => all.map((own) => own.clientHeight));
    const before = await heights();
    await page.locator("#pfa").selectOption("1e-2");
    await until(detections, (count) => count > 20);
    await page.locator("#unfold").click();
    assert.deepEqual(await heights(), before);
    await page.locator("#pfa").selectOption("1e-8");
    await until(detections, (count) => count <= 3);
  });

  await t.test("pauses the snapshot while the run goes on, and saves it", async () => {
    await press(page, "Pause");
    await becomes(page, "Paused");
    await valuesAt(page, [400, 300]);
    const paused = await frame(page);
    const frames = async () => Number((await page.locator("#health dd").nth(3).innerText()).replaceAll(",", ""));
    await until(frames, (count) => count > paused + 100);
    assert.equal(await frame(page), paused);
    const [download] = await Promise.all([page.waitForEvent("download"), press(page, "Save PNG")]);
    assert.equal(download.suggestedFilename(), `fullframe-${paused}.png`);
    const png = readFileSync(await download.path());
    assert.ok(png.toString("latin1", 1, 4) === "PNG" && png.readUInt32BE(16) > 800 && png.length > 10_000);
    await press(page, "Pause");
    await until(() => frame(page), (now) => now > paused + 100);
  });

  await t.test("downloads a flowgraph that runs with the changes", async () => {
    const [download] = await Promise.all([page.waitForEvent("download"), page.locator("#download").click()]);
    const path = join(folder, download.suggestedFilename());
    await download.saveAs(path);
    assert.match(readFileSync(path, "utf8"), /kind = "roi-mmf"[^]*pfa = 1e-8/);
    const lines = execFileSync(BINARY, ["run", path, "--frames", "30", "--json"], { encoding: "utf8", stdio: "pipe" });
    /** @type {{range_m: number, velocity_mps: number}[]} */
    const found = JSON.parse(lines.trim().split("\n")[29]).detections;
    assert.ok(found.some(({ range_m, velocity_mps }) => isDrone([0, range_m, velocity_mps])));
  });
});

test("the page reconnects, and shows names from a file as text", async (t) => {
  const { page, server } = await start(t, ["demo"]);
  await until(() => tracks(page), (seen) => seen.some(isCar));
  await server.stop("SIGKILL");
  await becomes(page, "Reconnecting");

  const name = "<img src=x onerror=alert(1)><b>&amp;";
  const path = join(folder, "named.toml");
  const demo = execFileSync(BINARY, ["show", "demo"], { encoding: "utf8" });
  writeFileSync(path, demo.replace(/^description = .*/m, `description = "${name}"`));
  const second = await serve([path, "--set", "payload.frames=endless"], new URL(server.url).port);
  t.after(() => second.stop("SIGKILL"));
  await becomes(page, "Live");
  await until(() => page.locator("#description").textContent(), (text) => text === name);
  await until(() => tracks(page), (seen) => seen.some(isDrone));

  assert.equal(await second.stop(), 0);
  await becomes(page, "Run ended");
  assert.ok(await page.getByRole("button", { name: "Matched" }).isDisabled());
});

test("the link fits a phone, and shows what is received", async (t) => {
  const { page } = await start(t, ["link", "--frames", "100000"], PHONE);
  await page.locator("#received-note", { hasText: /EVM [\d.]+ %/ }).waitFor();
  await until(() => tracks(page), (seen) => seen.some(isCar));
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), PHONE.viewport.width);

  await press(page, "Draw a region");
  const regions = await page.locator("#regions li").count();
  const { x, y } = (await page.locator("#map").boundingBox()) ?? assert.fail("no map");
  const finger = await page.context().newCDPSession(page);
  await finger.send("Input.dispatchTouchEvent", { type: "touchStart", touchPoints: [{ x: x + 170, y: y + 40 }] });
  await finger.send("Input.dispatchTouchEvent", { type: "touchMove", touchPoints: [{ x: x + 220, y: y + 90 }] });
  await finger.send("Input.dispatchTouchEvent", { type: "touchEnd", touchPoints: [] });
  await page.locator("#regions li").nth(regions).waitFor();
});
