//! What `redact` takes out of the output, and what stays out of the logs.

use serde_json::{Value, json};

use crate::support::job::{Job, folder_of, heartbeat};
use crate::support::live::Live;
use crate::support::{Sandbox, mmdb, words};

const KEY: &str = "0123456789abcdef";

/// The first 32 digits of `printf VALUE | openssl dgst -sha256 -hmac KEY`.
const VIEWER: &str = "3edf3ae035cef2f48074d69e2c2f397f";
const ADDRESS: &str = "e25e7aa15f18e79a3fd02a8fa35b11c2";
const SESSION: &str = "9e3ff45e5c4abf0c5c1eb426387e7bf8";

const LABELS: &str = "cid ppid an url streamID strmt pt ptv ct did serialNumber deviceAdID os osVer dn dt dm dmfg dl \
                      daiType appSessionID launchType startType customerType playerSettings targetGroup";
const PLACES: &str = "ip Country State City Zip ASO isp dma";

/// Every label has the word `private` in it.
fn personal() -> Value {
    let mut beat = heartbeat(7, 0, 1000);
    LABELS.split(' ').for_each(|name| beat[name] = format!("private-{name}").into());
    (beat["vid"], beat["ip"]) = ("private@viewer".into(), "203.0.113.7".into());
    beat
}

/// The document and the report.
fn redacted(list: &str) -> [Value; 2] {
    redacted_from(&personal(), list)
}

fn redacted_from(beat: &Value, list: &str) -> [Value; 2] {
    let dma = b"code,name\n803,Los Angeles".to_vec();
    let files = [("in", beat.to_string().into()), ("city", mmdb::city()), ("isp", mmdb::isp()), ("dma", dma)];
    let folder = folder_of(files);
    let job = Job::backfill(folder.path().join("in")).set("redact", list).set("redact.key", KEY);
    let lookups = [("maxMindCityEndpoint", "city"), ("maxMindISPEndpoint", "isp"), ("dma.map.location", "dma")];
    let job = lookups.into_iter().fold(job, |job, (key, name)| job.set(key, folder.path().join(name).display()));
    Vec::from_iter(job.run().results().0.into_values()).try_into().unwrap()
}

#[test]
fn named_fields_are_dropped_or_hashed_under_all_their_names_and_nothing_else_changes() {
    let [mut document, mut report] = redacted("");
    document["id"] = format!("7@{VIEWER}@1582538400000").into();
    report["report_id"] = format!("7@{VIEWER}@1582538430000").into();
    (document["vid"], report["viewerId"]) = (VIEWER.into(), VIEWER.into());
    (document["ip_hash"], report["ip_address"]) = (ADDRESS.into(), ADDRESS.into());
    for (record, names) in [(&mut document, "ip did did_mm3 lat long Zip"), (&mut report, "device_id geolocation zip")]
    {
        names.split(' ').for_each(|name| assert!(record.as_object_mut().unwrap().remove(name).is_some(), "{name}"));
    }
    assert_eq!(redacted("viewerId:hash, ip:hash, device_id, lat, zip:drop"), [document, report]);
}

#[test]
fn with_every_field_named_nothing_of_the_viewer_is_left() {
    let telling =
        ["private", "203.0.113.7", "34.05", "-118.24", "Los Angeles", "90009", "Example", "64500", ":803", "mm3"];
    let plain = json!(redacted("")).to_string();
    assert!(telling.iter().all(|text| plain.contains(text)), "{plain}");
    for (action, id) in [("drop", SESSION), ("hash", VIEWER)] {
        let texts = format!("vid {LABELS} {PLACES}").replace(' ', &format!(":{action},"));
        let output = redacted(&format!("{texts}:{action},geolocation,asn,dma_code"));
        assert_eq!(output[1]["report_id"], format!("7@{id}@1582538430000"));
        let text = json!(output).to_string();
        assert_eq!(telling.iter().find(|telling| text.contains(**telling)), None, "{text}");
        assert!(!text.contains(r#""US""#) && !text.contains(r#""CA""#), "{text}");
    }
}

#[test]
fn an_address_with_a_port_or_proxies_is_written_placed_and_redacted_as_the_bare_one() {
    for list in ["", "ip", "ip:hash"] {
        let expected = redacted(list);
        for written in ["203.0.113.7:55220", "unknown, ::ffff:203.0.113.7, 10.0.0.1"] {
            let mut beat = personal();
            beat["ip"] = written.into();
            assert_eq!(redacted_from(&beat, list), expected, "{written} with redact={list}");
        }
    }
}

#[test]
fn a_stream_does_not_go_on_under_other_ids() {
    let job = Live::watching(Sandbox::new()).set("redact", "vid:hash").set("redact.key", KEY);
    job.put("in/1", personal().to_string());
    assert_eq!(job.drain()["reports"], 1);
    let job = job.set("redact", "vid:hash,ip");
    job.drain();
    let job = job.set("redact.key", "another key, as long as need be");
    let stderr = job.run(&["stats", "--drain"]).fails(2, &["redact is `vid:hash with key"]).stderr;
    assert!(!stderr.contains(KEY) && !stderr.contains("another key"), "{stderr}");
}

#[test]
fn no_log_or_summary_quotes_a_record() {
    let with = |name: &str, value: Value| {
        let mut beat = personal();
        beat[name] = value;
        format!("{beat}\n")
    };
    let odd = [with("sid", "private".into()), with("st", 900_000.into()), with("an", json!(["private"]))].concat();
    let sandbox = Sandbox::new();
    sandbox.write("in/a", format!("{}\n{odd}private text\n{{\"vid\":\"private", personal()));
    let stats = "-D intervalLength=1 -D intervalStatsEndpoint=out";
    let mut commands = vec![
        format!("backfill {stats}"),
        format!("stats {stats} --drain -D source.watch=true -D http.address=127.0.0.1:0"),
        "sort -D targetEndpoint=sorted".into(),
    ];
    if cfg!(feature = "sql") {
        // The cast fails, and its error quotes the value. `~` stands for a space.
        let query = "SELECT~CAST(vid~AS~INT)~FROM~events";
        commands
            .push(format!("sql -D schema=vid~VARCHAR -D window=tumbling:1h -D query={query} -D targetEndpoint=rows"));
    }
    for command in commands {
        let line = format!("{command} -v -D sourceEndpoint=in --summary s.json");
        let outcome = sandbox.run(&Vec::from_iter(words(&line).iter().map(|word| word.replace("~", " "))));
        let summary = sandbox.json("s.json");
        assert!(summary["dead_letters"].as_u64() >= Some(2), "{command}: {summary}");
        let outcome = if command.starts_with("sql") { outcome.fails(1, &["Cannot cast"]) } else { outcome.succeeds() };
        assert!(!format!("{outcome:?}{summary}").contains("private"), "{outcome:?}{summary}");
    }
}
