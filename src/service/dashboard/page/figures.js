// Turns the sums of the quality route into figures. No DOM, no clock.

import { count, duration, percent } from "./format.js";

const COLUMNS = [
  "viewers", "play_ms", "rebuffering_ms", "starts", "startup_ms", "start_failures", "playback_failures",
];

/** The newest intervals, which together are "now". The last is under way, and alone may be nearly empty. */
export const RECENT = 2;

/** While heartbeats are still arriving, one that is late makes a start look slow. Fewer starts say little. */
export const ENOUGH_STARTS = 20;

/** The sums of the intervals `from` up to `to`. `viewers` is the most in one of them. */
export function sums(series, from, to) {
  const part = (column) => series[column].slice(Math.max(from, 0), Math.max(to, 0));
  const all = Object.fromEntries(COLUMNS.map((column) => [column, part(column).reduce((a, b) => a + b, 0)]));
  return { ...all, viewers: Math.max(0, ...part("viewers")) };
}

export const recent = (series) => sums(series, series.viewers.length - RECENT, series.viewers.length);

/** Several series as one. */
export function merge(name, parts, length) {
  const column = (key) => Array.from({ length }, (_, index) => parts.reduce((sum, part) => sum + part[key][index], 0));
  return { name, ...Object.fromEntries(COLUMNS.map((key) => [key, column(key)])) };
}

export const watched = (it) => it.play_ms + it.rebuffering_ms;
export const failures = (it) => it.start_failures + it.playback_failures;
const ratio = (part, whole) => (whole > 0 ? part / whole : null);

export const MEASURES = {
  viewers: { title: "Concurrent viewers", short: "Viewers", of: (it) => it.viewers, format: count },
  rebuffering: {
    title: "Rebuffering ratio",
    short: "Rebuffer",
    of: (it) => ratio(it.rebuffering_ms, watched(it)),
    format: percent,
  },
  startup: { title: "Start-up time", short: "Start-up", of: (it) => ratio(it.startup_ms, it.starts), format: duration },
  failures: { title: "Failures", short: "Failed", of: failures, format: count },
};
