//! `demo --live`: the service, on a watched folder that a simulated audience and the collector fill.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use console::style;
use serde_json::{Value, json};
use systole_config::{Layers, escape};
use systole_core::{Error, Result, ResultExt};
use systole_video::sample::{Audience, SampleEvening};

use super::folder::{self, DemoFolder, LIVE};
use super::player;
use crate::cli::terminal::Terminal;
use crate::cli::{host, serve};
use crate::service::settings::split_groups;

/// The time between two files, and the most that one covers, in ms.
const TICK: Duration = Duration::from_millis(500);
const LONGEST_FILE: i64 = 20_000;

/// Older files are removed, so that the demo can run for days. A stream that is stopped for longer misses some.
const KEPT_FILES: usize = 1200;

/// After a longer pause, as when the machine has slept, a new audience gathers.
const LONGEST_PAUSE: i64 = 60 * 60_000;

/// `archive` is the sample for the backfill, and `sessions` the number that begin in each hour of the stream.
pub(super) fn run(
    terminal: &Terminal,
    folder: &DemoFolder,
    archive: &SampleEvening,
    sessions: u32,
    port: u16,
) -> Result<()> {
    // The service would name a property, which the demo does not take.
    TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .map_err(|cause| Error::failed(format!("cannot listen on port {port}: {cause}; choose another with --port")))?;
    folder.write_archive(&archive.arrivals())?;
    let now = host::clock()?.now();
    let mut feed = HeartbeatFeed::new(folder, sessions, now);
    feed.catch_up(now)?;

    let collector = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .and_then(|listener| listener.local_addr())
        .context("cannot find a free port for the collector")?;
    let name = format!("{LIVE}/serve.json");
    folder.put(&name, &format!("{:#}\n", property_file(folder, port, collector)), now)?;
    let file = folder.path(&name);
    let (groups, service) = split_groups(Layers::each_group(&[PathBuf::from(&file)])?, &[], Ok)?;
    serve::host(groups, &service, Some(player::page(collector)), |context, address| {
        terminal.print(format_args!(
            "\nOpen {}\n\n\
             A made-up audience has been watching for 40 minutes. The CDN Boreal is about to\n\
             fail, for 6 minutes, and will again every 20.\n\n\
             Join it at {}\n\n\
             Play, stall and break the video there, and then find your view on the dashboard.\n\
             Players of your own can report to the collector at http://{collector}/\n\
             The jobs are in {file}, as `systole serve -f` takes them.\n\
             Ctrl-C ends the demo.\n",
            style(format_args!("http://{address}/")).bold(),
            style(format_args!("http://{address}{}", player::PATH)).bold(),
        ))?;
        loop {
            context.wait(async {
                tokio::time::sleep(TICK).await;
                Ok(())
            })?;
            feed.catch_up(context.now())?;
        }
    })
}

/// The demo's jobs: a stream, a collector that feeds it, and a backfill of the sample evening. The stream's output
/// is discarded, since it has no end.
fn property_file(folder: &DemoFolder, port: u16, collector: SocketAddr) -> Value {
    let path = |name: &str| escape(&folder.path(name));
    let live = |name: &str| path(&format!("{LIVE}/{name}"));
    let group = |name: &str, properties: Value| json!({"PropertyGroupId": name, "PropertyMap": properties});
    let service = json!({"http.address": format!("127.0.0.1:{port}"), "history.dir": live("runs")});
    let stream = json!({
        "job": "stats",
        "sourceEndpoint": live("incoming"),
        "source.watch": "true",
        "source.watch.delay.millis": "2000",
        "source.watch.interval.millis": "250",
        "cdn.map.location": path(folder::CDN_MAP),
        "intervalLength": "1",
        "intervalStatsEndpoint": "dummy://",
        "deadLetterEndpoint": live("dead-letters"),
        "checkpointEndpoint": live("checkpoints"),
        "checkpointInterval": "5000",
    });
    let collect = json!({
        "job": "collect",
        "sourceEndpoint": format!("cmcd://{collector}"),
        "targetEndpoint": live("incoming/players"),
    });
    let backfill = json!({
        "job": "backfill",
        "sourceEndpoint": path(folder::ARCHIVE),
        "startDate": "2025-03-14",
        "endDate": "2025-03-14",
        "cdn.map.location": path(folder::CDN_MAP),
        "intervalLength": "1",
        "intervalStatsEndpoint": path(folder::INTERVALS),
        "sessionStatsEndpoint": path(folder::REPORTS),
        "deadLetterEndpoint": path(folder::DEAD_LETTERS),
    });
    json!([group("Service", service), group("Live", stream), group("Collector", collect), group("Backfill", backfill)])
}

/// Writes the audience's heartbeats into files, each dated by its last arrival.
struct HeartbeatFeed<'a> {
    folder: &'a DemoFolder,
    sessions: u32,
    audience: Audience,
    /// The time up to which it has written.
    until: i64,
    /// From the oldest.
    files: VecDeque<String>,
}

impl<'a> HeartbeatFeed<'a> {
    fn new(folder: &'a DemoFolder, sessions: u32, now: i64) -> Self {
        let audience = Audience::new(1, sessions, now);
        Self { folder, sessions, until: audience.start(), audience, files: VecDeque::new() }
    }

    fn catch_up(&mut self, now: i64) -> Result<()> {
        if now - self.until > LONGEST_PAUSE {
            self.audience = Audience::new(now as u64, self.sessions, now);
            self.until = self.audience.start();
        }
        while self.until < now {
            self.until = now.min(self.until + LONGEST_FILE);
            let name = format!("{LIVE}/incoming/{}.json", self.until);
            self.folder.put(&name, &self.audience.until(self.until), self.until)?;
            self.files.push_back(name);
        }
        for old in self.files.drain(..self.files.len().saturating_sub(KEPT_FILES)) {
            // If it is gone already, all is well; if the disk has failed, the next write says so.
            let _ = std::fs::remove_file(self.folder.path(&old));
        }
        Ok(())
    }
}
