// Uses the dashboard as a person would. usage: page.cjs SERVICE_URL DEMO_URL; `mod.rs` sets both up.

const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

const [service, demo] = process.argv.slice(2);
const MARKUP = "<img src=x onerror=alert(1)>";

/** Runs `steps` on a page that must ask no other origin, break no policy and throw nothing. */
async function visit(browser, url, steps) {
  const page = await browser.newPage({ colorScheme: "light" });
  const faults = [];
  page.setDefaultTimeout(120_000);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  page.on("console", (it) => it.type() === "error" && !it.text().startsWith("Failed to load") && faults.push(it.text()));
  page.on("response", (it) => it.url().includes("/assets/") && !it.ok() && faults.push(it.url()));
  const sees = (selector, text) => page.locator(selector).filter({ hasText: text }).first().waitFor();
  const press = (name) => page.getByRole("button", { name, exact: true }).press("Enter");
  try {
    const answer = await page.goto(url);
    assert.match(answer.headers()["content-security-policy"], /^default-src 'none';(?!.*unsafe)/);
    await steps({ page, sees, press });
  } catch (error) {
    console.error(faults, await page.locator("body").innerText());
    throw error;
  }
  assert.deepEqual(faults, []);
  await page.close();
}

async function onCall({ page, sees, press }) {
  await sees("#verdict h2", "All is well");
  await page.getByLabel("By platform").check();
  await sees("#breakdown th", MARKUP);

  await page.keyboard.press("/");
  await page.keyboard.type("9007199254740993\n");
  await sees("#session h3", `9007199254740993@${MARKUP}`);
  await sees("#session .key li", "Rebuffering3.0 s");
  await sees("#session .errors", MARKUP);
  await page.locator("#session-chart").press("Home");
  await page.keyboard.press("ArrowRight");
  await sees("#session .readout", "Rebuffering for 3.0 s · 3.0 Mbit/s");
  await page.locator("summary", { hasText: "not_json" }).press("Enter");
  await sees("#letters pre", MARKUP);

  await press("Run Backfill");
  await press("Run");
  await sees(".job", /Backfill.*Succeeded at .*, 9 records/);
  await press("Run Broken");
  await press("Run");
  await sees("#verdict", "Run 3 of Broken failed");
  await sees("#verdict", MARKUP);
  await press("Stop Live/1");
  await press("Stop");
  await sees("#verdict", "Live/1 is stopped");
  await press("Start Live/1");
  await press("Start");
  await sees(".job", /Live\/1.*Running/);
  assert.equal(await page.locator("img").count(), 0);

  await page.route("**/api/**", (route) => route.abort());
  await sees("#verdict h2", "The service does not answer");
  await page.unrouteAll();
  await sees("#verdict h2", "Run 3 of Broken failed");
}

async function newcomer({ page, sees, press }) {
  await sees("#verdict", "CDN Boreal is degraded");
  assert.match(await page.title(), /Boreal is degraded/);
  assert.deepEqual(await page.locator("#breakdown tr:has(mark) th").allInnerTexts(), ["Boreal"]);
  assert.equal(await page.locator("#charts canvas").count(), 4);
  await page.locator("#charts").press("Home");
  await sees("#breakdown h3", /\d\d:\d\d to /);
  await page.getByLabel("Count only").selectOption("Roku");
  await page.locator("#stalled button", { hasText: "Boreal · Roku" }).first().press("Enter");
  await sees("#session .identity", "Boreal · Roku");

  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await press("Dark theme");
  await page.reload();
  await sees("#session .identity", "Boreal · Roku");
  assert.notEqual(await background(), light);
  await page.setViewportSize({ width: 360, height: 700 });
  await page.waitForFunction(() => document.documentElement.scrollWidth <= innerWidth);
  await verdicts(page);
}

/** The rules of the verdict, for the cases that are slow to bring about. */
async function verdicts(page) {
  const NOW = 1_800_000_000_000;
  const each = (value) => Array.from({ length: 20 }, (_, index) => value(index));
  /** Its viewers rebuffer 0.5% of the time, and `share` of it in the last two intervals. */
  const series = (name, viewers, share = 0.005) => {
    const stalled = each((index) => viewers * 60_000 * (index < 18 ? 0.005 : share));
    const none = each(() => 0);
    const play = stalled.map((it) => viewers * 60_000 - it);
    const rest = { starts: none, startup_ms: none, start_failures: none, playback_failures: none };
    return { name, viewers: each(() => viewers), play_ms: play, rebuffering_ms: stalled, ...rest };
  };
  const usual = { lag_seconds: 0, checkpoint_age_seconds: 0, runs: [], undone_runs: [] };
  const titles = (job, quality, flow) =>
    page.evaluate(
      async ([list, quality, flow]) => {
        const { findings } = await import("./assets/findings.js");
        return findings(list, new Map([["g", { value: quality }]]), new Map([["g", flow]])).map((it) => it.title);
      },
      [
        { now: new Date(NOW).toISOString(), jobs: [{ group: "g", kind: "stream", state: "running", troubles: [], ...usual, ...job }] },
        { interval_ms: 60_000, times: each((it) => NOW - (19 - it) * 60_000), total: series(null, 200), cdns: [], platforms: [], ...quality },
        flow,
      ],
    );
  const cut = { id: "7", cut_off: true, dates: { startDate: "2020-02-24", endDate: "2020-02-24" } };
  const [calm, bad] = [series("A", 100), series("B", 100, 0.1)];
  for (const [expected, ...given] of [
    [[], { lag_seconds: 59 }, { cdns: [calm, series("B", 100, 0.015)] }, { read: 10_000, dead: 99 }],
    [[], {}, { cdns: [calm, series("B", 19, 0.5)] }],
    [["CDN B is degraded"], {}, { cdns: [calm, bad], platforms: [calm, bad], total: series(null, 200, 0.05) }],
    [["Platform B is degraded"], {}, { cdns: [calm], platforms: [calm, bad] }],
    [["All viewing is degraded"], {}, { cdns: [bad, { ...bad, name: "C" }], total: series(null, 200, 0.1) }],
    [["g is held up", "g is 2 min behind"], { lag_seconds: 120, troubles: ["the sink is failing"] }],
    [["g has had no checkpoint for 1 h"], { checkpoint_age_seconds: 3600 }],
    [["g has failed and will restart"], { state: "restarting" }],
    [["Run 7 of g, for 2020-02-24, was cut off"], { kind: "replay", undone_runs: ["7"], runs: [{ id: "8" }, cut] }],
    [["g has missed a run"], { kind: "replay", state: "idle", runs: [], last_error: { at: "2027-01-01", message: "" } }],
    [["5.0% of the records of g are dead letters"], {}, {}, { read: 1000, dead: 50 }],
  ]) {
    assert.deepEqual(await titles(...given), expected);
  }
  const stale = { cdns: [calm, bad], times: each((it) => NOW - (30 - it) * 60_000) };
  assert.match((await titles({}, stale)).join(), /^g has no viewers after [^,]*$/);
  assert.deepEqual(await titles({ lag_seconds: 600 }, stale), ["g is 10 min behind"]);
  assert.deepEqual(await titles({ checkpoint_age_seconds: 600 }, stale), ["CDN B is degraded"]);
  const since = (minutes) => ({ runs: [{ started_at: new Date(NOW - minutes * 60_000).toISOString() }] });
  const nothing = { times: [], total: { ...calm, viewers: [] } };
  assert.deepEqual(await titles(since(4), nothing), []);
  assert.match((await titles(since(5), nothing)).join(), /^g has no viewers after/);
}

(async () => {
  // The browser does nothing in the background, and can reach nothing but loopback.
  const args = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
    "--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ];
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, args });
  try {
    await visit(browser, demo, newcomer);
    await visit(browser, service, onCall);
  } finally {
    await browser.close();
  }
})();
