//! Before a process joins, it makes the group the owner of the whole stream's checkpoint scope.
//!
//! Each step ends in a new manifest, so any number of processes may try it at once, and any may
//! die halfway. Whoever loses a step looks again.

use systole_core::{Error, Result, Share};

use super::key_locator::{self, KeyLocator};
use super::positions::{in_group, positions_at};
use super::{WorkerGroup, divide};
use crate::LiveOperator;
use crate::live::LiveOptions;
use crate::live::checkpoint::{CheckpointFolder, Manifest, check_settings};
use crate::live::checkpoint_scope::CheckpointScope;
use crate::live::job::LiveJob;
use crate::live::start::whole_is_missing;

/// How many steps are tried before this process gives way to one that keeps adding checkpoints.
const ATTEMPTS: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum JoinStep {
    /// Fence the job's last owner.
    Claim,
    /// Distribute the state of a single process over the partitions.
    Divide,
    Join,
}

/// What `writer` does next, with `newest` as the manifest of the whole stream.
fn next_step(newest: &Manifest, writer: &str) -> JoinStep {
    if newest.writer != writer {
        JoinStep::Claim
    } else if !newest.keyed || !newest.parts.is_empty() {
        JoinStep::Divide
    } else {
        JoinStep::Join
    }
}

/// Takes over the whole stream's scope, and gives its manifest, which says where the job began.
pub(super) fn enter<O: LiveOperator>(
    job: &LiveJob<'_>,
    group: &WorkerGroup<'_>,
    format: &O::Format,
) -> Result<Manifest> {
    let mut locator = KeyLocator::new(format.clone());
    let mut last_failure = None;
    for _ in 0..ATTEMPTS {
        let before = job.folder().numbers()?.pop();
        last_failure = match step::<O>(job, group, &mut locator) {
            Ok(Some(origin)) => return Ok(origin),
            Err(failure) if job.folder().numbers()?.pop() == before => return Err(failure),
            // A failure may come of another process's step.
            outcome => outcome.err(),
        };
    }
    Err(last_failure.unwrap_or_else(|| job.fenced()))
}

fn step<O: LiveOperator>(
    job: &LiveJob<'_>,
    group: &WorkerGroup<'_>,
    locator: &mut KeyLocator<O::Format>,
) -> Result<Option<Manifest>> {
    let newest = job.folder().newest()?;
    let last = newest.as_ref().map(|(_, manifest)| manifest.writer.as_str());
    if job
        .control
        .known_writers()
        .is_some_and(|known_writers| !known_writers.admit(last, [job.writer.as_str()].into_iter()))
    {
        return Err(job.fenced());
    }
    let Some((number, newest)) = newest else { return create(job, group).map(|()| None) };
    // Until its state is divided, the job keeps the settings with which one process can take it back.
    let options = LiveOptions { keyed: false, fingerprint: group.undivided.clone(), ..job.options.clone() };
    let mut undivided = job.branch(job.context, job.control, &options);
    undivided.writer.clone_from(&job.writer);
    let current = if newest.keyed { job } else { &undivided };
    check(current, group, &newest)?;
    locator.check(&newest)?;
    match next_step(&newest, &job.writer) {
        JoinStep::Claim if key_locator::is_needed(group, &newest) && !locator.has_begun() => {
            locator.scan(job.context, group, &newest)?;
        }
        JoinStep::Claim => drop(CheckpointScope::claim(current, job.folder(), number, newest)?),
        JoinStep::Divide => divide::divide::<O>(job, current, group, locator)?,
        JoinStep::Join => return Ok(Some(newest)),
    }
    Ok(None)
}

fn check(job: &LiveJob<'_>, group: &WorkerGroup<'_>, newest: &Manifest) -> Result<()> {
    check_settings(&job.folder(), newest, job.options)?;
    let fault = if newest.bootstrapping {
        "has not finished replaying its archive; let it do that on one machine first"
    } else if newest.keyed && newest.relay.is_some() != group.upstream.is_some() {
        "cannot begin or cease to repartition; give it another place for its checkpoints to start afresh"
    } else {
        return Ok(());
    };
    Err(Error::settings(format!("the job in {} {fault}", job.store.locate(""))))
}

/// Fixes where a new job begins, so that "latest" is the same for every process.
fn create(job: &LiveJob<'_>, group: &WorkerGroup<'_>) -> Result<()> {
    if !CheckpointFolder::of_partitions(&job.store)?.is_empty() {
        return Err(whole_is_missing(job));
    }
    let input = match &group.upstream {
        Some(upstream) => (upstream.open)(job.context, Share::ALL)?,
        None => group.log.source(job.context, Share::ALL),
    };
    let first = Manifest {
        taken_at: job.context.now(),
        positions: positions_at(input, job.options.start)?,
        ..Manifest::default()
    };
    CheckpointScope::claim(job, job.folder(), 0, in_group(job, group, first)?).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_is_fenced_before_it_is_divided_and_divided_before_anyone_joins() {
        let part = || serde_json::from_str(r#"{"name":"state","size":1,"checksum":""}"#).unwrap();
        for (writer, keyed, parts, step) in [
            ("one process", false, 1, JoinStep::Claim),
            ("one process", true, 0, JoinStep::Claim),
            ("group b", true, 1, JoinStep::Claim),
            ("group a", false, 0, JoinStep::Divide),
            ("group a", true, 1, JoinStep::Divide),
            ("group a", true, 0, JoinStep::Join),
        ] {
            let parts = std::iter::repeat_with(part).take(parts).collect();
            let newest = Manifest { writer: writer.into(), keyed, parts, ..Manifest::default() };
            assert_eq!(next_step(&newest, "group a"), step, "{newest:?}");
        }
    }
}
