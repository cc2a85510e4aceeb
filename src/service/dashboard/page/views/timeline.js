// A session over time: a band of its states, with its errors above and its bitrate below.

import { Chart, axis, paths, timeAxis } from "../chart.js";
import { el, patch } from "../dom.js";
import { bitrate, duration, minute, second } from "../format.js";
import { colour } from "../theme.js";

const KINDS = {
  playing: "Playing",
  rebuffering: "Rebuffering",
  starting: "Starting",
  seeking: "Seeking",
  ad: "Advert",
  paused: "Paused or idle",
};

/** In CSS pixels from the top of the chart. */
const [MARKS_TOP, BAND_TOP, BAND_HEIGHT, PLOT_TOP] = [20, 30, 26, 74];

function kind({ ps, rebuffering }) {
  if (rebuffering) return "rebuffering";
  if (ps === 1) return "playing";
  if ([6, 7, 12, 13].includes(ps)) return "starting";
  if ([8, 9].includes(ps)) return "seeking";
  return [10, 11, 14, 15].includes(ps) ? "ad" : "paused";
}

const spans = ({ states, end }) =>
  states.map((state, index) => ({ kind: kind(state), from: state.time, to: states[index + 1]?.time ?? end }));

/** The colours in use, each with the time spent in it. */
export function timelineKey(session) {
  const all = spans(session);
  const entry = ([name, words]) => {
    const total = all.filter((it) => it.kind === name).reduce((sum, it) => sum + it.to - it.from, 0);
    return total > 0 && el("li", el(`span.swatch.${name}`), words, el("span.muted", duration(total)));
  };
  const marks = session.errors.length > 0 && el("li", el("span.bad", "▼"), "Error");
  return el("ul.key", Object.entries(KINDS).map(entry), marks, session.cut && el("li.muted", "Its start is left out."));
}

export class Timeline {
  #chart;
  #readout = el("p.readout", { "aria-live": "polite" });
  #session;
  #spans;
  /** The span that the arrow keys have chosen, or null. */
  #index = null;

  constructor(container) {
    container.append(this.#readout);
    container.addEventListener("keydown", (event) => this.#press(event));
    container.addEventListener("blur", () => this.#choose(null));
    this.#chart = new Chart(container);
  }

  draw(session) {
    [this.#session, this.#spans] = [session, spans(session)];
    const { bitrates, end } = session;
    const points = [...bitrates, { time: Math.max(end, bitrates.at(-1)?.time ?? end), br: bitrates.at(-1)?.br }];
    const data = [points.map((it) => it.time), points.map((it) => (it.br > 0 ? it.br : null))];
    this.#chart.draw("timeline", () => this.#options(), data);
  }

  #options() {
    const range = () => {
      const start = this.#session.cut ? this.#spans[0]?.from ?? this.#session.start : this.#session.start;
      return [start, Math.max(this.#session.end, start + 5000)];
    };
    const ticks = (_, times, __, ___, step) => times.map(step < 60_000 ? second : minute);
    const line = { stroke: () => colour("series-0"), fill: () => colour("tint-0"), width: 1.5, points: { show: false } };
    return {
      padding: [PLOT_TOP, 12, 0, 0],
      series: [{}, { ...line, paths: paths.stepped({ align: 1 }) }],
      scales: { x: { range }, y: { range: (_, __, top) => [0, (top || 1000) * 1.1] } },
      axes: [timeAxis(minute, { values: ticks }), axis((kbits) => `${kbits / 1000} Mbit/s`, { size: 72, space: 28 })],
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
      hooks: { draw: [(plot) => this.#paint(plot)], setCursor: [(plot) => this.#read(plot)] },
    };
  }

  #paint(plot) {
    const { ctx, bbox } = plot;
    const px = ctx.canvas.width / plot.width;
    const x = (time) => Math.min(Math.max(plot.valToPos(time, "x", true), bbox.left), bbox.left + bbox.width);
    ctx.save();
    // Play goes first, so that a stall too short for a pixel still shows.
    for (const name of Object.keys(KINDS)) {
      ctx.fillStyle = colour(name);
      for (const { from, to } of this.#spans.filter((it) => it.kind === name && it.to > it.from)) {
        ctx.fillRect(x(from), BAND_TOP * px, Math.max(x(to) - x(from), px), BAND_HEIGHT * px);
      }
    }
    ctx.fillStyle = colour("bad");
    for (const { time } of this.#session.errors) {
      ctx.fill(new Path2D(`M${x(time) - 4 * px} ${MARKS_TOP * px}h${8 * px}l${-4 * px} ${8 * px}z`));
    }
    Object.assign(ctx, { fillStyle: colour("muted"), font: plot.axes[1].font[0], textAlign: "right", textBaseline: "middle" });
    ctx.fillText("State", bbox.left - 6 * px, (BAND_TOP + BAND_HEIGHT / 2) * px);
    ctx.restore();
  }

  #press(event) {
    const [at, last] = [this.#index ?? -1, this.#spans.length - 1];
    const to = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: last, Escape: null }[event.key];
    if (to === undefined || event.altKey || event.metaKey) return;
    event.preventDefault();
    this.#choose(to === null ? null : Math.max(Math.min(to, last), 0));
  }

  #choose(index) {
    const [plot, span] = [this.#chart.plot, this.#spans[index]];
    this.#index = span ? index : null;
    plot.setCursor({ left: span ? plot.valToPos((span.from + span.to) / 2, "x") : -10, top: 0 });
  }

  #read(plot) {
    const chosen = !plot.over.matches(":hover") && this.#spans[this.#index];
    const time = chosen ? chosen.from : plot.posToVal(plot.cursor.left, "x");
    const span = chosen || (plot.cursor.left >= 0 && this.#spans.findLast((it) => it.from <= time));
    const rate = this.#session.bitrates.findLast((it) => it.time <= time)?.br;
    const words = span && [second(time), `${KINDS[span.kind]} for ${duration(span.to - span.from)}`, bitrate(rate)];
    patch(this.#readout, words ? words.join(" · ") : "");
  }
}
