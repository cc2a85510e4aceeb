//! What the API answers. Times are RFC 3339 in UTC, with milliseconds. What does not apply is `null`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Dates by the names of their properties, such as `startDate`, each as `2020-02-24`.
pub(crate) type Dates = BTreeMap<String, String>;

/// Every job of the service.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct JobList {
    /// When these figures were taken. Two answers give a rate.
    #[schema(format = DateTime)]
    pub now: String,
    /// The memory that running replays may have together.
    pub replay_memory_mb: u64,
    /// How much of that they have now.
    pub replay_memory_used_mb: u64,
    /// In the order of the property file.
    pub jobs: Vec<Job>,
}

/// A group of the property file that has a `job` property.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Job {
    /// Its name.
    pub group: String,
    /// Its command, such as `stats` or `backfill`.
    pub job: String,
    pub kind: JobKind,
    pub state: JobState,
    /// What keeps a stream from doing its work now, in words. Empty if all is well.
    pub troubles: Vec<String>,
    /// The newest failure, or missed schedule. A stream keeps it after a restart; a replay that succeeds clears it.
    pub last_error: Option<Failure>,
    /// How often the service has started this stream again after a failure.
    pub restarts: u64,
    /// When it next does so, while the state is `restarting`.
    #[schema(format = DateTime)]
    pub restart_at: Option<String>,
    /// Records read by all its runs since the service started. It never falls.
    pub records_read: u64,
    /// Dead letters of all its runs since the service started.
    pub dead_letters_by_reason: BTreeMap<String, u64>,
    /// How far a running stream's slowest partition is behind the clock.
    pub lag_seconds: Option<f64>,
    /// The time since a running stream's newest checkpoint began.
    pub checkpoint_age_seconds: Option<f64>,
    /// What holds a running stream back. None if it keeps up with its source.
    pub bottleneck: Option<Bottleneck>,
    pub schedule: Option<Schedule>,
    /// The dates that a request for a run may set, in order.
    pub dates: Vec<DateField>,
    /// The ids of up to ten replays that failed or were cut off, and whose dates no later run has done or is about
    /// to. But for the job's last run, each is listed for a day.
    pub undone_runs: Vec<String>,
    /// Every run that has not ended, the last ten that have, and those that are undone. The newest is first.
    pub runs: Vec<Run>,
}

/// A stream runs until it is stopped. A replay ends with its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum JobKind {
    Stream,
    Replay,
}

/// A stream is `starting`, `running`, `restarting`, `stopping`, `stopped` or `failed`. A replay job is `idle`,
/// `queued`, `running` or `stopping`, or `failed` if its last run did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum JobState {
    Idle,
    Queued,
    Starting,
    Running,
    Restarting,
    Stopping,
    Stopped,
    Failed,
}

/// What went wrong, and when.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Failure {
    #[schema(format = DateTime)]
    pub at: String,
    pub message: String,
}

/// The stage that sets a stream's pace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
pub(crate) struct Bottleneck {
    pub stage: Stage,
    /// The evidence, in words.
    pub reason: String,
}

/// The stages of a stream, in the order that records pass them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Stage {
    Source,
    Parse,
    Compute,
    Sink,
    Checkpoint,
}

/// When a replay job runs by itself.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Schedule {
    /// As the `schedule` property has it.
    pub cron: String,
    pub time_zone: String,
    #[schema(format = DateTime)]
    pub next_run_at: Option<String>,
}

/// A date that a run takes.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct DateField {
    /// Its key in the body of a request.
    pub name: String,
    /// What a run that began now would have, if the request did not say.
    pub default: Option<String>,
}

/// One run of a job. That of a stream lasts until it is stopped, through any restarts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Run {
    pub id: String,
    pub group: String,
    pub state: RunState,
    pub trigger: Trigger,
    /// To run it again, post these.
    #[schema(value_type = BTreeMap<String, String>)]
    pub dates: Dates,
    #[schema(format = DateTime)]
    pub queued_at: String,
    #[schema(format = DateTime)]
    pub started_at: Option<String>,
    #[schema(format = DateTime)]
    pub ended_at: Option<String>,
    /// Why a queued run has not started, in words.
    pub waiting_for: Option<String>,
    /// Whether it has been asked to stop and has yet to.
    pub stopping: bool,
    /// Whether the end of the service left it undone: it is then `stopped` after a signal, and `failed` after a crash.
    pub cut_off: bool,
    pub progress: Option<Progress>,
    /// As `--summary` names them. `read` and `dead_letters` are always there.
    pub counts: BTreeMap<String, u64>,
    pub dead_letters_by_reason: BTreeMap<String, u64>,
    /// Why it failed.
    pub error: Option<String>,
}

/// `queued` and `running` change; the others are final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RunState {
    Queued,
    Running,
    Succeeded,
    Failed,
    Stopped,
}

impl RunState {
    /// As the API spells it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Running => "running",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Stopped => "stopped",
        }
    }
}

/// What began a run: the start of the service, a request, or the job's schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Trigger {
    Startup,
    Request,
    Schedule,
}

/// How far the current stage of a run has come. Each stage counts from 0.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Progress {
    /// Such as `reading` or `computing`.
    pub stage: String,
    /// `bytes`, `records` or, on a cluster, `tasks`. None if the stage cannot tell how much work it has.
    pub unit: Option<String>,
    pub done: u64,
    pub total: u64,
}

/// The runs of one job that the history holds, the newest first.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct RunList {
    pub runs: Vec<Run>,
}

/// The body of every 4xx and 5xx answer.
#[derive(Clone, Debug, Serialize, ToSchema)]
pub(crate) struct Problem {
    /// The reason, in words.
    pub error: String,
}
