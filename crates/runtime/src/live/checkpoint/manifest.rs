//! The file whose creation makes a checkpoint valid: a line with version and checksum, then JSON.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use systole_core::{Error, Positions, Result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::part::StatePart;
use super::store::Unusable;
use crate::live::file_clock::FileClock;
use crate::output::StagedOutput;

const MARK: &str = "systole-checkpoint";

/// The version of manifests and parts.
const VERSION: u32 = 1;

/// One checkpoint of one scope. Times are in ms since the epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// The random name of the run that wrote it.
    pub writer: String,
    pub taken_at: i64,
    pub keyed: bool,
    pub settings: BTreeMap<String, String>,
    /// Whether an archive must still be replayed before the stream is read.
    pub(crate) bootstrapping: bool,
    pub positions: Positions,
    /// Each partition's highest clock.
    pub clocks: BTreeMap<String, i64>,
    pub watermark: Option<i64>,
    /// It is set if the source delivers files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) file_clock: Option<FileClock>,
    /// The next run's output versions begin no lower than this.
    pub(crate) version_floor: u64,
    /// Whether any output was written between the checkpoint before and this one.
    pub(crate) wrote_output: bool,
    pub staged: StagedOutput,
    pub keys: u64,
    pub open_keys: u64,
    /// Oldest first. The last whole entry for a key stands, with the changes after it.
    pub parts: Vec<StatePart>,
    /// Some of the open keys of a partition in a group, chosen alike in every partition.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sample: Vec<String>,
    /// It is set in the scope of the whole stream, if the input is repartitioned.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relay: Option<Repartitioning>,
}

/// How a job's input gets into the log that its group shares.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Repartitioning {
    /// Tells this job's messages in that log from any other's.
    pub job: u32,
    /// Where in the input forwarding began.
    pub positions: Positions,
}

impl Manifest {
    /// The bytes in all its parts.
    pub(crate) fn size(&self) -> u64 {
        self.parts.iter().map(|part| part.size).sum()
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>> {
        let body = serde_json::to_string(self).map_err(|cause| Error::caused("cannot encode a checkpoint", &cause))?;
        Ok(frame(VERSION, &(body + "\n")).into_bytes())
    }

    /// `place` names the file in errors.
    pub(super) fn decode(bytes: &[u8], place: &str) -> Result<Self, Unusable> {
        let unframe = || {
            let text = std::str::from_utf8(bytes).ok()?;
            let (head, body) = text.split_once('\n')?;
            let version: u32 = head.split(' ').nth(1)?.parse().ok()?;
            (frame(version, body) == text).then_some((version, body))
        };
        let damaged = |fault: &str| Unusable::Damaged(format!("{place} is damaged: {fault}"));
        let (version, body) = unframe().ok_or_else(|| damaged("it does not match its checksum"))?;
        if version > VERSION {
            let message = format!("{place} is of format {version}, but this release reads up to format {VERSION}");
            return Err(Error::failed(message).into());
        }
        serde_json::from_str(body).map_err(|cause| damaged(&cause.to_string()))
    }
}

/// The first line is the same in every version, so that a later one is not taken for damage.
fn frame(version: u32, body: &str) -> String {
    format!("{MARK} {version} {:016x}\n{body}", xxh3_64_with_seed(body.as_bytes(), version.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The input is taken for a manifest, for the body of one whose checksum fits, and for a part.
    #[test]
    fn fuzz_checkpoints() {
        let file = |name: &str| systole_testkit::fuzz::file(&format!("tests/fixtures/checkpoints-v1/all/{name}"));
        let manifest = file("checkpoint-000000000003");
        let body = manifest.splitn(2, |byte| *byte == b'\n').last().unwrap().to_vec();
        systole_testkit::fuzz::run([manifest, body, file("state-000000000002-530892de5c2787cc-2")], |bytes| {
            let framed = frame(VERSION, &String::from_utf8_lossy(bytes));
            for manifest in [bytes, framed.as_bytes()].into_iter().flat_map(|it| Manifest::decode(it, "f")) {
                assert_eq!(Manifest::decode(&manifest.encode().unwrap(), "f").unwrap().size(), manifest.size());
            }
            assert!(crate::live::checkpoint::part::entries(bytes).count() <= bytes.len());
        });
    }
}
