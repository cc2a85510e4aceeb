// Viewing quality: its controls, and the table that is the charts' legend.

import * as api from "../api.js";
import { byId, el, head, notice, onAction, patch } from "../dom.js";
import { MEASURES, RECENT, merge, recent, sums } from "../figures.js";
import { LIMITS } from "../findings.js";
import { duration, minute, moment } from "../format.js";
import { QualityCharts } from "./quality-charts.js";

/** As many as there are colours. The smallest beyond that are drawn as one. */
const MAX_LINES = 8;
const LISTED_SESSIONS = 5;

const DIMENSIONS = {
  cdns: { title: "CDN", other: "platforms", filter: "platform", all: "All platforms" },
  platforms: { title: "Platform", other: "cdns", filter: "cdn", all: "All CDNs" },
};

const form = byId("quality-controls");
const controls = form.elements;
let [charts, answers, incidents, round] = [null, new Map(), [], 0];

/** What is on the page: `{quality, lines}`. */
let shown;

export function initQuality() {
  charts = new QualityCharts(byId("charts"), showFigures);
  form.addEventListener("change", ({ target }) => {
    if (target.name === "by" || target.name === "group") controls.only.value = "";
    draw();
  });
  onAction("incident", ({ group, by }) => {
    [controls.group.value, controls.by.value, controls.only.value] = [group, by ?? "cdns", ""];
    draw();
  });
}

export function showQuality(qualities, found) {
  [answers, incidents] = [qualities, found];
  patch(controls.group, [...answers.keys()].map((group) => option(group, group)));
  controls.group.hidden = answers.size < 2;
  if (answers.size > 0) draw();
}

const byName = new Intl.Collator("en").compare;
const option = (value, text) => el("option", { value, "data-key": value }, text);

async function draw() {
  const [thisRound, group, by] = [++round, controls.group.value, controls.by.value];
  const { value: whole, error: failure } = answers.get(group);
  if (failure) return showNotice("The figures could not be fetched", failure.message, "bad");
  if (whole.times.length === 0) {
    return showNotice("No viewers yet", "The charts begin with the first heartbeats that this run of the job writes out.");
  }
  const { other, filter, all } = DIMENSIONS[by];
  const others = whole[other].flatMap(({ name }) => name || []).sort(byName);
  patch(controls.only, option("", all), others.map((name) => option(name, `Only ${name}`)));
  for (const radio of controls.span) patch(radio.parentNode, radio.cloneNode(), duration(radio.value * whole.interval_ms));

  const only = controls.only.value;
  const { value: quality, error } = only ? await api.attempt(api.quality(group, { [filter]: only })) : { value: whole };
  if (thisRound !== round) return;
  if (error) return showNotice("The figures could not be fetched", error.message, "bad");
  patch(byId("quality-notice"));
  byId("quality-body").hidden = false;
  const own = only ? [] : incidents.filter((it) => it.group === group && it.by === by);
  shown = { quality, lines: lines(whole[by], quality[by], quality.times.length, own) };
  charts.draw(quality, shown.lines, Number(controls.span.value));
  // For a narrow page, where the table is below the charts.
  patch(byId("legend"), shown.lines.map((line) => el("li", el(`span.swatch.series-${line.slot}`), line.name)));
  showFigures(charts.index);
  showStalled(quality.sessions);
}

function showNotice(...words) {
  patch(byId("quality-notice"), el("div.card", notice(...words)));
  byId("quality-body").hidden = true;
}

/** Colours go by the unfiltered series, so that a filter changes none. */
function lines(unfiltered, parts, length, own) {
  const bad = (name) => own.find((it) => it.name === name)?.measures ?? [];
  const weight = (it) => (bad(it.name).length > 0 ? Number.MAX_VALUE : it.viewers.reduce((a, b) => a + b, 0));
  const named = unfiltered.filter((it) => it.name != null);
  const room = unfiltered.length > MAX_LINES ? MAX_LINES - 1 : MAX_LINES;
  const largest = [...named].sort((a, b) => weight(b) - weight(a)).slice(0, room);
  const names = largest.map((it) => it.name).sort(byName);
  const rest = parts.filter((it) => !names.includes(it.name));
  return [
    ...names.flatMap((name, slot) => parts.filter((it) => it.name === name).map((it) => ({ ...it, slot, bad: bad(name) }))),
    ...(rest.length > 0 ? [{ ...merge("Other", rest, length), slot: MAX_LINES - 1, bad: bad(null) }] : []),
  ];
}

/** The figures of the interval of this index or, without one, of now. */
function showFigures(index) {
  const { quality, lines } = shown;
  const { times, interval_ms: length } = quality;
  const of = (series) => (index == null ? recent(series) : sums(series, index, index + 1));
  const cells = (series) =>
    Object.entries(MEASURES).map(([key, measure]) => {
      const value = measure.format(measure.of(of(series)));
      return el("td.number", index == null && series.bad?.includes(key) ? el("mark", value) : value);
    });
  const row = (line) =>
    el("tr", el("th", { scope: "row", title: line.name }, el(`span.swatch.series-${line.slot}`), line.name), cells(line));
  const when =
    index == null
      ? [Date.now() - times.at(-1) - length < LIMITS.silence ? "Now" : "Latest", `since ${moment(times.at(-RECENT) ?? times[0])}`]
      : [`${moment(times[index])} to ${minute(times[index] + length)}`, index >= quality.settled && "still arriving"];
  const titles = head(DIMENSIONS[controls.by.value].title, ...Object.values(MEASURES).map((it) => `>${it.short}`));
  const total = el("tfoot", el("tr", el("th", { scope: "row" }, "All"), cells(quality.total)));
  patch(
    byId("breakdown"),
    el("h3", when[0], el("span.muted", when[1])),
    el("table", titles, el("tbody", lines.map(row)), total),
  );
  charts.showTotals(of(quality.total));
}

function showStalled(sessions) {
  const item = ({ key, cdn, platform, rebuffering_ms: stalled }) =>
    el(
      "li",
      { "data-key": key },
      el(
        "button",
        { type: "button", title: key, "data-action": "session", "data-id": key },
        el("code", key.split("@")[0]),
        el("span.muted", `${cdn ?? "Other"} · ${platform ?? "Other"}`),
        el("span.number", duration(stalled)),
      ),
    );
  patch(
    byId("stalled"),
    el("h3", "Longest stalls", el("span.muted", "of late; pick one for its timeline")),
    sessions.length > 0 ? el("ul", sessions.slice(0, LISTED_SESSIONS).map(item)) : el("p.muted", "None"),
  );
}
