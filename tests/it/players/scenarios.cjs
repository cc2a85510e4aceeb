// Plays the clip with each player in each scenario, and saves what the element's events say of the views.
// usage: scenarios.cjs COLLECTOR_URL PLAYERS_TOOL OUTPUT [PATTERN]; `mod.rs` holds the job's figures to the output.
/* global app */

const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const fs = require("node:fs");
const path = require("node:path");
const { eventually, serve, sleep, withBrowser } = require("./browser.cjs");
const { viewsOf } = require("./truth.cjs");

const [collector, playersTool, output, pattern = ""] = process.argv.slice(2);
const BUILDS = ["hlsjs", "dashjs", "shaka", "shaka-debug"];
const PAGES_AT_ONCE = 3;

/** So that a start-up which is counted from the element's `play` event is too short by more than any tolerance. */
const MANIFEST_DELAY_MS = 800;

/** The clip has four segments of 2 s. Each scenario waits for the page's events, so a slow machine only delays it. */
const scenarios = {
  async clean({ load, until }) {
    await load();
    await until("ended");
  },

  async stall({ load, until, hold }) {
    const release = hold(/segment-.-4/);
    await load();
    await until("waiting", 5);
    await sleep(1500);
    release();
    await until("ended");
  },

  async "pause-seek"({ load, until, hold, run }) {
    const release = hold(/segment-.-4/);
    await load();
    await until("playing");
    await run(() => app.after(700, () => app.video.pause()));
    await sleep(1000);
    await run(() => app.video.play().then(() => app.after(700, () => (app.video.currentTime = 6.5))));
    await sleep(1000);
    release();
    await until("ended");
  },

  async "seek-in-pause"({ load, until, run }) {
    await load();
    await until("playing");
    await run(() => app.after(1000, () => app.video.pause()));
    await until("pause");
    await run(() => (app.video.currentTime = 6.5));
    await until("seeked");
    await sleep(2000);
    await run(() => app.video.play());
    await until("ended");
  },

  async preload({ load, until, run }) {
    await load({ autoplay: false });
    await until("canplaythrough");
    await sleep(2000);
    await run(() => app.play());
    await until("ended");
  },

  async "fatal-start"({ load, until, hold }) {
    hold(/clip\.m/)(404);
    await load();
    await until("app:fatal");
  },

  async "fatal-mid"({ load, until, hold, happened }) {
    const release = hold(/segment-.-[34]/);
    await load();
    await until("playing");
    await sleep(500);
    release(404);
    await until("waiting", 3);
    await eventually("the player to give up", () => happened("app:fatal"));
    await sleep(500);
  },

  async "tab-close"({ load, until }) {
    await load();
    await until("playing");
    await sleep(2000);
  },

  async "second-video"({ load, until }) {
    await load();
    await until("playing");
    await sleep(1500);
    await load({ contentId: "clip-2" });
    await until("playing");
    await until("ended");
  },
};

/** Serves the page, the player and the clip. */
async function serveSite(build) {
  const site = { holds: [], events: null };
  const html = `<!doctype html><video muted></video><script src="player.js"></script><script src="page.js"></script>
    <script src="${collector}systole.js"></script>`;
  site.url = await serve(async ({ pathname }, body) => {
    const name = path.basename(pathname);
    if (name === "") return { type: "text/html", body: html };
    if (name === "player.js") return { body: execFileSync(playersTool, [build], { maxBuffer: Infinity }) };
    if (name === "page.js") return { body: fs.readFileSync(path.join(__dirname, name)) };
    if (name === "events") site.events = JSON.parse(body);
    const file = path.join(__dirname, "clip", name);
    if (!fs.existsSync(file)) return { status: 404 };
    if (name.startsWith("clip.")) await sleep(MANIFEST_DELAY_MS);
    const status = await site.holds.find((hold) => hold.pattern.test(name))?.released;
    return status ? { status } : { body: fs.readFileSync(file) };
  });
  return site;
}

/**
 * Gives the page's events, or null if the scenario did not go as planned. A busy browser may end a page without a
 * `pagehide`, and dash.js now and then stops a video at its end before the element can fire `ended`.
 */
async function play(context, build, scenario, name) {
  const site = await serveSite(build);
  const page = await context.newPage();
  const faults = [];
  page.on("pageerror", (error) => error.stack.includes("systole.js") && faults.push(error.stack));
  page.on("console", (message) => message.text().startsWith("Systole") && faults.push(message.text()));
  const unanswered = new Set();
  page.on("request", (request) => request.url().startsWith(collector) && unanswered.add(request));
  page.on("response", (response) => unanswered.delete(response.request()));

  await page.goto(site.url);
  const player = build.replace("-debug", "");
  await page.evaluate(([player, url]) => app.setUp(player, url), [player, `${collector}?vid=${name}.own`]);
  const events = () => page.evaluate(() => app.events);
  let seen = 0;
  const steps = {
    run: (action) => page.evaluate(action),
    async load({ contentId = "clip-1", autoplay = true } = {}) {
      const labels = { vid: `${name}.script` };
      seen = await page.evaluate((values) => app.load(...values), [contentId, labels, autoplay]);
    },
    /** Waits for an event that follows the last one waited for, and is at least so many seconds into the clip. */
    async until(type, position = 0) {
      const matches = (event, index) => index >= seen && event.type === type && event.position >= position;
      seen = await eventually(`${type} in ${name}`, async () => (await events()).findIndex(matches) + 1);
    },
    happened: async (type) => (await events()).some((it) => it.type === type),
    /** Holds back the answers for some files. Gives a function that releases them, or fails them with a status. */
    hold(pattern) {
      let release;
      site.holds.push({ pattern, released: new Promise((resolve) => (release = resolve)) });
      return release;
    },
  };
  let wentAsPlanned = true;
  try {
    await scenarios[scenario](steps);
  } catch (error) {
    console.error(error.message, JSON.stringify(await events()));
    wentAsPlanned = false;
  }
  // A player loses what it has not sent when the tab closes.
  await sleep(300);
  await eventually(`the collector's answers in ${name}`, () => unanswered.size === 0);
  await page.close({ runBeforeUnload: true });
  assert.deepEqual(faults, []);
  if (!wentAsPlanned) return null;
  return eventually("the page's events", () => site.events, 10_000).catch(() => null);
}

async function playUntilClosedInOrder(context, build, scenario) {
  for (const attempt of [1, 2, 3]) {
    const name = `${build}.${scenario}.${attempt}`;
    const events = await play(context, build, scenario, name);
    if (events) return { build, scenario, name, views: viewsOf(events), events };
  }
  throw new Error(`${build} in ${scenario} did not go as planned in three attempts`);
}

withBrowser(async (browser) => {
  const context = await browser.newContext({ viewport: { width: 320, height: 180 } });
  const all = Object.keys(scenarios).flatMap((scenario) => BUILDS.map((build) => [build, scenario]));
  const waiting = all.filter((run) => run.join(".").match(pattern));
  const results = [];
  const work = async () => {
    while (waiting.length) results.push(await playUntilClosedInOrder(context, ...waiting.shift()));
  };
  await Promise.all(Array.from({ length: PAGES_AT_ONCE }, work));
  await sleep(1000);
  fs.writeFileSync(output, JSON.stringify(results));
});
