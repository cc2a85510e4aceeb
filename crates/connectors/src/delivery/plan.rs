//! Decides what an answer means and what to send next. It does no I/O and reads no clock.

use std::time::Duration;

use systole_core::RetryPolicy;

use super::{Failure, Record, Refusal, Verdict};

/// The delay after this many failures in a row. It fails once a bounded run has used up its tries.
pub(super) fn next_delay(retry: RetryPolicy, failures: u32, live: bool, cause: &str) -> Result<Duration, Failure> {
    if live || failures <= retry.tries {
        return Ok(retry.delay(failures));
    }
    Err(Failure::Passing(format!("{cause}; gave up after {} retries", retry.tries)))
}

/// What one answer settled.
#[derive(Debug, Default)]
pub(super) struct Step {
    pub(super) delivered: u64,
    pub(super) superseded: u64,
    pub(super) refused: Vec<(Record, Refusal)>,
    /// Why, and for how long, to wait before the next request.
    pub(super) pause: Option<(String, Duration)>,
    /// The size of the records that are left, if all of them are [`Verdict::Blocked`].
    pub(super) blocked_bytes: Option<usize>,
}

/// The way of one request's records to their end.
pub(super) struct Plan {
    retry: RetryPolicy,
    live: bool,
    /// The requests still to make, the next one last.
    requests: Vec<Vec<Record>>,
    /// Failures since a record was last settled.
    failures: u32,
}

impl Plan {
    pub(super) fn new(records: Vec<Record>, retry: RetryPolicy, live: bool) -> Self {
        Self { retry, live, requests: vec![records], failures: 0 }
    }

    pub(super) fn next_request(&mut self) -> Option<Vec<Record>> {
        self.requests.pop()
    }

    /// Takes the answer to `request`. `trusted` says whether the service has ever served this job.
    pub(super) fn answered(
        &mut self,
        mut request: Vec<Record>,
        answer: Result<Vec<Verdict>, Failure>,
        trusted: bool,
    ) -> Result<Step, Failure> {
        let sent = request.len();
        let verdicts = match answer {
            Ok(verdicts) if verdicts.len() == sent => verdicts,
            Ok(verdicts) => vec![Verdict::Retry(format!("{} results came for {sent} records", verdicts.len())); sent],
            Err(fatal @ Failure::Fatal(_)) => return Err(fatal),
            Err(denied @ Failure::Denied(_)) if !trusted => return Err(denied),
            Err(Failure::Passing(cause) | Failure::Denied(cause)) => vec![Verdict::Retry(cause); sent],
            Err(Failure::TooLarge) if sent == 1 => {
                let detail = format!("the service takes no request of {} bytes", request[0].line.len());
                vec![Verdict::Refused(Refusal::too_large(detail))]
            }
            Err(Failure::TooLarge) => {
                self.requests.extend([request.split_off(sent / 2), request]);
                return Ok(Step::default());
            }
        };
        let any_retry = verdicts.iter().any(|verdict| matches!(verdict, Verdict::Retry(_)));
        let (mut step, mut again, mut first_cause) = (Step::default(), Vec::new(), None);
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
