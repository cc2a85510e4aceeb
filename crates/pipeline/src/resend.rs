//! Sends the output that a sink has refused again, from the dead letters that keep it.
//!
//! It changes no dead letter and writes none, so it can be repeated until all are taken.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{BufRead, BufReader, Read};

use serde_json::Value;
use systole_config::endpoint::Endpoint;
use systole_connectors::{Connectors, SinkOptions, archive};
use systole_core::{Address, Batch, Counter, DeadLetter, Error, Result, SinkWriter};

use super::results::{ID, RESULTS_SINK};
use super::table;

/// Far more than any dead letter takes. A file of another kind is not read into memory whole.
const MAX_LINE_BYTES: u64 = 256 << 20;

pub struct Resend<'a> {
    pub connectors: &'a Connectors,
    /// The job's sinks, other than that of its dead letters.
    pub outputs: Vec<(Endpoint, SinkOptions)>,
    /// Whether to send also what another endpoint or index has refused than the settings now name.
    pub redirect: bool,
    /// Works out the address of a record from its content, for a dead letter that was stored without one.
    pub identify: fn(&Value) -> Option<Address>,
}

/// What became of the dead letters.
#[derive(Debug, Default)]
pub struct ResendCounts {
    pub delivered: u64,
    /// The index already had a newer version of the document.
    pub superseded: u64,
    /// By reason.
    pub refused: BTreeMap<String, u64>,
    /// Output that is not for any of these sinks, by the place that has refused it.
    pub elsewhere: BTreeMap<String, u64>,
    /// Dead letters that hold no output.
    pub input: u64,
}

impl ResendCounts {
    /// Fails if output was refused again, or if there was some and none of it was for this job.
    pub fn outcome(&self) -> Result<()> {
        let list = |counts: &BTreeMap<String, u64>| {
            counts.iter().map(|(name, count)| format!("{name} ({count})")).collect::<Vec<_>>().join(", ")
        };
        if !self.refused.is_empty() {
            return Err(Error::failed(format!("records were refused again: {}", list(&self.refused))));
        }
        if self.delivered + self.superseded == 0 && !self.elsewhere.is_empty() {
            return Err(Error::failed(format!(
                "nothing was sent, since the output was refused by other sinks than these settings name: {}; \
                 if it is this job's and the sink has moved, add --redirect",
                list(&self.elsewhere)
            )));
        }
        Ok(())
    }

    fn count_refused(&mut self, dead_letters: Vec<DeadLetter>) {
        for dead_letter in dead_letters {
            *self.refused.entry(dead_letter.reason.into_owned()).or_default() += 1;
        }
    }
}

/// A sink that has been opened, and the records that wait to be written to it.
struct OpenSink {
    writer: Box<dyn SinkWriter>,
    batch: Batch,
}

impl OpenSink {
    fn flush(&mut self) -> Result<Vec<DeadLetter>> {
        self.writer.write(&std::mem::take(&mut self.batch))
    }
}

impl Resend<'_> {
    pub fn run(&self, dead_letters: &Endpoint) -> Result<ResendCounts> {
        let mut resent = ResendCounts::default();
        let mut open = BTreeMap::new();
        self.for_each_dead_letter(dead_letters, |dead_letter| self.send(dead_letter, &mut open, &mut resent))?;
        for sink in open.values_mut() {
            resent.count_refused(sink.flush()?);
            resent.count_refused(sink.writer.seal()?()?.refused);
        }
        let metrics = self.connectors.context().metrics();
        Ok(ResendCounts {
            delivered: metrics.total("delivered"),
            superseded: metrics.total("version_conflicts"),
            ..resent
        })
    }

    fn for_each_dead_letter(&self, place: &Endpoint, mut take: impl FnMut(DeadLetter) -> Result<()>) -> Result<()> {
        let Endpoint::Files(root) = place else {
            let key = table::DEAD_LETTERS.name;
            return Err(Error::settings(format!("`{key}` is {place}; copy the dead letters to a file, and name that")));
        };
        let store = self.connectors.store(root)?;
        let mut line = Vec::new();
        for file in archive::find(&*store, &[])? {
            let mut reader = BufReader::new(archive::open(&*store, &file, &Counter::default())?);
            for number in 1_u64.. {
                self.connectors.context().check()?;
                let action = || format!("cannot read {} line {number}", store.locate(&file.key));
                line.clear();
                let read = reader.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line);
                if read.map_err(|cause| Error::caused(action(), &cause))? == 0 {
                    break;
                }
                if !line.trim_ascii().is_empty() {
                    take(DeadLetter::decode(&line).map_err(|cause| Error::caused(action(), &cause))?)?;
                }
            }
        }
        Ok(())
    }

    fn send(
        &self,
        dead_letter: DeadLetter,
        open: &mut BTreeMap<usize, OpenSink>,
        resent: &mut ResendCounts,
    ) -> Result<()> {
        if !dead_letter.is_refused_result() {
            resent.input += 1;
            return Ok(());
        }
        let identified = || (self.identify)(&serde_json::from_slice(&dead_letter.bytes).ok()?);
        let address = dead_letter.address.as_deref().cloned().or_else(identified);
        let position = address.as_ref().and_then(|address| self.output_for(address, &dead_letter.origin));
        let Some((address, position)) = address.as_ref().zip(position) else {
            let index = address.as_ref().and_then(|address| address.index.as_ref());
            let place =
                index.map_or_else(|| dead_letter.origin.clone(), |index| format!("{} {index}_*", dead_letter.origin));
            *resent.elsewhere.entry(place).or_default() += 1;
            return Ok(());
        };
        let (endpoint, options) = &self.outputs[position];
        if address.id.is_empty() && matches!(endpoint, Endpoint::OpenSearch { .. }) {
            *resent.refused.entry("stored without an id".into()).or_default() += 1;
            return Ok(());
        }
        // A dead letter may have been edited, to mend its record.
        let is_one_line = !dead_letter.bytes.contains(&b'\n');
        let rest_of_id = address.id.strip_prefix(&address.key).filter(|_| is_one_line);
        let (Some(rest_of_id), Ok(version)) = (rest_of_id, address.version.parse()) else {
            *resent.refused.entry("damaged address, or a line break in the record".into()).or_default() += 1;
            return Ok(());
        };
        let sink = match open.entry(position) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                // Even for a stream's settings, this run must end if the sink stays down.
                let sink = self.connectors.sink(endpoint, &SinkOptions { live: false, ..options.clone() })?;
                vacant.insert(OpenSink { writer: sink.writer(0)?, batch: Batch::default() })
            }
        };
        sink.batch
            .push_versioned(&address.key, rest_of_id, address.time, version, |line| line.extend(&dead_letter.bytes));
        if sink.batch.is_full() {
            resent.count_refused(sink.flush()?);
        }
        Ok(())
    }

    /// The position of the service that a record is for. Jobs may share a folder of dead letters,
    /// so the sink's name alone does not tell.
    fn output_for(&self, address: &Address, origin: &str) -> Option<usize> {
        self.outputs.iter().position(|(endpoint, options)| {
            let is_same_place = endpoint.to_string() == origin
                && address.index.as_ref().is_none_or(|index| *index == options.opensearch.index_prefix);
            let is_service = !matches!(endpoint, Endpoint::Files(_));
            options.name == address.sink && is_service && (is_same_place || self.redirect)
        })
    }
}

/// The address of a record whose id is its key, an `@` and a time. Its version is lower than any that
/// a job gives, so it only fills a gap in an index; `order` ranks such records among themselves.
pub fn address_of(sink: String, id: &str, time: i64, order: u64) -> Address {
    let key = id.rsplit_once('@').map_or(id, |(key, _)| key);
    Address { sink, index: None, key: key.to_owned(), id: id.to_owned(), time, version: order.to_string() }
}

/// A result has its id in it only if it was for Kafka, Kinesis or Firehose.
pub(super) fn identify_result(result: &Value) -> Option<Address> {
    Some(address_of(RESULTS_SINK.into(), result[ID].as_str().unwrap_or_default(), 0, 0))
}
