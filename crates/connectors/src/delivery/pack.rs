//! Deals records into requests that keep to a service's limits.

use std::collections::HashMap;

use super::{Limits, Record};

#[derive(Default)]
struct Request {
    records: Vec<Record>,
    bytes: usize,
}

pub(super) struct Packer {
    limits: Limits,
    /// To be sent in this order.
    requests: Vec<Request>,
    /// If order matters: for each head, the first request that its next record may go in.
    earliest: HashMap<String, usize>,
}

impl Packer {
    pub(super) fn new(limits: Limits) -> Self {
        Self { limits, requests: Vec::new(), earliest: HashMap::new() }
    }

    pub(super) fn push(&mut self, record: Record) {
        let Limits { records, bytes, ordered } = self.limits;
        let size = record.head.len() + record.line.len();
        let first = match ordered {
            true => self.earliest.get(&record.head).copied().unwrap_or_default(),
            false => self.requests.len().saturating_sub(1),
        };
        let has_room = |request: &Request| request.records.len() < records && request.bytes + size <= bytes;
        let index = self.requests[first..].iter().position(has_room).map_or(self.requests.len(), |at| first + at);
        if index == self.requests.len() {
            self.requests.push(Request::default());
        }
        if ordered {
            self.earliest.insert(record.head.clone(), index + 1);
        }
        self.requests[index].bytes += size;
        self.requests[index].records.push(record);
    }

    /// The requests that no later record can join.
    pub(super) fn take_full(&mut self) -> Vec<Vec<Record>> {
        let open = if self.limits.ordered { None } else { self.requests.pop() };
        let full = self.take_all();
        self.requests.extend(open);
        full
    }

    pub(super) fn take_all(&mut self) -> Vec<Vec<Record>> {
        self.earliest.clear();
        self.requests.drain(..).map(|request| request.records).collect()
    }
}
