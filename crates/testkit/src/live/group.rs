//! Members of a group whose decisions a test makes.

use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, unbounded};
use systole_core::{Context, Counter, Error, Result, Share, StreamSource};
use systole_runtime::Graph;
use systole_runtime::live::group::{Membership, MembershipChange, SharedConsumer, SharedLog, WorkerGroup};

use super::storage::FaultInjector;
use super::{Fault, Log, Run, World, source};

/// The counter of a member's calls of [`Membership::release`].
const RELEASES: &str = "releases";

impl World {
    /// As [`World::start_graph`], for a member of the group `name` that is told what the test sends.
    pub fn join(
        &self,
        name: &'static str,
        graph: Graph<'static>,
        fault: impl Fn(&str) -> Fault + Send + Sync + 'static,
    ) -> (Run, Sender<MembershipChange>) {
        let context = self.context();
        let (tell, changes) = unbounded();
        let faults = FaultInjector::new(&context, fault);
        let releases = context.metrics().counter(RELEASES, "");
        let member = ScriptedMembership { changes, releases };
        let log = ScriptedLog { log: self.log.clone(), faults: faults.clone(), member };
        let undivided = self.options.fingerprint.clone();
        let run = self.spawn(context, faults, graph, move |live| {
            let inputs = &|_: &Context, _| Err(Error::failed("keyed input is not forwarded"));
            live.run_in(&WorkerGroup { name, log: &log, producer: None, inputs, undivided })
        });
        (run, tell)
    }
}

impl Run {
    pub fn releases(&self) -> u64 {
        self.count(RELEASES)
    }
}

#[derive(Clone)]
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
        Box::new(self.log.source(context, &self.faults, share))
    }

    fn consumer(&self, _context: &Context) -> Box<dyn SharedConsumer> {
        Box::new(self.clone())
    }

    fn join(&self, _job_id: i64) -> Result<Box<dyn Membership>> {
        Ok(Box::new(self.member.clone()))
    }
}

/// Each of its sources reads the log by itself.
impl SharedConsumer for ScriptedLog {
    fn source(&self, context: &Context, share: Share) -> Box<dyn StreamSource> {
        SharedLog::source(self, context, share)
    }

    fn fetch(&self) -> Result<bool> {
        Ok(false)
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
