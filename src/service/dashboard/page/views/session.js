// One session, looked up by its id. An id is text from end to end: as a number it would lose its last digits.

import * as api from "../api.js";
import { byId, el, notice, onAction, patch } from "../dom.js";
import { bitrate, count, duration, moment, percent, second } from "../format.js";
import { Timeline, timelineKey } from "./timeline.js";

const OUTCOMES = {
  eop: ["Ended", ""],
  ebvs: ["Left before it started", "warn"],
  vpf: ["Playback failed", "bad"],
  vsf: ["Failed to start", "bad"],
};
const LABELS = ["an", "strmt", "cdn", "pt", "dm", "ct"];
const LISTED_ERRORS = 8;

const form = byId("session-form");
let [timeline, groups, id, chosen, found, asking] = [null, [], "", null, [], null];

export function initSession() {
  timeline = new Timeline(byId("session-chart"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    lookUp(form.elements.key.value.trim());
  });
  onAction("session", ({ id }) => {
    lookUp(id);
    form.elements.key.focus({ preventScroll: true });
    byId("session").scrollIntoView();
  });
  onAction("choose", ({ identity }) => {
    chosen = identity;
    draw();
  });
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.matches("input:not([type=radio]), select")) return;
    event.preventDefault();
    form.elements.key.select();
    form.elements.key.focus();
  });
  lookUp(new URLSearchParams(location.search).get("session") ?? "");
}

/** Brings the session that is shown up to date. `streams` are the groups to ask. */
export function showSession(streams) {
  groups = streams;
  if (asking !== id) ask();
}

function lookUp(text) {
  [id, chosen, found, form.elements.key.value] = [text, null, [], text];
  const query = id ? `?${new URLSearchParams({ session: id })}` : "";
  history.replaceState(null, "", location.origin + location.pathname + query + location.hash);
  if (!id) return showNotice("No session chosen", "Enter an id, or pick one of the longest stalls above. Press / to get here.");
  showNotice("Looking…");
  ask();
}

async function ask() {
  if (!id || groups.length === 0) return;
  const asked = (asking = id);
  const answers = await Promise.all(groups.map((group) => api.attempt(api.sessions(group, asked))));
  if (asking === asked) asking = null;
  if (asked !== id) return;
  const sessions = answers.flatMap((answer) => answer.value?.sessions ?? []);
  const error = answers.find((answer) => answer.error)?.error;
  // What has been found stays on the page, even once the service has forgotten it.
  if (sessions.length > 0) found = sessions;
  if (found.length > 0) return draw();
  if (error) return showNotice(error.status === 400 ? "That is not an id" : "The look-up failed", error.message, "bad");
  showNotice(`No session ${id}`, "It closed some time ago, or is very new. This page shows it as soon as it sends a heartbeat.");
}

function showNotice(...words) {
  patch(byId("session-facts"), notice(...words));
  patch(byId("session-events"));
  byId("session-chart").hidden = true;
}

const identity = (session) => `${session.vid}@${session.start}`;

function draw() {
  const session = found.find((it) => identity(it) === chosen) ?? found[0];
  chosen = identity(session);
  const choice = (it) => {
    const attributes = { type: "button", "data-action": "choose", "data-identity": identity(it) };
    return el("button", { ...attributes, "aria-pressed": `${it === session}` }, `${it.vid}, ${moment(it.start)}`);
  };
  const choices = found.length > 1 && el("div.controls", el("span.muted", "Several have this id:"), found.map(choice));
  patch(byId("session-facts"), choices, title(session), facts(session));
  byId("session-chart").hidden = false;
  timeline.draw(session);
  patch(byId("session-events"), timelineKey(session), errors(session));
}

function title({ sid, vid, outcome, source, labels }) {
  const [words, level] = OUTCOMES[outcome] ?? [source === "checkpoint" ? "Open at the last checkpoint" : "Open", "good"];
  return el(
    "div.identity",
    el("h3", el("code", sid, el("span.muted", `@${vid}`))),
    el("span.state", el(`span.dot.${level}`), words),
    el("p.muted", LABELS.map((name) => labels[name]).filter(Boolean).join(" · ")),
  );
}

function facts(it) {
  const watched = it.play_ms + it.rebuffering_ms;
  const share = watched > 0 && el("span.muted", ` ${percent(it.rebuffering_ms / watched)}`);
  const all = {
    Started: moment(it.start, second),
    "Last heard": moment(it.end, second),
    "Start-up": duration(it.startup_ms),
    Played: duration(it.play_ms),
    Rebuffered: [duration(it.rebuffering_ms), share],
    "Mean bitrate": bitrate(it.bitrate),
    Heartbeats: count(it.heartbeats),
  };
  return el("dl", Object.entries(all).map(([name, value]) => el("div.fact", el("dt", name), el("dd", value))));
}

function errors({ errors: all }) {
  const item = ({ time, code, fatal }) =>
    el("li", el("span.muted", second(time)), el("code", code), fatal && el("strong.bad", "fatal"));
  const earlier = all.length > LISTED_ERRORS && el("li.muted", `${count(all.length - LISTED_ERRORS)} earlier`);
  return all.length > 0 && el("ul.errors", { "aria-label": "Errors" }, earlier, all.slice(-LISTED_ERRORS).map(item));
}
