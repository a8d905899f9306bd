// What a user does on the page and reads from it.

import assert from "node:assert/strict";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { LAPTOP, PATIENCE_MS, launch, open, serve } from "./rig.js";

/** @import {TestContext} from "node:test" */
/** @import {Page} from "playwright-core" */

export const browser = await launch();
after(() => browser.close());

/**
 * @param {TestContext} t
 * @param {string[]} args
 */
export async function start(t, args, device = LAPTOP) {
  const server = await serve(args);
  t.after(() => server.stop("SIGKILL"));
  const { page, faults } = await open(browser, server.url, device);
  t.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  return { page, server };
}

/**
 * @template T
 * @param {() => Promise<T>} read
 * @param {(value: T) => boolean} holds
 */
export async function until(read, holds) {
  for (const began = Date.now(); ; await sleep(100)) {
    const value = await read();
    if (holds(value)) return value;
    assert.ok(Date.now() - began < PATIENCE_MS, `${holds} never held; last saw ${JSON.stringify(value)}`);
  }
}

/** @param {string} text */
export const numbers = (text) => (text.replaceAll("−", "-").match(/-?[\d.]+/g) ?? []).map(Number);
/** @type {(page: Page, name: string) => Promise<void>} */
export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
/** @type {(page: Page, state: string) => Promise<void>} */
export const becomes = (page, state) => page.locator("#state", { hasText: state }).waitFor();
/** @param {Page} page The frame that is shown. */
export const frame = async (page) => numbers(await page.locator("#tracks-note").innerText())[1];
/** @param {Page} page Each is id, range, rate, power and SNR. */
export const tracks = async (page) => (await page.locator("#tracks tbody tr").allInnerTexts()).map(numbers);

/**
 * The range, rate and level under the pointer.
 * @type {(page: Page, pixel: number[]) => Promise<number[]>}
 */
export async function valuesAt(page, [x, y]) {
  await page.mouse.move(x, y);
  await page.evaluate(() => new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done))));
  return numbers(await page.locator("#readout").innerText());
}

/**
 * Finds the map's scales as a user would, by pointing at it.
 * @param {Page} page
 * @returns {Promise<(range: number, rate: number) => number[]>}
 */
export async function calibrate(page) {
  const [a, b] = [[200, 150], [800, 450]];
  const [first, second] = [await valuesAt(page, a), await valuesAt(page, b)];
  return (...place) => place.map((value, i) => a[i] + ((value - first[i]) * (b[i] - a[i])) / (second[i] - first[i]));
}
