//! Connects sources and jobs into a graph, and that to a command line.

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::sync::Arc;

use systole_core::{Error, Result};
use systole_pipeline::source::{SourceDeclaration, SourceSettings};
use systole_pipeline::{Pipeline, ResultWriter};
use systole_runtime::{Graph, StageId, StageInput};
use systole_state::checkpoint::MAIN_STAGE;

use super::decoder::JobDecoder;
use super::input::{InputReader, MappedReader, PlainReader};
use super::operator::JobOperator;
use super::{Input, Job};

/// Runs `job` on the source that `sourceEndpoint` names, as the process's arguments say; `--help` lists them.
///
/// The exit code is 0 if it is done, 1 if it failed, and 2 if usage or settings are wrong.
pub fn main<J: Job>(job: J) -> ExitCode {
    Program::of(job).main()
}

/// Records of one type, from sources or from jobs. It describes a graph, which [`Stream::run`] runs.
///
/// Each key of each job gets its records in order of time, whichever stream they are from. A result has the time of
/// the call that made it. Records of one time come in the order in which their streams were joined by
/// [`Stream::union`].
#[must_use = "a stream does nothing until it is run"]
pub struct Stream<T> {
    inputs: Vec<(Upstream, Arc<dyn InputReader<T>>)>,
}

enum Upstream {
    Source(SourceDeclaration),
    Stage(Stage),
}

/// Adds a stage to a graph, after all that it reads. Its results go to the writer, or else to the next stage.
type AddStage = Box<dyn Fn(&mut Graph<'static>, &[SourceSettings], Option<ResultWriter>) -> StageId>;

/// A job with all that it reads.
struct Stage {
    /// The names of this stage and of those before it.
    names: Vec<&'static str>,
    /// In the order in which they are added to a graph.
    sources: Vec<SourceDeclaration>,
    add: AddStage,
}

impl<T: Input + 'static> Stream<T> {
    /// The records of the source that the property `<name>.sourceEndpoint` names.
    pub fn source(name: &'static str) -> Self {
        Self::of_source(Some(name))
    }

    fn of_source(name: Option<&'static str>) -> Self {
        Self::of(Upstream::Source(SourceDeclaration { name, reads_ngsi: T::IS_NGSI }))
    }

    fn of(upstream: Upstream) -> Self {
        Self { inputs: vec![(upstream, Arc::new(PlainReader))] }
    }
}

impl<T: 'static> Stream<T> {
    /// Converts each record, such as to a variant of an enum. `map` may be called more than once for a record.
    pub fn map<U>(self, map: impl Fn(T) -> U + Send + Sync + 'static) -> Stream<U> {
        let map = Arc::new(map);
        let mapped = |(upstream, reader)| -> (_, Arc<dyn InputReader<U>>) {
            (upstream, Arc::new(MappedReader { reader, map: map.clone() }))
        };
        Stream { inputs: self.inputs.into_iter().map(mapped).collect() }
    }

    /// The records of both streams.
    pub fn union(mut self, other: Self) -> Self {
        self.inputs.extend(other.inputs);
        self
    }

    /// The results of `job` on these records, for a further job.
    pub fn process<J: Job<Input = T, Output: Input>>(self, job: J) -> Stream<J::Output> {
        Stream::of(Upstream::Stage(self.into_stage(J::NAME, job)))
    }

    /// Runs the graph as a program, as [`main`] does, with `job` as its last stage. The results of that go to the
    /// target, and its [`Job::NAME`] and [`Job::DEFAULTS`] are the program's.
    pub fn run<J: Job<Input = T>>(self, job: J) -> ExitCode {
        self.into_program(job).main()
    }

    pub(super) fn into_program<J: Job<Input = T>>(self, job: J) -> Program {
        Program { name: J::NAME, defaults: J::DEFAULTS, last: self.into_stage(J::NAME, job) }
    }

    fn into_stage<J: Job<Input = T>>(self, name: &'static str, job: J) -> Stage {
        let mut names = vec![name];
        let mut sources = Vec::new();
        let mut own_sources = Vec::new();
        for (upstream, _) in &self.inputs {
            match upstream {
                Upstream::Source(source) => own_sources.push(*source),
                Upstream::Stage(stage) => {
                    names.extend(&stage.names);
                    sources.extend(&stage.sources);
                }
            }
        }
        sources.extend(own_sources);
        let job = Arc::new(job);
        let add = move |graph: &mut Graph<'static>, settings: &[SourceSettings], results| {
            let inputs = self.inputs.iter().filter_map(|input| stage_input(graph, settings, &job, input)).collect();
            let readers: Vec<_> = self.inputs.iter().map(|(_, reader)| reader.clone()).collect();
            let job = job.clone();
            graph.add_stage(name, inputs, move || JobOperator::new(job.clone(), readers.clone(), results))
        };
        Stage { names, sources, add: Box::new(add) }
    }
}

/// One input of `job`. If that is a stage, it is added to `graph` first. `settings` has every source.
fn stage_input<J: Job>(
    graph: &mut Graph<'static>,
    settings: &[SourceSettings],
    job: &Arc<J>,
    (upstream, reader): &(Upstream, Arc<dyn InputReader<J::Input>>),
) -> Option<StageInput<'static>> {
    let decoder = |is_ngsi| JobDecoder { job: job.clone(), reader: reader.clone(), is_ngsi };
    match upstream {
        Upstream::Source(source) => {
            let own = settings.iter().find(|it| it.declared.name == source.name)?;
            Some(own.input(decoder(source.reads_ngsi)))
        }
        Upstream::Stage(stage) => Some(StageInput::stage((stage.add)(graph, settings, None), decoder(false))),
    }
}

/// A whole graph, before its settings are known.
pub(super) struct Program {
    pub(super) name: &'static str,
    pub(super) defaults: &'static [(&'static str, &'static str)],
    last: Stage,
}

impl Program {
    /// The program of one job on one source.
    pub(super) fn of<J: Job>(job: J) -> Self {
        Self { name: J::NAME, defaults: J::DEFAULTS, last: Stream::of_source(None).into_stage(MAIN_STAGE, job) }
    }

    pub(super) fn sources(&self) -> &[SourceDeclaration] {
        &self.last.sources
    }

    pub(super) fn graph(&self, pipeline: &Pipeline) -> Result<Graph<'static>> {
        refuse_repeats("jobs", self.last.names.iter().copied())?;
        refuse_repeats("sources", self.sources().iter().filter_map(|source| source.name))?;
        let mut graph = Graph::default();
        (self.last.add)(&mut graph, &pipeline.sources, Some(pipeline.results()));
        pipeline.check_graph(&graph).map(|()| graph)
    }

    fn main(&self) -> ExitCode {
        crate::cli::job_program::main(self.name, self.defaults, self.sources(), &|pipeline| self.graph(pipeline))
    }
}

/// Checkpoints know stages and sources by name.
fn refuse_repeats<'a>(what: &str, mut names: impl Iterator<Item = &'a str>) -> Result<()> {
    let mut seen = BTreeSet::new();
    match names.find(|name| !seen.insert(*name)) {
        Some(name) => {
            Err(Error::settings(format!("two {what} of the graph have the name `{name}`; each needs its own")))
        }
        None => Ok(()),
    }
}
