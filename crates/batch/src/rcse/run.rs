//! Runs regimes, day by day, and hands each what it reads and writes with.

use std::cell::OnceCell;
use std::time::Instant;

use datafusion::arrow::array::RecordBatch;
use systole_connectors::{Connectors, FOLDER_LOCK, FileSet, Lock};
use systole_core::{Budget, Context, Result};
use systole_sql::cluster::ClusterClient;
use systole_sql::{SqlSession, Storage};

use super::functions::Function;
use super::settings::{DaySettings, RcseSettings};
use super::stage::StageFolder;
use super::tables::{NATCO, StageTable};
use super::tac::Catalogue;
use super::{Regime, active_users, aggregates, conf, dimensions, events, output, terminal_d};

/// For each current TAC row, the greatest terminal with its `id` succeeds the greatest with its code.
const SUCCESSORS: &str = "
    WITH by_code AS (SELECT tac_code, max(rcse_terminal_id) AS old FROM terminal GROUP BY 1),
         by_id AS (SELECT terminal_id, max(rcse_terminal_id) AS new FROM terminal GROUP BY 1)
    SELECT old, max(new)
    FROM tac JOIN by_code ON tac.tac_code = by_code.tac_code JOIN by_id ON tac.id = by_id.terminal_id
    GROUP BY old";

/// What stays in memory beside sorts and queries.
pub(super) const HELD: &str = "the TAC table, the dimensions and any files of codes";

/// Runs the regimes of each day in turn. What those before a failure have written stays.
pub fn run(context: &Context, settings: &RcseSettings) -> Result<()> {
    let connectors = connectors(context, settings);
    let storage = Storage::new(&connectors);
    let cluster = ClusterClient::if_any(context, settings.remote.as_ref(), &settings.machine)?;
    for day in &settings.days {
        // One table's folder stands for the whole set.
        let lock = &Lock::acquire(context, &storage.store(&day.stage[&StageTable::Dm])?, FOLDER_LOCK)?;
        let catalogue = OnceCell::new();
        for &regime in &settings.regimes {
            let started = Instant::now();
            if matches!(regime, Regime::TerminalD | Regime::Events | Regime::Conf | Regime::Aggregates)
                && catalogue.get().is_none()
            {
                let _ = catalogue.set(Catalogue::read(context, &storage, &day.tac, day.max_date)?);
            }
            let none = Catalogue::default();
            let catalogue = catalogue.get().unwrap_or(&none);
            let session = SqlSession::new(context, &budget(settings, catalogue.bytes())?)?;
            let (connectors, storage, cluster) = (&connectors, &storage, cluster.as_ref());
            let step =
                RegimeStep { context, connectors, storage, cluster, settings, day, regime, catalogue, session, lock };
            // Cancellation may surface as a failure of the write or the query that it cut off.
            step.run().map_err(|failure| context.check().err().unwrap_or(failure))?;
            tracing::info!("{} of {} took {:.2} s", regime.name(), day.date, started.elapsed().as_secs_f64());
        }
        context.metrics().counter("days", "").add(1);
    }
    Ok(())
}

pub(super) fn connectors(context: &Context, settings: &RcseSettings) -> Connectors {
    let machine = &settings.machine;
    Connectors::new(context, settings.region.as_deref(), machine.connector_memory(), machine.workers)
}

/// What is left for sorts and queries beside `held` bytes of tables in memory.
pub(super) fn budget(settings: &RcseSettings, held: usize) -> Result<Budget> {
    settings.machine.budget(HELD, held, false)
}

/// One regime of one day.
///
/// Its queries know the tables that it has asked for, and `$today`, `$yesterday` and `$natco`.
pub(super) struct RegimeStep<'a> {
    pub context: &'a Context,
    pub connectors: &'a Connectors,
    pub storage: &'a Storage,
    /// Where the queries over whole tables run, and `events`, unless that is here.
    pub cluster: Option<&'a ClusterClient>,
    pub settings: &'a RcseSettings,
    pub day: &'a DaySettings,
    pub regime: Regime,
    /// Empty in the regimes that have no use for it.
    pub catalogue: &'a Catalogue,
    pub session: SqlSession,
    lock: &'a Lock,
}

impl RegimeStep<'_> {
    fn run(self) -> Result<()> {
        self.context.metrics().begin_stage(self.regime.name(), "", 0);
        // `terminalD` undoes part of a finished day, which only `events` restores.
        if matches!(self.regime, Regime::TerminalD | Regime::Events) {
            events::check_input(&self)?;
        }
        match self.regime {
            Regime::TerminalD => terminal_d::run(&self),
            Regime::Events => events::run(&self),
            Regime::Conf => conf::run(&self),
            Regime::ActiveUsers => active_users::run(&self),
            Regime::Aggregates => aggregates::run(&self),
            Regime::Output => output::run(&self),
        }
    }

    pub(crate) fn stage(&self, table: StageTable) -> StageFolder<'_> {
        StageFolder::new(self, table)
    }

    /// The day's partition of a table, under the table's name.
    pub(crate) fn use_today(&self, table: StageTable) -> Result<()> {
        let stage = self.stage(table);
        let Some(partition) = stage.partition(self.day.date)? else {
            return Err(stage.lacks(self.day.date, "is missing"));
        };
        stage.open(table.name(), &partition)
    }

    /// What a table was before the day, as `old_` and its name: the newest earlier partition of a
    /// dimension, and yesterday's of any other. On the first day it has only its starting rows.
    pub(crate) fn use_old(&self, table: StageTable) -> Result<()> {
        let (stage, name) = (self.stage(table), format!("old_{}", table.name()));
        let first_row = dimensions::first_row(table);
        match stage.newest_before_today()? {
            Some(old) if old.date == self.day.yesterday || first_row.is_some() => stage.open(&name, &old),
            Some(old) => Err(stage.lacks(self.day.yesterday, &format!("is missing, and its last day is {}", old.date))),
            None => {
                let rows = first_row.unwrap_or_else(|| Ok(RecordBatch::new_empty(table.schema())));
                self.session
                    .add_batch(&name, rows.map_err(|cause| systole_sql::failure("cannot start a table", cause))?)
            }
        }
    }

    /// The current TAC rows, as `tac`.
    pub(crate) fn use_tac(&self) -> Result<()> {
        self.session.add_batch("tac", self.catalogue.batch()?)
    }

    /// `tac`, the day's `terminal`, and `succ(id)`: a terminal's successor, or itself if it has none.
    pub(crate) fn use_successors(&self) -> Result<()> {
        self.use_tac()?;
        self.use_today(StageTable::Terminal)?;
        let pairs = self.session.rows("the successors of terminals", SUCCESSORS)?;
        self.define("succ", Function::Successor(pairs))
    }

    /// Gives the step's queries a function.
    pub(crate) fn define(&self, name: &str, function: Function) -> Result<()> {
        function.named(name).map(|function| self.session.add_function(function))
    }

    /// Replaces the day's partition of each table with the result of its query, once all are ready.
    pub(crate) fn replace(&self, queries: &[(StageTable, &str)]) -> Result<()> {
        let ready = queries.iter().map(|&(table, query)| {
            let query = query
                .replace("$today", &format!("DATE '{}'", self.day.date))
                .replace("$yesterday", &format!("DATE '{}'", self.day.yesterday))
                .replace("$natco", &format!("'{NATCO}'"));
            self.stage(table).draft_rows(|rows| {
                self.session.query_on(self.cluster, table.name(), &query, |batch| rows.push(batch.columns()))
            })
        });
        self.commit(ready.collect::<Result<_>>()?)
    }

    /// Shows partitions or output files that are ready.
    pub(crate) fn commit(&self, partitions: Vec<FileSet>) -> Result<()> {
        self.context.check()?;
        self.lock.check()?;
        FileSet::commit_all(partitions)
    }
}
