//! The regime `aggregates`: the histories of first configurations, and the day's unique active users.
//!
//! Both histories end by re-keying: every row, old ones too, moves to its terminal's successor, and rows
//! of one date and triple are added up. So each subscriber of the day can simply be one more row.

use systole_core::Result;

use super::functions::Function;
use super::step::RegimeStep;
use super::tables::StageTable;

/// How many accepted the terms (0 or 1), and how many denied them (2). A row of two zeros is kept.
const INIT_CONF: &str = "
    WITH history AS (
        SELECT date_id, rcse_init_client_id, rcse_init_terminal_id, rcse_init_terminal_sw_id,
               rcse_num_tc_acc AS accepted, rcse_num_tc_den AS denied
        FROM old_init_conf WHERE date_id IS DISTINCT FROM $today
        UNION ALL
        SELECT date_id, rcse_init_client_id, rcse_init_terminal_id, rcse_init_terminal_sw_id,
               CASE WHEN rcse_tc_status_id IN (0, 1) THEN 1 ELSE 0 END,
               CASE WHEN rcse_tc_status_id = 2 THEN 1 ELSE 0 END
        FROM conf WHERE date_id = $today
    )
    SELECT date_id, $natco, rcse_init_client_id, succ(rcse_init_terminal_id) AS terminal, rcse_init_terminal_sw_id,
           sum(accepted), sum(denied)
    FROM history GROUP BY 1, 3, 4, 5 ORDER BY 1, 3, 4, 5";

/// How many accepted on each day, and up to it. Yesterday's totals go on, with nobody new.
const INIT_USER: &str = "
    WITH history AS (
        SELECT date_id, rcse_init_client_id, rcse_init_terminal_id, rcse_init_terminal_sw_id,
               rcse_reg_users_new AS added, rcse_reg_users_all AS total
        FROM old_init_user WHERE date_id < $today
        UNION ALL
        SELECT $today, rcse_init_client_id, rcse_init_terminal_id, rcse_init_terminal_sw_id,
               0 AS added, coalesce(rcse_reg_users_all, 0) AS total
        FROM old_init_user WHERE date_id = $yesterday
        UNION ALL
        SELECT date_id, rcse_init_client_id, rcse_init_terminal_id, rcse_init_terminal_sw_id,
               1 AS added, 1 AS total
        FROM conf WHERE date_id = $today AND rcse_tc_status_id IN (0, 1)
    )
    SELECT date_id, $natco, rcse_init_client_id, succ(rcse_init_terminal_id) AS terminal, rcse_init_terminal_sw_id,
           sum(added), sum(total)
    FROM history GROUP BY 1, 3, 4, 5 ORDER BY 1, 3, 4, 5";

const CLIENT_VENDORS: &str = "SELECT rcse_client_id, max(rcse_client_vendor_ldesc) FROM client GROUP BY 1";
const TERMINAL_VENDORS: &str = "SELECT rcse_terminal_id, max(rcse_terminal_vendor_ldesc) FROM terminal GROUP BY 1";

/// Each subscriber counts under 3 x 3 x 2 levels. A null vendor is left out together with its `_`.
const UAU: &str = "
    WITH triples AS (
        SELECT rcse_curr_client_id AS client, rcse_curr_terminal_id AS terminal,
               rcse_curr_terminal_sw_id AS software, count(*) AS users,
               coalesce(client_vendor(rcse_curr_client_id) || '_', '') AS client_prefix,
               coalesce(terminal_vendor(rcse_curr_terminal_id) || '_', '') AS terminal_prefix
        FROM active GROUP BY 1, 2, 3
    ), levels AS (
        SELECT * FROM (VALUES ('id'), ('vendor'), ('all')) AS c (client_by),
                      (VALUES ('id'), ('vendor'), ('all')) AS t (terminal_by),
                      (VALUES ('id'), ('all')) AS s (software_by)
    )
    SELECT $today, $natco,
        CASE client_by WHEN 'id' THEN client_prefix || client
                       WHEN 'vendor' THEN client_prefix || '##' ELSE '##_##' END AS client_key,
        CASE terminal_by WHEN 'id' THEN terminal_prefix || terminal
                         WHEN 'vendor' THEN terminal_prefix || '##' ELSE '##_##' END AS terminal_key,
        CASE software_by WHEN 'id' THEN software ELSE '##' END AS software_key,
        sum(users)
    FROM levels CROSS JOIN triples GROUP BY 3, 4, 5 ORDER BY 3, 4, 5";

pub(super) fn run(step: &RegimeStep<'_>) -> Result<()> {
    for table in [StageTable::Conf, StageTable::Active, StageTable::Client] {
        step.use_today(table)?;
    }
    step.use_old(StageTable::InitConf)?;
    step.use_old(StageTable::InitUser)?;
    step.use_successors()?;
    for (function, query) in [("client_vendor", CLIENT_VENDORS), ("terminal_vendor", TERMINAL_VENDORS)] {
        step.define(function, Function::Lookup(step.session.rows("the vendors", query)?))?;
    }
    step.replace(&[(StageTable::InitConf, INIT_CONF), (StageTable::InitUser, INIT_USER), (StageTable::Uau, UAU)])
}
