// A site's page. It plays with one of the three players, which reports by its own CMCD and by the script at once.
// The lines that docs/how-to/players.md shows are these, which a test checks.
/* global Hls, dashjs, shaka, Systole */

const video = document.querySelector("video");
let watch;

/** The element's events and the application's, each with the times at which its dispatch began and ended. */
const events = [];

function note(type, detail) {
  const element = { position: video.currentTime, ready: video.readyState > 2, paused: video.paused };
  const event = { type, detail, began: Date.now(), ended: Date.now(), ...element };
  events.push(event);
  return event;
}

for (const type of ["play", "playing", "waiting", "pause", "seeking", "seeked", "ended", "emptied", "canplaythrough"]) {
  const onCapture = () => {
    const event = note(type);
    // A listener that is added now runs after those of the player and the script.
    video.addEventListener(type, () => (event.ended = Date.now()), { once: true });
  };
  window.addEventListener(type, onCapture, true);
}

/** Notes an action of the application, and the time that it takes. */
function act(type, action, detail) {
  const event = note(type, detail);
  action();
  event.ended = Date.now();
}

/** Each sets a player up, and gives a function that loads a video. Retries are cut short, so that failures are quick. */
const players = {
  async hlsjs(collector, contentId) {
    const player = new Hls({
      cmcd: { version: 2, contentId, eventTargets: [{ url: collector, events: ["ps", "e", "t", "bc"] }] },
    });

    player.on(Hls.Events.ERROR, (_, error) => error.fatal && watch.error(error.details));
    player.on(Hls.Events.LEVEL_SWITCHED, (_, { level }) => watch.bitrate(player.levels[level].bitrate / 1000));

    player.config.fragLoadPolicy.default.errorRetry.maxNumRetry = 1;
    return (contentId, autoplay) => {
      player.config.cmcd.contentId = contentId;
      video.autoplay = autoplay;
      if (!player.media) player.attachMedia(video);
      player.loadSource(`${contentId}/clip.m3u8`);
    };
  },

  async dashjs(collector, contentId) {
    const player = dashjs.MediaPlayer().create();
    const enabledKeys = ["sid", "sn", "ts", "e", "sta", "cid", "st", "br", "msd", "ec", "v"];
    const eventTargets = [{ enabled: true, url: collector, events: ["ps", "e", "t", "bc"], enabledKeys }];
    player.updateSettings({ streaming: { cmcd: { enabled: true, version: 2, cid: contentId, eventTargets } } });

    player.on("error", ({ error }) => watch.error(error.code));
    player.on("representationSwitch", ({ mediaType, currentRepresentation }) => {
      if (mediaType === "video") watch.bitrate(currentRepresentation.bandwidth / 1000);
    });

    player.updateSettings({ streaming: { retryAttempts: { MPD: 0, MediaSegment: 1 } } });
    player.initialize(video);
    return (contentId, autoplay) => {
      player.updateSettings({ streaming: { cmcd: { cid: contentId } } });
      player.setAutoPlay(autoplay);
      player.attachSource(new URL(`${contentId}/clip.mpd`, location).href);
    };
  },

  async shaka(collector, contentId) {
    const player = new shaka.Player();
    const eventTargets = [{ enabled: true, url: collector, events: ["ps", "e", "t", "bc"] }];
    player.configure({ cmcd: { enabled: true, version: 2, contentId, eventTargets } });

    const onError = (error) => error.severity === shaka.util.Error.Severity.CRITICAL && watch.error(error.code);
    player.addEventListener("error", ({ detail }) => onError(detail));
    player.addEventListener("adaptation", ({ newTrack }) => watch.bitrate(newTrack.bandwidth / 1000));

    const retryParameters = { maxAttempts: 1 };
    player.configure({ manifest: { retryParameters }, streaming: { retryParameters } });
    return async (nextId, autoplay) => {
      if (nextId !== contentId) player.configure({ cmcd: { contentId: nextId } });
      if (!player.getMediaElement()) await player.attach(video);
      const url = `${nextId}/clip.mpd`;
      await player.load(url).catch(onError);
      if (autoplay && player.getAssetUri()) video.play();
    };
  },
};

let loadInPlayer;

window.app = {
  events,
  video,

  async setUp(player, collector) {
    loadInPlayer = await players[player](collector, "clip-1");
  },

  /** Gives the number of events before it. */
  load(contentId, labels, autoplay) {
    const earlier = events.length;
    act(autoplay ? "app:load-and-play" : "app:load", () => {
      watch = Systole.watch(video, { contentId, labels });
    });
    window.removeEventListener("pagehide", sendEvents);
    window.addEventListener("pagehide", sendEvents);
    const report = watch.error;
    watch.error = (code) => act("app:fatal", () => report(code), String(code));
    loadInPlayer(contentId, autoplay);
    return earlier;
  },

  play: () => act("app:play", () => video.play()),

  after: (ms, action) => new Promise((resolve) => setTimeout(resolve, ms)).then(action),
};

// This runs before the script's listener, and the one that `load` adds runs after it.
window.addEventListener("pagehide", () => note("app:close"), true);

function sendEvents() {
  events.at(-1).ended = Date.now();
  navigator.sendBeacon("events", JSON.stringify(events));
}
