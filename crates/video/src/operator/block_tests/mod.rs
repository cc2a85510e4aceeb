//! A stream that keeps its sessions in blocks, against one that rebuilds them from all their heartbeats.

mod cost;
mod equality;

use super::harness::{MINUTE, START, rules};
use crate::rules::SessionRules;

/// Makes a skeleton about as long as a real one.
const LABELS: &str = r#""an":"Harbour Lights","cid":"1348a8a45e4d2c68","did":"d46915637921860534f3","cl":3480000,
    "url":"https://edge-c1p5-mid.cdn.example.com/v/77b8616628/master.m3u8?token=usRL1Owq-vKDnrwt9YaeevmGhArizTBXwM_6K",
    "deviceAdID":"2df99d54-dde3-8869-7374-6cda9aa8dcd6","appSessionID":"b581a9ee5cfcd267","ip":"198.51.100.84",
    "pt":"Roku","strmt":"VOD","os":"Android","dmfg":"Dune","launchType":"cold","playerSettings":"cc=on""#;

/// A heartbeat at `time`, of the view that starts at `start`. Both count from [`START`].
fn heartbeat(start: i64, sequence: i64, time: i64, more: &str) -> String {
    let (sst, age) = (START + start, time - start);
    format!(r#"{{"sid":7,"vid":"v","sst":{sst},{LABELS},"hbseq":{sequence},"st":{age},"pht":{age}{more}}}"#)
}

fn with_custom_labels() -> SessionRules {
    SessionRules { custom_labels: "version,tier".parse().unwrap(), ..rules() }
}
