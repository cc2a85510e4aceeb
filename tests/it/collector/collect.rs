//! What `collect` writes, and where.

use jiff::Timestamp;
use serde_json::json;

use super::*;
use crate::support::aws::Bucket;
use crate::support::streams::{Kafka, Kinesis};
use crate::support::{files, parse_lines, records, repository, servers, words};

#[test]
fn copies_share_an_archive_whose_folders_go_by_the_time_of_arrival() {
    let job = collector(Sandbox::new())
        .set("filePathPrefix", "!{timestamp:yyyy/MM/dd/HH}/")
        .set("filePathPrefix.zone", "Asia/Kathmandu");
    let copies = [start(&job), start(&job)];
    for number in 0..2 {
        // The players' own clocks are in 1970.
        assert_eq!(copies.each_ref().map(|(_, port)| post(*port, line(port, number, 5))), [204, 204]);
        job.skip(86_400_000);
    }
    assert_eq!(post(copies[0].1, b"e=t\n\xff"), 204);

    let archive: Vec<_> = files(job.sandbox.path("out"))
        .into_iter()
        .filter(|file| file.to_str().unwrap().contains("/reports-"))
        .collect();
    assert_eq!(archive.len(), 5);
    for file in archive {
        let report = records(&file).remove(0);
        let received = Timestamp::from_millisecond(report["received"].as_i64().unwrap()).unwrap();
        let folder = received.in_tz("Asia/Kathmandu").unwrap().strftime("out/%Y/%m/%d/%H").to_string();
        assert_eq!(file.parent().unwrap(), job.sandbox.path(&folder));
        assert_eq!((&report["ip"], &report["labels"]), (&json!("127.0.0.1"), &json!({"pt": "web"})));
    }
    assert_eq!(records(job.sandbox.path("out/_dead-letters"))[0]["reason"], "not_utf8");

    let [(first, _), _] = copies;
    assert_eq!(first.metric("cmcd_requests_total", &["accepted"]), Some(3.0));
    assert_eq!(first.metric("sink_delivered_total", &["reports"]), Some(3.0));
    assert!(first.stop().stdout.contains("stored reports"));
    let summary = job.summary();
    assert_eq!([&summary["read"], &summary["accepted"], &summary["dead_letters"]], [4, 3, 1]);
}

#[test]
fn kafka_has_each_report_under_its_session_before_the_answer() {
    let kafka = Kafka::start();
    kafka.create("collected", 3);
    let job = collector(Sandbox::new()).set("targetEndpoint", kafka.endpoint("collected"));
    let (copy, port) = start(&job);
    let sent: Vec<_> = (0..20).map(|index| line(index % 10, index, 5)).collect();
    assert_eq!(post(port, sent.join("\n")), 204);
    drop(copy);

    let partitions = [0, 1, 2].map(|partition| kafka.read("collected", partition));
    assert_eq!(partitions.iter().map(Vec::len).sum::<usize>(), 20);
    for messages in &partitions {
        for (key, report) in messages {
            assert!(report["cmcd"].as_str().unwrap().contains(&format!("sid=\"{key}\"")), "{key} {report}");
            assert_eq!(messages.iter().filter(|(other, _)| other == key).count(), 2);
        }
    }
}

#[test]
fn kinesis_takes_the_reports_of_one_session_in_one_request() {
    let kinesis = Kinesis::start();
    kinesis.create("collected");
    let upstream = kinesis.server.port;
    let proxy = crate::support::stub::Stub::start(move |request| request.forward(upstream));
    let job =
        collector(Sandbox::new().env("AWS_ENDPOINT_URL", &proxy.url())).set("targetEndpoint", "kinesis://collected");
    let (copy, port) = start(&job);
    let sent: Vec<_> = (0..9).map(|number| line("5d2a", number, 5)).collect();
    assert_eq!(post(port, sent.join("\n")), 204);
    drop(copy);

    assert_eq!(lines(kinesis.read("collected")), sent);
    let puts: Vec<_> =
        proxy.requests().into_iter().filter(|it| it.header("x-amz-target").ends_with("PutRecords")).collect();
    assert_eq!(puts.len(), 1);
    assert_eq!(parse_lines(&puts[0].body)[0]["Records"][8]["PartitionKey"], "5d2a");
}

#[test]
fn s3_has_each_report_before_the_answer() {
    let bucket = Bucket::fresh();
    let job = collector(Sandbox::new().env("AWS_ENDPOINT_URL", &servers::s3().url()))
        .set("targetEndpoint", bucket.url("archive"));
    let (copy, port) = start(&job);
    let sent = [line("a", 0, 5), line("b", 0, 5)];
    for line in &sent {
        // In its first seconds SeaweedFS may hang for so long that players are told to send again.
        copy.until("the report to be taken", || post(port, line) == 204);
    }
    drop(copy);
    let keys = bucket.keys("");
    assert!(keys.iter().all(|key| key.starts_with("archive/year=") && key.ends_with(".jsonl.gz")), "{keys:?}");
    let mut stored = lines(keys.iter().flat_map(|key| parse_lines(&bucket.get(key))));
    stored.dedup();
    assert_eq!(stored, sent);
}

#[test]
fn check_finds_the_command_and_reaches_each_place() {
    let sandbox = Sandbox::new().env("CMCD_TOKEN", "hunter2");
    let example = format!("check -f {} -DsourceEndpoint={ANY_PORT}", repository("conf/collect.json").display());
    let found = sandbox.run(&words(&format!("{example} -DtargetEndpoint=out -DdeadLetterEndpoint=letters"))).succeeds();
    assert!(found.stdout.contains("valid for `collect`") && found.stdout.contains("the port is free"), "{found:?}");
    assert_eq!((found.stderr.as_str(), files(sandbox.path("")).len()), ("", 0));

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let source = format!("-DsourceEndpoint=cmcd://{}", taken.local_addr().unwrap());
    let stats = format!("{source} -DintervalLength=1 -DintervalStatsEndpoint=out");
    for arguments in [format!("collect {source} -DtargetEndpoint=out"), stats] {
        let found = sandbox.run(&words(&format!("check {arguments}"))).fails(1, &["cannot use sourceEndpoint"]);
        assert!(found.stdout.contains("cannot listen on cmcd://"), "{found:?}");
    }
    let collect =
        |more: &str| sandbox.run(&words(&format!("collect -Dhttp.address=127.0.0.1:0 -DtargetEndpoint=out {more}")));
    collect("-DsourceEndpoint=in").fails(2, &["expected cmcd://host:port"]);
    collect(&format!("{source} -DdeadLetterEndpoint=out/letters")).fails(2, &["lies inside the target"]);
    collect(&format!("{source} -Dcmcd.tls.certificate=a.pem -Dcmcd.tls.key=b.pem")).fails(2, &["cannot read a.pem"]);
    collect(&source).fails(1, &["cannot listen on cmcd://"]);
}

#[test]
fn the_service_hosts_collectors_as_streams() {
    let sandbox = Sandbox::new();
    let settings = json!({"job": "collect", "sourceEndpoint": ANY_PORT, "targetEndpoint": "out"});
    let groups = ["A", "B"].map(|name| json!({"PropertyGroupId": name, "PropertyMap": settings}));
    sandbox.write("app.json", json!(groups).to_string());
    sandbox.run(&words("check -f app.json")).succeeds();
    let service = Service::of(sandbox.spawn(&words("serve -f app.json -Dhttp.address=127.0.0.1:0")));
    service.until("the collectors to be ready", || service.get("/readyz").0 == 200);
    assert_eq!(post(port(|| service.process.stderr()), line("a", 0, 5)), 204);

    let jobs: Value = serde_json::from_str(&service.get("/api/v1/jobs").1).unwrap();
    let jobs = jobs["jobs"].as_array().unwrap();
    for job in jobs {
        assert_eq!([&job["job"], &job["kind"], &job["state"]], ["collect", "stream", "running"]);
    }
    assert_eq!(jobs.iter().map(|job| job["records_read"].as_u64().unwrap()).sum::<u64>(), 1);
    service.stop();
    assert_eq!(lines(records(sandbox.path("out"))), [line("a", 0, 5)]);
}
