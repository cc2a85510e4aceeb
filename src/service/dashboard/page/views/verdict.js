// The top of the page, the tab's title and its icon.

import { byId, el, notice, patch } from "../dom.js";
import { MEASURES, recent } from "../figures.js";
import { moment, percent, plural, second } from "../format.js";

const MARKS = { good: "M7 12.5l3.5 3.5L17 9", warn: "M12 7v6m0 4v.01", bad: "M12 7v6m0 4v.01" };

/** An error's text has no full stop of its own. */
const ended = (text) => text?.replace(/\.?$/, ". ");

export function showVerdict(found, list, qualities) {
  document.body.classList.remove("stale");
  if (found.length === 0) return show("good", "All is well", summary(list, qualities));
  const [first, ...others] = found;
  const line = (it) => el("li", el(`span.dot.${it.level}`), el("p", el("strong", it.title), " ", ended(it.detail), link(it)));
  show(first.level, first.title, [ended(first.detail), link(first)], others.length > 0 && el("ul", others.map(line)));
}

export function showOutage(error, answeredAt) {
  document.body.classList.add("stale");
  const refused = error.status === 401 || error.status === 403;
  const advice = error.status === 401 ? "Reload it to give the token again." : "It keeps trying.";
  const age = answeredAt ? `This page shows how things were at ${moment(answeredAt, second)}. ` : "";
  show("bad", refused ? "The service refuses this page" : "The service does not answer", [
    ended(error.message),
    age,
    advice,
  ]);
  if (!answeredAt) ["job-list", "letter-list"].forEach((id) => patch(byId(id), notice("Not known")));
}

function show(level, title, detail, more) {
  const mark = el("svg", { viewBox: "0 0 24 24", "aria-hidden": "true" }, el("path", { d: MARKS[level] }));
  patch(byId("verdict"), el(`div.verdict.${level}`, mark, el("div", el("h2", title), el("p", detail), more)));
  document.title = `${title} · Systole`;
  const [icon, file] = [document.querySelector("link[rel=icon]"), level === "good" ? "icon.svg" : "icon-alert.svg"];
  if (!icon.href.endsWith(`/${file}`)) icon.href = `assets/${file}`;
  // Figures change with every answer. A screen reader is told only when the level does.
  const announcement = byId("announcement");
  if (announcement.dataset.level !== level) [announcement.dataset.level, announcement.textContent] = [level, title];
}

function link({ section, group, incident }) {
  if (!incident) return el("a", { href: `#${section}`, "data-action": group && "open-runs", "data-group": group }, "Details");
  const data = { "data-action": "incident", "data-group": incident.group, "data-by": incident.by };
  return el("a", { href: "#quality", ...data }, "See the charts");
}

function summary({ jobs }, qualities) {
  const streams = jobs.filter((job) => job.kind === "stream").length;
  const busy = jobs.filter((job) => job.kind === "replay" && job.state === "running").length;
  const sentences = [
    streams > 0 && `${plural(streams, "stream")} running and keeping up.`,
    ...jobs.map((job) => job.kind === "stream" && job.records_read === 0 && `${job.group} has read nothing yet.`),
    jobs.length > streams && `${busy > 0 ? plural(busy, "replay") : "No replay"} under way, and none left undone.`,
  ];
  for (const [group, { value }] of qualities) {
    const now = value && recent(value.total);
    const ratio = now && MEASURES.rebuffering.of(now);
    const where = qualities.size > 1 ? ` in ${group}` : "";
    if (ratio != null) sentences.push(`${plural(now.viewers, "viewer")}${where}, rebuffering ${percent(ratio)} of the time.`);
  }
  return sentences.filter(Boolean).join(" ");
}
