//! Runs regimes, day by day, and hands each what it reads and writes with.

use std::time::Instant;

use systole_connectors::{Connectors, FOLDER_LOCK, Lock};
use systole_core::{Context, Result};
use systole_sql::cluster::ClusterClient;
use systole_sql::{SqlSession, Storage};

use super::regime::Regime;
use super::settings::RcseSettings;
use super::step::{RegimeStep, budget};
use super::tables::StageTable;
use super::tac::Catalogue;
use super::{active_users, aggregates, conf, events, output, terminal_d};

/// Runs the regimes of each day in turn. What those before a failure have written stays.
pub fn run(context: &Context, settings: &RcseSettings) -> Result<()> {
    let connectors = Connectors::on(context, &settings.machine);
    let storage = Storage::new(&connectors);
    let cluster = ClusterClient::if_any(context, settings.remote.as_ref(), &settings.machine)?;
    for day in &settings.days {
        // One table's folder stands for the whole set.
        let lock = &Lock::acquire(context, &storage.store(&day.stage[&StageTable::Dm])?, FOLDER_LOCK)?;
        let needs_catalogue = |regime: &Regime| !matches!(regime, Regime::ActiveUsers | Regime::Output);
        let first_to_need_it = settings.regimes.iter().copied().find(needs_catalogue);
        let mut catalogue = Catalogue::default();
        for &regime in &settings.regimes {
            let started = Instant::now();
            if first_to_need_it == Some(regime) {
                catalogue = Catalogue::read(context, &storage, &day.tac, day.max_date)?;
            }
            let session = SqlSession::new(context, &budget(settings, catalogue.bytes())?)?;
            let step = RegimeStep {
                context,
                connectors: &connectors,
                storage: &storage,
                cluster: cluster.as_ref(),
                settings,
                day,
                regime,
                catalogue: &catalogue,
                session,
                lock,
            };
            // Cancellation may surface as a failure of the write or the query that it cut off.
            run_step(step).map_err(|failure| context.check().err().unwrap_or(failure))?;
            tracing::info!("{} of {} took {:.2} s", regime.name(), day.date, started.elapsed().as_secs_f64());
        }
        context.metrics().counter("days", "").add(1);
    }
    Ok(())
}

fn run_step(step: RegimeStep<'_>) -> Result<()> {
    step.context.metrics().begin_stage(step.regime.name(), "", 0);
    // `terminalD` undoes part of a finished day, which only `events` restores.
    if matches!(step.regime, Regime::TerminalD | Regime::Events) {
        events::check_input(&step)?;
    }
    match step.regime {
        Regime::TerminalD => terminal_d::run(&step),
        Regime::Events => events::run(&step),
        Regime::Conf => conf::run(&step),
        Regime::ActiveUsers => active_users::run(&step),
        Regime::Aggregates => aggregates::run(&step),
        Regime::Output => output::run(&step),
    }
}
