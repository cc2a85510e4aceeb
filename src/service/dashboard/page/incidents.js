// Finds the CDNs and platforms whose viewers are having a bad time. No DOM, no clock.

import { ENOUGH_STARTS, MEASURES, RECENT, failures, merge, recent, sums } from "./figures.js";
import { duration, percent } from "./format.js";

/** A figure is bad if it has enough behind it, is above its floor, and is this many times the norm. */
const FACTOR = 3;
const RULES = {
  rebuffering: {
    of: MEASURES.rebuffering.of,
    enough: (it) => it.viewers >= 20,
    floor: 0.02,
    words: (value, norm) => [`rebuffering ${percent(value)}`, percent(norm)],
  },
  startup: {
    of: MEASURES.startup.of,
    enough: (it) => it.starts >= ENOUGH_STARTS,
    floor: 3000,
    words: (value, norm) => [`start-up ${duration(value)}`, duration(norm)],
  },
  failures: {
    of: (it) => (it.viewers > 0 ? failures(it) / it.viewers : null),
    enough: (it) => failures(it) >= 5,
    floor: 0.02,
    words: (value, norm) => [`${percent(value)} of sessions failed`, percent(norm)],
  },
};

/** Without a norm from this many earlier intervals, the whole audience is not judged. */
const LEAST_HISTORY = 10;

/**
 * `{by, name, viewers, since, measures, evidence}` for each incident. `by` is null if it is everyone's.
 * `evidence` has each bad figure and its norm, in words.
 */
export function incidents(quality) {
  const length = quality.times.length;
  for (const by of ["cdns", "platforms"]) {
    const found = quality[by].flatMap((series) => {
      const rest = recent(merge(null, quality[by].filter((other) => other !== series), length));
      return judge(quality, by, series, (rule) => (rest.viewers >= 20 ? rule.of(rest) : null));
    });
    // A bad CDN drags down the platforms that lean on it, and the whole audience. Only the cause is named.
    if (found.length > 0) return found;
  }
  return judge(quality, null, quality.total, (rule) => usual(quality.total, rule));
}

function judge({ times }, by, series, normOf) {
  const now = recent(series);
  const bad = Object.entries(RULES).flatMap(([measure, rule]) => {
    const [value, norm] = [rule.of(now), normOf(rule)];
    const limit = Math.max(rule.floor, FACTOR * norm);
    return norm != null && rule.enough(now) && value >= limit ? [{ measure, rule, value, norm, limit }] : [];
  });
  if (bad.length === 0) return [];
  const isBad = (index) => bad.some(({ rule, limit }) => rule.of(sums(series, index, index + 1)) >= limit);
  let first = times.length - 1;
  while (first > 0 && isBad(first - 1)) first -= 1;
  return [{
    by,
    name: series.name,
    viewers: now.viewers,
    since: times[first],
    measures: bad.map((it) => it.measure),
    evidence: bad.map(({ rule, value, norm }) => rule.words(value, norm)),
  }];
}

/** The median over the earlier intervals. */
function usual(series, rule) {
  const earlier = series.viewers.slice(RECENT).map((_, index) => rule.of(sums(series, index, index + RECENT)));
  const values = earlier.filter((value) => value != null).sort((a, b) => a - b);
  return values.length < LEAST_HISTORY ? null : values[values.length >> 1];
}
