// What the element's own events say of each view. `page.js` records them.

/**
 * A time is a range, `[least, most]` in ms: on a busy machine, the listeners of one event do not all see the same clock.
 * After a fatal error, the buffer may still play, and nothing else counts.
 */
function viewsOf(events) {
  const views = [];
  let view;
  let state = "over";
  let since;

  function enter(next, event) {
    const figure = { starting: "first_frame_time", playing: "playing_time", stalled: "stall_time" }[state];
    if (figure) {
      view[figure][0] += event.began - since.ended;
      view[figure][1] += event.ended - since.began;
    }
    if (next === "playing") view.played = true;
    if (next === "stalled") view.stall_count += 1;
    state = view?.fatal && next !== "playing" ? "over" : next;
    since = event;
  }

  for (const event of events) {
    if (event.type === "app:load-and-play" || event.type === "app:play") {
      enter("over", event);
      view = { first_frame_time: [0, 0], playing_time: [0, 0], stall_time: [0, 0], stall_count: 0, played: false };
      views.push(view);
      enter("starting", event);
    }
    if (state === "over" || (state === "starting" && !["playing", "app:fatal", "app:close"].includes(event.type))) continue;
    switch (event.type) {
      case "playing":
        enter("playing", event);
        break;
      case "waiting":
        if (state === "playing") enter(view.fatal ? "over" : "stalled", event);
        break;
      case "pause":
        enter("paused", event);
        break;
      case "seeking":
        enter("seeking", event);
        break;
      case "seeked":
        if (event.paused || event.ready) enter(event.paused ? "paused" : "playing", event);
        break;
      case "app:fatal":
        view.fatal ??= event.detail;
        if (state !== "playing") enter("over", event);
        break;
      case "ended":
      case "emptied":
      case "app:close":
        view.ended = event.type === "ended";
        enter("over", event);
        break;
    }
  }
  return views;
}

module.exports = { viewsOf };
