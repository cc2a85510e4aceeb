// Uses the page of `systole demo --live` as a newcomer would. usage: demo.cjs DASHBOARD_URL

const assert = require("node:assert/strict");
const { PATIENCE_MS, sleep, withBrowser } = require("./browser.cjs");

withBrowser(async (browser) => {
  const context = await browser.newContext({ viewport: { width: 1100, height: 860 } });
  context.setDefaultTimeout(PATIENCE_MS);
  const faults = [];
  context.on("weberror", (error) => faults.push(error.error().stack));
  context.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  const page = await context.newPage();
  const sees = (page, selector, text) => page.locator(selector).filter({ hasText: text }).first().waitFor();
  async function press(name, state) {
    await page.getByRole("button", { name, exact: true }).click();
    await sees(page, "#state", state);
  }

  await page.goto(process.argv[2]);
  await page.getByRole("link", { name: "Play a video" }).click();
  await press("Play", "Playing");
  await press("Stall", "Stalled");
  await sleep(1000);
  await press("Recover", "Playing");
  await sleep(1000);
  await press("Break", "Failed");

  const opened = context.waitForEvent("page");
  await page.getByRole("link", { name: /Find the view/ }).click();
  const dashboard = await opened;
  await sees(dashboard, "#session .identity", /Pulse.*Demo page/);
  await sees(dashboard, "#session .key li", /Rebuffering[1-9][\d.]* s/);
  await sees(dashboard, "#session .errors", /MEDIA_ERR_2.*fatal/);

  await press("Play again", "Playing");
  const links = await page.locator("#views a").evaluateAll((all) => all.map((link) => link.href));
  assert.equal(new Set(links).size, 2);
  assert.deepEqual(faults, []);
});
