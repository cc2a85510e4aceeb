//! `resend`: the documents and reports that a sink has refused go to it again.

use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde_json::Value;
use systole_core::{Address, Context, Error, Result};
use systole_pipeline::resend::{Resend, ResendCounts, address_of};

use super::memory;
use super::sinks::{REPORTS, SinkFactory, intervals_name};
use crate::settings::{Computation, VideoSettings};

pub fn resend(context: &Context, settings: &VideoSettings, redirect: bool) -> Result<ResendCounts> {
    let Computation::Stats(stats) = &settings.work else {
        return Err(Error::settings("these are the settings of `sort`, whose output no service can refuse"));
    };
    let connectors = memory::connectors(context, settings);
    let outputs = SinkFactory::new(&connectors, settings, String::new(), false).outputs(stats)?;
    Resend { connectors: &connectors, outputs, redirect, identify }.run(&settings.dead_letters)
}

/// The ids of documents and of reports both end in the time that picks their index.
fn identify(record: &Value) -> Option<Address> {
    let (sink, id) = match record["report_id"].as_str() {
        Some(id) => (REPORTS.to_owned(), id),
        None => (intervals_name(record["intervalLength"].as_i64()?), record["id"].as_str()?),
    };
    let time = id.rsplit_once('@')?.1.parse().ok()?;
    let written = record["lastupdatets"].as_str().and_then(|text| text.parse::<DateTime>().ok());
    let written = written.and_then(|written| Offset::UTC.to_timestamp(written).ok());
    Some(address_of(sink, id, time, written.map_or(0, |written| written.as_second().max(0) as u64)))
}
