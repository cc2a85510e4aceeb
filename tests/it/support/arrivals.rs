//! Turns an archive of `scripts/make-heartbeats` back into the messages that it was made of.

use std::io::Read;
use std::path::Path;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde_json::Value;
use serde_json::value::RawValue;

use super::files;
use super::job::is_finished;

/// No object of the archive crosses a multiple of this.
const OBJECT_MILLIS: i64 = 300_000;

pub(crate) struct Arrival {
    /// About when it came, in ms. It never falls.
    pub time: i64,
    /// Its `sid`, if it has one.
    pub session: Option<i64>,
    pub bytes: Vec<u8>,
}

/// Every record and broken line, in order of arrival.
///
/// An object's name says when its first record came. Each further one is taken to have come when
/// it was sent, unless the player's clock says a time outside the object's.
pub(crate) fn read(archive: &Path) -> Vec<Arrival> {
    let mut arrivals = Vec::new();
    for file in files(archive).iter().filter(|file| is_finished(file)) {
        let name = file.file_name().unwrap().to_str().unwrap();
        let first = DateTime::strptime("%Y-%m-%d-%H-%M-%S", &name["heartbeats-1-".len()..][..19]).unwrap();
        let first = Offset::UTC.to_timestamp(first).unwrap().as_millisecond();
        let mut time = arrivals.last().map_or(first, |last: &Arrival| last.time.max(first));
        for bytes in messages(&plain(file)) {
            let record: Value = serde_json::from_slice(bytes).unwrap_or_default();
            let text = |field: &str| record[field].as_str().map_or_else(|| record[field].to_string(), String::from);
            let sent = ["sst", "st"].map(|field| text(field).parse().unwrap_or(0.0)).iter().sum::<f64>() as i64;
            if sent / OBJECT_MILLIS == first / OBJECT_MILLIS {
                time = time.max(sent);
            }
            arrivals.push(Arrival { time, session: text("sid").parse().ok(), bytes: bytes.to_vec() });
        }
    }
    arrivals
}

fn plain(file: &Path) -> Vec<u8> {
    let (stored, mut plain) = (std::fs::read(file).unwrap(), Vec::new());
    if !stored.starts_with(&[0x1f, 0x8b]) {
        return stored;
    }
    flate2::read::MultiGzDecoder::new(&stored[..]).read_to_end(&mut plain).unwrap();
    plain
}

/// The objects of a text. What is not one runs to the end of its line.
fn messages(mut text: &[u8]) -> Vec<&[u8]> {
    let mut messages = Vec::new();
    loop {
        text = text.trim_ascii_start();
        let length = match serde_json::Deserializer::from_slice(text).into_iter::<&RawValue>().next() {
            None => return messages,
            Some(Ok(object)) if text[0] == b'{' => object.get().len(),
            Some(_) => text.iter().position(|&byte| byte == b'\n').unwrap_or(text.len()),
        };
        messages.push(text.split_off(..length).unwrap());
    }
}
