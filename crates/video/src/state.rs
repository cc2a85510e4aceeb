//! Looks into the checkpoints of `stats`, and writes nothing.

use serde_json::Value;
use systole_connectors::Connectors;
use systole_core::{Context, Error, Result};
use systole_state::checkpoint::{CheckpointInspector, CheckpointSummary, OWNER, SavedKey};

use super::operator::UnpackedState;
use super::quality::SessionId;
use super::settings::CheckpointSettings;

/// What a download may buffer.
const MEMORY: usize = 64 << 20;

/// Every checkpoint, and at least one. With `verify`, all their state is read too: against its
/// checksums and, if it is that of `stats`, as sessions.
pub fn list(context: &Context, stored: &CheckpointSettings, verify: bool) -> Result<Vec<CheckpointSummary>> {
    let checkpoints = open(context, stored)?;
    let mut all = checkpoints.list()?;
    if verify {
        let has_sessions = owner(&all).is_none();
        all = checkpoints.verify(|saved| if has_sessions { UnpackedState::decode(saved).map(drop) } else { Ok(()) })?;
    }
    if all.is_empty() {
        let place = &stored.checkpoints;
        return Err(Error::failed(format!(
            "{place} has no checkpoints; give the job's -f and -g, or its checkpointEndpoint"
        )));
    }
    Ok(all)
}

/// The session with the key `<sid>@<vid>` or this `sid` of CMCD, as the newest checkpoint has it. There is one, unless
/// input that was declared keyed had it in several partitions.
pub fn session(context: &Context, stored: &CheckpointSettings, key: &str) -> Result<Vec<Value>> {
    if let Some(job) = owner(&open(context, stored)?.list()?) {
        let place = &stored.checkpoints;
        return Err(Error::failed(format!("{place} has the checkpoints of `{job}`, and only `stats` has sessions")));
    }
    let id = key.parse::<SessionId>().ok();
    let key = id.as_ref().and_then(SessionId::key).unwrap_or(key);
    let found = open(context, stored)?.find(key.as_bytes())?;
    if found.is_empty() {
        list(context, stored, false)?;
        return Err(Error::failed(format!(
            "the newest checkpoint in {} has no session {key}: it is newer, or long closed; a key is SID@VID",
            stored.checkpoints
        )));
    }
    let describe = |saved: SavedKey| {
        let mut state = UnpackedState::decode(&saved.state)?.describe(&saved.blocks)?;
        state["key"] = key.into();
        state["unit"] = saved.unit.into();
        state["checkpoint"] = saved.number.into();
        state["timer"] = saved.timer.into();
        Ok(state)
    };
    found.into_iter().map(describe).collect()
}

/// The job that took the checkpoints, unless that is `stats`.
fn owner(checkpoints: &[CheckpointSummary]) -> Option<&String> {
    checkpoints.iter().find_map(|it| it.settings.get(OWNER))
}

pub(super) fn open(context: &Context, stored: &CheckpointSettings) -> Result<CheckpointInspector> {
    Connectors::new(context, stored.region.as_deref(), MEMORY, 1)
        .store(&stored.checkpoints)
        .map(CheckpointInspector::new)
}
