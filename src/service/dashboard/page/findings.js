// Decides whether all is well. No DOM, no clock.

import { capital, count, duration, minute, moment, percent, plural } from "./format.js";
import { incidents } from "./incidents.js";

const MINUTE = 60_000;

export const LIMITS = {
  lag: MINUTE,
  badLag: 5 * MINUTE,
  checkpointAge: 15 * MINUTE,
  /** For how long a restart is worth a mention. */
  restart: 10 * MINUTE,
  silence: 5 * MINUTE,
  deadShare: 0.01,
  deadLetters: 10,
};

const finding = (level, title, detail, more = {}) => ({ level, title, detail, ...more });

/**
 * All that is wrong, the worst first. Each has a `level` (`bad` or `warn`), a `title` and a `detail`, and either the
 * `section` or the `incident` to look at. `qualities` and `flows` are maps by group.
 */
export function findings(list, qualities, flows) {
  const now = Date.parse(list.now);
  const all = list.jobs.flatMap((job) => [
    ...(job.kind === "stream" ? ofStream(job, now) : ofReplay(job)).map((it) => ({ ...it, section: "jobs", group: job.group })),
    ...ofDeadLetters(job, flows.get(job.group)),
    ...(job.state === "running" ? ofQuality(job, qualities.get(job.group), now) : []),
  ]);
  return ["bad", "warn"].flatMap((level) => all.filter((it) => it.level === level));
}

function ofStream(job, now) {
  const { group, state, last_error: failure } = job;
  if (state === "failed") return [finding("bad", `${group} has failed`, failure?.message)];
  if (state === "restarting") return [finding("bad", `${group} has failed and will restart`, failure?.message)];
  if (state !== "running") {
    const retrying = state === "starting" && failure && now - Date.parse(failure.at) < LIMITS.restart;
    const detail = retrying ? failure.message : "It reads nothing meanwhile.";
    return [finding(retrying ? "bad" : "warn", `${group} is ${state}`, detail)];
  }
  const found = [];
  if (job.troubles.length > 0) found.push(finding("bad", `${group} is held up`, `${capital(job.troubles.join("; "))}.`));
  const [lag, age] = [job.lag_seconds * 1000, job.checkpoint_age_seconds * 1000];
  if (lag >= LIMITS.lag) {
    const cause = job.bottleneck && `${capital(job.bottleneck.reason)}.`;
    found.push(finding(lag >= LIMITS.badLag ? "bad" : "warn", `${group} is ${duration(lag)} behind`, cause));
  }
  if (age >= LIMITS.checkpointAge) {
    found.push(finding("warn", `${group} has had no checkpoint for ${duration(age)}`, "A restart would go back that far."));
  }
  if (failure && now - Date.parse(failure.at) < LIMITS.restart) {
    found.push(finding("warn", `${group} failed at ${minute(failure.at)} and runs again`, failure.message));
  }
  return found;
}

function ofReplay({ group, last_error: failure, runs, undone_runs: undone }) {
  const found = runs.filter((run) => undone.includes(run.id)).map(({ id, dates, cut_off: cut, error }) => {
    const days = [...new Set(Object.values(dates).sort())].join(" to ");
    const title = `Run ${id} of ${group}${days && `, for ${days},`} ${cut ? "was cut off" : "failed"}`;
    return finding("warn", title, cut ? "The service ended before it did. It can be run again." : error);
  });
  // A run that its schedule could not queue leaves an error and no run.
  const explains = (run) => run.error === failure.message || Date.parse(run.ended_at) >= Date.parse(failure.at);
  if (failure && !runs.some(explains)) found.push(finding("warn", `${group} has missed a run`, capital(failure.message)));
  return found;
}

function ofDeadLetters({ group, kind }, flow) {
  if (kind !== "stream" || !flow || flow.dead < LIMITS.deadLetters || flow.dead < LIMITS.deadShare * flow.read) return [];
  const title = `${percent(Math.min(flow.dead / flow.read, 1))} of the records of ${group} are dead letters`;
  return [finding("warn", title, `${count(flow.dead)} of the last ${count(flow.read)}.`, { section: "letters" })];
}

function ofQuality(job, { value: quality, error } = {}, now) {
  const { group } = job;
  if (error) return [finding("warn", `The viewing quality of ${group} is unknown`, error.message, { section: "quality" })];
  if (!quality) return [];
  // Figures begin anew with each start, and may move only with checkpoints.
  const began = Math.max(...[job.runs[0]?.started_at, job.last_error?.at].map((time) => Date.parse(time) || 0));
  const end = quality.times.length > 0 ? quality.times.at(-1) + quality.interval_ms : began;
  if (now - job.checkpoint_age_seconds * 1000 - end >= LIMITS.silence) {
    // A stream that is behind has a finding that says so, and may yet come to viewers.
    if (job.lag_seconds * 1000 >= LIMITS.lag) return [];
    const detail = "It has read no heartbeat with a later time.";
    return [finding("warn", `${group} has no viewers after ${moment(end)}`, detail, { section: "quality" })];
  }
  if (quality.times.length === 0) return [];
  return incidents(quality).map((incident) => {
    const { by, name, evidence, viewers, since } = incident;
    const who = by ? `${by === "cdns" ? "CDN" : "Platform"} ${name ?? "“Other”"} is` : "All viewing is";
    const compared = evidence.map(([figure, norm]) => `${figure} (${by ? "others" : "usually"} ${norm})`);
    const detail = `${capital(compared.join(", "))}.`;
    return finding("bad", `${who} degraded`, `${detail} ${plural(viewers, "viewer")}, since ${minute(since)}.`, {
      incident: { ...incident, group },
    });
  });
}
