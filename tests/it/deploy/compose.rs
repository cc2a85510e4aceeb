//! The Compose file's own two programs, the feeder and the job.

use std::process::{Child, Command};

use super::{SETTINGS, Site, assert_all_known, found, list, open_port, read, strings, yaml};
use crate::support::{eventually, repository, servers};

const PROPERTIES: &str = "compose/stats.json";

/// It is killed if it is dropped.
struct Feeder(Child);

impl Drop for Feeder {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn the_job_names_what_the_other_services_make() {
    let (services, properties) = (yaml("compose.yaml")[0]["services"].take(), read(PROPERTIES));
    let broker = found("//(.+)", services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].as_str().unwrap())[0];
    let topic = found(r"--topic (\S+)", services["topic"]["command"].as_str().unwrap())[0];
    let bucket = found(r"-name (\S+)", services["bucket"]["command"][0].as_str().unwrap())[0];
    assert_eq!(found(r#"kafka://(.+)""#, &properties), [format!("{broker}/{topic}")]);
    assert_eq!(strings(&services["feeder"]["command"])[..2], [broker, topic]);
    assert_eq!(found(r"s3://([^/]+)", &properties), [bucket; 3]);
    assert!(services[found(r"es://(\w+)", &properties)[0]].is_object());
    assert!(list(&services["stats"]["volumes"]).contains(&format!("./{PROPERTIES}:{SETTINGS}/stats.json:ro").into()));

    let targets = yaml("prometheus/prometheus.yml")[0]["scrape_configs"][0]["dns_sd_configs"][0].take();
    assert_eq!(strings(&targets["names"]), ["stats"]);
    assert_eq!(targets["port"], open_port(PROPERTIES));
}

#[test]
fn the_feeders_heartbeats_become_documents() {
    let (services, site) = (yaml("compose.yaml")[0]["services"].take(), Site::new());
    site.install(PROPERTIES);
    let job = site.start(&strings(&services["stats"]["command"]));

    let mut args = strings(&services["feeder"]["command"]);
    args[0] = site.kafka.config().get("bootstrap.servers").unwrap().to_owned();
    // What Compose makes of `${NAME:-default}`.
    let args = args.iter().map(|word| found(r"^\$\{\w+:-(.*)\}$", word).pop().unwrap_or(word));
    let mut command = Command::new(servers::tool("deploy"));
    let mut feeder = Feeder(command.arg(repository("scripts/feed-heartbeats")).args(args).spawn().unwrap());
    job.until("documents", || {
        assert_eq!(feeder.0.try_wait().unwrap(), None);
        job.metric("sink_delivered_total", &[]) >= Some(3.0)
    });
    assert_eq!(job.metric("records_total", &["dead_letter"]), Some(0.0));
    assert_eq!(job.metric("partitions_running", &[]), Some(2.0));

    // SAFETY: `kill` takes no pointer, and the id is still the child's, which has not been waited for.
    assert_eq!(unsafe { libc::kill(feeder.0.id() as i32, libc::SIGTERM) }, 0);
    assert!(eventually("the feeder to end", || feeder.0.try_wait().unwrap()).success());
    assert_all_known(&job.stop().stderr);
}
