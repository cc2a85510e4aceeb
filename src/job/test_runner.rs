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
use super::run::run;

type BoxError = Box<dyn Error + Send + Sync>;

/// The results of `job` on `records`, which are JSON objects one after another, as in a file. It is for tests.
///
/// Each key's results are in order, and every timer fires. Unless [`Job::DEFAULTS`] sets `time.field`,
/// all records arrive now. A dead letter is an error. It blocks, so call it outside any async runtime.
pub fn test<J: Job>(job: J, records: &str) -> Result<Vec<Value>, BoxError> {
    let folder = tempfile::tempdir()?;
    let places = ["sourceEndpoint", "targetEndpoint", "deadLetterEndpoint"].map(|key| (key, folder.path().join(key)));
    let [(_, source), (_, target), (_, dead_letters)] = &places;
    fs::write(source, records)?;
    let mut layers = Layers::default();
    for (key, value) in J::DEFAULTS.iter().filter(|(key, _)| key.starts_with("time.")) {
        layers.set(key, value, J::NAME);
    }
    for (key, path) in &places {
        layers.set(key, &path.to_string_lossy().replace("${", "$${"), J::NAME);
    }
    let pipeline = Pipeline::read(J::NAME, &Properties::new(&layers, &|_| None), 1, J::Input::IS_NGSI)?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let context = Context::new(runtime.handle().clone(), Arc::new(SystemClock));
    let outcome = run(&Arc::new(job), &context, &Control::default(), &pipeline);
    // A run fails if all its records are dead letters, and the first of those says more.
    if let Some(dead_letter) = lines(dead_letters)?.first() {
        return Err(format!("a dead letter: {dead_letter}").into());
    }
    outcome?;
    lines(target)
}

/// What a file sink has written, in order.
fn lines(folder: &Path) -> Result<Vec<Value>, BoxError> {
    if !folder.exists() {
        return Ok(Vec::new());
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let file = entry?.path();
        if file.extension().is_some_and(|it| it == "jsonl") {
            files.push(file);
        }
    }
    files.sort();
    let mut lines = Vec::new();
    for file in files {
        for line in fs::read_to_string(file)?.lines() {
            lines.push(serde_json::from_str(line)?);
        }
    }
    Ok(lines)
}
