//! `resend`, and the dead letters that it reads.

use super::*;
use crate::support::repository;
use crate::support::streams::Kafka;

#[test]
fn refused_documents_are_sent_again_under_their_versions() {
    search_api("PUT", "/resent_2019.01.20", json!({"settings": {"index.blocks.write": true}}));
    let (job, whole) = (job("resent"), job("resentwhole"));
    job.put("in/1", beats(0..5, START, 0..1) + &beats(5..7, WRONG_START, 0..1) + "junk");
    replay(&job).succeeds();
    let letters = job.dead_letters();
    job.run(&["resend"]).fails(1, &["refused again: refused_by_index (2)", "cluster_block_exception"]);

    // Meanwhile a run that knows more of one session gets through.
    set_read_only("resent_2019.01.20", false);
    let later = super::job("resent");
    later.put("in/1", beats(6..7, WRONG_START, 0..2));
    replay(&later).succeeds();
    let printed = job.run(&["resend"]).succeeds().stdout;
    assert!(printed.starts_with("1 delivered\n1 not needed") && printed.contains("1 passed over"), "{printed}");
    whole.put("in/1", beats(0..5, START, 0..1) + &beats(5..6, WRONG_START, 0..1) + &beats(6..7, WRONG_START, 0..2));
    replay(&whole).succeeds();
    assert_eq!((documents("resent"), job.dead_letters()), (documents("resentwhole"), letters));

    // Another job may share the folder of dead letters.
    job.run(&["resend", "-DElasticsearchIndex=resentother"]).fails(1, &["resent_* (2)", "--redirect"]);
    job.run(&["resend", "-DElasticsearchIndex=resentother", "--redirect"]).succeeds();
    assert_eq!(documents("resentother").len(), 2);
}

#[test]
fn a_report_that_kafka_refused_is_sent_again() {
    let kafka = Kafka::start();
    kafka.create("resent", 1);
    let job = Live::new(Sandbox::new(), "in").set("sessionStatsEndpoint", kafka.endpoint("resent"));
    let mut large = beat(9, START, 0);
    large["daiType"] = "x".repeat(5000).into();
    job.put("in/1", beats(0..2, START, 0..1) + &large.to_string());
    job.spawn(&["-Dkafka.message.max.bytes=3000"]).wait().succeeds();
    assert_eq!(job.summary()["dead_letters_by_reason"], json!({"too_large_for_sink": 1}));
    assert_eq!(job.dead_letters()[0]["address"]["key"], "9@v");
    assert_eq!(job.run(&["resend"]).succeeds().stdout, "1 delivered\n");
    let reports = kafka.read("resent", 0);
    assert_eq!((reports.len(), &reports[2].1["sid"]), (3, &json!(9)));
}

#[test]
fn dead_letters_without_an_address_fill_gaps_and_replace_nothing() {
    let job = job("resentold");
    job.put("in/1", beats(1..2, START, 0..1));
    replay(&job).succeeds();
    let letter = |sid: i64, written: &str| {
        let id = format!("{sid}@v@{}", START - 30_000);
        let raw = json!({"id": id, "intervalLength": 1, "lastupdatets": written, "an": written});
        json!({
            "dead_letter": 1, "reason": "refused_by_sink", "detail": "", "origin": endpoint(), "output": true,
            "raw": raw.to_string(),
        })
    };
    let (earlier, later) = ("2025-01-01T00:00:00", "2025-01-01T00:00:01");
    job.put("dead-letters/old", json_lines(vec![letter(1, later), letter(2, later), letter(2, earlier)]));
    job.run(&["resend"]).succeeds();
    let assets: Vec<_> = documents("resentold").into_values().map(|mut document| document["an"].take()).collect();
    assert_eq!(assets, [Value::Null, later.into()]);
}

#[test]
fn the_stored_form_of_an_address_opens() {
    let fixture = repository("tests/fixtures/refused-output-v1.jsonl");
    let job = job("resentfixture").set("deadLetterEndpoint", fixture.display());
    job.run(&["resend", "--redirect"]).succeeds();
    let [hit] = &all_hits("resentfixture")[..] else { panic!("not one document") };
    assert_eq!([&hit["_index"], &hit["_id"]], ["resentfixture_2020.02.24", "1@v@1582538400000"]);
    assert_eq!(hit["_version"], (1_u64 << 62) + 7);
}

#[test]
fn a_file_that_is_no_dead_letters_is_named() {
    let job = Live::new(Sandbox::new(), "in");
    job.put("dead-letters/notes", "\nsome text");
    job.run(&["resend"]).fails(1, &["dead-letters/notes line 2", "unreadable dead letter"]);
}
