//! A stream source made of an HTTP server that writes to a journal, and a reader of that journal.
//!
//! A request is acknowledged as soon as it is on disk, whatever the engine is doing, and all else
//! happens on the reading side. Like a queue, the source cannot go back behind a checkpoint.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use systole_core::{
    Context, DeadLetter, Error, Mark, Origin, PartitionId, Place, Positions, Result, Start, StreamCollector,
    StreamSource,
};

use super::journal::{self, Journal, JournalEntry, JournalItem, JournalOptions, JournalReader, JournalWriter};
use super::{Intake, ReceiverServer, ServerOptions};
use crate::listener::Handler;
use crate::store::{LocalStore, Store};
use crate::streams::position;

/// The pause at the journal's end. Requests gather meanwhile, so the engine gets them in batches.
const IDLE_PAUSE: Duration = Duration::from_millis(20);

/// Says whether the address is free and what the journal holds. It changes nothing.
pub(crate) fn check(address: &str, server: &ServerOptions, journal: &JournalOptions) -> Result<String> {
    let folder = journal.folder.display();
    LocalStore::new(&journal.folder).check_writable()?;
    let port = server.check(address)?;
    Ok(match journal::size(&journal.folder)? {
        Some(size) => format!("{port}; the journal in {folder} has {} MB", size.div_ceil(1 << 20)),
        None => format!("{port}; the journal will be in {folder}"),
    })
}

/// Makes a protocol's records of the requests that its handler has stored.
pub(crate) type EntryDecoder =
    Box<dyn FnMut(&JournalEntry<'_>, Origin<'_>, &mut dyn StreamCollector) -> Result<()> + Send>;

pub(crate) struct JournalSource {
    /// Also the name of the one partition, since the address may change from one run to the next.
    scheme: &'static str,
    endpoint: String,
    ignore_missing: bool,
    server: ReceiverServer,
    intake: Arc<Intake>,
    journal: Arc<Journal>,
    reader: JournalReader,
    decoder: EntryDecoder,
    partition: Option<PartitionId>,
    at_end: bool,
}

impl JournalSource {
    /// Acknowledges requests from now on, until it is dropped.
    pub(crate) fn listen<H: Handler>(
        context: &Context,
        address: &str,
        server_options: &ServerOptions,
        journal_options: &JournalOptions,
        handler: impl FnOnce(Arc<Intake>) -> Result<H>,
        decoder: EntryDecoder,
    ) -> Result<Self> {
        let scheme = server_options.scheme;
        let size = context.metrics().gauge("journal_size", "");
        let journal = Journal::open(scheme, &journal_options.folder, journal_options.limit, size)?;
        let writer = JournalWriter::new(journal.clone())?;
        let reader = JournalReader::new(&journal)?;
        let intake = Arc::new(Intake::new(context, server_options, Some(journal.clone())));
        let handler = handler(intake.clone())?;
        let server = ReceiverServer::start(context, address, server_options, handler, intake.clone(), writer)?;
        Ok(Self {
            scheme,
            endpoint: server_options.endpoint(address),
            ignore_missing: journal_options.ignore_missing,
            server,
            intake,
            journal,
            reader,
            decoder,
            partition: None,
            at_end: false,
        })
    }

    /// With the port that the system chose, if 0 was asked for.
    pub(crate) fn address(&self) -> SocketAddr {
        self.server.address
    }

    fn resume(&mut self, position: &str) -> Result<()> {
        let scheme = self.scheme;
        if self.reader.seek(position::decode(scheme, position)?)? {
            return Ok(());
        }
        let gone = format!("the journal in {} lacks the checkpoint's position", self.journal.folder.display());
        if !self.ignore_missing {
            return Err(Error::failed(format!(
                "{gone}. Point `{scheme}.journal.dir` at the journal of the last run, or set \
                 `{scheme}.journal.missing` to ignore, to go on without what that run received after its last \
                 checkpoint"
            )));
        }
        tracing::warn!("{gone}; what the last run received after its last checkpoint may be lost");
        Ok(())
    }
}

impl StreamSource for JournalSource {
    /// The journal holds what has been acknowledged, so all that no checkpoint has covered is read,
    /// whatever `start` says.
    fn start(&mut self, _start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        if resume.is_none_or(Positions::is_empty)
            && let Some(covered) = self.journal.covered()?
        {
            self.reader.seek(covered)?;
        }
        for (name, position) in resume.into_iter().flatten() {
            if name != self.scheme {
                return Err(position::unknown_partition(name, &self.endpoint));
            }
            self.resume(position)?;
        }
        self.partition = Some(collector.partition(self.scheme));
        Ok(())
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        let partition = self.partition.ok_or_else(|| Error::failed("the source was not started"))?;
        self.server.check()?;
        if self.at_end {
            std::thread::sleep(wait.min(IDLE_PAUSE));
        }
        let settled = self.intake.settled();
        let mut latest = None;
        self.at_end = self.reader.read(&mut |found| match found {
            JournalItem::Entry(number, entry) => {
                latest = Some(entry.stamp);
                collector.arrived(partition, entry.stamp);
                (self.decoder)(entry, Origin { source: &self.endpoint, place: Place::Offset(number) }, collector)
            }
            JournalItem::Damage { file, byte, bytes, last } => {
                let origin = Origin { source: &file.to_string_lossy(), place: Place::Byte(byte) };
                let dead_letter = damage(origin, bytes, last);
                tracing::warn!("{origin}: {}; its {} bytes are kept as a dead letter", dead_letter.detail, bytes.len());
                // Its time is not known, and must not move the clock.
                collector.arrived(partition, latest.unwrap_or(0));
                collector.broken(dead_letter)
            }
        })?;
        if self.at_end {
            collector.caught_up(partition, settled);
        } else if let Some(stamp) = latest {
            collector.caught_up(partition, stamp - 1);
        }
        Ok(())
    }

    fn mark(&mut self) -> Mark {
        let journal = self.journal.clone();
        let position = self.reader.position();
        let positions = Positions::from([(self.scheme.to_owned(), position::encode(&position))]);
        Mark { positions, commit: Box::new(move || journal.cover(&position)) }
    }

    fn close_intake(&mut self) {
        self.server.stop();
    }
}

fn damage(origin: Origin<'_>, bytes: &[u8], last: bool) -> DeadLetter {
    let (reason, detail) = if last {
        ("journal_torn", "a write was cut short, so it was never acknowledged, or the disk has damaged it")
    } else {
        ("journal_damaged", "the disk has damaged requests that were acknowledged")
    };
    DeadLetter::new(reason, detail, origin, bytes)
}
