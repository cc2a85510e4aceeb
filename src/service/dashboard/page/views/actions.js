// Starting and stopping runs. Each asks first, in a dialog that also shows a refusal.

import * as api from "../api.js";
import { byId, el, onAction } from "../dom.js";

const STOPPING = {
  stream: "It takes a checkpoint first, and goes on from there when it is started again. Its source backs up meanwhile.",
  collect: "It answers the requests that it has begun. Players cannot reach it until it is started again.",
  replay: "The run ends unfinished. It can be run again.",
  abort: "It gives up its last checkpoint. Nothing is lost: the next start goes on from the one before.",
};

/** A date picker would drop the time of `2020-02-24:13`. */
const dateField = ([name, value]) =>
  el("label", name, el("input", { type: value?.length > 10 ? "text" : "date", name, value }));

/** `refresh` is called once the service has agreed. */
export function initActions(refresh) {
  const [dialog, confirm, refusal] = ["dialog", "dialog-confirm", "dialog-error"].map(byId);
  const form = dialog.querySelector("form");
  let request;

  const ask = (verb, group, body, send) => {
    byId("dialog-title").textContent = `${verb} ${group}?`;
    byId("dialog-body").replaceChildren(...body);
    [confirm.textContent, refusal.textContent, request] = [verb, "", send];
    dialog.showModal();
  };
  byId("dialog-cancel").addEventListener("click", () => dialog.close());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    const { error } = await api.attempt(request());
    confirm.disabled = false;
    refusal.textContent = error?.message ?? "";
    if (error) return confirm.focus();
    dialog.close();
    refresh();
  });

  onAction("stop", ({ group, how, run }) => {
    ask(how === "abort" ? "Abort" : "Stop", group, [el("p", STOPPING[how])], () => api.stopRun(run));
  });
  onAction("start", ({ group, kind, dates }) => {
    const send = () => api.startRun(group, Object.fromEntries([...new FormData(form)].filter(([, date]) => date)));
    if (kind === "collect") return ask("Start", group, [el("p", "It takes players’ reports again.")], send);
    if (kind === "stream") return ask("Start", group, [el("p", "It goes on from its last checkpoint.")], send);
    const fields = JSON.parse(dates).map(dateField);
    const note = fields.length > 0 ? "A date that is left empty is as the property file has it." : "It takes no dates.";
    ask("Run", group, [...fields, el("p.muted", note)], send);
  });
}
