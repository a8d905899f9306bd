// Takes docs/images/view.png:
//   FULLFRAME=target/release/fullframe node tests/browser/screenshot.js docs/images/view.png

import { launch, open, serve } from "./rig.js";

const browser = await launch();
const server = await serve(["demo", "--filter", "mf"]);
try {
  const { page } = await open(browser, server.url, { viewport: { width: 1280, height: 860 } });
  await page.waitForTimeout(7000);
  await page.getByRole("button", { name: "ROI-MMF" }).click();
  await page.waitForTimeout(3000);
  await page.screenshot({ path: process.argv[2] });
} finally {
  await browser.close();
  await server.stop();
}
