//! Wires settings, connectors and rules into a run, or into a check of all that a run would use.

use std::collections::BTreeSet;
use std::sync::Arc;

use indicatif::DecimalBytes;
use systole_config::common;
use systole_config::endpoint::{Endpoint, resolve};
use systole_connectors::{Connectors, FOLDER_LOCK, FileSet, Lock, SinkOptions};
use systole_core::{Budget, Context, Error, Result, Split};
use systole_runtime::{Bounded, Sinks};

use super::dictionaries::{Dictionaries, LAYOUTS};
use super::operator::Stages;
use super::outcomes::{LogFile, OutcomeCounts, RecordOutcome};
use super::records::{LogFormat, ReferenceData};
use super::settings::{self, TaxiSettings};
use super::setup::{budget, dictionaries};
use crate::job::{self, Report};

pub const STAGE_1: &str = "stg1.csv";
pub const STAGE_2: &str = "stg2.csv";
pub const STAGE_3: &str = "final.csv";
const COUNTS: &str = "counts.tsv";

/// Runs the job. Its counts are in the context's metrics.
pub fn run(context: &Context, settings: &TaxiSettings) -> Result<()> {
    let connectors = Connectors::on(context, &settings.machine);
    let dictionaries = dictionaries(&connectors, settings)?;
    let budget = budget(settings, &dictionaries)?;
    aggregate(&connectors, settings, dictionaries, &budget)
}

/// Reports on each place in turn, by its property's key, and writes nothing.
pub fn check(context: &Context, settings: &TaxiSettings, report: Report<'_>) -> Result<()> {
    let connectors = Connectors::on(context, &settings.machine);
    let dictionaries = dictionaries(&connectors, settings);
    let sizes = dictionaries.as_ref().map_err(Clone::clone).map(|dictionaries| {
        let [numbers, hosts, addresses, towers] = dictionaries.sizes();
        format!("{}: {numbers} numbers, {hosts} hosts, {addresses} addresses, {towers} towers", settings.dimensions)
    });
    report(settings::DIMENSIONS.name, sizes)?;
    report(settings::SOURCE.name, LogSplits::find(&connectors, settings).map(|input| input.describe(settings)))?;
    let options = SinkOptions::default();
    report(settings::TARGET.name, connectors.check_sink(&Endpoint::Files(settings.target.clone()), &options))?;
    report(common::DEAD_LETTERS.name, connectors.check_sink(&settings.dead_letters, &options))?;
    report(common::SPILL_DIR.name, settings.machine.check_spill_dir())?;
    #[cfg(feature = "sql")]
    systole_sql::cluster::check(context, settings.remote.as_ref(), report)?;
    dictionaries.map_or(Ok(()), |dictionaries| budget(settings, &dictionaries).map(drop))
}

/// Every place is reached before the first record is read, so that a wrong setting costs seconds.
pub(super) fn aggregate(
    connectors: &Connectors,
    settings: &TaxiSettings,
    dictionaries: Dictionaries,
    budget: &Budget,
) -> Result<()> {
    let context = connectors.context();
    let input = LogSplits::find(connectors, settings)?;
    let target = connectors.output_store(&settings.target)?;
    let lock = Lock::acquire(context, &target, FOLDER_LOCK)?;
    let has_earlier_events = target.list(STAGE_1)?.iter().any(|file| file.key == STAGE_1 && file.size > 0);
    let files = FileSet::new(target, &[STAGE_1, STAGE_2, STAGE_3, COUNTS])?;
    let dead_letters = job::dead_letters(connectors, &settings.dead_letters, &settings.machine, scope(settings))?;
    let sinks = Sinks { outputs: vec![files.sink(STAGE_1), files.sink(STAGE_2)], dead_letters };
    tracing::info!("reading {}", input.describe(settings));

    let reference = Arc::new(ReferenceData { dictionaries, period: settings.period.clone(), rules: settings.rules });
    let counts = OutcomeCounts::default();
    let check = || require_events(&counts, settings, has_earlier_events);
    let run = Bounded::new(context, budget, &input.splits).checked_by(&check);
    let stages = Stages::new(reference.clone());
    let stages = match &settings.remote {
        #[cfg(feature = "sql")]
        Some(remote) => {
            let cluster = systole_sql::cluster::ClusterClient::connect(context, remote, &settings.machine)?;
            super::cluster::run(context, &cluster, &run, input.logs, stages, &counts, &sinks)?
        }
        _ => run.replay_in_order(&LogFormat::new(reference, input.logs.into(), counts.clone()), stages, &sinks)?,
    };
    let totals = stages.into_lines();

    let count = |name, label, amount| context.metrics().counter(name, label).add(amount);
    count("accepted", "", counts.total(RecordOutcome::Accepted));
    count("totals", "", totals.len() as u64);
    for outcome in RecordOutcome::FILTERED {
        count("filtered_by_fate", RecordOutcome::NAMES[outcome as usize], counts.total(outcome));
    }
    if let headers @ 1.. = counts.total(RecordOutcome::Header) {
        count("filtered_by_fate", RecordOutcome::NAMES[RecordOutcome::Header as usize], headers);
    }
    write_sorted(&files, STAGE_3, totals)?;
    write_sorted(&files, COUNTS, counts.lines().into_iter().map(String::into_bytes).collect())?;
    context.check()?;
    lock.check()?;
    files.commit()?;
    for warning in nothing_usable(&counts, settings) {
        tracing::warn!("{warning}");
    }
    Ok(())
}

/// The three logs, cut up for the workers.
struct LogSplits {
    splits: Vec<Arc<dyn Split>>,
    /// The log that each split is of.
    logs: Vec<LogFile>,
}

impl LogSplits {
    fn find(connectors: &Connectors, settings: &TaxiSettings) -> Result<Self> {
        let mut splits = Vec::new();
        let mut logs = Vec::new();
        for log in LogFile::ALL {
            splits.extend(connectors.line_splits(&settings.source, log.file())?);
            logs.resize(splits.len(), log);
        }
        Ok(Self { splits, logs })
    }

    fn describe(&self, settings: &TaxiSettings) -> String {
        let size = DecimalBytes(self.splits.iter().map(|split| split.size()).sum());
        let files = self.splits.iter().map(|split| split.name()).collect::<BTreeSet<_>>().len();
        format!(
            "{files} file{} ({size}) in {}, for {}",
            if files == 1 { "" } else { "s" },
            settings.source,
            settings.period
        )
    }
}

fn write_sorted(files: &FileSet, name: &str, mut lines: Vec<Vec<u8>>) -> Result<()> {
    lines.sort_unstable();
    files.write(name, |file| lines.chunks(4096).try_for_each(|some| file.write_all(&some.concat())))
}

/// A period may have no events. Fails if that would replace earlier output that has some, or if every record was
/// malformed.
fn require_events(counts: &OutcomeCounts, settings: &TaxiSettings, has_earlier_events: bool) -> Result<()> {
    let has_only_malformed = counts.total(RecordOutcome::Malformed) > 0
        && RecordOutcome::FILTERED.into_iter().all(|outcome| counts.total(outcome) == 0);
    if counts.total(RecordOutcome::Accepted) > 0 || !(has_earlier_events || has_only_malformed) {
        return Ok(());
    }
    let causes = nothing_usable(counts, settings).join(". ");
    Err(Error::failed(format!("there are no events, so {} is left as it was. {causes}", settings.target)))
}

/// A warning, with the likely cause, for each log that has records and yet gave no event.
fn nothing_usable(counts: &OutcomeCounts, settings: &TaxiSettings) -> Vec<String> {
    let mut warnings = Vec::new();
    for log in LogFile::ALL {
        let tally = counts.of(log);
        let records = counts.records(log);
        if records == 0 || tally[RecordOutcome::Accepted as usize] > 0 {
            continue;
        }
        // Most records are dropped on any day, so the likely cause is the last filter that any record reached.
        let last = RecordOutcome::FILTERED.into_iter().rfind(|outcome| tally[*outcome as usize] > 0);
        let mut cause = match last.filter(|_| tally[RecordOutcome::Malformed as usize] <= records / 2) {
            None => format!(
                "its lines are malformed; it must be UTF-8, with {} between fields. The reasons are in {}",
                if log == LogFile::Calls { "`|`" } else { "tabs" },
                settings.dead_letters
            ),
            Some(RecordOutcome::OutsidePeriod) => {
                format!("none is of {}; check `{}`", settings.period, settings::DATE.name)
            }
            Some(RecordOutcome::NotVoice) => "no call has the service type V in field 32".into(),
            Some(RecordOutcome::WrongDirection) => {
                format!("no call has the direction that `{}` asks for", settings::CALLS.name)
            }
            Some(RecordOutcome::TooShort) => format!("no call lasts longer than `{}`", settings::MIN_CALL.name),
            Some(RecordOutcome::UnknownService) => format!("none is for a service in {}", LAYOUTS[log as usize].file),
            Some(_) => "none of those for a service has a tower in region_bs.csv".into(),
        };
        // A log of another day has a few records of this one, which then fail a later test.
        let outside = tally[RecordOutcome::OutsidePeriod as usize];
        if outside > records / 2 && last != Some(RecordOutcome::OutsidePeriod) {
            let period = &settings.period;
            let key = settings::DATE.name;
            cause = format!("{outside} of {records} are not of {period}, so check `{key}`; of the rest, {cause}");
        }
        warnings.push(format!("NOT ONE RECORD OF {} WAS USABLE: {cause}", settings.source.join(log.file())));
    }
    if LogFile::ALL.iter().all(|log| counts.records(*log) == 0) {
        warnings.push(format!("NOT ONE RECORD WAS USABLE: the files in {} are empty", settings.source));
    }
    warnings
}

/// What the run covers. It names the dead letters, so it must not change between releases.
pub fn scope(settings: &TaxiSettings) -> String {
    format!("taxi {} {}", resolve(&settings.source), settings.period)
}
