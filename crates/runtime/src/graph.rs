//! A job as a graph: sources, and keyed stages that read sources or earlier stages. It holds no I/O.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use systole_core::{Error, Result};
use systole_state::checkpoint::{MAIN_SOURCE, MAIN_STAGE};

use crate::decoder::{Decoder, FormatDecoder, TextContext};
use crate::format::{Keyed, Record};
use crate::operator::LiveOperator;
use crate::slots::{LiveSlotOperator, Slots};

/// What the watermark of a source follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timing {
    /// Arrival. Records have times of their own, and on a stream the time of arrival only sets timers.
    Arrival,
    /// Arrival, which is also each record's time.
    Ingestion,
    /// The times in the records.
    Event {
        /// The most that a partition's clock stays behind the time of arrival, in ms.
        most_behind: Option<i64>,
    },
}

/// How a source keeps time on a stream.
#[derive(Clone, Copy, Debug)]
pub struct SourceTime {
    /// What the watermark follows.
    pub timing: Timing,
    /// How far the watermark lags, in ms.
    pub lag: i64,
}

impl SourceTime {
    pub(crate) fn is_event_time(self) -> bool {
        matches!(self.timing, Timing::Event { .. })
    }
}

/// A stage that has been added to a [`Graph`].
#[derive(Clone, Copy, Debug)]
pub struct StageId(usize);

pub(crate) type NewDecoder<'a> = Arc<dyn Fn() -> Box<dyn Decoder> + Send + Sync + 'a>;

/// One input of a stage, with the decoder that gives its records their keys.
pub struct StageInput<'a> {
    upstream: Upstream,
    new_decoder: NewDecoder<'a>,
}

enum Upstream {
    Source(String, SourceTime),
    Stage(StageId),
}

impl<'a> StageInput<'a> {
    /// A new source. Sources are numbered in the order in which they are added, and checkpoints know them by name.
    pub fn source(name: &str, time: SourceTime, decoder: impl Decoder + Clone + Sync + 'static) -> Self {
        Self { upstream: Upstream::Source(name.into(), time), new_decoder: Arc::new(move || Box::new(decoder.clone())) }
    }

    /// What an earlier stage sends. The decoder should give each record the time at which its text arrived.
    pub fn stage(stage: StageId, decoder: impl Decoder + Clone + Sync + 'static) -> Self {
        Self { upstream: Upstream::Stage(stage), new_decoder: Arc::new(move || Box::new(decoder.clone())) }
    }
}

/// Where the records of a source or a stage go.
#[derive(Clone)]
pub(crate) struct Edge<'a> {
    pub stage: usize,
    /// The number of that stage's input.
    pub input: usize,
    pub new_decoder: NewDecoder<'a>,
}

#[derive(Clone)]
pub(crate) struct Source<'a> {
    pub name: String,
    pub time: SourceTime,
    pub edge: Edge<'a>,
    /// Whether its records are of the format [`Keyed`], and not of the job's own.
    pub is_keyed_format: bool,
    /// Whether it is the log through which a group repartitions. Its clocks are then those that the forwarders send.
    pub is_forwarded: bool,
}

impl Source<'_> {
    /// The context of the texts of a sender, whose first record has the number `sequence`.
    pub(crate) fn text_context(&self, sender: &[u8], sequence: u64) -> TextContext {
        let order = (!self.time.is_event_time()).then(|| (sender.to_vec(), sequence));
        TextContext { input: self.edge.input, order, ..TextContext::default() }
    }
}

/// How a stage orders the records of a key on a stream. A bounded run always orders them by time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RecordOrder {
    AsArrived,
    /// They arrive in order of time, so only the key's timers must be fired before each.
    ArrivedInOrder,
    /// They are held until the watermark has passed them.
    Held,
}

#[derive(Clone)]
pub(crate) struct Stage<'a> {
    pub name: String,
    pub order: RecordOrder,
    /// In a bounded run, a timer fires before the first record whose time, less this, has reached it.
    pub replay_lag: i64,
    pub break_tie: fn(Record<'_>, Record<'_>) -> Ordering,
    pub new_operator: Arc<dyn Fn() -> Box<dyn LiveSlotOperator> + Send + Sync + 'a>,
    pub edges: Vec<Edge<'a>>,
}

/// Sources and keyed stages. Each stage comes after those that it reads.
#[derive(Clone, Default)]
pub struct Graph<'a> {
    pub(crate) sources: Vec<Source<'a>>,
    pub(crate) stages: Vec<Stage<'a>>,
    /// The inputs of each stage, as settings that a restart must keep, since a held record knows its input by number.
    pub(crate) fingerprint: BTreeMap<String, String>,
}

/// The ways of running on streams that not every graph allows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Deployment {
    /// The input is declared keyed, so that each partition has state of its own.
    pub is_keyed: bool,
    /// A group forwards the input through a log.
    pub repartitions: bool,
    /// It starts from an archive.
    pub has_archive: bool,
}

impl<'a> Graph<'a> {
    /// A graph that begins with one source of a format of the job's own, and the stage that reads it.
    /// On a stream its watermark follows arrival, `lag` ms behind.
    pub fn with_format<O: LiveOperator>(
        format: O::Format,
        lag: i64,
        new_operator: impl Fn() -> O + Send + Sync + 'a,
    ) -> (Self, StageId) {
        let new_decoder: NewDecoder<'a> = Arc::new(move || Box::new(FormatDecoder(format.clone())));
        let source = Source {
            name: MAIN_SOURCE.into(),
            time: SourceTime { timing: Timing::Arrival, lag },
            edge: Edge { stage: 0, input: 0, new_decoder },
            is_keyed_format: false,
            is_forwarded: false,
        };
        let stage = Stage { replay_lag: lag, ..Stage::new(MAIN_STAGE, RecordOrder::AsArrived, new_operator) };
        (Self { sources: vec![source], stages: vec![stage], fingerprint: BTreeMap::new() }, StageId(0))
    }

    /// Adds a stage. Its inputs are numbered from 0. Checkpoints know it by its name, which no other stage may have.
    /// A restart may add stages, but not change the inputs of one.
    pub fn add_stage<O: LiveOperator<Format = Keyed>>(
        &mut self,
        name: &str,
        inputs: Vec<StageInput<'a>>,
        new_operator: impl Fn() -> O + Send + Sync + 'a,
    ) -> StageId {
        let stage = self.stages.len();
        let order = match &inputs[..] {
            _ if !O::IN_TIME_ORDER => RecordOrder::AsArrived,
            [StageInput { upstream: Upstream::Source(_, time), .. }] if !time.is_event_time() => {
                RecordOrder::ArrivedInOrder
            }
            _ => RecordOrder::Held,
        };
        let name_of = |input: &StageInput<'_>| match &input.upstream {
            Upstream::Source(name, _) => name.clone(),
            Upstream::Stage(StageId(upstream)) => format!("stage {}", self.stages[*upstream].name),
        };
        let input_names: Vec<_> = inputs.iter().map(name_of).collect();
        self.fingerprint.insert(format!("the input of the stage {name}"), input_names.join(", "));
        for (input, StageInput { upstream, new_decoder }) in inputs.into_iter().enumerate() {
            let edge = Edge { stage, input, new_decoder };
            match upstream {
                Upstream::Source(name, time) => {
                    self.sources.push(Source { name, time, edge, is_keyed_format: true, is_forwarded: false })
                }
                Upstream::Stage(StageId(upstream)) => self.stages[upstream].edges.push(edge),
            }
        }
        self.stages.push(Stage::new(name, order, new_operator));
        StageId(stage)
    }

    /// Fails if the graph cannot run in this way.
    pub fn check(&self, Deployment { is_keyed, repartitions, has_archive }: Deployment) -> Result<()> {
        let fault = if self.stages.len() > 1 && (is_keyed || repartitions) {
            "a job of several stages runs in one process, on input that is not declared keyed"
        } else if self.stages.len() > 1 && has_archive {
            "a job of several stages cannot start from an archive"
        } else if self.sources.len() > 1 && is_keyed {
            "a job of several sources cannot take them for keyed; to share the work, repartition them"
        } else {
            return Ok(());
        };
        Err(Error::settings(fault))
    }

    /// The longest lag among the sources, in ms.
    pub(crate) fn longest_lag(&self) -> i64 {
        self.sources.iter().map(|source| source.time.lag).max().unwrap_or_default()
    }
}

impl<'a> Stage<'a> {
    fn new<O: LiveOperator>(name: &str, order: RecordOrder, new_operator: impl Fn() -> O + Send + Sync + 'a) -> Self {
        Self {
            name: name.into(),
            order,
            replay_lag: 0,
            break_tie: crate::sort::stored::break_tie::<O::Format>,
            new_operator: Arc::new(move || Box::new(Slots::new(new_operator()))),
            edges: Vec::new(),
        }
    }
}
