//! The source `ngsi://`: an HTTP server that writes to a journal, and a reader of that journal.
//!
//! A broker never sends a notification again and cannot be slowed. So a request is acknowledged as
//! soon as it is on disk, whatever the engine is doing, and all else happens on the reading side.

mod handler;
mod intake;
mod journal;
pub(super) mod options;
mod scheduling;
mod server;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use handler::Handler;
use intake::Intake;
use journal::{Entry, Found, Journal, Reader};
use options::{Mode, ReceiverOptions};
use serde_json::value::RawValue;
use server::Server;

use super::notification::record;
use crate::connectors::framing::read_message;
use crate::connectors::store::{LocalStore, Store};
use crate::connectors::streams::position;
use crate::engine::{
    Context, DeadLetter, Error, Mark, Origin, PartitionId, Place, Positions, Result, Start, StreamCollector,
    StreamSource,
};

/// The one partition. It does not name the address, which may change from one run to the next.
const PARTITION: &str = "ngsi";

/// The rest at the journal's end. Notifications gather meanwhile, so the engine gets them in batches.
const REST: Duration = Duration::from_millis(20);

/// Says whether the address is free and what the journal holds. It changes nothing.
pub(crate) fn check(address: &str, options: &ReceiverOptions) -> Result<String> {
    let folder = options.journal.display();
    LocalStore::new(&options.journal, true).check_writable()?;
    server::bind(address)?;
    Ok(match journal::size(&options.journal)? {
        Some(size) => format!("the port is free; the journal in {folder} has {} MB", size.div_ceil(1 << 20)),
        None => format!("the port is free; the journal will be in {folder}"),
    })
}

pub(crate) struct NgsiSource {
    server: Server,
    intake: Arc<Intake>,
    reader: Reader,
    records: Records,
    partition: Option<PartitionId>,
    at_end: bool,
}

impl NgsiSource {
    /// Acknowledges notifications from now on, until it is dropped.
    pub(crate) fn listen(context: &Context, address: &str, options: &ReceiverOptions) -> Result<Self> {
        let (name, metrics) = (format!("ngsi://{address}"), context.metrics());
        let (journal, writer) =
            Journal::open(&options.journal, options.journal_limit, metrics.gauge("journal_size", ""))?;
        let reader = Reader::new(&journal)?;
        let intake = Arc::new(Intake::new(context, journal));
        let handler = Handler::new(context, intake.clone(), options);
        let server = Server::start(address, handler, writer, metrics.gauge("source_down", &name))?;
        tracing::info!("receiving notifications at http://{}/, into {}", server.address, options.journal.display());
        if options.token.is_none() && !server.address.ip().is_loopback() {
            tracing::warn!("`ngsi.token` is not set, so whoever reaches {} can send notifications", server.address);
        }
        let records = Records { name, options: options.clone(), text: Vec::new() };
        Ok(Self { server, intake, reader, records, partition: None, at_end: false })
    }

    fn resume(&mut self, position: &str) -> Result<()> {
        if self.reader.seek(position::decode(PARTITION, position)?)? {
            return Ok(());
        }
        let gone = format!("the journal in {} lacks the checkpoint's position", self.intake.journal.folder().display());
        if !self.records.options.ignore_missing {
            return Err(Error::failed(format!(
                "{gone}. Point `ngsi.journal.dir` at the journal of the last run, or set `ngsi.journal.missing` to \
                 ignore, to go on without what that run received after its last checkpoint"
            )));
        }
        tracing::warn!("{gone}; what the last run received after its last checkpoint may be lost");
        Ok(())
    }
}

impl StreamSource for NgsiSource {
    /// The journal holds what has been acknowledged, so all that no checkpoint has covered is read,
    /// whatever `start` says.
    fn start(&mut self, _start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        if resume.is_none_or(Positions::is_empty)
            && let Some(covered) = self.intake.journal.covered()?
        {
            self.reader.seek(covered)?;
        }
        for (name, position) in resume.into_iter().flatten() {
            if name != PARTITION {
                return Err(position::foreign(name, &self.records.name));
            }
            self.resume(position)?;
        }
        self.partition = Some(collector.partition(PARTITION));
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        let partition = self.partition.ok_or_else(|| Error::failed("the source was not started"))?;
        self.server.check()?;
        if self.at_end {
            std::thread::sleep(wait.min(REST));
        }
        let (settled, mut latest) = (self.intake.settled(), None);
        self.at_end = self.reader.read(&mut |found| match found {
            Found::Entry(number, entry) => {
                collector.arrived(partition, *latest.insert(entry.stamp));
                self.records.hand_over(number, entry, collector)
            }
            Found::Damage { file, byte, bytes, last } => {
                let origin = Origin { source: &file.to_string_lossy(), place: Place::Byte(byte) };
                let letter = damage(origin, bytes, last);
                tracing::warn!("{origin}: {}; its {} bytes are kept as a dead letter", letter.detail, bytes.len());
                // Its time is not known, and must not move the clock.
                collector.arrived(partition, latest.unwrap_or(0));
                collector.broken(letter)
            }
        })?;
        if let Some(as_of) = if self.at_end { Some(settled) } else { latest.map(|stamp| stamp - 1) } {
            collector.caught_up(partition, as_of);
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let (journal, position) = (self.intake.journal.clone(), self.reader.position());
        let positions = Positions::from([(PARTITION.to_owned(), position::encode(&position))]);
        Mark { positions, commit: Box::new(move || journal.cover(&position)) }
    }

    fn close_intake(&mut self) {
        self.server.stop();
    }
}

fn damage(origin: Origin<'_>, bytes: &[u8], last: bool) -> DeadLetter {
    let (reason, detail) = match last {
        true => ("journal_torn", "a write was cut short, so it was never acknowledged, or the disk has damaged it"),
        false => ("journal_damaged", "the disk has damaged notifications that were acknowledged"),
    };
    DeadLetter::new(reason, detail, origin, bytes)
}

/// Makes a record of each entry.
struct Records {
    name: String,
    options: ReceiverOptions,
    text: Vec<u8>,
}

impl Records {
    fn hand_over(&mut self, number: u64, entry: &Entry<'_>, collector: &mut dyn StreamCollector) -> Result<()> {
        let origin = Origin { source: &self.name, place: Place::Offset(number) };
        let body = entry.body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(entry.body);
        self.text.clear();
        match (self.options.mode, serde_json::from_slice::<&RawValue>(body).map(RawValue::get)) {
            (Mode::Request, Ok(json)) => {
                record::write(&mut self.text, entry.stamp, entry.headers(), &self.options.declared, json);
            }
            (Mode::Request, Err(cause)) => return collector.broken(DeadLetter::new("not_json", cause, origin, body)),
            (Mode::Body, Ok(json)) if json.starts_with('{') => record::one_line(&mut self.text, json),
            (Mode::Body, _) => return read_message(body, origin, collector),
        }
        collector.record(&self.text, origin)
    }
}
