//! The regime `events` on a cluster, in two passes over the input. The first finds what the DM events add to the
//! dimensions. In the second, tasks encode row groups, which the process that has started the run joins into files.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use systole_config::Properties;
use systole_config::common::Machine;
use systole_connectors::{Connectors, FileSet, lines};
use systole_core::{Context, Error, Result, Sink};
use systole_runtime::exchange::{RemoteTask, channel};
use systole_runtime::{Bounded, BoundedTask, Sinks, SortOrder};
use systole_sql::cluster::ClusterClient;
use systole_sql::parquet::ParquetFormat;
use systole_sql::{Storage, StoragePath};

use super::dimension_tables::draft_dimensions;
use super::line::{self, EventFormat};
use super::merge::{DimensionIds, changes_in, write_kept};
use super::rows::EventRowWriter;
use crate::rcse::codes::CodeSource;
use crate::rcse::dimensions::{DimensionChanges, DimensionIndex, Dimensions};
use crate::rcse::encoding::{EncodingKey, IdEncoder};
use crate::rcse::pattern::Pattern;
use crate::rcse::settings::{Encoding, table};
use crate::rcse::stage::UNIQUE;
use crate::rcse::step::{HELD, RegimeStep};
use crate::rcse::tables::StageTable;
use crate::rcse::tac::Catalogue;

/// What the tasks of one pass are told.
#[derive(Serialize, Deserialize)]
struct EventsPassSpec {
    input: String,
    tac: String,
    max_date: String,
    codes: CodeSpec,
    /// The number of partitions of DM events. The same number of partitions of other events follows.
    half: usize,
    old: Dimensions,
    /// The changes to the dimensions. None in the first pass, which finds them.
    changes: Option<DimensionChanges>,
}

/// Where the codes come from.
#[derive(Serialize, Deserialize)]
enum CodeSpec {
    /// An executor's own key, which must give this [`check_value`] of the salt.
    Key {
        salt: u64,
        check: u32,
    },
    Files([String; 2]),
}

/// Writes the day's five tables without committing them, and tells `format` which splits were usable.
pub(super) fn run(
    (step, cluster): (&RegimeStep<'_>, &ClusterClient),
    (run, half): (&Bounded<'_>, usize),
    (input, encoding): (&Pattern, &Encoding),
    old: &Dimensions,
    format: &EventFormat,
    dead_letters: Arc<dyn Sink>,
) -> Result<Vec<FileSet>> {
    let text = |place: &StoragePath| place.resolve().to_string();
    let salt = fastrand::u64(..);
    let codes = match encoding {
        Encoding::Key(key) => CodeSpec::Key { salt, check: check_value(key, salt) },
        Encoding::Files { msisdns, imsis } => CodeSpec::Files([msisdns, imsis].map(text)),
    };
    let input = text(&input.folder);
    let tac = text(&step.day.tac);
    let max_date = step.day.max_date.to_string();
    let mut pass = EventsPassSpec { input, tac, max_date, codes, half, old: old.clone(), changes: None };
    let mut changes = DimensionChanges::default();
    let sinks = Sinks { outputs: Vec::new(), dead_letters };
    for found in run.survey(cluster, 2 * half, &pass)?.values(channel::NOTES) {
        changes.add(found?);
    }
    pass.changes = Some(changes.clone());
    run.spread(cluster, 2 * half, &pass, &sinks, |returned| {
        for usable in returned.values::<BTreeMap<usize, bool>>(channel::NOTES) {
            format.usable.lock().extend(usable?);
        }
        let mut tables = draft_dimensions(step, &old.extended(changes, step.catalogue))?;
        for (table, partitions) in [(StageTable::Dm, 0..half), (StageTable::RegDer, half..2 * half)] {
            let mut files = partitions.flat_map(|partition| returned.messages(channel::output(partition)));
            tables.push(step.draft_rows(table, |rows| files.try_for_each(|file| rows.splice(file?).map(drop)))?);
        }
        Ok(tables)
    })
}

/// Does one task, on an executor.
pub fn work<'a>(context: &'a Context, properties: &Properties<'_>, remote_task: RemoteTask<'a>) -> Result<()> {
    let sender = remote_task.sender.clone();
    let (EventsPassSpec { input, tac, max_date, codes, half, old, changes }, bounded_task) =
        BoundedTask::decode(context, remote_task)?;
    let machine = Machine::read(properties, 1)?;
    let storage = Storage::new(&Connectors::on(context, &machine));
    let encoding = encoding(properties, codes)?;
    let task = match bounded_task {
        BoundedTask::Merge(task) => task,
        BoundedTask::Read(task) => {
            let store = storage.store(&place(&input)?)?;
            let format = EventFormat::default();
            let layout = SortOrder::Ranked { partitions: task.partitions, rank: line::rank };
            let wanted = |partition| changes.is_some() || partition < half;
            let budget = machine.budget(HELD, 0, false)?;
            task.run(&budget, (&format, layout), |it| lines::decode_split(&store, it), wanted)?;
            return if changes.is_some() { sender.send_value(&*format.usable.lock()) } else { Ok(()) };
        }
    };
    let catalogue = Catalogue::read(context, &storage, &place(&tac)?, max_date.parse().map_err(Error::failed)?)?;
    let before = DimensionIndex::new(&old, &catalogue);
    let held = catalogue.bytes() + old.bytes();
    let Some(changes) = changes else {
        let budget = machine.budget(HELD, held, false)?;
        return task
            .partitions::<EventFormat>(&budget, |_, events| sender.send_value(&changes_in(events, 0, &before)?));
    };
    let new = old.extended(changes, &catalogue);
    let codes = CodeSource::open(&storage, &encoding)?;
    let ids = DimensionIds { before, after: DimensionIndex::new(&new, &catalogue) };
    task.partitions::<EventFormat>(&machine.budget(HELD, held + codes.bytes(), false)?, |partition, events| {
        let table = if partition < half { StageTable::Dm } else { StageTable::RegDer };
        let sender = sender.on_channel(channel::output(partition));
        let format = ParquetFormat::new(table.name(), table.schema(), UNIQUE, &[])?;
        let encoder = format.encoder(|group| sender.send(None, format.file_of(group)?));
        write_kept(context, (events, 0), (table, &ids), EventRowWriter::new(encoder, &codes))
    })
}

fn encoding(properties: &Properties<'_>, source: CodeSpec) -> Result<Encoding> {
    match source {
        CodeSpec::Files([msisdns, imsis]) => Ok(Encoding::Files { msisdns: place(&msisdns)?, imsis: place(&imsis)? }),
        CodeSpec::Key { salt, check } => match properties.get(&table::KEY, str::parse)? {
            key if check_value(&key, salt) == check => Ok(Encoding::Key(key)),
            _ => Err(Error::failed(format!("its CONFIG_ENCODINGKEY is not the job's `{}`", table::KEY.name))),
        },
    }
}

/// A value that tells two keys apart. It is too short to identify a key, even among the 56-bit keys of DES.
fn check_value(key: &EncodingKey, salt: u64) -> u32 {
    let mut code = Vec::new();
    IdEncoder::new(key).encode(format!("{salt:016x}").as_bytes(), &mut code);
    let digest = Sha256::digest(&code);
    u32::from_le_bytes([digest[0], digest[1], digest[2], digest[3]])
}

fn place(text: &str) -> Result<StoragePath> {
    text.parse().map_err(|cause| Error::failed(format!("{text}: {cause}")))
}
