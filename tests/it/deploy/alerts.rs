//! An alert on a metric that does not exist never fires, and Prometheus does not say so.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use super::{found, list, output, read, yaml};
use crate::support::{repository, servers};

/// Asserts that `page`, which is that of `serve`, declares each metric that an alert names.
#[track_caller]
pub(crate) fn assert_exported(page: &str) {
    let counters = found(r"# TYPE (\w+) counter", page).into_iter().map(|name| format!("{name}_total"));
    let gauges = found(r"# TYPE (\w+) gauge", page).into_iter().map(String::from);
    let (exported, rules): (BTreeSet<_>, _) = (counters.chain(gauges).collect(), read("prometheus/alerts.yml"));
    let named = found(r"(systole_\w+)", &rules);
    let missing: Vec<_> = named.iter().filter(|name| !exported.contains(**name)).collect();
    assert!(!named.is_empty() && missing.is_empty(), "the binary does not export {missing:?}");
}

#[test]
fn promtool_takes_the_configuration_and_the_rules_pass_their_tests() {
    for args in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        output(Command::new(servers::tool("promtool")).args(args).current_dir(repository("docker/prometheus")));
    }
}

#[test]
fn each_alert_fires_in_a_test_and_has_its_row_in_the_manual() {
    let (rules, tests) = (read("prometheus/alerts.yml"), yaml("prometheus/alerts.test.yml").remove(0));
    let alerts = BTreeSet::from_iter(found(r"- alert: (\w+)", &rules));
    let cases = list(&tests["tests"]).iter().flat_map(|test| list(&test["alert_rule_test"]));
    let fired = cases.filter(|case| case["exp_alerts"].is_array()).map(|case| case["alertname"].as_str().unwrap());
    assert_eq!(alerts, fired.collect());
    let manual = fs::read_to_string(repository("docs/reference/metrics.md")).unwrap();
    assert_eq!(alerts, BTreeSet::from_iter(found(r"\| `(Systole\w+)`", &manual)));
}
