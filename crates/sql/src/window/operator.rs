//! Gathers each key's rows, and runs the query when the watermark reaches a window's end.

use std::collections::HashMap;
use std::sync::Arc;

use systole_core::{Context, DeadLetter, Error, Origin, Place, Result};
use systole_pipeline::{LateRecords, ResultWriter, time};
use systole_runtime::{Input, Keyed, LiveOperator, Operator, Scope};

use super::input;
use super::masking::without_values;
use super::query::WindowQuery;
use super::results::WindowResults;
use super::settings::WindowRules;
use super::state::{ClosedWindow, WindowState};

/// The counter of windows that have been closed.
pub const WINDOWS: &str = "windows";

const PARTLY_LATE_WARNING: &str = "a row came after some of its sliding windows had closed, and is only in the others; \
                                   `partly_late_rows` counts such rows; see `time.lag`";

pub(super) struct WindowOperator {
    context: Context,
    rules: Arc<WindowRules>,
    results: ResultWriter,
    late: LateRecords,
    /// Planned for the first window.
    query: Option<WindowQuery>,
    /// Whether this operator has failed the run, so that no further window is worth a query.
    has_failed: bool,
}

impl WindowOperator {
    pub(crate) fn new(context: &Context, rules: &Arc<WindowRules>, results: ResultWriter) -> Self {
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
    fn run_query(&mut self, window: &Arc<ClosedWindow>) -> Result<Result<WindowResults, String>> {
        let query = match &mut self.query {
            Some(query) => query,
            None => self.query.insert(self.rules.plan().map_err(Error::settings)?),
        };
        self.context.wait(async { Ok(query.run(window.clone()).await) })
    }

    /// Closes the key's next window if it has ended, and sets the timer for the one after.
    fn close_next(&mut self, state: &mut WindowState, scope: &mut Scope<'_>) -> Result<()> {
        let Some(next) = state.next(self.rules.window, scope.blocks())? else { return Ok(()) };
        if next.end > scope.clock() {
            scope.set_timer(next.end);
            return Ok(());
        }
        let window = Arc::new(state.close(self.rules.window, next, scope.blocks())?);
        if !self.has_failed
            && let Err(failure) = self.evaluate(&window, state, scope)
        {
            self.has_failed = true;
            scope.fail(failure);
        }
        scope.count(WINDOWS, 1);
        // A drain closes windows ahead of the watermark. The key remembers that until it has passed them.
        let next = state.next(self.rules.window, scope.blocks())?;
        scope.set_timer(next.map_or(window.end + 1, |next| next.end));
        Ok(())
    }

    /// Writes the results of a window. If its query fails, a stream goes on and a run over files fails.
    fn evaluate(&mut self, window: &Arc<ClosedWindow>, state: &mut WindowState, scope: &mut Scope<'_>) -> Result<()> {
        let cause = match self.run_query(window)? {
            Ok(results) => return self.emit(window, results, scope),
            Err(cause) => cause,
        };
        scope.count("windows_failed", 1);
        let name = format!("{}/{}", time::shown(window.start), time::shown(window.end));
        let failure = format!("the query failed on the window {name}: {}", without_values(&cause));
        if !scope.is_live() {
            return Err(Error::failed(failure));
        }
        tracing::warn!("{failure}; its rows are kept as dead letters");
        self.dead_letter_rows(window, &name, &cause, state, scope);
        Ok(())
    }

    fn emit(&self, window: &ClosedWindow, results: WindowResults, scope: &mut Scope<'_>) -> Result<()> {
        let key = (!self.rules.key.is_empty()).then(|| String::from_utf8_lossy(scope.key()));
        let mut last_numbers = HashMap::<Box<str>, u64>::new();
        results.for_each(|subject, json| {
            let subject = key.as_deref().unwrap_or(subject);
            let subject = if subject.is_empty() { "-" } else { subject };
            let number = last_numbers.entry(subject.into()).and_modify(|number| *number += 1).or_default();
            let rest_of_id = format!("@{}-{}#{number}", window.start, window.end);
            // A run that has seen only a part of the window must not outrank one that has seen it all.
            self.results.emit(scope, subject, &rest_of_id, window.start, window.len() as u64, json);
        })
    }

    /// Makes a dead letter of each row of a failed window, unless an earlier failed window has done so.
    fn dead_letter_rows(
        &self,
        window: &ClosedWindow,
        name: &str,
        cause: &str,
        state: &mut WindowState,
        scope: &mut Scope<'_>,
    ) {
        let origin = Origin { source: "window", place: Place::Id(name) };
        for (_, row) in window.rows(0..window.len()).filter(|(ends_after, _)| *ends_after >= state.failed_until) {
            scope.dead_letter(&DeadLetter::new("query_failed", cause, origin, self.rules.row_to_json(row).as_bytes()));
        }
        state.failed_until = window.end;
    }
}

impl Operator for WindowOperator {
    type Format = Keyed;
    type State = WindowState;

    fn on_record(&mut self, state: &mut WindowState, input: Input<'_>, scope: &mut Scope<'_>) {
        let record = Keyed::read(input.record);
        let window = self.rules.window;
        let (text, rows) = input::split_body(record.body);
        let watermark = scope.clock().max(state.closed_until);
        if window.is_late(record.time, watermark) {
            let rows = || rows.map(|row| self.rules.row_to_json(row)).collect::<String>().into_bytes();
            let text = if text.is_empty() { rows() } else { text.to_vec() };
            return self.late.keep(scope, record.time, watermark, input.origin, &text);
        }
        let timer = scope.timer().filter(|_| !state.is_empty()).unwrap_or(i64::MAX);
        scope.set_timer(timer.min(window.first_end(record.time.max(watermark))));
        if window.first_end(record.time) > watermark {
            for row in rows {
                state.add(record.time, row);
            }
        } else {
            for row in rows {
                state.add_partly_late(record.time, watermark, row);
                scope.count_and_warn("partly_late_rows", 1, PARTLY_LATE_WARNING);
            }
        }
        state.move_to_blocks(scope.blocks());
        scope.count("accepted", record.is_first.into());
    }

    fn on_timer(&mut self, state: &mut WindowState, scope: &mut Scope<'_>) {
        if let Err(failure) = self.close_next(state, scope) {
            scope.fail(failure);
        }
        state.move_to_blocks(scope.blocks());
    }
}

impl LiveOperator for WindowOperator {
    fn is_open(state: &WindowState) -> bool {
        !state.is_empty()
    }
}
