// A row for each job, which opens to its recent runs.

import { byId, el, head, notice, onAction, patch } from "../dom.js";
import { LIMITS } from "../findings.js";
import { capital, compact, count, duration, moment, plural } from "../format.js";

const LEVELS = {
  running: "good", succeeded: "good", starting: "warn", stopping: "warn", restarting: "bad", failed: "bad",
};

/** The groups whose runs are shown. */
const opened = new Set();
let redraw = () => {};

onAction("runs", ({ group }) => {
  opened.delete(group) || opened.add(group);
  redraw();
});

onAction("open-runs", ({ group }) => {
  opened.add(group);
  redraw();
});

export function showJobs(list, flows) {
  const { jobs, replay_memory_used_mb: used, replay_memory_mb: budget } = list;
  byId("jobs-note").textContent = used > 0 ? `Replays use ${count(used)} of ${count(budget)} MB` : "";
  const rows = () => jobs.map((job) => row(job, flows.get(job.group), Date.parse(list.now)));
  const none = notice("No jobs", "A group of the property file becomes one when it has a “job” property.");
  redraw = () => patch(byId("job-list"), jobs.length > 0 ? rows() : none);
  redraw();
}

const state = (name, level = LEVELS[name]) => el("span.state", el(`span.dot.${level ?? ""}`), capital(name));
const fact = (name, value, classes = "") => el(`div.fact.${classes}`, el("dt", name), el("dd", value));
const isOpen = (run) => run.state === "queued" || run.state === "running";

const outcome = (run) => (run.cut_off ? "cut off" : run.state);

function row(job, flow, now) {
  const { group } = job;
  const toggle = { type: "button", "data-action": "runs", "data-group": group, "aria-expanded": `${opened.has(group)}` };
  const trouble = ["failed", "restarting"].includes(job.state) ? job.last_error?.message : job.troubles.join("; ");
  return el(
    "article.job",
    { "data-key": group, "aria-label": group },
    el("button.name", toggle, el("strong", { title: group }, group), el("span.muted", `${job.job} · ${job.kind}`)),
    state(job.state, job.state === "running" && trouble ? "bad" : undefined),
    el("dl", job.kind === "stream" ? streamFacts(job, flow, now) : replayFacts(job, flow, now)),
    action(job),
    trouble && el("p.trouble", trouble),
    opened.has(group) && runs(job, now),
  );
}

function streamFacts(job, flow, now) {
  const [lag, age] = [job.lag_seconds, job.checkpoint_age_seconds].map((it) => (it == null ? null : it * 1000));
  const stage = job.bottleneck && [capital(job.bottleneck.stage), el("small.muted", job.bottleneck.reason)];
  return [
    rate(flow),
    fact("Lag", duration(lag), lag >= LIMITS.lag ? "warn" : ""),
    fact("Checkpoint age", duration(age), age >= LIMITS.checkpointAge ? "warn" : ""),
    job.restart_at
      ? fact(`Restart ${job.restarts + 1}`, `in ${duration(Date.parse(job.restart_at) - now)}`)
      : fact("Bottleneck", stage || (job.state === "running" ? "None" : "–")),
  ];
}

function replayFacts(job, flow, now) {
  const [open, last] = [job.runs.findLast(isOpen), job.runs.find((run) => !isOpen(run))];
  const next = job.schedule?.next_run_at;
  const rule = next && el("small.muted", `${job.schedule.cron} in ${job.schedule.time_zone}`);
  const nextRun = fact("Next run", next ? [moment(next), rule] : "On request");
  if (open?.state === "running") return [rate(flow), progress(open, now), nextRun];
  if (open) return [fact("Waiting for", open.waiting_for ?? "its turn", "wider"), nextRun];
  const ended = last?.ended_at ? ` at ${moment(last.ended_at)}` : "";
  const words = last && `${capital(outcome(last))}${ended}, ${plural(last.counts.read, "record")}`;
  return [fact("Last run", words ?? "None yet", "wider"), nextRun];
}

function rate({ rates }) {
  const top = Math.max(...rates, 1);
  const points = rates.map((value, index) => `${(index * 60) / (rates.length - 1)},${17 - (value / top) * 14}`);
  const shapes = () => [el("polygon", { points: `0,18 ${points.join(" ")} 60,18` }), el("polyline", { points: points.join(" ") })];
  const spark = el("svg.spark", { viewBox: "0 0 60 18", "aria-hidden": "true" }, rates.length > 1 && shapes());
  return fact("Records a second", [compact(rates.at(-1)?.toFixed(0)), spark]);
}

function progress({ progress: at, started_at: started }, now) {
  const share = at?.unit && at.total > 0 ? Math.min(at.done / at.total, 1) : null;
  const words = `${capital(at?.stage || "working")}${share == null ? "" : `, ${Math.floor(share * 100)}%`}`;
  const bar = el("progress", { value: share, "aria-label": "Progress of this stage" });
  return fact(`${words} · ${duration(now - Date.parse(started))} in`, bar, "wide");
}

function action(job) {
  const open = job.runs.findLast(isOpen);
  return open ? stopButton(job, open) : startButton(job, job.kind === "stream" ? "Start…" : "Run…");
}

/** A collector is a stream too, but one without checkpoints. */
const actionKind = (job) => (job.job === "collect" ? "collect" : job.kind);

/** A stream that is stopping may wait for a sink that is down, so it can be told again. */
function stopButton(job, run) {
  const { group } = job;
  const kind = actionKind(job);
  const [how, label] = run.stopping && kind === "stream" ? ["abort", "Abort"] : [kind, "Stop"];
  const data = { "data-action": "stop", "data-group": group, "data-how": how, "data-run": run.id };
  const disabled = run.stopping && kind !== "stream";
  return el("button.act", { type: "button", disabled, "aria-label": `${label} ${group}`, ...data }, `${label}…`);
}

function startButton(job, label, given = {}) {
  const { group, dates } = job;
  const kind = actionKind(job);
  const fields = JSON.stringify(dates.map((date) => [date.name, given[date.name] ?? date.default]));
  const data = { "data-action": "start", "data-group": group, "data-kind": kind, "data-dates": fields };
  return el("button.act", { type: "button", "aria-label": `${label.replace("…", "")} ${group}`, ...data }, label);
}

const dates = (job, run) =>
  job.dates.map(({ name }) => run.dates[name] && el("span.date", el("span.muted", `${name} `), run.dates[name]));

function runs(job, now) {
  if (job.runs.length === 0) return el("div.runs", notice("No runs yet"));
  const line = (run) => {
    const end = isOpen(run) ? now : Date.parse(run.ended_at);
    const again = job.kind === "replay" && startButton(job, "Run again…", run.dates);
    return el(
      "tr",
      { "data-key": run.id },
      el("td.muted", run.id),
      el("td", state(outcome(run), LEVELS[run.state])),
      el("td", moment(run.started_at ?? run.queued_at), el("span.muted", ` · ${run.trigger}`)),
      el("td.text", dates(job, run), el("div.bad", run.error), el("div.muted", run.waiting_for)),
      el("td.number", duration(end - Date.parse(run.started_at))),
      el("td.number", count(run.counts.read)),
      el("td.number", count(run.counts.dead_letters)),
      el("td.number", isOpen(run) ? stopButton(job, run) : again),
    );
  };
  const titles = head("Run", "State", "Started", "Dates and errors", ">Took", ">Read", ">Dead letters", "");
  return el("div.runs", el("table", titles, el("tbody", job.runs.map(line))));
}
