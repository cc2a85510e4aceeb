//! The collector without state. It answers a request only once the target has its reports.
//!
//! So a copy may be killed, or vanish with its disk, at any moment: what it had not written, it had
//! not acknowledged either, and the players send that again.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::StatusCode;
use systole_config::endpoint::Endpoint;
use systole_core::{Batch, Context, Counter, DeadLetter, Error, Origin, Place, Result, Sink, SinkWriter};

use super::handler::{CmcdHandler, announce};
use super::line::{MAX_SESSION_ID, session_id};
use super::options::CollectorOptions;
use super::report::{self, ReportEncoder};
use crate::archive_writer::{ArchiveWriter, Prefixes};
use crate::receiver::{Destination, HttpRefusal, Intake, JournalBlock, JournalEntry, ReceiverServer};
use crate::{Connectors, SinkOptions};

const TARGET_FAILED: HttpRefusal = HttpRefusal {
    status: StatusCode::SERVICE_UNAVAILABLE,
    outcome: "target_failed",
    reason: "the collector's target cannot be written",
};

/// A service's sink waits out outages by itself, so any failure that it gives is final.
type FinalFailure = Arc<OnceLock<Error>>;

/// Listens until it is stopped or dropped.
pub struct Forwarder {
    server: ReceiverServer,
    /// Of both outputs.
    failures: [FinalFailure; 2],
}

impl Forwarder {
    pub fn start(
        context: &Context,
        address: &str,
        options: &CollectorOptions,
        reports: ForwarderOutput,
        dead_letters: ForwarderOutput,
    ) -> Result<Self> {
        let target = reports.name.clone();
        let failures = [reports.failure.clone(), dead_letters.failure.clone()];
        let writer = ForwardingWriter {
            context: context.clone(),
            source: options.server.endpoint(address),
            encoder: ReportEncoder::new(options.max_line),
            requests: 0,
            reports,
            dead_letters,
            read: context.metrics().counter("read", ""),
            accepted: context.metrics().counter("accepted", ""),
        };
        let intake = Arc::new(Intake::new(context, &options.server, None));
        let handler = CmcdHandler::new(context, intake.clone(), options, TARGET_FAILED)?;
        let server = ReceiverServer::start(context, address, &options.server, handler, intake, writer)?;
        announce(server.address, options, target);
        Ok(Self { server, failures })
    }

    /// Fails if it can store nothing more until it is started again.
    pub fn check(&mut self) -> Result<()> {
        self.server.check()?;
        self.failures.iter().find_map(|failure| failure.get().cloned()).map_or(Ok(()), Err)
    }

    /// Answers the requests in progress, and frees the port.
    pub fn stop(&mut self) {
        self.server.stop();
    }
}

/// Where reports or dead letters go.
pub struct ForwarderOutput {
    name: String,
    kind: OutputKind,
    batch: Batch,
    failure: FinalFailure,
}

enum OutputKind {
    Archive(ArchiveWriter),
    Service { writer: Box<dyn SinkWriter>, _sink: Arc<dyn Sink> },
}

impl ForwarderOutput {
    /// It fails here if the endpoint refuses the job. `prefixes` lays out a folder.
    pub fn open(
        connectors: &Connectors,
        endpoint: &Endpoint,
        options: &SinkOptions,
        prefixes: Prefixes,
    ) -> Result<Self> {
        let kind = match endpoint {
            Endpoint::Files(root) => OutputKind::Archive(ArchiveWriter::open(connectors, root, options, prefixes)?),
            service => {
                let sink = connectors.sink(service, options)?;
                OutputKind::Service { writer: sink.writer(0)?, _sink: sink }
            }
        };
        Ok(Self { name: endpoint.to_string(), kind, batch: Batch::new(0), failure: Arc::default() })
    }

    fn is_keyed(&self) -> bool {
        matches!(self.kind, OutputKind::Service { .. })
    }

    /// Adds a record. Those that the sink will never take are added to `refused`, now or later.
    fn push(
        &mut self,
        key: &str,
        time: i64,
        encode: impl FnOnce(&mut Vec<u8>),
        refused: &mut Vec<DeadLetter>,
    ) -> Result<()> {
        self.batch.push(key, "", time, encode);
        if self.batch.is_full() { self.send(refused) } else { Ok(()) }
    }

    fn send(&mut self, refused: &mut Vec<DeadLetter>) -> Result<()> {
        if self.batch.is_empty() {
            return Ok(());
        }
        let outcome = match &mut self.kind {
            OutputKind::Archive(archive) => archive.write(&self.batch),
            OutputKind::Service { writer, .. } => match writer.write(&self.batch) {
                Ok(rejected) => {
                    refused.extend(rejected);
                    Ok(())
                }
                Err(error) => Err(self.fail(error)),
            },
        };
        self.batch.clear();
        outcome
    }

    /// Waits until all records so far are durable or refused.
    fn flush(&mut self, refused: &mut Vec<DeadLetter>) -> Result<()> {
        self.send(refused)?;
        match &mut self.kind {
            OutputKind::Archive(archive) => archive.commit(),
            OutputKind::Service { writer, .. } => {
                let flushed = writer.seal().and_then(|seal| seal());
                refused.extend(flushed.map_err(|error| self.fail(error))?.refused);
                Ok(())
            }
        }
    }

    fn fail(&self, error: Error) -> Error {
        self.failure.get_or_init(|| error).clone()
    }

    fn pause(&self) -> Duration {
        match &self.kind {
            OutputKind::Archive(archive) => archive.pause(),
            OutputKind::Service { .. } => Duration::ZERO,
        }
    }
}

/// A line whose `sid` is missing or too long belongs to no session, so it may go to any partition.
fn partition_key(line: &[u8]) -> Option<String> {
    session_id(line).filter(|id| id.chars().count() <= MAX_SESSION_ID)
}

/// Writes each group of requests to the outputs.
struct ForwardingWriter {
    context: Context,
    source: String,
    encoder: ReportEncoder,
    /// The requests so far. A dead letter names its request by this number.
    requests: u64,
    reports: ForwarderOutput,
    dead_letters: ForwarderOutput,
    read: Counter,
    accepted: Counter,
}

impl Destination for ForwardingWriter {
    fn append(&mut self, block: &mut JournalBlock) -> Result<()> {
        let mut rejected = Vec::new();
        let mut written = 0;
        let mut refused = 0;
        for entry in block.entries() {
            written += self.write_request(&entry, &mut rejected)?;
            // Dead letters are written after each request, so that bad lines take no more memory than reports do.
            refused += self.write_dead_letters(&mut rejected)?;
        }
        self.reports.flush(&mut rejected)?;
        refused += self.write_dead_letters(&mut rejected)?;
        self.dead_letters.flush(&mut rejected)?;
        none_refused(&rejected)?;
        let stored = written.saturating_sub(refused);
        self.read.add(stored);
        self.accepted.add(stored);
        Ok(())
    }

    fn pause(&mut self) -> Duration {
        self.reports.pause().max(self.dead_letters.pause())
    }
}

impl ForwardingWriter {
    /// Gives the number of reports. Lines that make none are added to `rejected`.
    fn write_request(&mut self, entry: &JournalEntry<'_>, rejected: &mut Vec<DeadLetter>) -> Result<u64> {
        let origin = Origin { source: &self.source, place: Place::Offset(self.requests) };
        self.requests += 1;
        self.encoder.begin_request(entry);
        let mut written = 0;
        for line in report::lines(entry.body) {
            match self.encoder.check_line(line, origin) {
                Ok(text) => {
                    let key = if self.reports.is_keyed() { partition_key(line) } else { None };
                    let encode = |out: &mut Vec<u8>| self.encoder.encode(text, out);
                    self.reports.push(key.as_deref().unwrap_or_default(), entry.stamp, encode, rejected)?;
                    written += 1;
                }
                Err(dead_letter) => rejected.push(dead_letter),
            }
        }
        Ok(written)
    }

    /// Empties `rejected`, and gives the number of them that were reports which the target refused.
    fn write_dead_letters(&mut self, rejected: &mut Vec<DeadLetter>) -> Result<u64> {
        let mut reports = 0;
        let mut refused = Vec::new();
        for dead_letter in rejected.drain(..) {
            let now = self.context.now();
            self.dead_letters.push("", now, |out| dead_letter.encode(out), &mut refused)?;
            self.context.note_dead_letter(&dead_letter, now);
            self.read.add(1);
            if dead_letter.output {
                reports += 1;
            }
        }
        none_refused(&refused)?;
        Ok(reports)
    }
}

/// Fails if the sink of dead letters has refused one.
fn none_refused(refused: &[DeadLetter]) -> Result<()> {
    match refused.first() {
        Some(dead_letter) => {
            Err(Error::failed(format!("{} refused a dead letter: {}", dead_letter.origin, dead_letter.detail)))
        }
        None => Ok(()),
    }
}
