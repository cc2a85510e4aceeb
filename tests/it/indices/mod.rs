//! What ends up in a real OpenSearch when indices refuse, and when several runs write the same documents.

mod faults;
mod resend;
mod types;
mod versions;

use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::{Value, json};

use crate::end_to_end::{all_hits, search_api};
use crate::support::job::json_lines;
use crate::support::live::Live;
use crate::support::{Outcome, Sandbox, servers};

const DAY: i64 = 86_400_000;

/// 2020-02-24T10:00:30Z.
const START: i64 = 1_582_538_430_000;

/// A wrong clock's idea of it, on 2019-01-20.
const WRONG_START: i64 = START - 400 * DAY;

fn endpoint() -> String {
    format!("es://127.0.0.1:{}", servers::opensearch().port)
}

/// A heartbeat of a session that plays without a break, and sends one every 20 s.
fn beat(sid: i64, start: i64, number: i64) -> Value {
    json!({
        "sid": sid, "vid": "v", "sst": start, "hbseq": number, "st": number * 20_000, "ps": 1,
        "url": "https://edge.example.com/v",
    })
}

/// These heartbeats of each of these sessions.
fn beats(sids: Range<i64>, start: i64, numbers: Range<i64>) -> String {
    json_lines(sids.flat_map(|sid| numbers.clone().map(move |number| beat(sid, start, number))).collect::<Vec<_>>())
}

/// A job on the folder `in`, whose documents go to the indices of `prefix`. It is a replay unless it is told to watch.
fn job(prefix: &str) -> Live {
    let job = Live::new(Sandbox::new(), "in").set("intervalStatsEndpoint", endpoint());
    job.set("ElasticsearchIndex", prefix).set("es.flush.backoff.delay.millis", 20)
}

fn replay(job: &Live) -> Outcome {
    job.spawn(&[]).wait()
}

/// The documents by id, without the fields that change from run to run.
fn documents(prefix: &str) -> BTreeMap<String, Value> {
    let document = |mut hit: Value| {
        hit["_source"].as_object_mut().unwrap().retain(|name, _| name != "lastupdatets" && name != "kdaVer");
        (hit["_id"].as_str().unwrap().to_owned(), hit["_source"].take())
    };
    all_hits(prefix).into_iter().map(document).collect()
}

/// Installs a template of the user's own for the indices of `prefix`.
fn user_template(prefix: &str, mut template: Value) {
    template["index_patterns"] = json!([format!("{prefix}_*")]);
    search_api("PUT", &format!("/_template/user-{prefix}"), template);
}

fn set_read_only(index: &str, read_only: bool) {
    search_api("PUT", &format!("/{index}/_settings"), json!({"index.blocks.write": read_only}));
}
