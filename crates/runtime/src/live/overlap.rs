//! Finds what a stream has in common with the archive that is replayed before it.
//!
//! The stream begins before the archive ends, so that there is no gap. Unless the operator drops repeats, the texts
//! that are in both are left out of the archive. A text is known by a hash of all but its white space.

use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use systole_core::{Error, MAX_CLOCK_SKEW, Positions, Rejection, Result, StreamSource};
use xxhash_rust::xxh3::xxh3_128;

use super::job::LiveJob;
use super::survey::{PartitionSurvey, SurveyedText};
use super::watermark::NEVER;
use crate::decoder::{Decoder, Records, TextContext};
use crate::graph::Source;

const POLL_WAIT: Duration = Duration::from_millis(100);

/// The memory that one remembered text takes, with the map's spare room.
const BYTES_PER_TEXT: usize = 64;

/// How often each text of the stream may also be in the archive.
#[derive(Default)]
pub(super) struct Overlap(Mutex<HashMap<u128, u32>>);

fn text_hash(text: &[u8]) -> u128 {
    xxh3_128(&text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect::<Vec<_>>())
}

/// Filters out the texts that the stream is going to deliver, each as often as the stream has it.
pub(super) struct WithoutOverlap<'a> {
    pub(super) decoder: Box<dyn Decoder>,
    pub(super) overlap: &'a Overlap,
}

impl Decoder for WithoutOverlap<'_> {
    fn decode(&mut self, text: &[u8], out: &mut Records) -> Result<(), Rejection> {
        let hash = text_hash(text);
        if let Some(count @ 1..) = self.overlap.0.lock().get_mut(&hash) {
            *count -= 1;
            return Ok(());
        }
        self.decoder.decode(text, out)
    }
}

/// What the beginning of a stream has shown.
pub(super) struct StreamProbe {
    pub(super) survey: PartitionSurvey,
    pub(super) overlap: Overlap,
    /// The lowest time among the records that were read, apart from those that are late.
    pub(super) earliest_time: i64,
    /// The highest time in each partition.
    newest: HashMap<usize, i64>,
}

impl StreamProbe {
    /// Reads `source` from `positions`, until each partition has shown a record that arrived after `archive_end`,
    /// or has none. With no such time, one record of each is enough, and no text is remembered.
    pub(super) fn read(
        job: &LiveJob<'_>,
        source: &Source<'_>,
        stream: &mut dyn StreamSource,
        positions: &Positions,
        archive_end: Option<i64>,
    ) -> Result<Self> {
        let mut probe = Self {
            survey: PartitionSurvey::default(),
            overlap: Overlap::default(),
            earliest_time: i64::MAX,
            newest: HashMap::default(),
        };
        let until = archive_end.map(|end| end.saturating_add(MAX_CLOCK_SKEW));
        let mut decoder = (source.edge.new_decoder)();
        let mut records = Records::new(TextContext { is_live: true, ..TextContext::default() });
        stream.start(job.options.start, Some(positions), &mut probe.survey)?;
        while !probe.survey.partitions.iter().all(|it| it.last_stamp > until || it.is_read_to_end()) {
            job.context.check()?;
            stream.poll(POLL_WAIT, &mut probe.survey)?;
            for SurveyedText { partition, stamp, is_doubtful, text, .. } in std::mem::take(&mut probe.survey.texts) {
                let Ok(text) = text else { continue };
                if Some(stamp) <= until || (is_doubtful && until.is_some()) {
                    *probe.overlap.0.get_mut().entry(text_hash(&text)).or_default() += 1;
                }
                records.context.arrived = stamp;
                if records.decode(&mut *decoder, &text, None).is_ok() {
                    probe.note_times(partition, &records, source.time.lag);
                }
            }
            probe.check_size(job)?;
        }
        Ok(probe)
    }

    fn note_times(&mut self, partition: usize, records: &Records, lag: i64) {
        let newest = self.newest.entry(partition).or_insert(NEVER);
        let watermark = newest.saturating_sub(lag);
        for (time, _) in records.iter().filter(|(time, _)| *time >= watermark) {
            self.earliest_time = self.earliest_time.min(time);
            *newest = time.min(records.arrived()).max(*newest);
        }
    }

    fn check_size(&mut self, job: &LiveJob<'_>) -> Result<()> {
        let most_texts = job.options.budget.memory / BYTES_PER_TEXT;
        if self.overlap.0.get_mut().len() <= most_texts {
            return Ok(());
        }
        Err(Error::settings(format!(
            "the stream has more than {most_texts} records from before the archive's end, and they must be told from \
             the archive's in memory; raise `memory.limit.mb`, or delete {} and start later in the stream, with \
             `flink.stream.initpos`",
            job.place()
        )))
    }
}
