//! A group that starts from an archive. The member with partition 0 replays it, as a job of one process would, and
//! the others wait. The group then takes that job over, as it would any other.

use std::thread::{Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use systole_core::thread::inherit;
use systole_core::{Context, Error, ErrorKind, Result};

use super::{Membership, MembershipChange, positions};
use crate::live::checkpoint_scope::CheckpointScope;
use crate::live::control::LivePhase;
use crate::live::job::LiveJob;
use crate::live::{LiveOptions, run};

const POLL_WAIT: Duration = Duration::from_millis(50);

/// How often a member that waits looks at the checkpoints.
const LOOK_INTERVAL: Duration = Duration::from_millis(500);

/// Returns once the job has no archive left to replay. Gives `false` if the process is told to stop before that.
pub(super) fn finish(
    job: &LiveJob<'_>,
    undivided: &LiveOptions,
    join: &dyn Fn(i64) -> Result<Box<dyn Membership>>,
) -> Result<bool> {
    let Some(open_archive) = job.parts.archive else { return Ok(true) };
    if job.folder().numbers()?.is_empty() {
        let single = job.branch(job.context, job.control, undivided);
        // If another member gets in first, its manifest counts.
        CheckpointScope::claim(&single, job.folder(), 0, positions::first_manifest(&single, Some(&open_archive()?))?)?;
    }
    let Some((_, first)) = job.folder().newest()?.filter(|(_, newest)| newest.bootstrapping) else { return Ok(true) };
    undivided.expected().check(&job.folder(), &first)?;
    let mut membership = join(first.job_id)?;
    job.control.enter(LivePhase::Bootstrapping);
    let replays = job.context.branch();
    let outcome = std::thread::scope(|threads| {
        let outcome = replay_or_wait(job, undivided, &mut *membership, &replays, threads);
        replays.cancel();
        outcome
    });
    job.control.enter(LivePhase::Starting);
    outcome
}

/// Any replay runs in a branch of `replays`.
fn replay_or_wait<'scope>(
    job: &'scope LiveJob<'_>,
    undivided: &'scope LiveOptions,
    membership: &mut dyn Membership,
    replays: &Context,
    threads: &'scope Scope<'scope, '_>,
) -> Result<bool> {
    let mut replay: Option<(Context, ScopedJoinHandle<'scope, Result<()>>)> = None;
    let mut is_elected = false;
    let mut next_look = Instant::now();
    while !job.control.is_stopping() {
        job.context.check()?;
        for change in membership.poll(POLL_WAIT)? {
            match &change {
                MembershipChange::Assigned(partitions) => is_elected |= partitions.contains(&0),
                MembershipChange::Revoked(partitions) | MembershipChange::Lost(partitions) => {
                    is_elected &= !partitions.contains(&0)
                }
            }
            if let MembershipChange::Revoked(_) = change {
                membership.release();
            }
        }
        if let Some((context, _)) = replay.as_ref().filter(|_| !is_elected) {
            context.cancel();
        }
        if let Some((_, thread)) = replay.take_if(|(_, thread)| thread.is_finished()) {
            thread.join().map_err(|_| Error::failed("a bug in Systole has ended the replay of the archive"))??;
        }
        if replay.is_some() || Instant::now() < next_look {
            continue;
        }
        next_look = Instant::now() + LOOK_INTERVAL;
        if is_replayed(job) {
            return Ok(true);
        }
        if is_elected {
            let context = replays.branch();
            let own = context.clone();
            replay = Some((context, threads.spawn(inherit(move || replay_alone(job, undivided, &own)))));
        }
    }
    Ok(false)
}

/// The wait may take hours, so a failure of the store only makes it longer.
fn is_replayed(job: &LiveJob<'_>) -> bool {
    let newest = job.folder().newest().inspect_err(|failure| tracing::warn!("{failure}; looking again"));
    newest.is_ok_and(|newest| newest.is_none_or(|(_, newest)| !newest.bootstrapping))
}

/// It is no failure if another member has the work, or has done it.
fn replay_alone(job: &LiveJob<'_>, undivided: &LiveOptions, context: &Context) -> Result<()> {
    let control = job.control.branch();
    let mut single = job.branch(context, &control, undivided);
    single.only_bootstraps = true;
    match single.open_sources().and_then(|streams| run::run(&single, streams)) {
        Err(failure) if failure.kind() == ErrorKind::Cancelled || control.is_fenced() || is_replayed(job) => Ok(()),
        outcome => outcome,
    }
}
