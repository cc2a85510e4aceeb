//! The messages between their receipt and their deletion. No I/O.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

/// Ids from an earlier run are forgotten once the queue has given nothing that old for this long, in ms.
const MEMORY: i64 = 15 * 60_000;

/// What a request needs to name a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct MessageReceipt {
    pub(super) id: String,
    pub(super) handle: String,
}

struct InFlightMessage {
    handle: String,
    hidden_at: Instant,
    /// The first mark that covers it, once it has been handed over.
    mark: Option<u64>,
}

#[derive(Default)]
pub(super) struct InFlightMessages {
    held: HashMap<String, InFlightMessage>,
    next_mark: u64,
    /// Counted by an earlier run, which may or may not have deleted them.
    inherited: HashSet<String>,
    restored_at: i64,
    forget_at: i64,
}

impl InFlightMessages {
    pub(super) fn restore(inherited: HashSet<String>, now: i64) -> Self {
        Self { inherited, restored_at: now, forget_at: now + MEMORY, ..Self::default() }
    }

    /// Notes a delivery, and says whether the message is new. Only the latest handle can delete it.
    pub(super) fn received(&mut self, receipt: MessageReceipt, sent: i64, now: i64, hidden_at: Instant) -> bool {
        let MessageReceipt { id, handle } = receipt;
        if sent <= self.restored_at {
            self.forget_at = now + MEMORY;
        }
        let counted = self.inherited.remove(&id);
        self.passed(sent);
        if let Some(held) = self.held.get_mut(&id) {
            held.handle = handle;
            held.hidden_at = hidden_at;
            return false;
        }
        self.held.insert(id, InFlightMessage { handle, hidden_at, mark: counted.then_some(0) });
        !counted
    }

    /// The queue has got as far as `time`.
    pub(super) fn passed(&mut self, time: i64) {
        if time > self.forget_at {
            self.inherited = HashSet::new();
        }
    }

    pub(super) fn handed_over(&mut self, id: &str) {
        if let Some(held) = self.held.get_mut(id) {
            held.mark = Some(self.next_mark);
        }
    }

    pub(super) fn mark(&mut self) -> u64 {
        self.next_mark += 1;
        self.next_mark - 1
    }

    /// The ids that a restart from here must not count again.
    pub(super) fn counted(&self) -> Vec<&String> {
        self.held.iter().filter(|(_, held)| held.mark.is_some()).map(|(id, _)| id).chain(&self.inherited).collect()
    }

    /// What may be deleted once the checkpoint with this mark is valid.
    pub(super) fn covered(&self, mark: u64) -> Vec<MessageReceipt> {
        self.receipts(|held| held.mark.is_some_and(|first| first <= mark))
    }

    /// What was received and never handed over.
    pub(super) fn unread(&self) -> Vec<MessageReceipt> {
        self.receipts(|held| held.mark.is_none())
    }

    pub(super) fn deleted(&mut self, id: &str) {
        self.held.remove(id);
    }

    pub(super) fn hidden_before(&self, time: Instant) -> Vec<MessageReceipt> {
        self.receipts(|held| held.hidden_at <= time)
    }

    pub(super) fn hidden_again(&mut self, id: &str, time: Instant) {
        if let Some(held) = self.held.get_mut(id) {
            held.hidden_at = time;
        }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.held.len()
    }

    fn receipts(&self, wanted: impl Fn(&InFlightMessage) -> bool) -> Vec<MessageReceipt> {
        let chosen = self.held.iter().filter(|(_, held)| wanted(held));
        chosen.map(|(id, held)| MessageReceipt { id: id.clone(), handle: held.handle.clone() }).collect()
    }
}
