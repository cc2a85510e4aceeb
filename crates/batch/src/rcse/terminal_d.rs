//! The regime `terminalD`: links the terminals that are known only by a TAC to the catalogue.
//! It adds no terminal, and changes no id or description.

use systole_core::Result;

use super::step::RegimeStep;
use super::tables::StageTable;

/// The terminal table as this regime leaves it. `events` derives it again, and does not read it.
pub(super) const LINKED_TERMINALS: &str = "
    WITH usable AS (
        SELECT * FROM tac WHERE status = 'ACTIVE' OR status LIKE 'NO%INFO'
    ), prefixes AS (
        SELECT DISTINCT left(tac_code, 6) AS prefix, id, manufacturer, model FROM usable
    ), links AS (
        SELECT tac_code, id FROM usable
        UNION ALL
        -- A prefix stands for its codes if they all agree, and it is no code itself.
        SELECT prefix, max(id) FROM prefixes
        WHERE NOT EXISTS (SELECT 1 FROM usable WHERE usable.tac_code = prefixes.prefix)
        GROUP BY prefix HAVING count(*) = 1
    )
    SELECT DISTINCT
        rcse_terminal_id,
        CASE WHEN links.id IS NULL THEN old.tac_code END AS new_tac_code,
        CASE WHEN old.tac_code IS NULL THEN old.terminal_id ELSE links.id END AS new_terminal_id,
        rcse_terminal_vendor_sdesc, rcse_terminal_vendor_ldesc, rcse_terminal_model_sdesc, rcse_terminal_model_ldesc
    FROM old_terminal old LEFT JOIN links ON old.tac_code = links.tac_code
    ORDER BY 1, 2, 3, 4, 5, 6, 7";

pub(super) fn run(step: &RegimeStep<'_>) -> Result<()> {
    step.use_tac()?;
    step.use_old(StageTable::Terminal)?;
    step.replace(&[(StageTable::Terminal, LINKED_TERMINALS)])
}
