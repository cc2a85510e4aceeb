//! Before a process joins, it makes the group the owner of the whole stream's checkpoint scope.
//!
//! Each step ends in a new manifest, so any number of processes may try it at once, and any may
//! die halfway. Whoever loses a step looks again.

use systole_core::{Error, Result};
use systole_state::checkpoint::Manifest;

use super::key_scan::KeyScan;
use super::positions::{first_manifest, in_group};
use super::{WorkerGroup, divide};
use crate::live::checkpoint_scope::CheckpointScope;
use crate::live::job::LiveJob;
use crate::live::{LiveOptions, start};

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
/// `undivided` has the options of the same job in one process.
pub(super) fn enter(job: &LiveJob<'_>, group: &WorkerGroup<'_>, undivided: &LiveOptions) -> Result<Manifest> {
    let mut undivided = job.branch(job.context, job.control, undivided);
    undivided.writer.clone_from(&job.writer);
    let mut scan = KeyScan::new(job);
    let mut last_failure = None;
    for _ in 0..ATTEMPTS {
        let before = job.folder().numbers()?.pop();
        last_failure = match step(job, &undivided, group, &mut scan) {
            Ok(Some(origin)) => return Ok(origin),
            Err(failure) if job.folder().numbers()?.pop() == before => return Err(failure),
            // A failure may come of another process's step.
            outcome => outcome.err(),
        };
    }
    Err(last_failure.unwrap_or_else(|| job.fenced()))
}

fn step(
    job: &LiveJob<'_>,
    undivided: &LiveJob<'_>,
    group: &WorkerGroup<'_>,
    scan: &mut KeyScan,
) -> Result<Option<Manifest>> {
    let newest = job.folder().newest()?;
    let last = newest.as_ref().map(|(_, manifest)| manifest.writer.as_str());
    if job.control.known_writers().is_some_and(|known| !known.admit(last, [job.writer.as_str()].into_iter())) {
        return Err(job.fenced());
    }
    let Some((number, newest)) = newest else {
        CheckpointScope::claim(job, job.folder(), 0, in_group(job, group, first_manifest(job, None)?)?)?;
        return Ok(None);
    };
    let current = if newest.keyed { job } else { undivided };
    check(current, group, &newest)?;
    scan.check(job, &newest)?;
    match next_step(&newest, &job.writer) {
        JoinStep::Claim if KeyScan::is_needed(group, &newest) && !scan.has_begun() => scan.scan(job, group, &newest)?,
        JoinStep::Claim => drop(CheckpointScope::claim(current, job.folder(), number, newest)?),
        JoinStep::Divide => divide::divide(job, current, group, scan)?,
        JoinStep::Join => return Ok(Some(newest)),
    }
    Ok(None)
}

fn check(job: &LiveJob<'_>, group: &WorkerGroup<'_>, newest: &Manifest) -> Result<()> {
    job.options.expected().check(&job.folder(), newest)?;
    start::check_archive(job, newest)?;
    start::check_sources(job, newest.repartitioning.as_ref().map_or(&newest.sources, |it| &it.sources))?;
    if newest.keyed && newest.repartitioning.is_some() != group.producer.is_some() {
        return Err(Error::settings(format!(
            "the job in {} cannot begin or cease to repartition; give it another place for its checkpoints to start \
             afresh",
            job.place()
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_is_fenced_before_it_is_divided_and_divided_before_anyone_joins() {
        let part = || systole_state::checkpoint::part::StatePart::new("state".into(), "main", b"1");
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
