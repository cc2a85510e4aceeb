//! The command `serve`.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::net::SocketAddr;

use systole_config::Layers;
use systole_core::{Context, Error, ErrorKind, Result};

use super::arguments::PropertyArguments;
use super::host;
use super::report::print_check;
use super::terminal::Terminal;
use crate::service::settings::{ADDRESS, ServeSettings, TABLE};
use crate::service::{ExtraPage, HostResources, HostedGroup, HttpServer, Service, api};

pub(super) const HELP: &str = "\
It hosts each group that has a `job` property; -g narrows them down, and -D applies to them all.

Examples:
  systole check -f conf/serve.json
  systole serve -f conf/serve.json
  systole serve -f app.json -D http.address=0.0.0.0:8081 \\
    -D 'http.token=${SYSTOLE_TOKEN}'
  curl localhost:8081/api/v1/jobs/Backfill/runs \\
    -d '{\"startDate\": \"2020-02-24\"}'";

/// Hosts the groups that the command line names, until a signal.
pub(super) fn run(arguments: &PropertyArguments) -> Result<()> {
    let (groups, service) = arguments.hosted()?;
    host(groups, &service, None, |_, _| Ok(()))
}

/// Hosts `groups` until a signal, with the settings that `service` has.
///
/// `beside` is called once the service listens, with a context that the signal cancels. If it fails, the service ends.
pub(super) fn host(
    groups: Vec<Layers>,
    service: &Layers,
    extra_page: Option<ExtraPage>,
    beside: impl FnOnce(&Context, SocketAddr) -> Result<()>,
) -> Result<()> {
    let (settings, resources) = read(service)?;
    let ServeSettings { address, replay_memory, .. } = settings;
    log_panics();
    host::allow_many_files();
    host::with_context(|context| {
        let groups = HostedGroup::read_all(groups, resources, context.now())?;
        let cannot_listen = |cause| {
            let key = ADDRESS.name;
            Error::failed(format!("cannot listen on {address}: {cause}; is it running already? If not, set `{key}`"))
        };
        let listener = HttpServer::listen(context.runtime(), address).map_err(cannot_listen)?;
        let service = Service::new(groups, &settings.history, replay_memory, context.clock())?;
        let routes = api::routes(&service, settings.guard, extra_page);
        let server = HttpServer::with_routes(context.runtime(), listener, routes).map_err(cannot_listen)?;
        tracing::info!("the dashboard, the API and the metrics are at http://{}", server.address);
        std::thread::scope(|threads| {
            let supervisor = threads.spawn(|| {
                // Should it panic, the process must not go on as if all were well.
                let _ends = context.cancellation().clone().drop_guard();
                service.supervise()
            });
            let outcome = beside(context, server.address).and_then(|()| context.wait(std::future::pending()));
            service.close();
            let closed = supervisor.join().unwrap_or_else(|_| Err(Error::failed("a bug in Systole ended the service")));
            outcome.or_else(|error| if error.kind() == ErrorKind::Cancelled { closed } else { Err(error) })
        })
    })
}

/// Prints a line for each place that a group would use if it ran now, and fails if any cannot be used.
pub(super) fn check(terminal: &Terminal, (groups, service): (Vec<Layers>, Layers)) -> Result<()> {
    let groups = HostedGroup::read_all(groups, read(&service)?.1, host::clock()?.now())?;
    print_check(terminal, TABLE.command, |context, report| {
        groups.iter().try_for_each(|group| {
            let named = |text: String| format!("[{}] {text}", group.name);
            let failed = |error: Error| Error::failed(named(error.to_string()));
            let task = group.sample_task(context.now())?;
            (task.check)(context, &mut |key, outcome| report(key, outcome.map(named).map_err(failed)))
        })
    })
}

fn read(service: &Layers) -> Result<(ServeSettings, HostResources)> {
    let settings = ServeSettings::read(&host::properties(&TABLE, service))?;
    let cores = host::cores();
    let replay_memory = settings.replay_memory;
    Ok((settings, HostResources { environment: host::environment, cores, replay_memory }))
}

/// Sends panics to the log, where each names its job.
fn log_panics() {
    std::panic::set_hook(Box::new(|panic| {
        let trace = Backtrace::capture();
        let trace = if trace.status() == BacktraceStatus::Captured { format!("\n{trace}") } else { String::new() };
        tracing::error!("{}{trace}", panic.to_string().replace('\n', " "));
    }));
}
