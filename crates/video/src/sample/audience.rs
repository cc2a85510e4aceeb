//! Who watches what, when, on which device and through which CDN. All of it is made up.

use std::ops::Range;

use fastrand::Rng;
use serde_json::json;

use super::random::{around, normal, weighted};
use crate::dates::{MINUTE, SECOND};

/// How long the evening lasts. Everyone has left by its end.
pub(super) const EVENING: i64 = 240 * MINUTE;

/// When, after the start of the evening, one CDN is in trouble.
const TROUBLE: Range<i64> = 120 * MINUTE..135 * MINUTE;

pub(super) struct CdnProfile {
    name: &'static str,
    domain: &'static str,
    /// The usual wait for the first segments.
    pub(super) start_up: i64,
    /// The chance of a stall in ten seconds of play.
    pub(super) stalls: f64,
    troubled: bool,
}

const CDNS: [(u32, CdnProfile); 4] = [
    (36, CdnProfile { name: "Aurora", domain: "example.net", start_up: 900, stalls: 0.012, troubled: false }),
    (28, CdnProfile { name: "Boreal", domain: "example.com", start_up: 1100, stalls: 0.016, troubled: true }),
    (21, CdnProfile { name: "Cirrus", domain: "example.org", start_up: 700, stalls: 0.010, troubled: false }),
    (15, CdnProfile { name: "Drift", domain: "example.edu", start_up: 1600, stalls: 0.035, troubled: false }),
];

pub(super) struct DeviceProfile {
    platform: &'static str,
    os: &'static str,
    kind: &'static str,
    /// How long its player takes to load.
    pub(super) start_up: i64,
    /// The best bitrate that its screen calls for, in kbit/s.
    pub(super) bitrate: u32,
}

const DEVICES: [(u32, DeviceProfile); 5] = [
    (28, DeviceProfile { platform: "Roku", os: "RokuOS", kind: "Settop", start_up: 700, bitrate: 5000 }),
    (20, DeviceProfile { platform: "tvOS", os: "tvOS", kind: "Settop", start_up: 300, bitrate: 7800 }),
    (18, DeviceProfile { platform: "iOS", os: "iOS", kind: "Mobile", start_up: 300, bitrate: 3400 }),
    (18, DeviceProfile { platform: "Android", os: "Android", kind: "Mobile", start_up: 550, bitrate: 3400 }),
    (16, DeviceProfile { platform: "web", os: "Windows", kind: "Desktop", start_up: 450, bitrate: 5000 }),
];

/// Titles, with their length in minutes; 0 is live.
const TITLES: [(u32, (&str, i64)); 6] = [
    (30, ("Cup Final", 0)),
    (12, ("The Evening Report", 0)),
    (22, ("Harbour Lights", 52)),
    (16, ("Copper Valley", 44)),
    (12, ("Café Nocturne", 96)),
    (8, ("The Paper Orchard", 28)),
];

/// The CDN map for the sample's URLs.
pub fn cdn_map() -> String {
    CDNS.iter().fold("domain,cdn\n".to_owned(), |map, (_, cdn)| format!("{map}{},{}\n", cdn.domain, cdn.name))
}

/// What all the sessions of an audience have in common. Times count from the start of the evening.
pub(super) struct Evening {
    /// Everyone has left by then.
    pub(super) ends: i64,
    /// The time between heartbeats.
    pub(super) period: i64,
    /// Whether one CDN is in trouble at a time.
    pub(super) trouble: fn(i64) -> bool,
}

/// One session, before it is played.
pub(super) struct Viewer {
    pub(super) evening: &'static Evening,
    /// When it starts, after the start of the evening.
    pub(super) joins: i64,
    /// How long the viewer means to stay.
    pub(super) stays: i64,
    pub(super) cdn: &'static CdnProfile,
    pub(super) device: &'static DeviceProfile,
    /// A JSON object of the fields that every heartbeat repeats.
    pub(super) labels: String,
}

impl Viewer {
    /// A viewer of the evening that peaks at nine.
    pub(super) fn draw(rng: &mut Rng, sid: u32) -> Self {
        let joins = loop {
            let (minute, spread) = *weighted(rng, &[(3, (100.0, 62.0)), (1, (112.0, 14.0))]);
            let joins = ((minute + spread * normal(rng)) * MINUTE as f64) as i64;
            if (0..EVENING - 5 * MINUTE).contains(&joins) {
                break joins;
            }
        };
        Self::new(rng, &Evening { ends: EVENING, period: 40 * SECOND, trouble: at_nine }, sid.into(), joins)
    }

    pub(super) fn new(rng: &mut Rng, evening: &'static Evening, sid: i64, joins: i64) -> Self {
        let cdn = weighted(rng, &CDNS);
        let device = weighted(rng, &DEVICES);
        let (title, minutes) = *weighted(rng, &TITLES);
        let longest = if minutes == 0 { EVENING } else { minutes * MINUTE };
        let stays = around(rng, 11 * MINUTE, 0.9).min(longest).min(evening.ends - joins - 30 * SECOND);
        let cluster = rng.u8(1..=2);
        let pod = rng.u8(1..=4);
        let labels = json!({
            "sid": sid,
            "vid": format!("viewer-{:08x}", rng.u32(..)),
            "did": format!("device-{:08x}", rng.u32(..)),
            "an": title,
            "strmt": if minutes == 0 { "LIVE" } else { "VOD" },
            "lv": minutes == 0,
            "cl": minutes * MINUTE,
            "url": format!("https://edge-c{cluster}p{pod}-west.cdn.{}/v/{:06x}.m3u8", cdn.domain, rng.u32(..1 << 24)),
            "pt": device.platform,
            "os": device.os,
            "dt": device.kind,
            "ct": weighted(rng, &[(3, "WiFi"), (1, if device.kind == "Mobile" { "4G" } else { "Ethernet" })]),
            "ip": format!("203.0.113.{}", rng.u8(1..255)),
        });
        Self { evening, joins, stays, cdn, device, labels: labels.to_string() }
    }

    /// Whether the viewer's CDN is in trouble, this long into the session.
    pub(super) fn in_trouble(&self, at: i64) -> bool {
        self.cdn.troubled && (self.evening.trouble)(self.joins + at)
    }
}

fn at_nine(time: i64) -> bool {
    TROUBLE.contains(&time)
}
