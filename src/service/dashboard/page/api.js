// The service's API. A failure is an Error in words, with the `status` of the answer if there was one.

const PATIENCE = 10_000;

/** The first look-up of a session reads a whole checkpoint. */
const PATIENCE_FOR_SESSIONS = 120_000;

async function call(path, { query = {}, patience = PATIENCE, ...options } = {}) {
  // `location` leaves out a name and password that the page's address had; `fetch` refuses those.
  const url = new URL(`api/v1/${path}`, location.origin + location.pathname);
  url.search = new URLSearchParams(query);
  let answer, body;
  try {
    answer = await fetch(url, { ...options, cache: "no-store", signal: AbortSignal.timeout(patience) });
    body = await answer.text();
  } catch (cause) {
    throw new Error(cause.name === "TimeoutError" ? "The request timed out." : "The connection failed.");
  }
  try {
    body = JSON.parse(body);
  } catch {
    body = null;
  }
  if (answer.ok && body) return body;
  throw Object.assign(new Error(body?.error ?? `The answer was HTTP ${answer.status}.`), { status: answer.status });
}

const job = (group) => `jobs/${encodeURIComponent(group)}`;

export const jobs = () => call("jobs");
export const quality = (group, query) => call(`${job(group)}/quality`, { query });
export const deadLetters = (group) => call(`${job(group)}/dead-letters`);
export const sessions = (group, id) =>
  call(`${job(group)}/sessions`, { query: { id }, patience: PATIENCE_FOR_SESSIONS });

export const stopRun = (id) => call(`runs/${encodeURIComponent(id)}`, { method: "DELETE" });
export const startRun = (group, dates) =>
  call(`${job(group)}/runs`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(dates),
  });

/** Gives `{value}` or `{error}`. */
export const attempt = (request) =>
  request.then(
    (value) => ({ value }),
    (error) => ({ error }),
  );
