// The controls show the run's state, on every page and also while one is paused.

import assert from "node:assert/strict";
import { test } from "node:test";
import { open } from "./rig.js";
import { becomes, browser, numbers, press, start, tracks, until } from "./user.js";

/** @import {Page} from "playwright-core" */

/** @param {Page} page */
const regions = (page) => page.locator("#regions b").allInnerTexts();

/** @type {(page: Page, keys: string[]) => Promise<void>} */
async function type(page, keys) {
  await page.locator("#map").focus();
  for (const key of keys) await page.keyboard.press(key, { delay: 60 });
}

test("while paused, regions keep their ids and the cuts their filter", async (t) => {
  const { page } = await start(t, ["demo", "--filter", "mf"]);
  await until(() => regions(page), (ids) => ids.join() === "R1");
  await press(page, "Pause");
  await press(page, "Delete region 1");
  await until(() => regions(page), (ids) => ids.length === 0);
  await type(page, ["Shift+ArrowRight", "Shift+ArrowUp", "Enter"]);
  await until(() => regions(page), (ids) => ids.join() === "R2");
  const [near, far, slow, fast] = numbers(await page.locator("#regions li span").first().innerText());
  // Three cells of 3 m by 29 m/s.
  assert.ok(Math.abs(far - near - 9) <= 1 && Math.abs(fast - slow - 87) <= 1);

  await press(page, "Reciprocal");
  await page.locator("#filter [aria-pressed=true]", { hasText: "Reciprocal" }).waitFor();
  assert.doesNotMatch(await page.locator("#range-note").innerText(), /dashed/);
  await press(page, "Pause");
  await page.locator("#range-note", { hasText: "dashed: Matched" }).waitFor();
});

test("the keyboard pins the cuts, and another page can unpin them", async (t) => {
  const { page, server } = await start(t, ["demo"]);
  await until(() => tracks(page), (rows) => rows.length > 0);
  const range = async () => numbers(await page.locator("#doppler-note").innerText())[0];
  await type(page, ["ArrowRight"]);
  await page.locator("#unpin").waitFor();
  const first = await range();
  await type(page, ["ArrowRight", "ArrowRight"]);
  await until(range, (now) => Math.abs(now - first - 6) < 0.6);

  const { page: second } = await open(browser, server.url);
  await press(second, "Unpin");
  await page.locator("#unpin").waitFor({ state: "hidden" });
  await second.close();
});

test("the dense solver shows its filter, and is named in the refusal", async (t) => {
  const { page } = await start(t, ["demo", "--set", "filter.solver=dense", "--roi", "21,-3,1,1", "--set", "regions.track_half_q=0", "--set", "regions.track_half_k=0"]);
  await page.locator("#filter [aria-pressed=true]", { hasText: "ROI-MMF" }).waitFor();
  await press(page, "Matched");
  assert.match(await page.getByRole("alert").innerText(), /dense solver/);
});

test("a seventeenth page says why it waits, and connects once there is room", async (t) => {
  const { page, server } = await start(t, ["demo"]);
  await becomes(page, "Live");
  const address = `${server.url.replace("http", "ws")}socket`;
  await page.evaluate((url) => Promise.all(Array.from({ length: 15 }, () => new Promise((done) => (new WebSocket(url).onopen = done)))), address);
  const { page: late } = await open(browser, server.url);
  await becomes(late, "Too many pages");
  assert.match(await late.getByRole("alert").innerText(), /16 pages/);
  await page.goto("about:blank");
  await becomes(late, "Live");
  await late.close();
});

const skip = !process.env.SOAPY_SDR_PLUGIN_PATH && "it needs the virtual radio";

test("a radio's headroom and clipping are shown", { skip }, async (t) => {
  const radio = ["live", "--device", "../../hw/virtual.toml", "--set", "tx.args=preset=ideal,clock=stepped,like=bladerf", "--set", "tx.timeout_s=60"];
  for (const [gain, shown] of /** @type {const} */ ([[0, /Clipping\s+none\s+Headroom\s+[1-9]\d\.\d dB/], [60, /Clipping\s+[\d.]+ %\s+Headroom\s+0\.0 dB/]])) {
    await t.test(`at ${gain} dB of gain`, async (t) => {
      const { page } = await start(t, [...radio, "--set", `rx.gain_db=${gain}`]);
      await until(() => page.locator("#health").innerText(), (text) => shown.test(text));
    });
  }
});
