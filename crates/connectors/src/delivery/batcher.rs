//! Groups records into requests that keep to a service's limits.

use std::collections::HashMap;

use super::{RequestLimits, SinkRecord};

#[derive(Default)]
struct OpenRequest {
    records: Vec<SinkRecord>,
    bytes: usize,
}

pub(super) struct RequestBatcher {
    limits: RequestLimits,
    /// To be sent in this order.
    requests: Vec<OpenRequest>,
    /// If order matters: for each head, the first request that its next record may go in.
    earliest: HashMap<String, usize>,
}

impl RequestBatcher {
    pub(super) fn new(limits: RequestLimits) -> Self {
        Self { limits, requests: Vec::new(), earliest: HashMap::new() }
    }

    pub(super) fn push(&mut self, record: SinkRecord) {
        let RequestLimits { records, bytes, ordered } = self.limits;
        let size = record.head.len() + record.line.len();
        let first = if ordered {
            self.earliest.get(&record.head).copied().unwrap_or_default()
        } else {
            self.requests.len().saturating_sub(1)
        };
        let has_room = |request: &OpenRequest| request.records.len() < records && request.bytes + size <= bytes;
        let index = self.requests[first..].iter().position(has_room).map_or(self.requests.len(), |at| first + at);
        if index == self.requests.len() {
            self.requests.push(OpenRequest::default());
        }
        if ordered {
            self.earliest.insert(record.head.clone(), index + 1);
        }
        self.requests[index].bytes += size;
        self.requests[index].records.push(record);
    }

    /// The requests that no later record can join.
    pub(super) fn take_full(&mut self) -> Vec<Vec<SinkRecord>> {
        let open = if self.limits.ordered { None } else { self.requests.pop() };
        let full = self.take_all();
        self.requests.extend(open);
        full
    }

    pub(super) fn take_all(&mut self) -> Vec<Vec<SinkRecord>> {
        self.earliest.clear();
        self.requests.drain(..).map(|request| request.records).collect()
    }
}
