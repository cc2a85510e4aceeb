//! The unit's command line, and what the alerts expect of it.

use super::{Site, alerts, assert_all_known, found, read};
use crate::support::words;

#[test]
fn the_unit_hosts_its_jobs_and_exports_each_metric_that_an_alert_names() {
    let (site, unit) = (Site::new(), read("systemd/systole.service"));
    site.install("systemd/serve.json");
    let line = found(r"(?m)^ExecStart=/usr/local/bin/systole (.+)", &unit)[0];
    let args: Vec<_> = words(line).into_iter().map(String::from).collect();
    let service = site.start(&args);
    alerts::assert_exported(&service.get("/metrics").1);
    for group in found(r#"group=("\w+")"#, &read("prometheus/alerts.yml")) {
        assert!(service.metric("runs_total", &[group, "failed"]).is_some(), "{group} is no job");
    }
    assert_all_known(&service.stop().stderr);

    site.sandbox.write("etc/serve.json", "[");
    let final_code = found(r"RestartPreventExitStatus=(\d+)", &unit)[0].parse().unwrap();
    site.spawn(&args).wait().fails(final_code, &["serve.json"]);
}
