//! From players to figures: at once through `cmcd://`, or later through an archive.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::faults::acknowledged_across_restarts;
use super::*;
use crate::support::live::settled;
use crate::support::{records, words};

/// A view that starts within half a second, plays for five and ends, and two lines that are of no use.
fn view(start: i64) -> Vec<u8> {
    let report = |number, state, after| {
        format!("cid=\"clip\",e=ps,sid=\"5d2a\",sn={number},sta={state},ts={},v=2\n", start + after)
    };
    [report(0, 's', 0).as_bytes(), b"\xff\n", report(1, 'p', 500).as_bytes(), b"(\n", report(2, 'e', 5500).as_bytes()]
        .concat()
}

#[test]
fn stats_gives_the_same_figures_live_as_backfill_does_of_what_collect_wrote() {
    let live = Live::new(Sandbox::new(), ANY_PORT);
    let archive = collector(Sandbox::new());
    let start_time = live.now() - 5500;
    for job in [&live, &archive] {
        let (service, port) = start(job);
        assert_eq!(post(port, view(start_time)), 204);
        drop(service);
    }
    live.drain();
    let reasons: BTreeSet<_> = live.dead_letters().iter().map(|letter| letter["reason"].to_string()).collect();
    assert_eq!(reasons, ["\"not_cmcd\"", "\"not_utf8\""].map(String::from).into());
    let reports = live.reports();
    assert_eq!(
        (reports.len(), &reports[0]["session_id"], &reports[0]["first_frame_time"]),
        (1, &"5d2a".into(), &500.into())
    );

    let day = Timestamp::from_millisecond(start_time).unwrap().strftime("%F");
    let settings =
        "-DsourceEndpoint=out -DintervalLength=1 -DintervalStatsEndpoint=figures -DsessionStatsEndpoint=figures";
    archive.sandbox.run(&words(&format!("backfill -s {day} -e {day} {settings}"))).succeeds();
    let replayed = settled(records(archive.sandbox.path("figures")));
    replayed.assert_equal(&settled(records(live.sandbox.path("out"))), "backfill");
}

#[test]
fn stats_loses_nothing_that_it_has_acknowledged() {
    let job = Live::new(Sandbox::new(), ANY_PORT);
    let acknowledged = acknowledged_across_restarts(&job);
    job.drain();
    let reports = settled(job.reports());
    let sessions: BTreeSet<_> = reports.reports().iter().map(|report| report["session_id"].as_str().unwrap()).collect();
    assert_eq!(acknowledged.iter().find(|session| !sessions.contains(session.as_str())), None);
}

#[cfg(feature = "sql")]
#[test]
fn sql_takes_stored_reports_as_plain_json() {
    let job = Live::pipeline(&["sql"], Sandbox::new(), ANY_PORT)
        .set("schema", "cmcd VARCHAR, ip VARCHAR")
        .set("window", "tumbling:1h")
        .set("query", "SELECT ip, count(cmcd) AS reports FROM events GROUP BY ip")
        .set("cmcd.max.body.lines", 2);
    let (service, port) = start(&job);
    assert_eq!([post(port, "sn=1\nsn=2"), post(port, "sn=3\nsn=4\nsn=5")], [204, 413]);
    assert!(!service.stop().stderr.contains("unknown property"));
    job.drain();
    let results = job.results();
    assert_eq!(results.len(), 1);
    assert_eq!((results[0]["ip"].as_str(), results[0]["reports"].as_u64()), (Some("127.0.0.1"), Some(2)));
}
