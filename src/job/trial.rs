//! Runs a job on records in hand, for its own tests.

use std::error::Error;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;
use systole_config::{Layers, Properties};
use systole_connectors::ngsi::record_type::RecordType;
use systole_core::{Context, SystemClock};
use systole_pipeline::Pipeline;
use systole_runtime::live::Control;

use super::Job;

type Failure = Box<dyn Error + Send + Sync>;

/// The results of `job` on `records`, which are JSON objects one after another, as in a file. It is for tests.
///
/// Each key's results are in order, and every timer fires. Unless [`Job::DEFAULTS`] sets `time.field`,
/// all records arrive now. A dead letter is an error. It blocks, so call it outside any async runtime.
pub fn test<J: Job>(job: J, records: &str) -> Result<Vec<Value>, Failure> {
    let (folder, mut layers) = (tempfile::tempdir()?, Layers::default());
    let places = ["sourceEndpoint", "targetEndpoint", "deadLetterEndpoint"].map(|key| (key, folder.path().join(key)));
    fs::write(&places[0].1, records)?;
    J::DEFAULTS.iter().filter(|(key, _)| key.starts_with("time.")).for_each(|(key, it)| layers.set(key, it, J::NAME));
    places.iter().for_each(|(key, path)| layers.set(key, &path.to_string_lossy().replace("${", "$${"), J::NAME));
    let pipeline = Pipeline::read(J::NAME, &Properties::new(&layers, &|_| None), 1, J::Input::IS_NGSI)?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let context = Context::new(runtime.handle().clone(), Arc::new(SystemClock));
    let outcome = super::run(&Arc::new(job), &context, &Control::default(), &pipeline);
    // A run fails if all its records are dead letters, and the first of those says more.
    if let Some(letter) = lines(&places[2].1)?.first() {
        return Err(format!("a dead letter: {letter}").into());
    }
    outcome?;
    lines(&places[1].1)
}

/// What a file sink has written, in order.
fn lines(folder: &Path) -> Result<Vec<Value>, Failure> {
    let (mut files, mut lines) = (Vec::new(), Vec::new());
    for entry in folder.exists().then(|| fs::read_dir(folder)).transpose()?.into_iter().flatten() {
        files.extend(Some(entry?.path()).filter(|file| file.extension().is_some_and(|it| it == "jsonl")));
    }
    files.sort();
    for file in files {
        for line in fs::read_to_string(file)?.lines() {
            lines.push(serde_json::from_str(line)?);
        }
    }
    Ok(lines)
}
