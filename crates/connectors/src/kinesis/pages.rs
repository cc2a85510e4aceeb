//! Keeps the pages that a source has fetched within its memory. The service limits a page only by records.

use std::sync::Arc;

use aws_sdk_kinesis::types::Record;
use tokio::sync::Semaphore;

/// Four such pages a second are more than a shard can give.
const MOST_RECORDS: usize = 1000;
const PAGE_BYTES: usize = 640 << 10;

/// A page is in memory twice while it is parsed, once in base64.
const PAGE_MEMORY: usize = 3 * PAGE_BYTES;

/// For a shard's first page, when the size of its records is not known.
const FIRST_RECORDS: usize = 8;

const USUAL_PAGES: usize = 16;
const LEAST_PAGES: usize = 2;
const MOST_PAGES: usize = 64;

/// A permit for each page that may be in memory, however many shards there are. `bytes` is the limit, if there is one.
pub(super) fn room(bytes: Option<usize>) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(bytes.map_or(USUAL_PAGES, |bytes| (bytes / PAGE_MEMORY).clamp(LEAST_PAGES, MOST_PAGES))))
}

/// How many records a shard is asked for.
#[derive(Clone, Copy)]
pub(super) struct PageLimit(pub(super) usize);

impl PageLimit {
    pub(super) const FIRST: Self = Self(FIRST_RECORDS);

    /// The limit for the page after one with these records.
    pub(super) fn after(self, records: &[Record]) -> Self {
        let bytes: usize = records.iter().map(|record| record.data.as_ref().len()).sum();
        if records.is_empty() {
            return self;
        }
        Self((PAGE_BYTES * records.len()).div_ceil(bytes.max(1)).min(MOST_RECORDS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_has_fewer_records_the_larger_they_are() {
        let record = |size| Record::builder().sequence_number("1").partition_key("k").data(vec![0; size].into());
        let limit = |size| PageLimit::FIRST.after(&[record(size).build().unwrap()]).0;
        assert_eq!([0, 100, 1024, 100 << 10, 1 << 20].map(limit), [1000, 1000, 640, 7, 1]);
        assert_eq!(PageLimit(5).after(&[]).0, 5);
    }
}
