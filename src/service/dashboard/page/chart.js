// uPlot, in the page's theme and as wide as its container. Times are in ms.

import { colour } from "./theme.js";
import uPlot from "./vendor/uplot/uPlot.esm.js";

export const paths = uPlot.paths;

/** The options of an axis whose ticks `format` labels. */
export const axis = (format, more) => ({
  stroke: () => colour("muted"),
  font: `11px ${getComputedStyle(document.body).fontFamily}`,
  ticks: { show: false },
  grid: { stroke: () => colour("grid"), width: 1 },
  values: (_, ticks) => ticks.map(format),
  gap: 6,
  ...more,
});

export const timeAxis = (format, more) => axis(format, { grid: { show: false }, size: 24, space: 72, ...more });

export class Chart {
  #container;
  #shape;
  /** The uPlot, once something has been drawn. */
  plot;

  constructor(container) {
    this.#container = container;
    new ResizeObserver(() => container.clientWidth && this.plot?.setSize(this.#size())).observe(container);
    document.addEventListener("theme", () => this.plot?.redraw(true, true));
  }

  #size = () => ({ width: this.#container.clientWidth, height: this.#container.clientHeight });

  /** Shows `data`. The chart is made anew from `options()` only if `shape` differs from the last call's. */
  draw(shape, options, data) {
    if (this.plot && shape === this.#shape) return this.plot.setData(data);
    this.plot?.destroy();
    this.#shape = shape;
    const common = { ms: 1, legend: { show: false }, padding: [8, 12, 0, 0], ...this.#size() };
    this.plot = new uPlot({ ...common, ...options() }, data, this.#container);
  }
}
