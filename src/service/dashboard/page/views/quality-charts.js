// The four charts of viewing quality. They share one cursor, which the mouse or the arrow keys move.

import { Chart, axis, paths, timeAxis } from "../chart.js";
import { el } from "../dom.js";
import { ENOUGH_STARTS, MEASURES, sums, watched } from "../figures.js";
import { compact, minute } from "../format.js";
import { colour } from "../theme.js";

const WHOLE_STEPS = Array.from({ length: 10 }, (_, power) => [1, 2, 5].map((it) => it * 10 ** power)).flat();
const rounded = (value) => Number(value.toPrecision(3));

/** `least` is the lowest top of the scale, so that a calm audience looks calm. */
const LOOKS = {
  viewers: { stacked: true, least: 4, tick: compact },
  rebuffering: { least: 0.02, tick: (share) => `${rounded(share * 100)}%` },
  startup: { least: 3000, tick: (ms) => `${rounded(ms / 1000)} s` },
  failures: { stacked: true, bars: true, least: 4, tick: compact },
};

export class QualityCharts {
  #panels;
  #onCursor;
  #view;
  /** The time under the cursor, or null. */
  #time = null;

  /** `onCursor` is called with each new `index`. */
  constructor(container, onCursor) {
    this.#onCursor = onCursor;
    this.#panels = Object.entries(MEASURES).map(([key, measure]) => {
      const [total, area] = [el("strong"), el("div.plot")];
      container.append(el("figure", el("figcaption", measure.title, total), area));
      return { key, measure, total, look: LOOKS[key], chart: new Chart(area) };
    });
    container.addEventListener("keydown", (event) => this.#press(event));
    container.addEventListener("blur", () => this.#point(null));
  }

  /** The index, among the times of the answer, that the cursor is on. */
  get index() {
    const index = this.#view.times.indexOf(this.#time);
    return index < 0 ? null : index;
  }

  showTotals(all) {
    for (const { measure, total } of this.#panels) total.textContent = measure.format(measure.of(all));
  }

  /** Draws the last `span` intervals. */
  draw(quality, lines, span) {
    const { times, interval_ms: length, settled } = quality;
    const first = Math.max(times.length - span, 0);
    const range = [times.at(-1) - (span - 0.5) * length, times.at(-1) + length / 2];
    this.#view = { times, first, range, length, unsettled: times[settled] - length / 2 };
    for (const panel of this.#panels) {
      const columns = lines.map((line) => times.map((_, index) => value(panel, quality, line, index)).slice(first));
      // The highest of a stack is drawn first, and the others over it.
      const [order, data] = panel.look.stacked ? [[...lines].reverse(), stack(columns).reverse()] : [lines, columns];
      const shape = JSON.stringify(order.map((line) => [line.slot, line.bad.includes(panel.key)]));
      panel.chart.draw(shape, () => this.#options(panel, order), [times.slice(first), ...data]);
    }
  }

  #options({ key, look }, lines) {
    const series = ({ slot, bad }) => {
      const stroke = () => colour(`series-${slot}`);
      const common = { stroke, points: { show: false, filter: lonePoints, size: 4, fill: stroke } };
      if (look.bars) return { stroke, fill: stroke, width: 0, points: { show: false }, paths: paths.bars({ size: [0.7, 14] }) };
      if (look.stacked) return { ...common, width: 1.5, fill: () => colour(`tint-${slot}`) };
      return { ...common, width: bad.includes(key) ? 2.5 : 1.5 };
    };
    // uPlot calls this after new data too. Only a cursor that the mouse has put somewhere counts.
    const follow = ({ cursor, data, over }) => {
      if (over.matches(":hover") && cursor.left >= 0) this.#point(data[0][cursor.idx] ?? null);
    };
    return {
      series: [{}, ...lines.map(series)],
      scales: { x: { range: () => this.#view.range }, y: { range: (_, __, top) => [0, Math.max(top * 1.08, look.least)] } },
      axes: [timeAxis(minute), axis(look.tick, { size: 44, space: 28, ...(look.stacked && { incrs: WHOLE_STEPS }) })],
      cursor: { x: false, y: false, points: { show: false }, drag: { x: false, y: false } },
      hooks: {
        ready: [({ over }) => over.addEventListener("mouseleave", () => this.#point(null))],
        setCursor: [follow],
        drawClear: [(plot) => this.#band(plot, this.#view.unsettled, this.#view.range[1], "wash")],
        draw: [(plot) => this.#time && this.#band(plot, this.#time - this.#view.length / 2, this.#time + this.#view.length / 2, "cursor")],
      },
    };
  }

  #band(plot, from, to, name) {
    const [left, right] = [from, to].map((time) => plot.valToPos(Math.max(time, this.#view.range[0]), "x", true));
    plot.ctx.save();
    plot.ctx.fillStyle = colour(name);
    plot.ctx.fillRect(left, plot.bbox.top, right - left, plot.bbox.height);
    plot.ctx.restore();
  }

  #point(time) {
    if (time === this.#time) return;
    this.#time = time;
    for (const { chart } of this.#panels) chart.plot.redraw(false);
    this.#onCursor(this.index);
  }

  #press(event) {
    const { times, first } = this.#view;
    const [at, last] = [this.index ?? times.length, times.length - 1];
    const to = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: first, End: last, Escape: null }[event.key];
    if (to === undefined || event.altKey || event.metaKey) return;
    event.preventDefault();
    this.#point(to === null ? null : times[Math.min(Math.max(to, first), last)]);
  }
}

/** Null where heartbeats have yet to come, and a figure would mislead. */
function value({ key, measure }, { settled, total }, line, index) {
  const at = (series, index) => sums(series, index, index + 1);
  if (index >= settled && key === "viewers") return null;
  if (index >= settled && key === "startup" && line.starts[index] < ENOUGH_STARTS) return null;
  if (index >= settled && key !== "failures" && watched(at(total, index)) < watched(at(total, index - 1)) / 20) return null;
  return measure.of(at(line, index));
}

function stack(columns) {
  let below = [];
  return columns.map((column) => (below = column.map((it, index) => (it == null ? null : it + (below[index] ?? 0)))));
}

/** A value between two gaps has no line, so it gets a dot. */
function lonePoints({ data }, series) {
  const values = data[series];
  const lone = values.flatMap((it, index) => (it != null && values[index - 1] == null && values[index + 1] == null ? [index] : []));
  return lone.length > 0 ? lone : null;
}
