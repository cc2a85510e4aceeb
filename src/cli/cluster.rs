//! The commands `cluster scheduler` and `cluster executor`.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Args, Subcommand, value_parser};
use systole_batch::{rcse, table_load, taxi};
use systole_config::{Properties, remote};
use systole_core::{Context, Error, Result};
use systole_runtime::exchange::RemoteTask;
use systole_sql::cluster::executor::ExecutorOptions;
use systole_sql::cluster::{JobRegistry, executor, scheduler};

use super::host;
use crate::service::task::JobCommand;

const HELP: &str = "\
Examples:
  systole cluster scheduler --bind 0.0.0.0:50050
  systole cluster executor --scheduler scheduler.internal:50050 \\
    --bind 0.0.0.0:50051
  systole backfill -f conf/reprocess.json \\
    -D cluster=df://scheduler.internal:50050

The traffic is neither encrypted nor authenticated. Keep both ports on a private network.";

const SLOT_MEGABYTES: usize = 1024;

/// A query and the shuffle's buffers need this much by themselves.
const LEAST_SLOT_MEGABYTES: usize = 128;

#[derive(Args)]
#[command(after_help = HELP)]
pub(super) struct ClusterArguments {
    #[command(subcommand)]
    role: ClusterCommand,
}

#[derive(Subcommand)]
enum ClusterCommand {
    /// Hand the tasks of jobs to executors, and those of a lost executor to the others
    #[command(after_help = HELP)]
    Scheduler {
        /// Where to listen, for jobs and executors
        #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50050", value_parser = local)]
        bind: SocketAddr,
        /// Give up an executor that is silent for this long. A busy one calls every 5 seconds
        #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = value_parser!(u64).range(7..=3600))]
        executor_timeout: u64,
    },
    /// Do tasks for a scheduler, with the credentials and keys of this environment
    #[command(after_help = HELP)]
    Executor(ExecutorArguments),
}

#[derive(Args)]
struct ExecutorArguments {
    /// The scheduler to work for
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50050", value_parser = scheduler_address)]
    scheduler: String,
    /// Where to listen, for other executors and for jobs. Port 0 takes any that is free
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:50051", value_parser = local)]
    bind: SocketAddr,
    /// The name by which they reach this machine [default: that of --bind, else the address the scheduler sees]
    #[arg(long, value_name = "HOST", value_parser = host_name)]
    advertise: Option<String>,
    /// Tasks to run at once [default: one a core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    slots: Option<u16>,
    /// Memory for all slots together; the rest spills to disk [default: 1024 for each slot]
    #[arg(long, value_name = "MB")]
    memory_mb: Option<u32>,
    /// Folder for shuffled and spilled data [default: the system's temporary folder]
    #[arg(long, value_name = "FOLDER")]
    work_dir: Option<PathBuf>,
}

/// Serves until a signal comes.
pub(super) fn run(arguments: &ClusterArguments) -> Result<()> {
    host::allow_many_files();
    match &arguments.role {
        ClusterCommand::Scheduler { bind, executor_timeout } => {
            host::with_context(|context| scheduler::run(context, *bind, *executor_timeout, rcse::function))
        }
        ClusterCommand::Executor(arguments) => {
            let options = arguments.options()?;
            let jobs = JobRegistry { work, functions: rcse::function, environment: host::environment };
            host::with_context(|context| executor::run(context, options, jobs))
        }
    }
}

impl ExecutorArguments {
    fn options(&self) -> Result<ExecutorOptions> {
        let slots = self.slots.map_or_else(host::cores, usize::from);
        let slot_megabytes = self.memory_mb.map_or(SLOT_MEGABYTES, |all| all as usize / slots);
        if slot_megabytes < LEAST_SLOT_MEGABYTES {
            let least = slots * LEAST_SLOT_MEGABYTES;
            return Err(Error::settings(format!("--memory-mb: expected at least {least} with --slots {slots}")));
        }
        let scheduler = self.scheduler.clone();
        let advertise = self.advertise.clone();
        let work_dir = self.work_dir.clone().unwrap_or_else(std::env::temp_dir);
        Ok(ExecutorOptions { scheduler, bind: self.bind, advertise, slots, slot_megabytes, work_dir })
    }
}

fn work<'a>(
    context: &'a Context,
    command: &str,
    properties: &Properties<'_>,
    remote_task: RemoteTask<'a>,
) -> Result<()> {
    match command.parse() {
        Ok(JobCommand::Heartbeats(job)) => systole_video::run::cluster::work(context, job, properties, remote_task),
        Ok(JobCommand::Taxi) => taxi::cluster::work(context, properties, remote_task),
        Ok(JobCommand::Rcse(..)) => rcse::work(context, properties, remote_task),
        Ok(JobCommand::Load) => table_load::cluster::work(context, properties, remote_task),
        _ => Err(Error::failed(format!("`{command}` does not run on a cluster"))),
    }
}

fn local(text: &str) -> Result<SocketAddr, &'static str> {
    let found = std::net::ToSocketAddrs::to_socket_addrs(text).ok().and_then(|all| all.min());
    found.ok_or("expected an address of this machine and a port, as in 0.0.0.0:50050")
}

fn scheduler_address(text: &str) -> Result<String, &'static str> {
    remote::address(text.strip_prefix("df://").unwrap_or(text))
}

fn host_name(text: &str) -> Result<String, &'static str> {
    remote::address(&format!("{text}:1"))
        .map(|_| text.into())
        .map_err(|_| "expected a name or an address, without a port")
}
