// Each shipped scene shows its movers on a laptop, on a small window and on a phone.

import assert from "node:assert/strict";
import { test } from "node:test";
import { numbers, start, tracks, until } from "./user.js";

/** @import {Page} from "playwright-core" */

const SIZES = [[1280, 800], [1024, 700], [390, 844], [320, 640]];
/** The least movers, and whether range is half the extra path. */
const SCENES = /** @type {const} */ ([["demo", 2, false], ["indoor", 2, false], ["drone", 3, false], ["bistatic", 2, true], ["passive", 3, true]]);

/**
 * The pixels of a canvas that have the colour of a mover's mark, and lie in the window.
 * @type {(page: Page, id: string) => Promise<number>}
 */
const marked = (page, id) =>
  page.locator(id).evaluate((/** @type {HTMLCanvasElement} */ canvas) => {
    const height = Math.min(canvas.height, Math.max(1, innerHeight - canvas.getBoundingClientRect().top));
    const { data = [] } = canvas.getContext("2d")?.getImageData(0, 0, canvas.width, height) ?? {};
    return [...data].filter((part, at) => at % 4 === 0 && part === 255 && data[at + 1] === 200).length;
  });

/** @param {Page} page The controls and labels that reach out of their panel. */
const cutOff = (page) =>
  page.locator("section :is(button, select, label, li):visible").evaluateAll((all) =>
    all.flatMap((own) => {
      const [inner, outer] = [own, own.closest("ul") ?? own.closest("section") ?? own].map((each) => each.getBoundingClientRect());
      return inner.right > outer.right + 1 || inner.bottom > outer.bottom + 1 ? [own.textContent] : [];
    }),
  );

for (const [scene, movers, isBistatic] of SCENES) {
  test(`${scene} shows its movers at every size`, async (t) => {
    const regions = scene === "demo" ? ["--roi", "21,-3,3,1", "--roi", "8,8,1,1", "--roi", "8,-8,1,1"] : [];
    const { page } = await start(t, [scene, ...regions]);
    await until(() => tracks(page), (rows) => rows.length >= movers);
    assert.equal(/half the extra path/.test((await page.locator("#map").getAttribute("aria-label")) ?? ""), isBistatic);
    await until(() => marked(page, "#timeline"), (pixels) => pixels > 0);
    for (const [width, height] of SIZES) {
      await page.setViewportSize({ width, height });
      await until(() => page.evaluate(() => document.documentElement.scrollWidth), (own) => own === width);
      await until(() => cutOff(page), (texts) => texts.length === 0);
      await until(() => marked(page, "#map"), (pixels) => pixels > 20 * movers);
      if (scene === "drone" && width > 900) await until(() => marked(page, "#plan"), (pixels) => pixels > 30 * movers);
    }
    if (scene === "drone") {
      const [[, range, , , , azimuth, x, y]] = await tracks(page);
      assert.ok(Math.abs(Math.hypot(x, y) - range) < 3 && Math.abs((Math.atan2(x, y) * 180) / Math.PI - azimuth) < 1);
      const folded = await until(async () => numbers(await page.locator("#unfold").innerText())[0], (count) => count > 5);
      assert.ok((await tracks(page)).length <= 6, `${folded} static tracks are folded away`);
    }
  });
}

test("the waterfall follows a live mover, and interference has its picture", async (t) => {
  const { page } = await start(t, ["indoor"]);
  const followed = async () => numbers((await page.locator("#waterfall-note").innerText()).match(/#\d+/)?.[0] ?? "")[0];
  await until(async () => ({ id: await followed(), rows: await tracks(page) }), ({ id, rows }) => rows.some(([own]) => own === id));
  await page.locator("#interference-note", { hasText: /\d % suppressed/ }).waitFor();
});
