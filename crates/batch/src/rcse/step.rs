//! What one regime of one day reads, queries and writes with.

use systole_connectors::{Connectors, FileSet, Lock};
use systole_core::{Budget, Context, Result};
use systole_sql::cluster::ClusterClient;
use systole_sql::{SqlSession, Storage};

use super::functions::Function;
use super::regime::Regime;
use super::settings::{DaySettings, RcseSettings};
use super::tables::{NATCO, StageTable};
use super::tac::Catalogue;

/// For each current TAC row, the greatest terminal with its `id` succeeds the greatest with its code.
const SUCCESSORS: &str = "
    WITH by_code AS (SELECT tac_code, max(rcse_terminal_id) AS old FROM terminal GROUP BY 1),
         by_id AS (SELECT terminal_id, max(rcse_terminal_id) AS new FROM terminal GROUP BY 1)
    SELECT old, max(new)
    FROM tac JOIN by_code ON tac.tac_code = by_code.tac_code JOIN by_id ON tac.id = by_id.terminal_id
    GROUP BY old";

/// What stays in memory beside sorts and queries.
pub(super) const HELD: &str = "the TAC table, the dimensions and any files of codes";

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
    /// The cluster that runs `events` and the queries over whole tables. None if this process does.
    pub cluster: Option<&'a ClusterClient>,
    pub settings: &'a RcseSettings,
    pub day: &'a DaySettings,
    pub regime: Regime,
    /// Empty in the regimes that have no use for it.
    pub catalogue: &'a Catalogue,
    pub session: SqlSession,
    pub lock: &'a Lock,
}

impl RegimeStep<'_> {
    /// Registers the current TAC rows as `tac`.
    pub(crate) fn use_tac(&self) -> Result<()> {
        self.session.add_batch("tac", self.catalogue.batch()?)
    }

    /// Registers `tac`, the day's `terminal`, and `succ(id)`: a terminal's successor, or itself if it has none.
    pub(crate) fn use_successors(&self) -> Result<()> {
        self.use_tac()?;
        self.use_today(StageTable::Terminal)?;
        let pairs = self.session.rows("the successors of terminals", SUCCESSORS)?;
        self.define("succ", Function::Successor(pairs))
    }

    /// Gives the step's queries a function.
    pub(crate) fn define(&self, name: &str, function: Function) -> Result<()> {
        self.session.add_function(function.named(name)?);
        Ok(())
    }

    /// Replaces the day's partition of each table with the result of its query, once all are ready.
    pub(crate) fn replace(&self, queries: &[(StageTable, &str)]) -> Result<()> {
        let ready = queries.iter().map(|&(table, query)| {
            let query = query
                .replace("$today", &format!("DATE '{}'", self.day.date))
                .replace("$yesterday", &format!("DATE '{}'", self.day.yesterday))
                .replace("$natco", &format!("'{NATCO}'"));
            self.draft_rows(table, |rows| {
                self.session.query_on(self.cluster, table.name(), &query, |batch| rows.push(batch.columns()))
            })
        });
        self.commit(ready.collect::<Result<_>>()?)
    }

    /// Publishes partitions or output files that have been written.
    pub(crate) fn commit(&self, partitions: Vec<FileSet>) -> Result<()> {
        self.context.check()?;
        self.lock.check()?;
        FileSet::commit_all(partitions)
    }
}
