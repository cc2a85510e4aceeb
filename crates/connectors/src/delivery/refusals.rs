//! What every sink does with the records that its service refuses.

use std::sync::OnceLock;

use systole_core::{Address, Context, DeadLetter, Error, Item, Result};

use super::RecordRefusal;
use crate::SinkOptions;

/// The counter of the records that each sink's service has refused.
const UNDELIVERED: &str = "undelivered";

/// A bounded run fails early once the refused records outnumber the delivered ones by this many.
const EARLY_FAILURE_MARGIN: u64 = 10_000;

/// Makes one sink's dead letters, and fails a bounded run of which the sink refuses more than it takes.
pub(crate) struct Refusals {
    context: Context,
    /// The endpoint as the user wrote it.
    endpoint: String,
    sink: String,
    index: Option<String>,
    first_cause: OnceLock<String>,
}

impl Refusals {
    /// `index` is the start of the index names, if the service has indices.
    pub(crate) fn new(context: &Context, endpoint: &str, options: &SinkOptions, index: Option<&str>) -> Self {
        Self {
            context: context.clone(),
            endpoint: endpoint.to_owned(),
            sink: options.name.clone(),
            index: index.map(str::to_owned),
            first_cause: OnceLock::new(),
        }
    }

    /// Counts a record that the service has refused, and gives its dead letter.
    pub(crate) fn count_refused(&self, item: &Item<'_>, refusal: RecordRefusal) -> DeadLetter {
        self.context.metrics().counter(UNDELIVERED, &self.sink).add(1);
        self.first_cause.get_or_init(|| refusal.summary());
        self.dead_letter(item, refusal)
    }

    /// The dead letter of a record, with all that it takes to send the record again.
    pub(crate) fn dead_letter(&self, item: &Item<'_>, refusal: RecordRefusal) -> DeadLetter {
        let address = Address {
            sink: self.sink.clone(),
            index: self.index.clone(),
            key: item.key.to_owned(),
            id: item.id.to_owned(),
            time: item.time,
            version: item.version.to_string(),
        };
        let dead_letter = DeadLetter::refused(refusal.reason, refusal.detail, &self.endpoint, item.body());
        dead_letter.with_address(address)
    }

    /// Fails if the service has refused more records than it has taken.
    pub(crate) fn verify(&self) -> Result<()> {
        self.fail_if_majority_exceeds(0)
    }

    /// Fails if the rest of the run is unlikely to pass [`Refusals::verify`].
    pub(crate) fn check_progress(&self) -> Result<()> {
        self.fail_if_majority_exceeds(EARLY_FAILURE_MARGIN)
    }

    /// It goes by the job's counters, since those include the tasks of a cluster.
    fn fail_if_majority_exceeds(&self, margin: u64) -> Result<()> {
        let counters = self.context.metrics().counters();
        let count = |name: &str| {
            let own = counters.iter().find(|counter| counter.name == name && counter.label == self.sink);
            own.map_or(0, |counter| counter.value)
        };
        let refused = count(UNDELIVERED);
        let taken = count("delivered") + count("version_conflicts");
        if refused <= taken + margin {
            return Ok(());
        }
        let cause = self.first_cause.get().map_or("the executors' logs say why", String::as_str);
        Err(Error::failed(format!(
            "cannot write to {}: it has refused {refused} of {} records for `{}`: {cause}",
            self.endpoint,
            refused + taken,
            self.sink
        )))
    }
}
