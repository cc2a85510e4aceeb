//! Gathers each key's rows, and runs the query when the watermark reaches a window's end.

use std::collections::HashMap;
use std::sync::Arc;

use systole_core::{Context, DeadLetter, Error, Origin, Place, Result};
use systole_pipeline::{KeyedRecord, LateRecords, PipelineFormat, ResultWriter, time};
use systole_runtime::{Input, LiveOperator, Operator, Scope, StoredAs};

use super::answers::Answers;
use super::input::{self, Rows};
use super::masking::without_values;
use super::open::{Closed, Open};
use super::query::Query;
use super::settings::Rules;

/// The counter of windows that have been closed.
pub const WINDOWS: &str = "windows";

const PARTLY_LATE_WARNING: &str = "a row came after some of its sliding windows had closed, and is only in the others; \
                                   `partly_late_rows` counts such rows; see `time.lag`";

pub(super) struct Windows {
    context: Context,
    rules: Arc<Rules>,
    results: ResultWriter,
    late: LateRecords,
    /// Planned for the first window.
    query: Option<Query>,
    /// Whether this operator has failed the run, so that no further window is worth a query.
    has_failed: bool,
}

impl Windows {
    pub(crate) fn new(context: &Context, rules: &Arc<Rules>, results: ResultWriter) -> Self {
        Self {
            context: context.clone(),
            rules: rules.clone(),
            results,
            late: LateRecords::default(),
            query: None,
            has_failed: false,
        }
    }

    /// The inner failure is the query's, on this window. The outer one is the run's.
    fn ask(&mut self, window: &Arc<Closed>) -> Result<Result<Answers, String>> {
        let query = match &mut self.query {
            Some(query) => query,
            None => self.query.insert(self.rules.plan().map_err(Error::settings)?),
        };
        self.context.wait(async { Ok(query.run(window.clone()).await) })
    }

    /// Writes the results of a window. If its query fails, a stream goes on and a run over files fails.
    fn evaluate(&mut self, window: &Arc<Closed>, open: &mut Open, scope: &mut Scope<'_>) -> Result<()> {
        let cause = match self.ask(window)? {
            Ok(answers) => return self.emit(window, answers, scope),
            Err(cause) => cause,
        };
        scope.count("windows_failed", 1);
        let name = format!("{}/{}", time::shown(window.start), time::shown(window.end));
        let failure = format!("the query failed on the window {name}: {}", without_values(&cause));
        if !scope.is_live() {
            return Err(Error::failed(failure));
        }
        tracing::warn!("{failure}; its rows are kept as dead letters");
        self.keep(window, &name, &cause, open, scope);
        Ok(())
    }

    fn emit(&self, window: &Closed, answers: Answers, scope: &mut Scope<'_>) -> Result<()> {
        let key = (!self.rules.key.is_empty()).then(|| String::from_utf8_lossy(scope.key()));
        let mut so_far = HashMap::<Box<str>, u64>::new();
        answers.for_each(|subject, json| {
            let subject = Some(key.as_deref().unwrap_or(subject)).filter(|it| !it.is_empty()).unwrap_or("-");
            let number = so_far.entry(subject.into()).and_modify(|number| *number += 1).or_default();
            let rest_of_id = format!("@{}-{}#{number}", window.start, window.end);
            // A run that has seen only a part of the window must not outrank one that has seen it all.
            self.results.emit(scope, subject, &rest_of_id, window.start, window.len() as u64, json);
        })
    }

    /// Keeps each row of a window that has no results, unless an earlier window has kept it.
    fn keep(&self, window: &Closed, name: &str, cause: &str, open: &mut Open, scope: &mut Scope<'_>) {
        let origin = Origin { source: "window", place: Place::Id(name) };
        for (_, row) in window.rows(0..window.len()).filter(|(ends_after, _)| *ends_after >= open.kept_until) {
            scope.dead_letter(&DeadLetter::new("query_failed", cause, origin, self.rules.row_to_json(row).as_bytes()));
        }
        open.kept_until = window.end;
    }
}

impl Operator for Windows {
    type Format = PipelineFormat<Rows>;
    type State = Open;

    fn on_record(&mut self, open: &mut Open, input: Input<'_>, scope: &mut Scope<'_>) {
        let Some(piece) = KeyedRecord::take(input, scope) else { return };
        let window = self.rules.window;
        let ((text, rows), watermark) = (input::take_apart(piece.body), scope.clock().max(open.closed_until));
        if window.is_late(piece.time, watermark) {
            let rows = || rows.map(|row| self.rules.row_to_json(row)).collect::<String>().into_bytes();
            let text = if text.is_empty() { rows() } else { text.to_vec() };
            return self.late.keep(scope, piece.time, watermark, input.origin, &text);
        }
        let timer = scope.timer().filter(|_| !open.is_empty()).unwrap_or(i64::MAX);
        scope.set_timer(timer.min(window.first_end(piece.time.max(watermark))));
        if window.first_end(piece.time) > watermark {
            rows.for_each(|row| open.add(piece.time, row));
        } else {
            for row in rows {
                open.add_partly_late(piece.time, watermark, row);
                scope.count_and_warn("partly_late_rows", 1, PARTLY_LATE_WARNING);
            }
        }
        scope.count("accepted", piece.is_first.into());
    }

    fn on_timer(&mut self, open: &mut Open, scope: &mut Scope<'_>) {
        let Some(next) = open.next(self.rules.window) else { return };
        if next.end > scope.clock() {
            return scope.set_timer(next.end);
        }
        let window = Arc::new(open.close(self.rules.window, next));
        if !self.has_failed
            && let Err(failure) = self.evaluate(&window, open, scope)
        {
            self.has_failed = true;
            scope.fail(failure);
        }
        scope.count(WINDOWS, 1);
        // A drain closes windows ahead of the watermark. The key remembers that until it has passed them.
        scope.set_timer(open.next(self.rules.window).map_or(window.end + 1, |next| next.end));
    }
}

impl LiveOperator for Windows {
    const STORES_CHANGES: bool = true;

    fn save(open: &Open, out: &mut Vec<u8>) {
        open.save(true, out);
    }

    fn store(open: &mut Open, whole: bool, out: &mut Vec<u8>) -> Result<StoredAs> {
        Ok(open.store(whole, out))
    }

    fn load(saved: &[u8]) -> Result<Open> {
        let mut open = Open::default();
        open.load(saved).map(|()| open)
    }

    fn load_change(open: &mut Open, change: &[u8]) -> Result<()> {
        open.load(change)
    }

    fn is_open(open: &Open) -> bool {
        !open.is_empty()
    }
}
