//! A scheduler and executors, as processes on loopback.

use super::{Running, Sandbox, eventually, servers, words};

/// An executor with one slot and a working folder of its own. To drop it is a `kill -9`.
pub(crate) struct Executor {
    pub process: Running,
    pub home: Sandbox,
}

pub(crate) struct Cluster {
    /// `HOST:PORT`.
    pub address: String,
    pub scheduler: Running,
    home: Sandbox,
}

/// Waits until a process has logged `text`, and gives the rest of that line.
#[track_caller]
pub(crate) fn logged(process: &mut Running, text: &str) -> String {
    eventually(text, || {
        let (has_ended, log) = (process.has_ended(), process.stderr());
        let rest = log.split_once(text).and_then(|(_, rest)| rest.split_once('\n')).map(|(rest, _)| rest.to_owned());
        assert!(rest.is_some() || !has_ended, "{log}");
        rest
    })
}

impl Cluster {
    /// It has no executor yet.
    pub(crate) fn start() -> Self {
        let (home, address) = (Sandbox::new(), format!("127.0.0.1:{}", servers::free_port()));
        Self { scheduler: Self::scheduler(&home, &address), address, home }
    }

    /// With two executors that have only what `home` gives them.
    pub(crate) fn of_two(home: impl Fn() -> Sandbox) -> (Self, [Executor; 2]) {
        let cluster = Self::start();
        let executors = [(); 2].map(|()| cluster.executor(home()));
        (cluster, executors)
    }

    fn scheduler(home: &Sandbox, address: &str) -> Running {
        let mut process = home.spawn(&words(&format!("cluster scheduler --bind {address} --executor-timeout 8")));
        logged(&mut process, "the scheduler is at");
        process
    }

    /// Kills the scheduler, and starts another in its place.
    pub(crate) fn restart(&mut self) {
        self.scheduler.signal(libc::SIGKILL);
        eventually("the scheduler to end", || self.scheduler.has_ended().then_some(()));
        self.scheduler = Self::scheduler(&self.home, &self.address);
    }

    /// Gives it once it has joined.
    pub(crate) fn executor(&self, home: Sandbox) -> Executor {
        let (scheduler, port) = (&self.address, servers::free_port());
        let line =
            format!("cluster executor --scheduler {scheduler} --bind 127.0.0.1:{port} --slots 1 --work-dir work");
        let mut process = home.spawn(&words(&line));
        logged(&mut process, "has joined");
        Executor { process, home }
    }

    /// The value of `cluster`.
    pub(crate) fn url(&self) -> String {
        format!("df://{}", self.address)
    }
}

impl Executor {
    /// How many of a job's own tasks it has finished.
    pub(crate) fn tasks(&self) -> usize {
        self.process.stderr().matches(": task ").count()
    }
}
