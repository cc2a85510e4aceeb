//! Decides what an answer means and what to send next. It does no I/O and reads no clock.

use std::time::Duration;

use systole_core::RetryPolicy;

use super::{RecordRefusal, RequestFailure, SinkRecord, Verdict};

/// The delay after this many failures in a row. It fails once a bounded run has used up its tries.
pub(super) fn next_delay(
    retry: RetryPolicy,
    failures: u32,
    live: bool,
    cause: &str,
) -> Result<Duration, RequestFailure> {
    if live || failures <= retry.tries {
        return Ok(retry.delay(failures));
    }
    Err(RequestFailure::Transient(format!("{cause}; gave up after {} retries", retry.tries)))
}

/// What one answer settled.
#[derive(Debug, Default)]
pub(super) struct SendStep {
    pub(super) delivered: u64,
    pub(super) superseded: u64,
    pub(super) refused: Vec<(SinkRecord, RecordRefusal)>,
    /// Why, and for how long, to wait before the next request.
    pub(super) pause: Option<(String, Duration)>,
    /// The size of the records that are left, if all of them are [`Verdict::Blocked`].
    pub(super) blocked_bytes: Option<usize>,
}

/// Tracks one request's records through retries and splits, until each is delivered or refused.
pub(super) struct SendPlan {
    retry: RetryPolicy,
    live: bool,
    /// The requests still to make, the next one last.
    requests: Vec<Vec<SinkRecord>>,
    /// Failures since a record was last settled.
    failures: u32,
}

impl SendPlan {
    pub(super) fn new(records: Vec<SinkRecord>, retry: RetryPolicy, live: bool) -> Self {
        Self { retry, live, requests: vec![records], failures: 0 }
    }

    pub(super) fn next_request(&mut self) -> Option<Vec<SinkRecord>> {
        self.requests.pop()
    }

    /// Takes the answer to `request`. `trusted` says whether the service has ever served this job.
    pub(super) fn answered(
        &mut self,
        mut request: Vec<SinkRecord>,
        answer: Result<Vec<Verdict>, RequestFailure>,
        has_served: bool,
    ) -> Result<SendStep, RequestFailure> {
        let sent = request.len();
        let verdicts = match answer {
            Ok(verdicts) if verdicts.len() == sent => verdicts,
            Ok(verdicts) => vec![Verdict::Retry(format!("{} results came for {sent} records", verdicts.len())); sent],
            Err(fatal @ RequestFailure::Fatal(_)) => return Err(fatal),
            Err(denied @ RequestFailure::Denied(_)) if !has_served => return Err(denied),
            Err(RequestFailure::Transient(cause) | RequestFailure::Denied(cause)) => vec![Verdict::Retry(cause); sent],
            Err(RequestFailure::TooLarge) if sent == 1 => {
                let detail = format!("the service takes no request of {} bytes", request[0].line.len());
                vec![Verdict::Refused(RecordRefusal::too_large(detail))]
            }
            Err(RequestFailure::TooLarge) => {
                self.requests.extend([request.split_off(sent / 2), request]);
                return Ok(SendStep::default());
            }
        };
        let any_retry = verdicts.iter().any(|verdict| matches!(verdict, Verdict::Retry(_)));
        let mut step = SendStep::default();
        let mut again = Vec::new();
        let mut first_cause = None;
        for (record, verdict) in request.into_iter().zip(verdicts) {
            match verdict {
                Verdict::Delivered => step.delivered += 1,
                Verdict::Superseded => step.superseded += 1,
                Verdict::Refused(refusal) => step.refused.push((record, refusal)),
                Verdict::Retry(cause) | Verdict::Blocked(cause) => {
                    first_cause.get_or_insert(cause);
                    again.push(record);
                }
            }
        }
        // A service that takes some records each time is slow, not down.
        if again.len() < sent {
            self.failures = 0;
        }
        if let Some(cause) = first_cause {
            self.failures = self.failures.saturating_add(1);
            let delay = next_delay(self.retry, self.failures, self.live, &cause)?;
            step.pause = Some((cause, delay));
            self.requests.push(again);
            let bytes = self.requests.iter().flatten().map(|record| record.head.len() + record.line.len());
            step.blocked_bytes = (!any_retry).then(|| bytes.sum());
        }
        Ok(step)
    }
}
