// Starts the binary and the browser.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

/** @import {Browser, BrowserContextOptions} from "playwright-core" */

export const BINARY = process.env.FULLFRAME ?? "fullframe";
/** Only a failure waits this long, so it can suit a busy machine. */
export const PATIENCE_MS = 60_000;
export const LAPTOP = { viewport: { width: 1440, height: 900 } };
export const PHONE = { viewport: { width: 390, height: 844 }, hasTouch: true, isMobile: true };

export function launch() {
  const onPath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = process.env.CHROMIUM ?? onPath.find((path) => existsSync(path));
  if (!executablePath) throw new Error("Chromium is not on PATH; install it, or set CHROMIUM");
  return chromium.launch({ executablePath, args: ["--disable-gpu"] });
}

/**
 * Runs `fullframe run ARGS --view PORT` until it is stopped.
 * @param {string[]} args
 */
export async function serve(args, port = "0") {
  const child = spawn(BINARY, ["run", ...args, "--quiet", "--view", port], { stdio: ["ignore", "ignore", "pipe"] });
  const exited = once(child, "exit");
  let log = "";
  /** @type {string} */
  const url = await new Promise((resolve, reject) => {
    child.stderr.on("data", (text) => {
      log += text;
      const address = log.match(/(http:\S+)\s/);
      if (address) resolve(address[1]);
    });
    exited.then(() => reject(new Error(`fullframe ended: ${log}`)), reject);
  });
  /** @param {NodeJS.Signals} signal */
  const stop = async (signal = "SIGINT") => {
    child.kill(signal);
    return (await exited)[0];
  };
  return { url, stop };
}

/**
 * Opens the page. `faults` gathers its errors, and any request that goes elsewhere.
 * @param {Browser} browser
 * @param {string} url
 * @param {BrowserContextOptions} device
 */
export async function open(browser, url, device = LAPTOP) {
  const page = await browser.newPage(device);
  /** @type {string[]} */
  const faults = [];
  page.setDefaultTimeout(PATIENCE_MS);
  page.on("pageerror", (error) => faults.push(error.stack ?? error.message));
  page.on("console", (message) => {
    const reconnecting = message.text().startsWith("WebSocket connection");
    if (message.type() === "error" && !reconnecting) faults.push(message.text());
  });
  page.on("request", (request) => request.url().includes(url) || faults.push(request.url()));
  await page.goto(url);
  return { page, faults };
}
