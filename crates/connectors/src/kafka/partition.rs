//! One partition of a source: how far it is fetched and handed over, and the ends that it has yet to reach.

use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Timestamp};
use systole_codec::framing::read_message;
use systole_core::{Context, Gauge, Origin, PartitionId, Place, Result, StreamCollector};

use super::lookahead::{HeldRecord, TimestampLookahead, TimestampTrust};
use super::monitor::EndOffset;

/// What a source needs of a message.
pub(super) struct FetchedMessage<'a> {
    pub(super) offset: i64,
    pub(super) timestamp: Timestamp,
    pub(super) payload: &'a [u8],
}

impl<'a> FetchedMessage<'a> {
    #[inline]
    pub(super) fn of(message: &'a BorrowedMessage<'_>) -> Self {
        Self {
            offset: message.offset(),
            timestamp: message.timestamp(),
            payload: message.payload().unwrap_or_default(),
        }
    }
}

pub(super) struct PartitionReader {
    id: PartitionId,
    pub(super) name: String,
    /// The offset after the last record that was fetched.
    pub(super) next: i64,
    lookahead: TimestampLookahead,
    /// The oldest and the newest end offset not yet reached. On a busy topic the newest may never be reached.
    oldest_end: Option<EndOffset>,
    newest_end: Option<EndOffset>,
    pub(super) end: i64,
    lag: Gauge,
    /// Whether a message is handed over as one record, whatever it holds.
    whole_messages: bool,
}

impl PartitionReader {
    /// Up to `most_held` bytes may wait for their stamps to be judged.
    pub(super) fn new(
        id: PartitionId,
        name: String,
        next: i64,
        lag: Gauge,
        whole_messages: bool,
        most_held: usize,
    ) -> Self {
        let lookahead = TimestampLookahead::new(most_held);
        Self { id, name, next, lookahead, oldest_end: None, newest_end: None, end: next, lag, whole_messages }
    }

    /// Hands a message over, now or once its stamp has been judged.
    pub(super) fn take(
        &mut self,
        FetchedMessage { offset, timestamp, payload }: FetchedMessage<'_>,
        context: &Context,
        collector: &mut dyn StreamCollector,
    ) -> Result<()> {
        let stamp = timestamp.to_millis().unwrap_or_else(|| context.now());
        self.next = offset + 1;
        // A broker's own stamps are right, and those of repartitioned messages play no part.
        let needs_no_check = self.whole_messages || matches!(timestamp, Timestamp::LogAppendTime(_));
        if (needs_no_check && self.lookahead.first_offset().is_none()) || self.lookahead.admits(stamp) {
            collector.arrived(self.id, stamp);
            return self.hand_over(offset, payload, collector);
        }
        self.lookahead.hold(HeldRecord { offset, stamp, payload: payload.to_vec() });
        self.release(context.now(), None, collector)
    }

    /// The offset of the first record that has not been handed over.
    pub(super) fn position(&self) -> i64 {
        self.lookahead.first_offset().unwrap_or(self.next)
    }

    fn hand_over(&self, offset: i64, payload: &[u8], collector: &mut dyn StreamCollector) -> Result<()> {
        let origin = Origin { source: &self.name, place: Place::Offset(offset as u64) };
        if self.whole_messages {
            collector.record(payload, origin)
        } else {
            collector.message(payload, origin, read_message)
        }
    }

    /// Hands over the held records whose timestamps can now be judged.
    fn release(&mut self, now: i64, reached: Option<EndOffset>, collector: &mut dyn StreamCollector) -> Result<()> {
        while let Some((record, stamp)) = self.lookahead.release(now, reached) {
            match stamp {
                TimestampTrust::Trusted => collector.arrived(self.id, record.stamp),
                TimestampTrust::Doubtful => collector.arrived_with_doubtful_stamp(self.id, record.stamp),
            }
            self.hand_over(record.offset, &record.payload, collector)?;
        }
        Ok(())
    }

    pub(super) fn add_end_offset(&mut self, end: EndOffset) {
        if self.oldest_end.is_none() {
            self.oldest_end = Some(end);
        } else {
            self.newest_end = Some(end);
        }
        self.end = end.offset;
    }

    /// Tells `collector` of each end that fetching has reached, and shows the lag.
    pub(super) fn confirm_end_offsets(&mut self, now: i64, collector: &mut dyn StreamCollector) -> Result<()> {
        while let Some(end) = self.oldest_end.filter(|end| end.offset <= self.next) {
            self.release(now, Some(end), collector)?;
            collector.caught_up(self.id, end.asked);
            self.lookahead.caught_up(end.asked);
            self.release(now, None, collector)?;
            self.oldest_end = self.newest_end.take();
        }
        self.lag.set((self.end - self.position()).max(0));
        Ok(())
    }
}
