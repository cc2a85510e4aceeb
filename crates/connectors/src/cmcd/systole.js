// Reports a <video> to Systole as CMCD version 2. See docs/how-to/players.md, and types.d.ts for the types.
(() => {
  "use strict";
  const TICK_MS = 30000;
  const MAX_QUEUED = 200;
  const MAX_RETRIES = 8;
  const PROMPT_MS = 500;
  const STALE_MS = 10000;
  const RECOVERED_S = 10;
  const script = /** @type {HTMLScriptElement} */ (document.currentScript);
  const watches = new WeakMap();
  const gone = new Set();
  let closing = false;
  let epoch = 0;

  // The wall clock, but it never steps back.
  function now(elapsed = performance.now()) {
    epoch = Math.max(epoch, Date.now() - performance.now());
    return Math.round(epoch + elapsed);
  }

  /** @type {Guard} */
  const guard = (action) => (...values) => {
    try {
      return action(...values);
    } catch (error) {
      console.warn("Systole:", error);
    }
  };

  const ascii = (text = "") => text.replace(/[^ -~]/g, "_").slice(0, 64);
  const quote = (text = "") => JSON.stringify(ascii(text));

  /** @param {Options} options */
  function createSender(options) {
    const url = options.url ? new URL(options.url, location.href) : new URL("cmcd" + new URL(script.src).search, script.src);
    const collector = url.href;
    const title = String(options.contentId || "");
    const labels = Object.assign(ascii(title) === title ? {} : { an: title.slice(0, 255) }, options.labels);
    for (const [name, value] of Object.entries(labels)) {
      if (value != null) url.searchParams.set(name, String(value));
    }
    /** @type {string[]} */
    let queue = [];
    let failures = 0;
    let timer = 0;

    async function flush() {
      clearTimeout(timer);
      timer = 0;
      const lines = queue.splice(0).slice(-MAX_QUEUED);
      const body = lines.join("\n");
      if (!body || gone.has(collector)) return;
      try {
        if (closing && navigator.sendBeacon(url, body)) return;
        const { status } = await fetch(url, { method: "POST", body, keepalive: true, credentials: "omit" });
        if (status === 410) gone.add(collector);
        if (status !== 429 && status < 500) {
          failures = 0;
          return;
        }
      } catch (_) {
        // A network error is retried too.
      }
      queue = lines.concat(queue);
      if (!timer && failures < MAX_RETRIES) timer = setTimeout(flush, 2 ** failures++ * 500 * (1 + Math.random()));
    }

    function send(line = "") {
      queue.push(line);
      if (!timer) flush();
    }
    return { send, flush };
  }

  /** @returns {View} */
  function createView() {
    const sid = crypto.getRandomValues(new Uint32Array(4)).join("-");
    return { sid, sn: 0, state: "", stateAt: 0, startup: 0, loadAt: 0, idleAt: 0 };
  }

  /** @param {HTMLVideoElement} video @param {Options} options @returns {Watch} */
  function start(video, options) {
    const watchedAt = now();
    const sender = createSender(options);
    let view = createView();
    let host = "";
    let hostGiven = false;
    let bitrate = 0;
    let stopped = false;
    const ready = () => video.readyState > 2;
    const loading = () => video.networkState === 2 && !ready();
    const underWay = () => !video.paused && video.played.length > 0;
    const bufferEnd = () => video.buffered.length && video.buffered.end(video.buffered.length - 1);
    const autoplayPending = () => !ready() && (options.autoplay || (options.autoplay !== false && video.autoplay && loading()));

    function report(event = "t", time = now(), extra = "") {
      if (stopped || !view.state || (view.failed && !view.draining)) return;
      const fields = [
        document.hidden && "bg",
        bitrate && `br=(${bitrate})`,
        options.contentId && `cid=${quote(String(options.contentId))}`,
        `e=${event}`,
        host && `h=${quote(host)}`,
        extra,
        `pt=${Math.round(video.currentTime * 1000)},sid="${view.sid}",sn=${view.sn++}`,
        video.duration && `st=${video.duration > 1e9 ? "l" : "v"}`,
        `sta=${view.state},ts=${time},v=2`,
      ];
      sender.send(fields.filter(Boolean).join());
    }

    function enter(state = "", time = now(), extra = "") {
      if (state === view.state) return;
      if (view.state === "s") view.startup += time - view.stateAt;
      if (state === "p" && !view.played) extra = `msd=${view.startup}`;
      if (state === "p") view.played = true;
      view.state = state;
      view.stateAt = time;
      report("ps", time, extra);
      view.draining = false;
    }

    function begin(time = view.loadAt || now()) {
      if (view.state) return;
      enter(view.played ? "p" : "s", time);
      if (view.error) fail(view.error);
    }

    function change(state = "") {
      if (view.state) enter(state);
    }

    function end(state = "q") {
      if (!view.state) return;
      enter(state);
      view = createView();
    }

    function fail(code = "") {
      if (view.loadAt && !ready() && options.autoplay !== false) begin();
      view.error = code;
      if (!view.state || view.failed) return;
      const draining = view.state === "p" && !video.error;
      enter("f", now(), `ec=(${quote(code)})`);
      view.failed = { bufferEnd: bufferEnd() };
      view.draining = draining;
    }

    function resume() {
      begin();
      // Only new data shows that the player has recovered.
      if (view.failed && bufferEnd() > view.failed.bufferEnd) view.failed = undefined;
      if (!view.failed) change("p");
    }

    function setHost(name = "") {
      if (name === host) return;
      host = name;
      report("h");
    }

    function markIdle() {
      view.idleAt = now();
    }

    function markGesture() {
      if (view.loadAt && !autoplayPending()) view.loadAt = now();
    }

    function beginIfPending() {
      if (view.loadAt && autoplayPending()) begin();
    }

    function readSource() {
      if (!hostGiven && /^http/.test(video.currentSrc)) setHost(new URL(video.currentSrc).hostname);
    }

    /** @type {Handlers} */
    const onVideo = {
      loadstart() {
        if (now() - view.loadAt > STALE_MS) view.loadAt = now();
        view.idleAt = Infinity;
        view.error = "";
        readSource();
      },
      emptied() {
        const failed = view.failed;
        if (view.played || failed) end();
        view.played = false;
        if (!view.loadAt && !failed) view.loadAt = now();
      },
      suspend: () => ready() || markIdle(),
      canplay: markIdle,
      canplaythrough: markIdle,
      // Play that follows promptly on loading was wished for when the loading began.
      play(event) {
        const time = now(event.timeStamp);
        const waited = options.autoplay !== false && time - view.idleAt < PROMPT_MS;
        begin(waited ? Math.min(view.loadAt || time, time) : time);
        if (!view.played && !view.failed) change("s");
      },
      playing: resume,
      timeupdate() {
        if (view.played && underWay() && now() - view.loadAt > PROMPT_MS) begin();
        if (view.failed && view.draining && video.currentTime > view.failed.bufferEnd + RECOVERED_S) resume();
      },
      waiting: () => view.played && change(!view.failed && (video.seeking || view.state === "k") ? "k" : "r"),
      seeking: () => view.played && change(view.failed ? "r" : "k"),
      seeked: () => view.state === "k" && (video.paused ? change("a") : ready() && change("p")),
      pause: () => (video.ended ? end("e") : change("a")),
      ended: () => end("e"),
      error(event) {
        if (video.error && view.failed) change("r");
        const noSourceLeft = event.target instanceof HTMLSourceElement && video.networkState === 3;
        if (video.error || noSourceLeft) fail(`MEDIA_ERR_${video.error ? video.error.code : 4}`);
      },
    };

    /** @type {Handlers} */
    const onPage = {
      click: markGesture,
      keydown: markGesture,
      // A hidden page may be ended without a further event.
      visibilitychange() {
        if (document.hidden) beginIfPending();
        else if (view.loadAt) view.loadAt = now();
        report("b");
        sender.flush();
      },
      pagehide() {
        closing = true;
        beginIfPending();
        end();
        sender.flush();
      },
      pageshow() {
        if (closing && !view.state) view.played = underWay();
        setTimeout(() => (closing = false));
      },
    };

    /** @param {EventTarget} target @param {Handlers} handlers */
    function listen(target, handlers) {
      const listener = guard((/** @type {Event} */ event) => handlers[event.type](event));
      const types = Object.keys(handlers);
      types.forEach((type) => target.addEventListener(type, listener, true));
      return () => types.forEach((type) => target.removeEventListener(type, listener, true));
    }

    // Under MSE the host is that of the latest segment, or else of the manifest.
    const resources = new PerformanceObserver(guard((list) => {
      for (const entry of list.getEntries()) {
        const { hostname, pathname } = new URL(entry.name);
        const media = /\.(m4[sv]|mp4|cmfv|ts|webm)$/.test(pathname) || (!host && /\.(m3u8|mpd)$/.test(pathname));
        if (media && !hostGiven && !/^http/.test(video.currentSrc)) setHost(hostname);
      }
    }));
    resources.observe({ entryTypes: ["resource"] });

    view.loadAt = watchedAt;
    view.idleAt = loading() ? Infinity : ready() ? 0 : watchedAt;
    view.played = underWay();
    readSource();
    const removers = [listen(video, onVideo), listen(window, onPage)];
    const ticker = setInterval(guard(() => {
      if (!video.isConnected && video.paused) end();
      beginIfPending();
      report();
    }), TICK_MS);

    return {
      error: (code) => fail(String(code || "error")),
      host(name) {
        hostGiven = true;
        setHost(String(name));
      },
      bitrate(kbps) {
        if (!(kbps > 0 && kbps < 1e9) || Math.round(kbps) === bitrate) return;
        bitrate = Math.round(kbps);
        report("bc");
      },
      sessionId: () => view.sid,
      stop() {
        end();
        stopped = true;
        clearInterval(ticker);
        resources.disconnect();
        removers.forEach((remove) => remove());
      },
    };
  }

  /** @param {HTMLVideoElement} video @param {Options} [options] @returns {Watch} */
  function watch(video, options) {
    const started = guard(() => {
      if (watches.has(video)) watches.get(video).stop();
      watches.set(video, start(video, options || {}));
      return watches.get(video);
    })();
    const names = ["error", "host", "bitrate", "sessionId", "stop"];
    const methods = names.map((name) => ({ [name]: guard((value) => started && started[name](value)) }));
    return Object.assign({}, ...methods);
  }

  window.Systole = window.Systole || { watch };
})();
