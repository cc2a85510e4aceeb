use systole_core::{ErrorKind, Start};

use super::*;

const CORES: usize = 4;

fn read(job: VideoJob, extra: &[&str]) -> Result<VideoSettings> {
    let mut layers = Layers::default();
    let least = ["sourceEndpoint=in", "targetEndpoint=out", "intervalStatsEndpoint=es://search", "intervalLength=1"];
    for (key, value) in least.iter().chain(extra).filter_map(|pair| pair.split_once('=')) {
        layers.set(key, value, "-D");
    }
    VideoSettings::read(job, &Properties::new(&layers, &|_| None), CORES)
}

fn stats(extra: &[&str]) -> Stats {
    match read(VideoJob::Stats, extra).unwrap().work {
        Computation::Stats(stats) => *stats,
        Computation::Sort(_) => panic!("not the settings of stats"),
    }
}

#[test]
fn the_manual_has_every_property_with_its_default() {
    let manual = include_str!("../../../../docs/reference/settings.md");
    for table in VideoJob::ALL.map(VideoJob::table) {
        for property in table.sections.iter().flat_map(|section| section.properties) {
            let row = manual.lines().find(|line| line.starts_with(&format!("| `{}`", property.name)));
            let row = row.unwrap_or_else(|| panic!("docs/reference/settings.md has no row for {}", property.name));
            for text in property.aliases.iter().chain(&property.default) {
                assert!(row.contains(&format!("`{text}`")), "{text} is not in {row}");
            }
        }
        for name in table.ignored.iter().chain(table.default_groups) {
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}

#[test]
fn defaults_are_those_of_the_flink_application() {
    let Stats { rules, cluster, streams, reports, .. } = stats(&[]);
    assert_eq!((rules.lifetime, rules.lag, rules.closed_memory), (504 * HOUR, 240_000, HOUR));
    assert_eq!((rules.time_traveller, reports, streams.start), (None, None, Start::Earliest));
    assert_eq!((cluster.hourly, cluster.max_actions, cluster.max_bytes), (false, 10_000, 1 << 20));
    assert_eq!(cluster.index_prefix, "sessions");
}

#[test]
fn the_long_index_is_named_by_the_length_as_configured() {
    let stats = stats(&["intervalLength= 1, 7", "intervalStatsIndexName=qoe"]);
    assert_eq!(stats.rules.lengths[1].minutes(), 6);
    assert_eq!([0, 1].map(|position| stats.index_prefix(position)), ["qoe", "longer_interval_qoe_interval_7min"]);
}

#[test]
fn many_hours_do_not_overflow() {
    let rules = stats(&["session.lifetime.hours=600", "timetraveller.tolerance.hours=9000"]).rules;
    assert_eq!((rules.lifetime, rules.time_traveller), (2_160_000_000, Some(32_400_000_000)));
}

#[test]
fn a_start_time_has_two_forms() {
    for time in ["2020-02-24T13:05:00.250+01:00", "1582545900.25"] {
        let stats = stats(&["flink.stream.initpos=AT_TIMESTAMP", &format!("flink.stream.initpos.timestamp={time}")]);
        assert_eq!(stats.streams.start, Start::At(1_582_545_900_250));
    }
}

#[test]
fn workers_follow_parallelism_as_far_as_cores_and_memory_go() {
    for (job, setting, workers) in [
        (VideoJob::Stats, "", CORES),
        (VideoJob::Stats, "parallelism=0", CORES),
        (VideoJob::Stats, "parallelism=6", 6),
        (VideoJob::Stats, "parallelism=64", 2 * CORES),
        (VideoJob::Sort, "parallelism=64", CORES),
        (VideoJob::Backfill, "parallelism=1", 1),
        (VideoJob::Backfill, "memory.limit.mb=8", 2),
    ] {
        assert_eq!(read(job, &[setting]).unwrap().machine.workers, workers, "{job:?} {setting}");
    }
    let live = read(VideoJob::Stats, &["sourceEndpoint=kafka://h:1/t", "parallelism=64"]).unwrap();
    assert_eq!(live.machine.workers, 16);
    assert!(matches!(
        read(VideoJob::Sort, &["parallelism=64"]).unwrap().work,
        Computation::Sort(Sort { files: 64, .. })
    ));
}

#[test]
fn only_stats_ignores_dates() {
    let prefixes = |job| match read(job, &["startDate=2020-02-24", "endDate=2020-02-24"]).unwrap().source {
        VideoSource::Archive(archive) => archive.prefixes(),
        VideoSource::Stream(stream) => panic!("{stream} is no archive"),
    };
    assert_eq!(prefixes(VideoJob::Backfill), [23, 24, 25].map(|day| format!("year=2020/month=02/day={day}/")));
    assert!(prefixes(VideoJob::Stats).is_empty());
}

#[test]
fn stats_runs_live_on_a_stream_or_a_watched_folder() {
    for (job, setting, live) in [
        (VideoJob::Stats, "", false),
        (VideoJob::Stats, "source.watch=true", true),
        (VideoJob::Stats, "sourceEndpoint=sqs://beats", true),
        (VideoJob::Stats, "sourceEndpoint=kinesis://beats", true),
        (VideoJob::Backfill, "source.watch=true", false),
    ] {
        assert_eq!(read(job, &[setting]).unwrap().streams().is_some(), live, "{job:?} {setting}");
    }
}

#[test]
fn only_kafka_without_a_bootstrap_can_be_keyed() {
    let keyed = ["source.keyed=true", "sourceEndpoint=kafka://a:1/beats"];
    assert!(
        matches!(read(VideoJob::Stats, &keyed).unwrap().work, Computation::Stats(stats) if stats.inputs.scaling.keyed)
    );
    for (setting, cause) in [("sourceEndpoint=kinesis://beats", "only kafka://"), ("bootstrapEndpoint=old", "archive")]
    {
        let message = read(VideoJob::Stats, &[keyed[0], keyed[1], setting]).err().unwrap().to_string();
        assert!(message.contains("source.keyed") && message.contains(cause), "{message}");
    }
}

#[test]
fn a_bad_value_is_named_with_what_is_allowed() {
    for (setting, allowed) in [
        ("sourceEndpoint=", "is not set"),
        ("sourceEndpoint=kinesis://beats", "reads files"),
        ("intervalStatsEndpoint=firehose://a", "ess://"),
        ("sessionStatsEndpoint=sqs://reports", "firehose://"),
        ("intervalLength=1,5,15", "or two"),
        ("intervalLength=1.5", "whole number"),
        ("intervalLength=6,7", "6 min"),
        ("intervalLength=5,1", "short length comes first"),
        ("ElasticsearchIndex=Sessions", "lower case"),
        ("es.username=me", "es.password"),
        ("memory.limit.mb=7", "at least 8"),
        ("spill.dir=s3://bucket", "this machine"),
        ("region=example.com/", "us-west-2"),
        ("startDate=2021-01-01", "after the end date, 2020-02-24"),
        ("sessionTTL=-1", "from 0 to"),
        ("flink.stream.initpos=NOW", "TRIM_HORIZON, LATEST, AT_TIMESTAMP"),
    ] {
        let error = read(VideoJob::Backfill, &["endDate=2020-02-24", setting]).err().unwrap();
        let (message, (key, value)) = (error.to_string(), setting.split_once('=').unwrap());
        assert!([key, value, allowed].iter().all(|part| message.contains(part)), "{setting}: {message}");
        assert_eq!(error.kind(), ErrorKind::Settings);
    }
}
