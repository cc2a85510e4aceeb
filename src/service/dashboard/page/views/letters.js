// Dead letters by job and reason. A reason opens to its samples.

import * as api from "../api.js";
import { byId, el, notice, patch } from "../dom.js";
import { count, moment, percent, second } from "../format.js";

const MEANINGS = {
  not_json: "Not a JSON object",
  not_cmcd: "Not a line of CMCD",
  too_long: "Over 1 MiB",
  missing_field: "Lacks a field that is required",
  wrong_type: "A field cannot be read as its type",
  bad_time: "Its time is out of range",
  too_many_events: "Has too many events",
  negative_time: "Sent before its session started",
  over_lifetime: "Past the longest session",
  wrong_clock: "Dated far from the file that holds it",
  too_old: "Older than the tolerance",
  late: "Came after its session or window had closed",
  session_limit: "Beyond a limit of its session",
  bad_field: "A field cannot be used",
  field_count: "Has the wrong number of fields",
  bad_timestamp: "Its time cannot be read",
  bad_integer: "A number cannot be read",
  rounded_number: "A spreadsheet has rounded a number",
  column_order: "A header has its columns in another order",
  no_event_type: "Has no event type",
  line_too_long: "A player’s report that is too long",
  not_utf8: "Not UTF-8",
  skipped_files: "Files that appeared too late to be read",
  unreadable_file: "A file could not be opened, and is tried again",
  damaged_file: "A file could not be read to its end",
  unsupported_format: "A file is in another format than JSON",
  not_ngsi: "Not an NGSI notification",
  no_time: "Has no time in the time field",
  future_time: "Its time is too far ahead",
  query_failed: "In a window on which the query failed",
  journal_torn: "Cut short in the journal, and never acknowledged",
  journal_damaged: "Damaged in the journal",
  unfit_for_reply: "Output that no request can be made of",
  refused_by_broker: "Output that the broker would not take",
  partly_refused_by_broker: "Output that the broker took only in part",
  refused_by_sink: "Output that a sink would not take",
  refused_by_index: "Output whose index refused it, while other indices took theirs",
  too_many_indices: "Output dated on a day that gets no index, as by a wrong clock",
  too_large_for_sink: "Output that is too large for a sink",
  id_too_long: "Output whose id is too long for a sink",
};

/** The last answer for each row that has been opened. Samples hold still while they are read. */
const samples = new Map();
let jobs = [];

export function initLetters() {
  const fetchSamples = async ({ target }) => {
    if (!target.open) return;
    const { key, group } = target.dataset;
    samples.set(key, await api.attempt(api.deadLetters(group)));
    showLetters(jobs);
  };
  // `toggle` does not bubble.
  byId("letter-list").addEventListener("toggle", fetchSamples, { capture: true });
}

export function showLetters(all) {
  jobs = all;
  const rows = jobs.flatMap((job) => Object.entries(job.dead_letters_by_reason).map((it) => [job, ...it]));
  const sorted = rows.filter(([, , number]) => number > 0).sort((a, b) => b[2] - a[2]);
  const none = notice("None", "A record that a job cannot use is kept, and shows here with the reason.");
  patch(byId("letter-list"), sorted.length > 0 ? sorted.map((it) => row(...it, sorted[0][2])) : none);
}

function row({ group, records_read: read }, reason, number, most) {
  const key = JSON.stringify([group, reason]);
  const share = number / read < 0.0001 ? "under 0.01%" : percent(Math.min(number / read, 1));
  const summary = el(
    "summary",
    el("code", reason),
    el("span.muted.meaning", MEANINGS[reason]),
    el("span.group", group),
    el("progress", { value: number / most, "aria-hidden": "true" }),
    el("strong.number", count(number)),
    el("span.muted.number.share", `${share} of records`),
  );
  return el("details.reason", { "data-key": key, "data-group": group }, summary, list(samples.get(key), reason));
}

function list(answer, reason) {
  if (!answer) return notice("Loading…");
  if (answer.error) return notice("The samples could not be fetched", answer.error.message, "bad");
  const found = answer.value.samples[reason] ?? [];
  if (found.length === 0) return notice("No samples here", "The records are in the job’s deadLetterEndpoint.");
  const item = ({ time, detail, origin, raw, bytes }) =>
    el(
      "li",
      el("p", el("strong", detail), el("span.muted", `${moment(time, second)} · ${origin} · ${count(bytes)} bytes`)),
      raw && el("pre", raw),
    );
  return el("ul", found.map(item));
}
