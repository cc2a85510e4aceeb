// A job's rate and its recent dead letters, from the counts of successive answers. No DOM, no clock.

const KEPT = 5 * 60_000;

/** Sources deliver in bursts, so a rate is taken over this long. */
const SMOOTHING = 10_000;

export class Flow {
  #marks = [];
  /** Records a second, from the oldest. */
  rates = [];

  note(time, job) {
    const dead = Object.values(job.dead_letters_by_reason).reduce((a, b) => a + b, 0);
    const mark = { time, read: job.records_read, dead };
    // Counts fall only if the service has restarted.
    if (mark.read < this.#marks.at(-1)?.read) [this.#marks, this.rates] = [[], []];
    const base = this.#marks.findLast((it) => time - it.time >= SMOOTHING) ?? this.#marks[0];
    if (base?.time < time) this.rates = [...this.rates.slice(-59), ((mark.read - base.read) * 1000) / (time - base.time)];
    this.#marks = [...this.#marks.filter((it) => time - it.time < KEPT), mark];

    // A page that has only just opened knows no more than the totals.
    const oldest = time - this.#marks[0].time < KEPT / 10 ? { read: 0, dead: 0 } : this.#marks[0];
    [this.read, this.dead] = [mark.read - oldest.read, mark.dead - oldest.dead];
    return this;
  }
}
