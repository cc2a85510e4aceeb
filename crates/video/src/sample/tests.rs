use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::Value;

use super::audience::EVENING;
use super::*;
use crate::enrich::{CdnMap, Enrichment};

const SAMPLE: SampleEvening = SampleEvening { seed: 1, sessions: 100, start: 1_741_978_800_000 };

#[test]
fn the_seed_decides_the_records() {
    assert_eq!(SAMPLE.arrivals(), SAMPLE.arrivals());
    assert_ne!(SAMPLE.arrivals(), SampleEvening { seed: 2, ..SAMPLE }.arrivals());
}

#[test]
fn records_are_heartbeats_of_the_evening_but_for_a_few() {
    let arrivals = SAMPLE.arrivals();
    assert!(arrivals.is_sorted_by_key(|arrival| arrival.time));
    let whole: Vec<Value> = arrivals.iter().filter_map(|arrival| serde_json::from_str(&arrival.text).ok()).collect();
    assert_eq!(whole.len(), arrivals.len() - 1);

    let enrichment = Enrichment { cdn_map: Some(Arc::new(CdnMap::parse(&cdn_map()).unwrap())), ..Default::default() };
    let cdns: BTreeSet<_> = whole.iter().map(|heartbeat| enrichment.cdn(heartbeat["url"].as_str()).cdn).collect();
    assert_eq!(Vec::from_iter(cdns), ["Aurora", "Boreal", "Cirrus", "Drift"]);
    for heartbeat in &whole {
        let time = heartbeat["sst"].as_i64().unwrap() + heartbeat["st"].as_i64().unwrap();
        assert!((0..EVENING).contains(&(time - SAMPLE.start)), "{heartbeat}");
    }
}

#[test]
fn a_live_audience_has_a_calm_past_and_one_cdn_in_trouble_at_once() {
    let mut audience = Audience::new(1, 600, SAMPLE.start);
    let hosts_with_503 = |lines: String| {
        let heartbeats = lines.lines().filter(|line| line.contains("HTTP_503"));
        let urls = heartbeats.map(|line| serde_json::from_str::<Value>(line).unwrap()["url"].to_string());
        urls.map(|url| url.split_once(".cdn.").unwrap().1[..11].to_owned()).collect::<BTreeSet<_>>()
    };
    let past = audience.until(SAMPLE.start);
    let first: Value = serde_json::from_str(past.lines().next().unwrap()).unwrap();
    assert!(first["sid"].as_i64() > Some(1 << 53) && past.lines().count() > 5_000);
    assert!(hosts_with_503(past).is_empty());
    assert_eq!(Vec::from_iter(hosts_with_503(audience.until(SAMPLE.start + MINUTE))), ["example.com"]);
    audience.until(SAMPLE.start + 8 * MINUTE);
    assert!(hosts_with_503(audience.until(SAMPLE.start + 19 * MINUTE)).is_empty());
}
