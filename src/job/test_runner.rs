//! Runs a job on records in hand, for its own tests.

use std::error::Error;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;
use systole_config::{Layers, Properties};
use systole_core::{Context, SystemClock};
use systole_pipeline::{Pipeline, table};
use systole_runtime::live::Control;

use super::Job;
use super::stream::{Program, Stream};

type BoxError = Box<dyn Error + Send + Sync>;

/// The results of `job` on `records`, which are JSON objects one after another, as in a file. It is for tests.
///
/// Each key's results are in order, and every timer fires. Unless [`Job::DEFAULTS`] sets `time.field`,
/// all records arrive now. A dead letter is an error. It blocks, so call it outside any async runtime.
pub fn test<J: Job>(job: J, records: &str) -> Result<Vec<Value>, BoxError> {
    run(&Program::of(job), &[(None, records)])
}

impl<T: 'static> Stream<T> {
    /// The results of the graph with `job` as its last stage, as [`test()`] gives them. `sources` has each source's name
    /// and records.
    pub fn test<J: Job<Input = T>>(self, job: J, sources: &[(&str, &str)]) -> Result<Vec<Value>, BoxError> {
        let sources: Vec<_> = sources.iter().map(|(name, records)| (Some(*name), *records)).collect();
        run(&self.into_program(job), &sources)
    }
}

fn run(program: &Program, sources: &[(Option<&str>, &str)]) -> Result<Vec<Value>, BoxError> {
    let folder = tempfile::tempdir()?;
    let mut layers = Layers::default();
    for (key, value) in program.defaults.iter().filter(|(key, _)| key.starts_with("time.") || key.contains(".time.")) {
        layers.set(key, value, program.name);
    }
    let mut place = |key: &str, name: &str| {
        let path = folder.path().join(name);
        layers.set(key, &systole_config::escape(&path.to_string_lossy()), program.name);
        path
    };
    let target = &place(table::TARGET.name, "results");
    let dead_letters = &place(table::DEAD_LETTERS.name, "dead-letters");
    for (number, (name, records)) in sources.iter().enumerate() {
        fs::write(place(table::of_source(*name, table::SOURCE).name, &format!("source-{number}")), records)?;
    }
    let pipeline = Pipeline::read(program.name, &Properties::new(&layers, &|_| None), 1, program.sources())?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let context = Context::new(runtime.handle().clone(), Arc::new(SystemClock));
    let outcome = pipeline.run(&context, &Control::default(), &program.graph(&pipeline)?);
    // A run fails if all its records are dead letters, and the first of those says more.
    if let Some(dead_letter) = lines(dead_letters)?.first() {
        return Err(format!("a dead letter: {dead_letter}").into());
    }
    outcome?;
    lines(target)
}

/// What a file sink has written, in order.
pub(super) fn lines(folder: &Path) -> Result<Vec<Value>, BoxError> {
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
