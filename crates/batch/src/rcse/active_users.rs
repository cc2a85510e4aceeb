//! The regime `activeUsers`: one row for each subscriber who is seen today, or carried from yesterday.

use systole_core::Result;

use super::step::RegimeStep;
use super::tables::StageTable;

/// A `DER` still counts as being seen, and removes the subscriber on the next day, even if a `REG` followed it.
/// One who is only carried keeps yesterday's ids, even if conf has newer ones.
const ACTIVE: &str = "
    WITH seen AS (
        SELECT msisdn, max(date_id) AS date_id, true AS is_seen FROM reg_der GROUP BY msisdn
    ), configured AS (
        SELECT seen.*, rcse_tc_status_id, rcse_curr_client_id, rcse_curr_terminal_id, rcse_curr_terminal_sw_id
        FROM seen LEFT JOIN conf ON seen.msisdn = conf.msisdn
    ), carried AS (
        SELECT * FROM old_active
        WHERE NOT EXISTS (
            SELECT 1 FROM old_reg_der WHERE old_reg_der.msisdn = old_active.msisdn AND rcse_event_type = 'DER'
        )
    )
    SELECT
        CASE WHEN is_seen THEN new.date_id ELSE $today END AS last_date,
        $natco,
        coalesce(new.msisdn, old.msisdn) AS subscriber,
        coalesce(CASE WHEN is_seen THEN new.rcse_tc_status_id ELSE old.rcse_tc_status_id END, -999) AS terms,
        coalesce(new.rcse_curr_client_id, old.rcse_curr_client_id, '-999') AS client,
        coalesce(new.rcse_curr_terminal_id, old.rcse_curr_terminal_id, '-999') AS terminal,
        coalesce(new.rcse_curr_terminal_sw_id, old.rcse_curr_terminal_sw_id, '-999') AS software
    FROM configured new FULL JOIN carried old ON new.msisdn = old.msisdn
    ORDER BY subscriber";

pub(super) fn run(step: &RegimeStep<'_>) -> Result<()> {
    step.use_today(StageTable::RegDer)?;
    step.use_today(StageTable::Conf)?;
    step.use_old(StageTable::RegDer)?;
    step.use_old(StageTable::Active)?;
    step.replace(&[(StageTable::Active, ACTIVE)])
}
