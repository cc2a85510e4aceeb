//! The file whose creation makes a checkpoint valid.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use systole_core::{Positions, Result, ResultExt, Staged};

use super::frame;
use super::part::StatePart;

/// The name of a job's source, unless it names its sources itself.
pub const MAIN_SOURCE: &str = "source";

/// The name of a job's first stage, unless it names its stages itself.
pub const MAIN_STAGE: &str = "main";

/// One checkpoint of one scope. Times are in ms since the epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    /// Tells the job from any other. It is drawn at the first start.
    pub job_id: i64,
    /// The random name of the run that wrote it.
    pub writer: String,
    pub taken_at: i64,
    pub keyed: bool,
    pub settings: BTreeMap<String, String>,
    /// Whether an archive must still be replayed before the stream is read.
    pub bootstrapping: bool,
    /// By the name of the source.
    pub sources: BTreeMap<String, SourceSnapshot>,
    /// It is set if the job has a broadcast input.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub broadcast: Option<BroadcastSnapshot>,
    /// The next run's output versions begin no lower than this.
    pub version_floor: u64,
    /// Whether any output was written between the checkpoint before and this one.
    pub wrote_output: bool,
    /// The output that waits to be published, each piece with the number of its sink.
    pub staged: Vec<(usize, Staged)>,
    pub keys: u64,
    pub open_keys: u64,
    /// Those of one [key range](super::KeyRange) are in order, from the oldest.
    pub parts: Vec<StatePart>,
    /// Some of the open keys of a partition in a group, chosen alike in every partition.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sample: Vec<String>,
    /// It is set in the scope of the whole stream, if the input is repartitioned.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repartitioning: Option<Repartitioning>,
}

/// Where a source stood at a barrier.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceSnapshot {
    pub positions: Positions,
    /// Each partition's highest clock.
    pub clocks: BTreeMap<String, i64>,
    pub watermark: Option<i64>,
    /// The files that the watermark waits for, if the source delivers files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file_clock: Option<Value>,
}

impl SourceSnapshot {
    /// A source that has read nothing yet.
    pub fn at(positions: Positions) -> Self {
        Self { positions, ..Self::default() }
    }

    /// Adds the partitions of another reader of the same source.
    pub fn merge(&mut self, other: &Self) {
        self.positions.extend(other.positions.clone());
        self.clocks.extend(other.clocks.clone());
        self.watermark = self.watermark.min(other.watermark);
    }
}

/// How far a broadcast input has been read, and what its records have done.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BroadcastSnapshot {
    /// The endpoint that `positions` are in.
    pub source: String,
    pub positions: Option<Positions>,
    pub state: Value,
}

/// How a job's input gets into the log that its group shares.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repartitioning {
    /// Tells this job's messages in that log from any other's.
    pub job: u32,
    /// Where in each source forwarding began.
    pub sources: BTreeMap<String, SourceSnapshot>,
}

impl Manifest {
    /// The bytes in all its parts.
    pub fn size(&self) -> u64 {
        self.parts.iter().map(|part| part.size).sum()
    }

    /// Where the source of this name stood. It is empty if the source had not been read.
    pub fn source(&self, name: &str) -> SourceSnapshot {
        self.sources.get(name).cloned().unwrap_or_default()
    }

    /// The lowest watermark among its sources.
    pub fn watermark(&self) -> Option<i64> {
        self.sources.values().map(|source| source.watermark).min().flatten()
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        let body = serde_json::to_string(self).context("cannot encode a checkpoint")?;
        Ok(frame::wrap(frame::FORMAT, &(body + "\n")).into_bytes())
    }
}
