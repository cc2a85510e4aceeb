//! The files in `docker/` are held to the binary. No container, cluster or systemd is started: each command line is
//! run as it stands, with its property file, and only the places that they name are swapped for servers on loopback.

mod alerts;
mod compose;
mod kubernetes;
mod systemd;

use std::fs;
use std::process::Command;

use regex::{Captures, Regex};
use serde_json::Value;

use crate::support::aws::Bucket;
use crate::support::live::Service;
use crate::support::streams::Kafka;
use crate::support::{Running, Sandbox, parse_lines, repository, servers};

/// Where each deployment has its property files.
const SETTINGS: &str = "/etc/systole";

/// A file in `docker/`.
fn read(path: &str) -> String {
    fs::read_to_string(repository("docker").join(path)).unwrap()
}

/// The documents of a YAML file in `docker/`.
fn yaml(path: &str) -> Vec<Value> {
    let script = "import json, sys, yaml\nfor it in yaml.safe_load_all(open(sys.argv[1], 'rb')): print(json.dumps(it))";
    let file = repository("docker").join(path);
    parse_lines(&output(Command::new(servers::tool("deploy")).args(["-c", script]).arg(file)))
}

#[track_caller]
fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    let said = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes)).concat();
    assert!(output.status.success(), "{command:?}: {said}");
    output.stdout
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

#[track_caller]
fn strings(value: &Value) -> Vec<String> {
    list(value).iter().map(|word| word.as_str().unwrap().to_owned()).collect()
}

/// The first group of each match.
fn found<'a>(pattern: &str, text: &'a str) -> Vec<&'a str> {
    Regex::new(pattern).unwrap().captures_iter(text).map(|it| it.get(1).unwrap().as_str()).collect()
}

/// Stands in for all that a deployment reads and writes.
struct Site {
    sandbox: Sandbox,
    kafka: Kafka,
    bucket: Bucket,
    /// Texts of the deployment, and what takes their place here, in order.
    swaps: Vec<(String, String)>,
}

impl Site {
    fn new() -> Self {
        let sandbox = Sandbox::new().env("AWS_ENDPOINT_URL", &servers::s3().url()).env("ES_PASSWORD", "made-up");
        let swaps = [("0.0.0.0", "127.0.0.1"), (":8081", ":0"), (SETTINGS, "etc"), ("=/data", "=.")];
        let swaps = swaps.map(|(from, to)| (from.into(), to.into())).into();
        let site = Self { sandbox, kafka: Kafka::start(), bucket: Bucket::fresh(), swaps };
        site.kafka.create("heartbeats", 2);
        site
    }

    /// Gives a port of the deployment a free one in its place.
    #[cfg(feature = "sql")]
    fn stand_in(&mut self, port: u16) -> u16 {
        let free = servers::free_port();
        self.swaps.push((port.to_string(), free.to_string()));
        free
    }

    /// `text`, with the places of this site. It fails on one that has no stand-in.
    fn localise(&self, text: &str) -> String {
        let text = self.swaps.iter().fold(text.to_owned(), |text, (from, to)| text.replace(from, to));
        let swap = |place: &Captures<'_>| match &place[1] {
            "kafka" => self.kafka.endpoint("").trim_end_matches('/').to_owned(),
            "es" | "ess" => format!("es://127.0.0.1:{}", servers::opensearch().port),
            "s3" => self.bucket.url(&place[2]),
            "df" if place[2].starts_with("127.0.0.1:") => place[0].to_owned(),
            _ => panic!("nothing stands in for {}", &place[0]),
        };
        Regex::new(r#"(\w+)://([^/"]+)"#).unwrap().replace_all(&text, swap).into_owned()
    }

    /// Puts a property file of `docker/` in its place.
    fn install(&self, path: &str) {
        self.sandbox.write(&format!("etc/{}", path.rsplit('/').next().unwrap()), self.localise(&read(path)));
    }

    /// Runs a job's command line. Its documents go to indices of their own.
    fn spawn(&self, args: &[String]) -> Running {
        let mut args: Vec<_> = args.iter().map(|word| self.localise(word)).collect();
        args.push(format!("-DElasticsearchIndex={}", self.bucket.name));
        self.sandbox.spawn(&args)
    }

    /// The same for a job that serves HTTP, once it is ready.
    fn start(&self, args: &[String]) -> Service {
        let service = Service::of(self.spawn(args));
        service.until("the job to be ready", || service.get("/readyz").0 == 200);
        service
    }
}

/// The binary only warns of a property that it does not know.
#[track_caller]
fn assert_all_known(log: &str) {
    assert!(!log.contains("unknown property"), "{log}");
}

/// The port on which a property file has the job answer other machines.
#[track_caller]
fn open_port(path: &str) -> u16 {
    found(r#""http.address": "0\.0\.0\.0:(\d+)""#, &read(path))[0].parse().unwrap()
}

#[test]
fn the_image_is_built_with_the_rust_that_the_crate_asks_for() {
    let manifest = fs::read_to_string(repository("Cargo.toml")).unwrap();
    let wanted = found(r#"rust-version = "(.+)""#, &manifest)[0];
    assert_eq!(found(r"FROM rust:([\d.]+)", &read("Dockerfile")), [wanted]);
}
