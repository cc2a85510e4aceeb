//! Replays on a scheduler and executors.

mod faults;
mod jobs;
mod secrets;

use std::fs;

use crate::support::aws::Bucket;
use crate::support::cluster::{Cluster, logged};
use crate::support::{Sandbox, eventually, files, repository, servers, words};

const KEY: &str = "1A2B3C4D5E6F7081";

/// A process's surroundings, with S3 at `url` and the encoding key.
fn home_at(url: &str) -> Sandbox {
    Sandbox::new().env("AWS_ENDPOINT_URL_S3", url).env("CONFIG_ENCODINGKEY", KEY)
}

fn home() -> Sandbox {
    home_at(&servers::s3().url())
}

/// A bucket with one of the cases under `case/`.
fn bucket_with(case: &str) -> Bucket {
    let (bucket, root) = (Bucket::fresh(), repository("tests/cases").join(case));
    let object = |file| (format!("case/{}", std::path::Path::strip_prefix(file, &root).unwrap().display()), file);
    bucket.put_all(files(&root).iter().map(|file| object(file)).map(|(key, file)| (key, fs::read(file).unwrap())));
    bucket
}

/// A backfill of the case, from this machine's disk.
fn backfill(cluster: &str, more: &str) -> Vec<String> {
    let source = format!("-DsourceEndpoint={}", crate::support::case("input"));
    let line = format!("backfill -DintervalLength=1 -DintervalStatsEndpoint=out -Dcluster={cluster}");
    words(&line).into_iter().chain([source.as_str()]).chain(words(more)).map(String::from).collect()
}
