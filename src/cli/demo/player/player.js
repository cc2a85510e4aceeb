// A very small player: it feeds the same second of video to the element again and again.
// A stall withholds the feed, and a break fails it, so the element's events are real ones.

const FEED_MS = 100;
const AHEAD_S = 0.5;
const LABELS = { pt: "Demo page", vid: "you" };

const video = /** @type {HTMLVideoElement} */ (document.getElementById("video"));
const [playButton, stallButton, breakButton] = document.querySelectorAll("button");
const stateLabel = /** @type {HTMLElement} */ (document.getElementById("state"));
const viewList = /** @type {HTMLElement} */ (document.getElementById("views"));
const clip = await (await fetch("pulse.webm")).arrayBuffer();

/** @type {MediaSource | undefined} */
let source;
let withheld = false;
let broken = false;

function startView() {
  if (!window.Systole) {
    stateLabel.textContent = "The collector does not answer. Start it on the dashboard, and reload this page.";
    return;
  }
  const watch = window.Systole.watch(video, { contentId: "Pulse", labels: LABELS });
  watch.bitrate((clip.byteLength * 8) / 1000);
  withheld = false;
  broken = false;
  source = new MediaSource();
  source.addEventListener("sourceopen", () => source?.addSourceBuffer('video/webm; codecs="vp9"'), { once: true });
  URL.revokeObjectURL(video.src);
  video.src = URL.createObjectURL(source);
  play();
  listView(watch.sessionId());
}

function play() {
  // It is refused if the video is paused or broken before its first frame, which `show` tells.
  video.play().catch(() => {});
}

function feed() {
  const buffer = source?.sourceBuffers[0];
  if (source?.readyState !== "open" || !buffer || buffer.updating) return;
  if (broken) return source.endOfStream("network");
  const end = buffer.buffered.length > 0 ? buffer.buffered.end(buffer.buffered.length - 1) : 0;
  // A hidden tab's timers are slow, so its buffer is longer.
  const ahead = document.hidden ? 120 : AHEAD_S;
  if (withheld || end - video.currentTime > ahead) return;
  buffer.timestampOffset = Math.round(end);
  buffer.appendBuffer(clip);
  buffer.addEventListener("updateend", feed, { once: true });
}

/** Drops most of the buffer, so that the stall comes soon. */
function withhold() {
  const buffer = source?.sourceBuffers[0];
  const from = Math.ceil(video.currentTime + AHEAD_S);
  if (source && buffer && !buffer.updating && from < source.duration) buffer.remove(from, Infinity);
}

/** @param {string} id */
function listView(id) {
  const link = document.createElement("a");
  link.href = `../?${new URLSearchParams({ session: id })}#session`;
  link.target = "_blank";
  link.textContent = `Find the view of ${new Date().toLocaleTimeString()} on the dashboard`;
  const item = document.createElement("li");
  item.append(link);
  viewList.prepend(item);
}

/** @returns {[text: string, level: string]} */
function state() {
  if (video.error) return ["Failed with a network error", "bad"];
  if (video.paused) return ["Paused", ""];
  if (video.readyState >= video.HAVE_FUTURE_DATA) return ["Playing", "good"];
  return [video.played.length > 0 ? "Stalled" : "Starting", "warn"];
}

function show() {
  const [text, level] = state();
  stateLabel.textContent = text;
  stateLabel.className = `state ${level}`;
  playButton.textContent = video.error ? "Play again" : video.paused ? "Play" : "Pause";
  stallButton.textContent = withheld ? "Recover" : "Stall";
  stallButton.disabled = breakButton.disabled = Boolean(video.error);
}

playButton.addEventListener("click", () => {
  if (!source || video.error) startView();
  else if (video.paused) play();
  else video.pause();
});
stallButton.addEventListener("click", () => {
  withheld = !withheld;
  if (withheld) withhold();
  show();
});
breakButton.addEventListener("click", () => (broken = true));
for (const type of ["play", "playing", "waiting", "pause", "error"]) video.addEventListener(type, show);
setInterval(feed, FEED_MS);
playButton.disabled = false;
