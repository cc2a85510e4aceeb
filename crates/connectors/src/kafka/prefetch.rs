//! How a consumer shares out the memory that it may take for records that have not been handed over.

/// A longer queue gains nothing nearby. Its records would fall out of the processor's cache, and cost more to read.
const MOST_QUEUED: usize = 4 << 20;
const LEAST_QUEUED: usize = 256 << 10;

/// The library takes about this much for each queued message, besides the payload.
const MESSAGE_OVERHEAD: usize = 400;

const MOST_HELD: usize = 2 << 20;
const LEAST_HELD: usize = 16 << 10;

/// The bytes of one consumer. Half are for fetched records, and half for those that wait until their stamps are judged.
#[derive(Clone, Copy)]
pub(super) struct Prefetch(pub(super) usize);

impl Prefetch {
    pub(super) const UNLIMITED: Self = Self(usize::MAX);

    /// The library's settings, if the partitions are on this many `brokers`.
    ///
    /// Each broker may answer a fetch while the queue is full. A fetch is limited to the queue's size, unless
    /// `message.max.bytes` is larger. A broker sends at least one of the producer's batches, whatever its size.
    pub(super) fn settings(self, brokers: usize) -> [(&'static str, String); 3] {
        let queued = (self.0 / 2 / (1 + brokers)).clamp(LEAST_QUEUED, MOST_QUEUED);
        [
            ("queued.max.messages.kbytes", (queued >> 10).to_string()),
            ("queued.min.messages", (queued / MESSAGE_OVERHEAD).to_string()),
            ("message.max.bytes", queued.min(1_000_000).to_string()),
        ]
    }

    /// The bytes that each of this many partitions may hold back.
    pub(super) fn held(self, partitions: usize) -> usize {
        (self.0 / 2 / partitions.max(1)).clamp(LEAST_HELD, MOST_HELD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queue_fetches_and_held_records_fit_together() {
        for (bytes, brokers, partitions) in [(2 << 20, 1, 4), (8 << 20, 6, 200), (60 << 20, 30, 1000), (1 << 30, 3, 1)]
        {
            let prefetch = Prefetch(bytes);
            let queued = prefetch.settings(brokers)[0].1.parse::<usize>().unwrap() << 10;
            assert!(queued * (1 + brokers) + prefetch.held(partitions) * partitions <= bytes);
        }
    }
}
