//! One partition of a log that repartitions, as a source of the records that were sent to it.

use std::collections::BTreeMap;
use std::time::Duration;

use systole_core::{
    Collector, DeadLetter, Mark, Origin, PartitionId, Positions, Result, Start, StreamCollector, StreamSource,
};

use super::message::{self, Entry, Ticket};
use super::{Routes, sender_name};
use crate::live::job::NEVER;

/// What marks a place in the input among a checkpoint's positions. Its partition's name follows.
const TAKEN: &str = "taken:";

/// To its collector, each sender is a partition that has only a clock. The records come from one
/// more, whose clock may be ahead, since a sender reads several partitions at their own paces.
pub(crate) struct Inlet {
    log: Box<dyn StreamSource>,
    book: Book,
}

struct Book {
    name: String,
    routes: Routes,
    /// For each partition of the input, the place of the last record that was handed over.
    taken: BTreeMap<String, String>,
    records: PartitionId,
    senders: Vec<PartitionId>,
}

impl Inlet {
    /// `log` reads the partition of this name, and hands each message over as one record.
    pub(crate) fn new(log: Box<dyn StreamSource>, name: String, routes: Routes) -> Self {
        Self { log, book: Book { name, routes, taken: BTreeMap::new(), records: PartitionId(0), senders: Vec::new() } }
    }
}

impl StreamSource for Inlet {
    fn start(&mut self, start: Start, resume: Option<&Positions>, collector: &mut dyn StreamCollector) -> Result<()> {
        let (book, mut positions) = (&mut self.book, Positions::new());
        for (name, position) in resume.into_iter().flatten() {
            match name.strip_prefix(TAKEN) {
                Some(partition) => book.taken.insert(partition.to_owned(), position.clone()),
                None => positions.insert(name.clone(), position.clone()),
            };
        }
        book.records = collector.partition(&book.name);
        book.senders = (0..book.routes.partitions).map(|sender| collector.partition(&sender_name(sender))).collect();
        self.log.start(start, Some(&positions), &mut Unpacker { book, collector })
    }

    fn poll(&mut self, wait: Duration, collector: &mut dyn StreamCollector) -> Result<()> {
        self.log.poll(wait, &mut Unpacker { book: &mut self.book, collector })
    }

    fn mark(&mut self) -> Mark {
        let mut mark = self.log.mark();
        mark.positions.extend(self.book.taken.iter().map(|(name, place)| (format!("{TAKEN}{name}"), place.clone())));
        mark
    }
}

struct Unpacker<'a> {
    book: &'a mut Book,
    collector: &'a mut dyn StreamCollector,
}

impl Unpacker<'_> {
    /// Says whether the record is new, and if so announces it.
    ///
    /// Any sender goes on from a checkpoint whose records the log has, and leaves none out. So a
    /// record that is not after the last is one that has been here.
    fn admit(&mut self, ticket: Ticket<'_>) -> bool {
        match self.book.taken.get_mut(ticket.partition) {
            Some(last) if !ticket.is_after(last) => return false,
            Some(last) => ticket.place.clone_into(last),
            None => _ = self.book.taken.insert(ticket.partition.to_owned(), ticket.place.to_owned()),
        }
        self.collector.arrived(self.book.records, ticket.stamp);
        true
    }
}

impl Collector for Unpacker<'_> {
    fn record(&mut self, bytes: &[u8], origin: Origin<'_>) -> Result<()> {
        let Some((job, entries)) = message::decode(bytes, origin)? else {
            let detail = "only the job itself may write to the topic through which it repartitions";
            return self.broken(DeadLetter::new("not_repartitioned", detail, origin, bytes));
        };
        if job != u64::from(self.book.routes.job) {
            self.filtered();
            return Ok(());
        }
        for entry in entries {
            match entry {
                Entry::Record(ticket, origin, text) if self.admit(ticket) => self.collector.record(text, origin)?,
                Entry::Letter(ticket, letter) if self.admit(ticket) => self.collector.broken(letter)?,
                Entry::Record(..) | Entry::Letter(..) => {}
                Entry::Progress(sender, progress) => {
                    let Some(&sender) = self.book.senders.get(sender) else { continue };
                    self.collector.arrived(self.book.records, progress.clock);
                    self.collector.arrived(sender, progress.clock);
                    self.collector.caught_up(sender, progress.sent_until);
                }
            }
        }
        Ok(())
    }

    fn broken(&mut self, letter: DeadLetter) -> Result<()> {
        self.collector.arrived(self.book.records, NEVER);
        self.collector.broken(letter)
    }

    fn filtered(&mut self) {
        self.collector.filtered();
    }
}

impl StreamCollector for Unpacker<'_> {
    fn partition(&mut self, _name: &str) -> PartitionId {
        self.book.records
    }

    /// When a message was forwarded plays no part.
    fn arrived(&mut self, _partition: PartitionId, _stamp: i64) {}

    fn caught_up(&mut self, _partition: PartitionId, as_of: i64) {
        self.collector.caught_up(self.book.records, as_of);
    }

    fn finished(&mut self, _partition: PartitionId) {}
}
