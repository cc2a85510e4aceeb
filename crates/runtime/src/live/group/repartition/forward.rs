//! The run of a forwarder: it polls its share of a source, and takes checkpoints of its positions.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use systole_core::{Mark, Result};
use systole_state::checkpoint::{Manifest, Recovery, SourceSnapshot, recover};

use super::Topology;
use super::forwarder::InputForwarder;
use crate::live::chain::CheckpointChain;
use crate::live::control::LivePhase;
use crate::live::group::LogProducer;
use crate::live::job::LiveJob;

const POLL_WAIT: Duration = Duration::from_millis(50);

/// Watermarks, and so a drain, wait for a forwarder to tell its progress.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

/// Forwards until the job is stopped. The job's assignment is the scope of the forwarder with this number.
pub(crate) fn forward(job: &LiveJob<'_>, producer: &dyn LogProducer, topology: Topology, number: usize) -> Result<()> {
    let (source_number, share) = topology.share_of(number);
    let source = &job.parts.graph.sources[source_number];
    let (newest, saved) = match recover(&job.folder(), job.options.expected(), || (), |_, _, _| Ok(()))? {
        Recovery::Empty => (0, job.assignment.as_ref().map(|assignment| assignment.origin.clone()).unwrap_or_default()),
        Recovery::Overtaken => return Err(job.fenced()),
        Recovery::Found(found) => (found.newest, found.manifest.source(&source.name)),
    };
    let mut forwarder = InputForwarder::new(job.context, &job.process, producer, topology, source, &saved)?;
    let mut stream = (job.parts.sources)(job.context, source_number, share)?;
    stream.start(job.options.start, Some(&saved.positions), &mut forwarder)?;
    let mut chain = CheckpointChain::new(job.folder(), newest);
    let mut save = |forwarder: &InputForwarder<'_>, Mark { positions, commit }| {
        let snapshot = SourceSnapshot { positions, ..forwarder.clock.snapshot() };
        let manifest = Manifest {
            writer: job.writer.clone(),
            taken_at: job.context.now(),
            keyed: true,
            settings: job.options.fingerprint.clone(),
            sources: [(source.name.clone(), snapshot)].into(),
            broadcast: job.process.broadcast.lock().snapshot.clone(),
            ..Manifest::default()
        };
        // The positions count only once the log has all that came before them.
        producer.flush()?;
        if !chain.append(job, &manifest)? {
            return Err(job.fenced());
        }
        job.checkpointed_at.store(manifest.taken_at, Relaxed);
        if let Err(failure) = commit().and_then(|()| chain.clean_up(&manifest)) {
            tracing::warn!("a forwarder has not tidied up after its checkpoint: {failure}");
        }
        Ok(())
    };
    save(&forwarder, stream.mark())?;
    job.control.enter(LivePhase::Running);
    let mut progress_sent = Instant::now();
    let mut saved_at = Instant::now();
    while !job.control.is_stopping() {
        job.context.check()?;
        stream.poll(POLL_WAIT, &mut forwarder)?;
        if progress_sent.elapsed() >= job.options.emit_interval.min(LONGEST_SILENCE) {
            progress_sent = Instant::now();
            forwarder.send_progress(number);
            job.update_gauges();
        }
        forwarder.send_all()?;
        if saved_at.elapsed() >= job.options.checkpoint_interval {
            save(&forwarder, stream.mark())?;
            saved_at = Instant::now();
        }
    }
    save(&forwarder, stream.mark())
}
