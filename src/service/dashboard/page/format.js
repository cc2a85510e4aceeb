// Numbers and times as people read them. What is not known is a dash.

const known = (format) => (value) => (value == null || Number.isNaN(value) ? "–" : format(value));
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const two = (number) => String(number).padStart(2, "0");

export const count = known(whole.format);
export const compact = known(short.format);
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = known((share) => `${(share * 100).toFixed(share < 0.01 ? 2 : share < 1 ? 1 : 0)}%`);
export const bitrate = known((kbits) => (kbits < 1000 ? `${kbits} kbit/s` : `${(kbits / 1000).toFixed(1)} Mbit/s`));

export const duration = known((ms) => {
  const seconds = Math.round(Math.max(ms, 0) / 1000);
  if (ms < 9950) return `${(Math.max(ms, 0) / 1000).toFixed(1)} s`;
  if (seconds < 60) return `${seconds} s`;
  const pair = (value, size, large, small) =>
    `${Math.floor(value / size)} ${large}${value % size ? ` ${value % size} ${small}` : ""}`;
  if (seconds < 3600) return pair(seconds, 60, "min", "s");
  if (seconds < 86400) return pair(Math.floor(seconds / 60), 60, "h", "min");
  return pair(Math.floor(seconds / 3600), 24, "d", "h");
});

/** In the browser's time zone, as all times are. */
export const minute = (time) => `${two(new Date(time).getHours())}:${two(new Date(time).getMinutes())}`;
export const second = (time) => `${minute(time)}:${two(new Date(time).getSeconds())}`;

/** With its date, unless that is today's. */
export function moment(time, format = minute) {
  const date = new Date(time);
  if (date.toDateString() === new Date().toDateString()) return format(time);
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())} ${format(time)}`;
}

export const zone = () =>
  new Intl.DateTimeFormat("en", { timeZoneName: "short" }).formatToParts().find((it) => it.type === "timeZoneName").value;

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
