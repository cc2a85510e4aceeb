// What systole.js sends for a plain <video>, to a collector that may fail. usage: script.cjs OUTPUT
// Every line that was sent is saved in OUTPUT, for a strict parser to read.
/* global Systole, video, watch */

const assert = require("node:assert/strict");
const fs = require("node:fs");
const path = require("node:path");
const { PATIENCE_MS, eventually, serve, sleep, withBrowser } = require("./browser.cjs");

const read = (name) => fs.readFileSync(path.join(__dirname, name));
const SCRIPT = read("../../../crates/connectors/src/cmcd/systole.js");
const FILES = {
  "/": { type: "text/html", body: "<!doctype html><video id=video muted></video><button>Play</button>" },
  "/short.mp4": { body: Buffer.concat([read("clip/init-0.mp4"), read("clip/segment-0-1.m4s")]) },
  "/more.m4s": { body: read("clip/segment-0-2.m4s") },
};
const sentLines = [];

const cases = {
  async "reports go to the script's collector with its token, labels and a title that CMCD cannot carry"(it) {
    const title = `Amélie "\\${"x".repeat(70)}`;
    await it.run((contentId) => {
      window.watch = Systole.watch(video, { contentId, labels: { vid: "a&b", pt: undefined } });
      watch.bitrate(1499.7);
      video.src = "short.mp4";
      video.play();
    }, title);
    await it.expect("s p e");
    const { url, headers } = it.requests[0];
    assert.deepEqual(Object.fromEntries(url.searchParams), { token: "t0", an: title, vid: "a&b" });
    assert.equal(headers["content-type"].split(";")[0], "text/plain");
    const last = it.reports().at(-1);
    assert.deepEqual([JSON.parse(last.cid), last.h, last.br, last.st], [title.replace("é", "_").slice(0, 64), '"127.0.0.1"', "(1500)", "v"]);
    assert.ok(last.pt >= 1900, last.pt);
    assert.deepEqual(await it.run(() => [document.cookie, localStorage.length, sessionStorage.length]), ["", 0, 0]);
  },

  async "ticks come in a pause, and stop at the end"(it) {
    await it.speedUpTimers();
    await it.run(async () => {
      Systole.watch(video);
      video.src = "short.mp4";
      await video.play();
      video.pause();
    });
    await eventually("a tick", () => it.reports().some((report) => report.e === "t" && report.sta === "a"));
    await it.run(() => video.play());
    await it.expect("s p a p e");
    await sleep(1000);
    assert.equal(it.reports().at(-1).e, "ps");
  },

  async "watching twice reports once, and a new source, a replay and another watch are new views"(it) {
    await it.page.addScriptTag({ url: `${it.collector}systole.js?token=t0` });
    await it.run(async () => {
      const first = Systole.watch(video);
      Systole.watch(video);
      video.src = "short.mp4";
      await video.play();
      first.error("stale");
      video.src = "short.mp4?second";
      await video.play();
      await new Promise((resolve) => (video.onended = resolve));
      video.playbackRate = 0.1;
      await video.play();
      Systole.watch(video);
    });
    // The last has no start, since it was playing already.
    await it.expect("s p q", "s p e", "s p q", "p");
  },

  async "the wish to play is the start of loading, unless the video has waited"(it) {
    const startUp = async (action) => {
      const earlier = it.reports().filter((report) => report.msd).length;
      const expected = await it.run(action);
      const { msd } = await eventually("msd", () => it.reports().filter((report) => report.msd)[earlier]);
      assert.ok(Math.abs(msd - expected) < 600, `${msd} and not ${expected}, for ${action}`);
    };
    await it.run(() => {
      window.sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
      window.timed = async (action) => {
        const start = Date.now();
        await action();
        return Date.now() - start;
      };
    });
    await startUp(() => window.timed(async () => {
      Systole.watch(video);
      video.src = "short.mp4?slow";
      await new Promise((resolve) => (video.oncanplay = () => resolve(video.play())));
      video.oncanplay = null;
    }));
    await startUp(async () => {
      Systole.watch(video, { autoplay: false });
      video.src = "short.mp4?slow=2";
      await window.sleep(1200);
      return window.timed(() => video.play());
    });
    await startUp(async () => {
      Systole.watch(video);
      video.src = "short.mp4?slow=3";
      await window.sleep(1200);
      document.querySelector("button").click();
      return window.timed(() => video.play());
    });
    await startUp(async () => {
      Systole.watch(video);
      video.preload = "none";
      video.src = "short.mp4?unloaded";
      await new Promise((resolve) => (video.onsuspend = resolve));
      await window.sleep(1200);
      return window.timed(() => video.play());
    });
  },

  async "preloading is no attempt, and leaving while an autoplay loads is one"(it) {
    await it.run(async () => {
      Systole.watch(video);
      video.src = "short.mp4";
      await new Promise((resolve) => (video.oncanplay = resolve));
      Systole.watch(video);
      video.autoplay = true;
      video.src = "short.mp4?never";
      await new Promise((resolve) => (video.onloadstart = resolve));
    });
    await it.page.goto("about:blank");
    await it.expect("s q");
  },

  async "the element's own errors are fatal"(it) {
    await it.run(async () => {
      Systole.watch(video);
      video.src = "missing.mp4";
      await video.play().catch(() => {});
      const other = document.body.appendChild(document.createElement("video"));
      Systole.watch(other);
      other.innerHTML = "<source src=missing.webm><source src=missing.mp4>";
    });
    await it.expect("s f", "s f");
    assert.deepEqual(it.reports().flatMap((report) => report.ec ?? []), Array(2).fill('("MEDIA_ERR_4")'));
  },

  async "after a player's fatal error it says when the picture stops, and when the player recovers"(it) {
    await it.run(async () => {
      window.watch = Systole.watch(video);
      const source = new MediaSource();
      video.src = URL.createObjectURL(source);
      await new Promise((resolve) => (source.onsourceopen = resolve));
      const buffer = source.addSourceBuffer('video/mp4; codecs="avc1.42c00a"');
      window.append = async (name) => buffer.appendBuffer(await (await fetch(name)).arrayBuffer());
      window.append("short.mp4");
      await video.play();
      watch.error(27);
      watch.error(28);
    });
    await it.expect("s p f r");
    await it.run(() => window.append("more.m4s"));
    await it.expect("s p f r p r");
    assert.deepEqual(it.reports().flatMap((report) => report.ec ?? []), ['("27")']);
  },

  async "play that goes on far beyond the buffer of a fatal error has recovered"(it) {
    await it.run(async () => {
      const watch = Systole.watch(video);
      const source = new MediaSource();
      video.src = URL.createObjectURL(source);
      await new Promise((resolve) => (source.onsourceopen = resolve));
      const buffer = source.addSourceBuffer('video/mp4; codecs="avc1.42c00a"');
      const segment = await (await fetch("short.mp4")).arrayBuffer();
      video.playbackRate = 0.1;
      for (let offset = 0; offset < 16; offset += 2) {
        buffer.timestampOffset = offset;
        buffer.appendBuffer(segment);
        await new Promise((resolve) => (buffer.onupdateend = resolve));
        if (offset === 0) await video.play().then(() => watch.error("timeout"));
      }
      source.endOfStream();
      video.playbackRate = 2;
    });
    await eventually("the end", () => it.reports().at(-1)?.sta === "e");
    // On a busy machine it may stall first, which shows the recovery too.
    assert.match(states(it.reports()), /^s p f (r )?p e$/);
  },

  async "a hidden page reports at once, and one that returns from the back/forward cache is a new view"(it) {
    await it.run(async () => {
      Systole.watch(video);
      video.src = "short.mp4";
      video.playbackRate = 0.1;
      await video.play();
      Object.defineProperty(document, "hidden", { value: true });
      document.dispatchEvent(new Event("visibilitychange", { bubbles: true }));
      window.dispatchEvent(new PageTransitionEvent("pagehide", { persisted: true }));
      window.dispatchEvent(new PageTransitionEvent("pageshow", { persisted: true }));
    });
    await it.expect("s p q", "p");
    assert.ok(it.reports().some((report) => report.e === "b" && "bg" in report));
  },

  async "nothing is lost to a collector that fails for a while"(it) {
    await it.speedUpTimers();
    it.statuses.push(503, 429, "cut", 500, "cut");
    await it.playToEnd();
    await it.expect("s p e");
  },

  async "retries end, and nothing follows a 410"(it) {
    await it.speedUpTimers();
    it.statuses.push(...Array(1000).fill(503));
    await it.playToEnd();
    await eventually("silence", async () => {
      const count = it.requests.length;
      await sleep(3000);
      return count === it.requests.length;
    });
    assert.ok(it.requests.length > 8 && it.requests.length < 100, `${it.requests.length} requests`);

    it.statuses.fill(410);
    await it.playToEnd();
    const count = it.requests.length;
    await it.playToEnd();
    assert.equal(it.requests.length, count);
  },

  async "nothing is thrown into the page"(it) {
    await it.run(() => {
      const calls = [[], [null], [{}], [video, { url: "http://[" }], [video, { labels: 7, contentId: Object.create(null) }], [video]];
      for (const values of calls) {
        const watch = Systole.watch(...values);
        for (const method of Object.values(watch)) [undefined, Symbol(), Object.create(null), NaN].forEach(method);
      }
      window.fetch = navigator.sendBeacon = () => {
        throw new Error("blocked");
      };
    });
    await it.playToEnd();
    await it.run(() => window.dispatchEvent(new Event("pagehide")));
  },
};

/** A collector that answers with `statuses` first, and then accepts. */
async function startCollector() {
  const stub = { statuses: [], requests: [], accepted: [] };
  stub.collector = await serve((url, body, request) => {
    if (request.method === "GET") return { body: SCRIPT };
    stub.requests.push({ url, headers: request.headers });
    sentLines.push(...body.split("\n"));
    const status = stub.statuses.shift() ?? 204;
    if (status === 204) stub.accepted.push(...body.split("\n"));
    if (status !== "cut") return { status };
    request.socket.destroy();
    return {};
  });
  return stub;
}

/** The views, each as its reports in order. */
function viewsOf(lines) {
  const views = new Map();
  for (const line of lines) {
    const report = Object.fromEntries(line.split(",").map((field) => field.split("=")));
    views.set(report.sid, [...(views.get(report.sid) ?? []), report].sort((a, b) => a.sn - b.sn));
  }
  return [...views.values()].sort((a, b) => a[0].ts - b[0].ts);
}

/** A view's changes of state, without the passing stalls that a busy machine causes. */
function states(view) {
  const all = view.flatMap((report) => (report.e === "ps" ? report.sta : [])).join(" ");
  return all.replace(/p( r p)+/g, "p");
}

async function check(context, site, steps) {
  const stub = await startCollector();
  const page = await context.newPage();
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.stack));
  await page.goto(site);
  await page.addScriptTag({ url: `${stub.collector}systole.js?token=t0` });
  await steps({
    ...stub,
    page,
    run: (action, value) => page.evaluate(action, value),
    reports: () => viewsOf(stub.accepted).flat(),
    speedUpTimers: () =>
      page.evaluate(() => {
        for (const name of ["setTimeout", "setInterval"]) {
          const original = window[name];
          window[name] = (action, ms) => original(action, ms / 100);
        }
      }),
    playToEnd: () =>
      page.evaluate(() => {
        Systole.watch(video);
        video.src = "short.mp4";
        video.play();
        return new Promise((resolve) => (video.onended = () => resolve()));
      }),
    /** Waits for views with just these changes of state, each numbered without a gap or a repeat. */
    async expect(...expected) {
      const isWhole = (view) => view.every((report, index) => Number(report.sn) === index);
      const found = () => viewsOf(stub.accepted).map((view) => states(view) + (isWhole(view) ? "" : " (misnumbered)"));
      await eventually("the views", () => found().join() === expected.join(), PATIENCE_MS / 4).catch(() => {});
      assert.deepEqual(found(), expected);
    },
  });
  assert.deepEqual(faults, []);
  await page.close();
}

withBrowser(async (browser) => {
  const site = await serve(async ({ pathname, searchParams }) => {
    if (searchParams.has("slow")) await sleep(1500);
    if (searchParams.has("never")) await sleep(PATIENCE_MS);
    return FILES[pathname] ?? { status: 404 };
  });
  const context = await browser.newContext();
  const waiting = Object.entries(cases);
  const work = async () => {
    while (waiting.length) {
      const [name, steps] = waiting.shift();
      await check(context, site, steps).catch((error) => {
        console.error(`Not so: ${name}\n`, error);
        process.exitCode = 1;
      });
    }
  };
  await Promise.all([work(), work()]);
  fs.writeFileSync(process.argv[2], sentLines.join("\n"));
});
