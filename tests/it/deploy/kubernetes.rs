//! The containers of the manifests, and their probes.

use serde_json::Value;

use super::{SETTINGS, Site, assert_all_known, list, open_port, strings, yaml};

/// The resources that a folder's kustomization names.
struct Manifests {
    folder: &'static str,
    kustomization: Value,
    resources: Vec<Value>,
}

impl Manifests {
    fn read(folder: &'static str) -> Self {
        let kustomization = yaml(&format!("{folder}/kustomization.yaml")).remove(0);
        let files = strings(&kustomization["resources"]);
        let resources = files.iter().flat_map(|file| yaml(&format!("{folder}/{file}"))).collect();
        Self { folder, kustomization, resources }
    }

    fn get(&self, kind: &str, name: &str) -> &Value {
        &self.resources.iter().find(|it| it["kind"] == kind && it["metadata"]["name"] == name).unwrap()["spec"]
    }

    /// The one container of a workload. The property files that it mounts are put in their place.
    fn container<'a>(&self, workload: &'a Value, site: &Site) -> &'a Value {
        let pod = &workload["template"]["spec"];
        let container = &pod["containers"][0];
        let mut mounts = container["volumeMounts"].as_array().into_iter().flatten();
        if let Some(mount) = mounts.find(|mount| mount["mountPath"] == SETTINGS) {
            let map = &named(&pod["volumes"], &mount["name"])["configMap"]["name"];
            for file in strings(&named(&self.kustomization["configMapGenerator"], map)["files"]) {
                site.install(&format!("{}/{file}", self.folder));
            }
        }
        container
    }
}

#[track_caller]
fn named<'a>(items: &'a Value, name: &Value) -> &'a Value {
    list(items).iter().find(|item| item["name"] == *name).unwrap()
}

/// The number of a container's port.
#[track_caller]
fn port(container: &Value, name: &Value) -> u16 {
    named(&container["ports"], name)["containerPort"].as_u64().unwrap() as u16
}

#[test]
fn a_copy_of_the_stream_joins_its_group_and_answers_its_probes() {
    let (manifests, site) = (Manifests::read("kubernetes/stream"), Site::new());
    let container = manifests.container(manifests.get("Deployment", "systole-stats"), &site);
    let (copy, open) = (site.start(&strings(&container["args"])), open_port("kubernetes/stream/stats.json"));
    for probe in ["livenessProbe", "readinessProbe"].map(|kind| &container[kind]["httpGet"]) {
        assert_eq!(port(container, &probe["port"]), open);
        copy.until("the probe to pass", || copy.get(probe["path"].as_str().unwrap()).0 == 200);
    }
    // The service has no address of its own, so Prometheus goes straight to this port of each pod.
    assert_eq!(manifests.get("Service", "systole-stats")["ports"][0]["port"], open);
    copy.reaches("partitions_running", &[], 2.0);
    assert_all_known(&copy.stop().stderr);
}

#[cfg(feature = "sql")]
#[test]
fn the_backfill_runs_on_the_scheduler_and_an_executor() {
    use std::net::TcpStream;

    use crate::support::stub::Request;
    use crate::support::{eventually, parse_lines, sessions};

    let (manifests, mut site) = (Manifests::read("kubernetes/replay"), Site::new());
    let service = &manifests.get("Service", "systole-scheduler")["ports"][0];
    let workloads = ["systole-scheduler", "systole-executor"].map(|name| manifests.get("Deployment", name));
    let containers = workloads.map(|workload| manifests.container(workload, &site));
    let bound = site.stand_in(port(containers[0], &service["targetPort"]));
    site.swaps.insert(0, (format!("systole-scheduler:{}", service["port"]), format!("127.0.0.1:{bound}")));
    site.stand_in(port(containers[1], &"shuffle".into()));

    let servers = containers.map(|container| {
        let args: Vec<_> = strings(&container["args"]).iter().map(|word| site.localise(word)).collect();
        let mut server = site.sandbox.spawn(&args);
        let local = |name| site.localise(&port(container, name).to_string()).parse::<u16>().unwrap();
        eventually("the server to be ready", || {
            assert!(!server.has_ended(), "{}", server.stderr());
            TcpStream::connect(("127.0.0.1", local(&container["readinessProbe"]["tcpSocket"]["port"]))).ok()
        });
        if let Some(probe) = container["livenessProbe"].get("httpGet") {
            let request = Request::new("GET", probe["path"].as_str().unwrap(), "");
            assert_eq!(request.forward(local(&probe["port"])).status, 200);
        }
        server
    });

    let job = manifests.container(&manifests.get("CronJob", "systole-backfill")["jobTemplate"]["spec"], &site);
    site.bucket.put("archive.example.com/heartbeats/year=2020/month=02/day=24/a", sessions(3, |_| None));
    assert_all_known(&site.spawn(&strings(&job["args"])).wait().succeeds().stderr);
    let reports = site.bucket.keys("work.example.com/reports/backfill/");
    assert_eq!(reports.iter().flat_map(|key| parse_lines(&site.bucket.get(key))).count(), 3);
    for server in servers.into_iter().rev() {
        server.signal(libc::SIGTERM);
        server.wait().succeeds();
    }
}
