//! Reads the dimensions from their stage tables, and writes them back.

use systole_connectors::FileSet;
use systole_core::Result;

use crate::rcse::dimensions::Dimensions;
use crate::rcse::step::RegimeStep;
use crate::rcse::tables::{StageTable, TextRow, texts};
use crate::rcse::terminal_d::LINKED_TERMINALS;

pub(super) fn old_dimensions(step: &RegimeStep<'_>) -> Result<Dimensions> {
    step.use_tac()?;
    for table in [StageTable::Client, StageTable::Terminal, StageTable::Software] {
        step.use_old(table)?;
    }
    Ok(Dimensions {
        clients: step.session.rows("client", "SELECT * FROM old_client")?,
        terminals: step.session.rows("terminal", LINKED_TERMINALS)?,
        software: step.session.rows("software", "SELECT * FROM old_software")?,
    })
}

pub(super) fn draft_dimensions(step: &RegimeStep<'_>, new: &Dimensions) -> Result<Vec<FileSet>> {
    Ok(vec![
        draft_dimension(step, StageTable::Client, &new.clients)?,
        draft_dimension(step, StageTable::Terminal, &new.terminals)?,
        draft_dimension(step, StageTable::Software, &new.software)?,
    ])
}

fn draft_dimension<const N: usize>(step: &RegimeStep<'_>, table: StageTable, rows: &[TextRow<N>]) -> Result<FileSet> {
    let batch = systole_sql::batch_of(&table.schema(), rows.iter().map(texts));
    let batch = batch.map_err(|cause| systole_sql::failure(format_args!("cannot compute {}", table.name()), cause))?;
    step.draft_rows(table, |rows| rows.push(batch.columns()))
}
