//! Members of a group whose decisions a test makes.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use systole_core::{Context, Counter, Result, Share, StreamSource};
use systole_runtime::live::group::{Membership, MembershipChange, SharedLog, WorkerGroup};
use systole_runtime::live::{Control, Live};
use systole_runtime::{LiveOperator, Sinks};

use super::places::{Life, Store};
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
        let (context, control, (tell, changes)) = (self.context(), Control::default(), unbounded());
        let (life, releases) = (Life::new(&context, fault), context.metrics().counter(RELEASES, ""));
        let log = Shared { log: self.log.clone(), life: life.clone(), member: Member { changes, releases } };
        let (options, targets) = (self.options.clone(), self.targets.clone());
        let (store, shared) = (Arc::new(Store(self.files.clone(), life.clone())), (context.clone(), control.clone()));
        let thread = std::thread::spawn(move || {
            let sinks = |unit: &str| {
                let mut outputs: Vec<_> = targets.iter().map(|target| target.sink(unit, &life)).collect();
                Ok(Sinks { dead_letters: outputs.pop().unwrap(), outputs })
            };
            let (context, control, undivided) = (&shared.0, &shared.1, options.fingerprint.clone());
            let live = Live { context, options: &options, control, store, sinks: &sinks, bootstrap: None };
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

struct Shared {
    log: Log,
    life: Life,
    member: Member,
}

impl SharedLog for Shared {
    fn partitions(&self) -> Result<usize> {
        Ok(self.log.partitions())
    }

    fn name(&self, partition: usize) -> String {
        source::name(partition)
    }

    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource> {
        let mut source = self.log.source(context, &self.life);
        source.share = share;
        Box::new(source)
    }

    fn join(&self, _checkpoints_id: i64) -> Result<Box<dyn Membership>> {
        Ok(Box::new(self.member.clone()))
    }
}

#[derive(Clone)]
struct Member {
    changes: Receiver<MembershipChange>,
    releases: Counter,
}

impl Membership for Member {
    fn poll(&mut self, _wait: Duration) -> Result<Vec<MembershipChange>> {
        std::thread::sleep(Duration::from_millis(1));
        Ok(self.changes.try_iter().collect())
    }

    fn release(&mut self) {
        self.releases.add(1);
    }
}
