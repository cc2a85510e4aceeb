//! Members of a group whose decisions a test makes.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use systole_core::{Context, Counter, Result, Share, StreamSource};
use systole_runtime::live::group::{Membership, MembershipChange, SharedLog, WorkerGroup};
use systole_runtime::live::{Control, Live};
use systole_runtime::{LiveOperator, Sinks};

use super::storage::{FaultInjector, MemoryStore};
use super::{Fault, Log, Run, World, source};

/// The counter of a member's calls of [`Membership::release`].
const RELEASES: &str = "releases";

impl World {
    /// As [`World::start`], for a member of the group `name` that is told what the test sends.
    pub fn join<O: LiveOperator>(
        &self,
        name: &'static str,
        format: O::Format,
        new_operator: impl Fn() -> O + Send + Sync + 'static,
        fault: impl Fn(&str) -> Fault + Send + Sync + 'static,
    ) -> (Run, Sender<MembershipChange>) {
        let context = self.context();
        let control = Control::default();
        let (tell, changes) = unbounded();
        let faults = FaultInjector::new(&context, fault);
        let releases = context.metrics().counter(RELEASES, "");
        let log = ScriptedLog {
            log: self.log.clone(),
            faults: faults.clone(),
            member: ScriptedMembership { changes, releases },
        };
        let options = self.options.clone();
        let targets = self.targets.clone();
        let store = Arc::new(MemoryStore(self.files.clone(), faults.clone()));
        let run_context = context.clone();
        let run_control = control.clone();
        let thread = std::thread::spawn(move || {
            let sinks = |unit: &str| {
                let mut outputs: Vec<_> = targets.iter().map(|target| target.sink(unit, &faults)).collect();
                Ok(Sinks { dead_letters: outputs.pop().unwrap(), outputs })
            };
            let undivided = options.fingerprint.clone();
            let live = Live {
                context: &run_context,
                options: &options,
                control: &run_control,
                store,
                sinks: &sinks,
                bootstrap: None,
            };
            live.run_in(
                &WorkerGroup { name, log: &log, upstream: None, undivided, horizon: 60_000 },
                &format,
                new_operator,
            )
        });
        (Run { context, control, idle_polls: Counter::default(), thread }, tell)
    }
}

impl Run {
    pub fn releases(&self) -> u64 {
        self.count(RELEASES)
    }
}

struct ScriptedLog {
    log: Log,
    faults: FaultInjector,
    member: ScriptedMembership,
}

impl SharedLog for ScriptedLog {
    fn partitions(&self) -> Result<usize> {
        Ok(self.log.partitions())
    }

    fn name(&self, partition: usize) -> String {
        source::name(partition)
    }

    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource> {
        let mut source = self.log.source(context, &self.faults);
        source.share = share;
        Box::new(source)
    }

    fn join(&self, _checkpoints_id: i64) -> Result<Box<dyn Membership>> {
        Ok(Box::new(self.member.clone()))
    }
}

#[derive(Clone)]
struct ScriptedMembership {
    changes: Receiver<MembershipChange>,
    releases: Counter,
}

impl Membership for ScriptedMembership {
    fn poll(&mut self, _wait: Duration) -> Result<Vec<MembershipChange>> {
        std::thread::sleep(Duration::from_millis(1));
        Ok(self.changes.try_iter().collect())
    }

    fn release(&mut self) {
        self.releases.add(1);
    }
}
