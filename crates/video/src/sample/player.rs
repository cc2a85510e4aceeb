//! What a viewer's player goes through, and the heartbeats in which it says so.

use fastrand::Rng;

use super::audience::Viewer;
use super::{SECOND, around};

/// The bitrate that a player falls back to, in kbit/s.
const LOW_BITRATE: u32 = 1400;

/// Player states, with their numbers on the wire.
#[derive(Clone, Copy, PartialEq)]
enum State {
    Play = 1,
    Pause = 2,
    Buffering = 6,
    Seeking = 8,
    Sought = 9,
    Loading = 12,
}

#[derive(Clone, Copy)]
enum Event {
    State(State),
    Bitrate(u32),
    Error { code: &'static str, fatal: bool },
    End,
}

/// Events so far, each with its time from the start of the session.
#[derive(Default)]
struct Story {
    now: i64,
    events: Vec<(i64, Event)>,
}

impl Story {
    fn after(&mut self, wait: i64, event: Event) {
        self.now += wait;
        self.events.push((self.now, event));
    }

    fn buffer(&mut self, length: i64) {
        self.after(1, Event::State(State::Buffering));
        self.after(length, Event::State(State::Play));
    }
}

/// Plays a session until the viewer's time is up or the player fails. The last event is the end.
fn play(rng: &mut Rng, viewer: &Viewer) -> Vec<(i64, Event)> {
    let mut story = Story::default();
    story.after(0, Event::State(State::Loading));
    story.after(around(rng, viewer.device.start_up, 0.3), Event::Bitrate(LOW_BITRATE));
    let (slowness, failures) = if viewer.in_trouble(0) { (6, 0.15) } else { (1, 0.006) };
    let first_segments = around(rng, viewer.cdn.start_up * slowness, 0.45);
    if rng.f64() < failures {
        story.after(first_segments, Event::Error { code: "MANIFEST_UNAVAILABLE", fatal: true });
    } else {
        story.buffer(first_segments);
        watch(rng, viewer, &mut story);
    }
    let end = viewer.stays.min(story.now + SECOND);
    story.events.retain(|&(at, _)| at < end);
    story.events.push((end, Event::End));
    story.events
}

fn watch(rng: &mut Rng, viewer: &Viewer, story: &mut Story) {
    let mut bitrate = LOW_BITRATE;
    while story.now < viewer.stays {
        story.now += 10 * SECOND;
        let trouble = viewer.in_trouble(story.now);
        let wanted = if trouble { LOW_BITRATE } else { viewer.device.bitrate };
        if std::mem::replace(&mut bitrate, wanted) != wanted {
            story.after(0, Event::Bitrate(wanted));
        }
        if rng.f64() < if trouble { 0.35 } else { viewer.cdn.stalls } {
            let fatal = rng.f64() < 0.008;
            if fatal || rng.f64() < 0.2 {
                story.after(1, Event::Error { code: if trouble { "HTTP_503" } else { "SEGMENT_TIMEOUT" }, fatal });
            }
            if fatal {
                return;
            }
            story.buffer(around(rng, if trouble { 3500 } else { 1600 }, 0.6));
        } else if rng.f64() < 0.006 {
            story.after(1, Event::State(State::Seeking));
            story.after(around(rng, 300, 0.4), Event::State(State::Sought));
            story.buffer(around(rng, viewer.cdn.start_up, 0.4));
        } else if rng.f64() < 0.005 {
            story.after(1, Event::State(State::Pause));
            story.after(around(rng, 25 * SECOND, 0.9), Event::State(State::Play));
        }
    }
}

/// The viewer's heartbeats, each with the time at which it is sent.
pub(super) fn heartbeats(rng: &mut Rng, viewer: &Viewer, evening_start: i64) -> Vec<(i64, String)> {
    let sst = evening_start + viewer.joins;
    let labels = viewer.labels.trim_end_matches('}');
    let story = play(rng, viewer);
    let end = story.last().map_or(0, |&(at, _)| at);
    let mut events = story.into_iter().enumerate().peekable();

    let mut heartbeats = Vec::new();
    let (mut state, mut bitrate, mut position) = (State::Loading, 0, 0);
    let mut st = rng.i64(50..200).min(end);
    while events.peek().is_some() {
        let mut listed = Vec::new();
        while let Some((seq, (at, event))) = events.next_if(|&(_, (at, _))| at <= st) {
            match event {
                Event::State(new) => state = new,
                Event::Bitrate(new) => bitrate = new,
                Event::Error { .. } | Event::End => {}
            }
            listed.push(format!(r#"{{"seq":{seq},"st":{at},{}}}"#, event.fields()));
        }
        let (hbseq, ps, sevs) = (heartbeats.len(), state as u8, listed.join(","));
        let changing = format!(r#""hbseq":{hbseq},"st":{st},"ps":{ps},"br":{bitrate},"pht":{position}"#);
        heartbeats.push((sst + st, format!(r#"{labels},"sst":{sst},"afps":30,{changing},"sevs":[{sevs}]}}"#)));

        let next = end.min(st + viewer.evening.period + rng.i64(-200..200));
        position += if state == State::Pause { 0 } else { next - st };
        st = next;
    }
    // Some players are closed before they can say that they have ended.
    if heartbeats.len() > 1 && rng.f64() < 0.1 {
        heartbeats.pop();
    }
    heartbeats
}

impl Event {
    fn fields(self) -> String {
        match self {
            Self::State(state) => format!(r#""t":"CwsStateChangeEvent","new":{{"ps":{}}}"#, state as u8),
            Self::Bitrate(bitrate) => format!(r#""t":"CwsStateChangeEvent","new":{{"br":{bitrate}}}"#),
            Self::Error { code, fatal } => format!(r#""t":"CwsErrorEvent","err":"{code}","isFatal":{fatal}"#),
            Self::End => r#""t":"CwsSessionEndEvent""#.to_owned(),
        }
    }
}
