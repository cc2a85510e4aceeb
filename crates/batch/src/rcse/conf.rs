//! The regime `conf`: one row for each subscriber who was ever configured. No row is ever removed.

use systole_core::Result;

use super::settings::table;
use super::step::RegimeStep;
use super::tables::StageTable;

/// The rows that [`CONF`] takes as events.
const CONFIGURED: &str = "dm WHERE rcse_subscribed_status_id = 1 AND rcse_active_status_id = 1";

/// With fewer subscribers than this, it may be chance that none of today's is already known.
const MIN_SUBSCRIBERS: u64 = 1000;

/// The first date, terms status and ids stay for good, even if they are null. The current ids follow each event.
const CONF: &str = "
    WITH event AS (
        SELECT date_id, msisdn, rcse_tc_status_id, rcse_client_id, rcse_terminal_id, rcse_terminal_sw_id,
               true AS configured
        FROM dm WHERE rcse_subscribed_status_id = 1 AND rcse_active_status_id = 1
    ), old AS (
        SELECT *, true AS known FROM old_conf
    )
    SELECT
        CASE WHEN known THEN old.date_id ELSE event.date_id END AS first_date,
        $natco,
        coalesce(old.msisdn, event.msisdn) AS subscriber,
        CASE WHEN known THEN old.rcse_tc_status_id ELSE event.rcse_tc_status_id END AS terms,
        CASE WHEN known THEN rcse_init_client_id ELSE rcse_client_id END AS init_client,
        CASE WHEN known THEN rcse_init_terminal_id ELSE rcse_terminal_id END AS init_terminal,
        CASE WHEN known THEN rcse_init_terminal_sw_id ELSE rcse_terminal_sw_id END AS init_software,
        coalesce(rcse_client_id, rcse_curr_client_id) AS client,
        CASE WHEN configured THEN coalesce(succ(rcse_terminal_id), rcse_curr_terminal_id)
             ELSE succ(rcse_curr_terminal_id) END AS terminal,
        coalesce(rcse_terminal_sw_id, rcse_curr_terminal_sw_id) AS software,
        CASE WHEN configured THEN event.date_id
             WHEN succ(rcse_curr_terminal_id) <> rcse_curr_terminal_id THEN $today
             ELSE modification_date END AS modified
    FROM old FULL JOIN event ON old.msisdn = event.msisdn
    ORDER BY subscriber";

pub(super) fn run(step: &RegimeStep<'_>) -> Result<()> {
    step.use_today(StageTable::Dm)?;
    step.use_old(StageTable::Conf)?;
    step.use_successors()?;
    let written = || step.context.metrics().total("stage_rows");
    let before = written();
    step.replace(&[(StageTable::Conf, CONF)])?;
    warn_of_other_codes(step, written() - before)
}

/// Under another key than yesterday's, every subscriber has another code, and so is added a second time.
fn warn_of_other_codes(step: &RegimeStep<'_>, rows: u64) -> Result<()> {
    let count = |rows: &str| -> Result<u64> {
        let result = step.session.rows::<1>("the number of subscribers", &format!("SELECT count(*) FROM {rows}"))?;
        Ok(result.into_iter().find_map(|[count]| count?.parse().ok()).unwrap_or(0))
    };
    let known = count("old_conf")?;
    let added = rows.saturating_sub(known);
    if known.min(added) >= MIN_SUBSCRIBERS && added == count(CONFIGURED)? {
        tracing::warn!(
            "NOT ONE OF THE {added} SUBSCRIBERS OF {} IS AMONG THE {known} IN conf: their codes were likely made \
             with another `{}`. If so, correct it and run the day again",
            step.day.date,
            table::KEY.name
        );
    }
    Ok(())
}
