//! How the router keeps time if the source delivers files. [`FileClock`] has the rules.

use systole_core::{FileArrival, PartitionId};

use super::{RoutedPartition, Router};
use crate::live::EventTime;
use crate::live::file_clock::FileClock;
use crate::{Format, LiveOperator};

impl<O: LiveOperator> Router<'_, O> {
    /// The source delivers files, which may appear `delay` ms late.
    pub(crate) fn expect_files(&mut self, delay: i64) {
        for route in &mut self.dispatcher.routes {
            route.file_clock.get_or_insert_default().set_delay(delay);
        }
    }

    /// Gives the scope and the clock of the file's records.
    pub(super) fn begin_file(&mut self, partition: PartitionId, file: FileArrival) -> Option<(usize, i64)> {
        let RoutedPartition { scope, member, .. } =
            self.update_file_clock(partition, |clock| clock.begin_file(file))?;
        self.member = member;
        self.files_read_until = self.files_read_until.max(Some(file.modified));

        let route = &self.dispatcher.routes[scope];
        let watermark = route.watermark.get();
        let unless_before = |limit: i64| if file.modified >= limit { file.modified } else { file.appeared };
        let clock = match self.event_time() {
            Some(_) => unless_before(file.appeared.saturating_sub(route.file_clock.as_ref()?.delay())),
            // The clock is the time of each row. A run over the same files would give it the modification time.
            None if O::Format::IN_PIECES => unless_before(watermark).max(watermark),
            // The clock only sets timers, which must leave the writer time for its next file.
            None => file.appeared.max(watermark),
        };
        Some((scope, clock))
    }

    /// Notes that a listing has been read to its end. Gives `false` if the source does not deliver files.
    pub(super) fn confirm_files(&mut self, partition: PartitionId, as_of: i64) -> bool {
        let confirmed = self.update_file_clock(partition, |clock| clock.caught_up(as_of)).is_some();
        if confirmed {
            self.files_read_until = Some(as_of);
        }
        confirmed
    }

    /// Changes a partition's file clock, if it has one, and moves the watermark to match.
    pub(super) fn update_file_clock(
        &mut self,
        partition: PartitionId,
        change: impl FnOnce(&mut FileClock),
    ) -> Option<RoutedPartition> {
        let partition = *self.partitions.get(partition.0).filter(|_| self.failure.is_none())?;
        let event_time = self.event_time();
        let route = &mut self.dispatcher.routes[partition.scope];
        let clock = route.file_clock.as_mut()?;
        change(clock);
        match event_time {
            Some(rule) => {
                route.watermark.advance(partition.member, clock.event_time());
                rule.catch_up(&mut route.watermark, partition.member, clock.arrival_time());
            }
            None => route.watermark.advance(partition.member, clock.arrival_time()),
        }
        Some(partition)
    }

    fn event_time(&self) -> Option<EventTime> {
        self.job.options.event_time.filter(|_| O::Format::IN_PIECES)
    }
}
