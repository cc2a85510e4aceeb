//! Runs one remote task of a load.

use systole_config::Properties;
use systole_core::{Context, Error, Result};
use systole_runtime::exchange::{MessageSender, RemoteTask, TaskInput, channel, decode};

use super::protocol::{LoadPlanSpec, LoadTaskKind, LoadTaskSpec, RowsToEncode, sums};
use crate::table_load::entries::{
    self, BucketPool, Bucketed, BucketsBuilder, KEY_BUCKETS, RejectedRows, RowAddress, RowEntry,
};
use crate::table_load::layout::AuditValues;
use crate::table_load::output::{self, Batcher};
use crate::table_load::plan::LoadPlan;
use crate::table_load::row::Recipe;
use crate::table_load::settings::LoadSettings;
use crate::table_load::source::ReadOptions;
use crate::table_load::stored::StoredFiles;
use crate::table_load::table::HistoryTable;
use crate::table_load::{append, changes, run};

/// Entries are sent this many at a time.
const MESSAGE_ENTRIES: usize = 4096;

/// Does one task, on an executor.
pub fn work(context: &Context, properties: &Properties<'_>, remote_task: RemoteTask<'_>) -> Result<()> {
    let TaskInput::Share(share) = remote_task.input else { return Err(Error::failed("a load has no buckets")) };
    let step: LoadPlanSpec = decode(remote_task.step)?;
    let LoadTaskSpec { slice, work } = decode(&share)?;
    let settings = LoadSettings::read(properties, 1)?;
    let env = run::table_env(context, &settings)?;
    // If another writer has changed it meanwhile, the commit will fail.
    let mut table = HistoryTable::open_for(&env, &settings.requested, Recipe::Framed)?;
    let untyped = &table.history.columns_of_first_reader(&table.columns);
    let options = ReadOptions { runner: &env.runner, dialect: settings.dialect, keys: &table.key_headings(), untyped };
    let source = slice.open(options, env.storage.store(&settings.source)?)?;
    table.rules.keys = step.keys;
    let snapshot = slice.snapshot(&source);
    let now = jiff::Timestamp::from_millisecond(step.now).unwrap_or_default();
    let audit_values = AuditValues { settings: &settings, date: snapshot.date, seq: step.seq, now, is_import: false };
    let plan = LoadPlan::new(&env.runner, &table.rules, &snapshot, audit_values, (step.business, step.evolution));
    let sender = &remote_task.sender;
    match work {
        LoadTaskKind::Read { seed: None, .. } => sender.send_value(&(plan.count_rows()?, RejectedRows::NONE)),
        LoadTaskKind::Read { first, seed: Some(seed) } => send_entries(&plan, first, seed, sender),
        LoadTaskKind::Encode(write_tasks) => {
            let stored = StoredFiles { table: &table, files: &step.deleting.0 };
            let mut parts = 0..;
            for (task, rows) in write_tasks {
                let fill = |out: &mut Batcher<'_>| fill(&plan, rows, &mut parts, (stored, &step.deleting.1), out);
                let sender = sender.on_channel(channel::output(task));
                output::encode(plan.runner, &plan.columns, fill, |file| sender.send(None, file))?;
            }
            Ok(())
        }
    }
}

fn send_entries(plan: &LoadPlan<'_>, first: usize, seed: u64, sender: &MessageSender) -> Result<()> {
    let pool = BucketPool::new(plan.runner);
    let builder = BucketsBuilder::new(&pool);
    let (part_stats, rejected) = changes::fingerprint(plan, &builder, seed)?;
    let in_snapshot = |at: RowAddress| RowAddress::new(first + at.part(), at.position());
    let buckets = builder.finish()?;
    let mut open = Vec::new();
    let send = |open: &mut Vec<u8>| sender.on_channel(channel::output(0)).send(None, std::mem::take(open));
    for bucket in 0..KEY_BUCKETS as u64 {
        buckets.blocks(bucket, &mut |block| {
            open.extend(entries::of_block(block).flat_map(|it| RowEntry { at: in_snapshot(it.at), ..it }.to_bytes()));
            if open.len() >= MESSAGE_ENTRIES * RowEntry::BYTES { send(&mut open) } else { Ok(()) }
        })?;
    }
    send(&mut open)?;
    let first_rejected = if rejected.count > 0 { in_snapshot(rejected.first) } else { rejected.first };
    sender.send_value(&(part_stats, RejectedRows { first: first_rejected, ..rejected }))
}

fn fill(
    plan: &LoadPlan<'_>,
    rows: RowsToEncode,
    parts: &mut impl Iterator<Item = usize>,
    (stored, audit): (StoredFiles<'_>, &[Vec<u8>]),
    out: &mut Batcher<'_>,
) -> Result<()> {
    match rows {
        RowsToEncode::Full(count) => parts.take(count).try_for_each(|part| {
            append::each_row(plan, part, None, |layout, cells| layout.write(cells, append::FULL, out))
        }),
        RowsToEncode::New(all) => all.into_iter().zip(parts).try_for_each(|(gaps, part)| {
            let wanted: Vec<_> = sums(gaps).map(|number| (number >> 1, number & 1 == 1)).collect();
            append::new_rows(plan, part, &wanted, out)
        }),
        RowsToEncode::Deleted(gaps) => {
            append::deletes(plan, stored, &Vec::from_iter(sums(gaps).map(RowAddress)), audit, out)
        }
    }
}
