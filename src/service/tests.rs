use std::sync::Arc;

use systole_core::{Context, SystemClock};
use systole_runtime::live::{Control, metric};

use super::health::RunningJob;
use super::metrics::{FAMILIES, HOSTED, MetricSource, encode};

#[test]
fn jobs_share_each_family_and_their_names_stay_text() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let jobs = ["a", "b\"}\n"].map(|group| {
        let context = Context::new(runtime.handle().clone(), Arc::new(SystemClock));
        RunningJob { group: group.into(), context, control: Control::default() }
    });
    let [first, second] = jobs.each_ref().map(|job| &job.context);
    first.metrics().counter("dead_letters", "late").add(2);
    first.metrics().counter("dead_letters", "not_json").add(3);
    first.metrics().counter("private", "").add(1);
    second.metrics().gauge(metric::LAG, "").set(1500);
    second.metrics().gauge("sink_down", "reports").set(1);
    let page = encode(jobs.iter().map(RunningJob::metrics).collect(), &[]).unwrap();
    for line in [
        "# TYPE systole_records counter",
        r#"systole_records_total{group="a",fate="dead_letter"} 5"#,
        r#"systole_dead_letters_total{group="a",reason="late"} 2"#,
        r#"systole_checkpoints_total{group="a"} 0"#,
        r#"systole_lag_seconds{group="b\"}\n"} 1.5"#,
        "# EOF",
    ] {
        assert_eq!(page.lines().filter(|it| *it == line).count(), 1, "{line} in {page}");
    }
    assert!(!page.contains("private") && !page.contains(r#"systole_lag_seconds{group="a"}"#), "{page}");
    let troubles: Vec<_> = jobs.iter().map(RunningJob::troubles).collect();
    assert_eq!(troubles, [vec!["starting"], vec!["starting", "the sink reports is failing"]]);
}

#[test]
fn the_manual_has_every_metric_with_its_label() {
    let manual = include_str!("../../docs/reference/metrics.md");
    for family in FAMILIES.iter().chain(HOSTED.iter()) {
        let total =
            if matches!(family.value, MetricSource::Counter(_) | MetricSource::Outcomes) { "_total" } else { "" };
        let name = format!("`{}{total}`", family.name);
        let row = manual.lines().find(|line| line.starts_with("| `") && line.contains(&name));
        let row = row.unwrap_or_else(|| panic!("the manual has no row for {name}"));
        assert!(family.label.is_empty() || row.contains(&format!("| `{}` |", family.label)), "{row}");
    }
}
