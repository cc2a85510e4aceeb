// Asks the service how it is, again and again, and hands the answers to the views.

import * as api from "./api.js";
import { byId } from "./dom.js";
import { findings } from "./findings.js";
import { Flow } from "./flow.js";
import { second, zone } from "./format.js";
import { initTheme } from "./theme.js";
import { initActions } from "./views/actions.js";
import { showJobs } from "./views/jobs.js";
import { initLetters, showLetters } from "./views/letters.js";
import { initQuality, showQuality } from "./views/quality.js";
import { initSession, showSession } from "./views/session.js";
import { showOutage, showVerdict } from "./views/verdict.js";

/** A hidden tab goes on asking, so that its title and icon tell of trouble. */
const pause = () => (document.hidden ? 15_000 : 2_000);

const flows = new Map();
let [answeredAt, timer, round] = [null, null, 0];

async function refresh() {
  clearTimeout(timer);
  const thisRound = ++round;
  try {
    const list = await api.jobs();
    const groups = list.jobs.filter((job) => job.job === "stats" && job.kind === "stream").map((job) => job.group);
    const qualities = await Promise.all(groups.map(async (group) => [group, await api.attempt(api.quality(group))]));
    if (thisRound === round) show(list, new Map(qualities));
  } catch (error) {
    if (thisRound === round) showOutage(error, answeredAt);
  }
  if (thisRound === round) timer = setTimeout(refresh, pause());
}

function show(list, qualities) {
  answeredAt = Date.parse(list.now);
  for (const job of list.jobs) flows.set(job.group, (flows.get(job.group) ?? new Flow()).note(answeredAt, job));
  for (const part of document.querySelectorAll("[data-needs=stats]")) part.hidden = qualities.size === 0;
  byId("updated").textContent = `Updated ${second(answeredAt)} ${zone()}`;
  const found = findings(list, qualities, flows);
  showVerdict(found, list, qualities);
  showJobs(list, flows);
  showQuality(qualities, found.flatMap((it) => it.incident ?? []));
  showSession([...qualities.keys()]);
  showLetters(list.jobs);
}

initTheme();
initActions(refresh);
initQuality();
initSession();
initLetters();
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
