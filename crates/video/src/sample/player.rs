//! What a viewer's player goes through, and the heartbeats in which it says so.

use fastrand::Rng;

use super::audience::Viewer;
use super::random::around;
use crate::dates::SECOND;
use crate::view::state::{BUFFER_START, INITIALISING, PAUSE, PLAY, SEEK_COMPLETE, SEEK_START};

/// The bitrate that a player falls back to, in kbit/s.
const LOW_BITRATE: u32 = 1400;

#[derive(Clone, Copy)]
enum SampleEvent {
    State(u8),
    Bitrate(u32),
    Error { code: &'static str, fatal: bool },
    End,
}

/// Events so far, each with its time from the start of the session.
#[derive(Default)]
struct Playback {
    now: i64,
    events: Vec<(i64, SampleEvent)>,
}

impl Playback {
    fn after(&mut self, wait: i64, event: SampleEvent) {
        self.now += wait;
        self.events.push((self.now, event));
    }

    fn buffer(&mut self, length: i64) {
        self.after(1, SampleEvent::State(BUFFER_START));
        self.after(length, SampleEvent::State(PLAY));
    }
}

/// Plays a session until the viewer's time is up or the player fails. The last event is the end.
fn play(rng: &mut Rng, viewer: &Viewer) -> Vec<(i64, SampleEvent)> {
    let mut playback = Playback::default();
    playback.after(0, SampleEvent::State(INITIALISING));
    playback.after(around(rng, viewer.device.start_up, 0.3), SampleEvent::Bitrate(LOW_BITRATE));
    let (slowness, failures) = if viewer.in_trouble(0) { (6, 0.15) } else { (1, 0.006) };
    let first_segments = around(rng, viewer.cdn.start_up * slowness, 0.45);
    if rng.f64() < failures {
        playback.after(first_segments, SampleEvent::Error { code: "MANIFEST_UNAVAILABLE", fatal: true });
    } else {
        playback.buffer(first_segments);
        watch(rng, viewer, &mut playback);
    }
    let end = viewer.stays.min(playback.now + SECOND);
    playback.events.retain(|&(at, _)| at < end);
    playback.events.push((end, SampleEvent::End));
    playback.events
}

fn watch(rng: &mut Rng, viewer: &Viewer, playback: &mut Playback) {
    let mut bitrate = LOW_BITRATE;
    while playback.now < viewer.stays {
        playback.now += 10 * SECOND;
        let trouble = viewer.in_trouble(playback.now);
        let wanted = if trouble { LOW_BITRATE } else { viewer.device.bitrate };
        if bitrate != wanted {
            bitrate = wanted;
            playback.after(0, SampleEvent::Bitrate(wanted));
        }
        let stall_chance = if trouble { 0.35 } else { viewer.cdn.stalls };
        if rng.f64() < stall_chance {
            let fatal = rng.f64() < 0.008;
            if fatal || rng.f64() < 0.2 {
                playback
                    .after(1, SampleEvent::Error { code: if trouble { "HTTP_503" } else { "SEGMENT_TIMEOUT" }, fatal });
            }
            if fatal {
                return;
            }
            playback.buffer(around(rng, if trouble { 3500 } else { 1600 }, 0.6));
        } else if rng.f64() < 0.006 {
            playback.after(1, SampleEvent::State(SEEK_START));
            playback.after(around(rng, 300, 0.4), SampleEvent::State(SEEK_COMPLETE));
            playback.buffer(around(rng, viewer.cdn.start_up, 0.4));
        } else if rng.f64() < 0.005 {
            playback.after(1, SampleEvent::State(PAUSE));
            playback.after(around(rng, 25 * SECOND, 0.9), SampleEvent::State(PLAY));
        }
    }
}

/// The viewer's heartbeats, each with the time at which it is sent.
pub(super) fn heartbeats(rng: &mut Rng, viewer: &Viewer, evening_start: i64) -> Vec<(i64, String)> {
    let sst = evening_start + viewer.joins;
    let labels = viewer.labels.trim_end_matches('}');
    let playback = play(rng, viewer);
    let end = playback.last().map_or(0, |&(at, _)| at);
    let mut events = playback.into_iter().enumerate().peekable();

    let mut heartbeats = Vec::new();
    let mut state = INITIALISING;
    let mut bitrate = 0;
    let mut position = 0;
    let mut st = rng.i64(50..200).min(end);
    while events.peek().is_some() {
        let mut listed = Vec::new();
        while let Some((seq, (at, event))) = events.next_if(|&(_, (at, _))| at <= st) {
            match event {
                SampleEvent::State(new) => state = new,
                SampleEvent::Bitrate(new) => bitrate = new,
                SampleEvent::Error { .. } | SampleEvent::End => {}
            }
            listed.push(format!(r#"{{"seq":{seq},"st":{at},{}}}"#, event.fields()));
        }
        let hbseq = heartbeats.len();
        let sevs = listed.join(",");
        let changing = format!(r#""hbseq":{hbseq},"st":{st},"ps":{state},"br":{bitrate},"pht":{position}"#);
        heartbeats.push((sst + st, format!(r#"{labels},"sst":{sst},"afps":30,{changing},"sevs":[{sevs}]}}"#)));

        let next = end.min(st + viewer.evening.period + rng.i64(-200..200));
        if state != PAUSE {
            position += next - st;
        }
        st = next;
    }
    // Some players are closed before they can say that they have ended.
    if heartbeats.len() > 1 && rng.f64() < 0.1 {
        heartbeats.pop();
    }
    heartbeats
}

impl SampleEvent {
    fn fields(self) -> String {
        match self {
            Self::State(state) => format!(r#""t":"CwsStateChangeEvent","new":{{"ps":{state}}}"#),
            Self::Bitrate(bitrate) => format!(r#""t":"CwsStateChangeEvent","new":{{"br":{bitrate}}}"#),
            Self::Error { code, fatal } => format!(r#""t":"CwsErrorEvent","err":"{code}","isFatal":{fatal}"#),
            Self::End => r#""t":"CwsSessionEndEvent""#.to_owned(),
        }
    }
}
