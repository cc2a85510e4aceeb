//! Reaches what a day would read and write, and writes nothing.

use systole_connectors::SinkOptions;
use systole_core::{Context, Result};
use systole_sql::{Storage, StoragePath, cluster};

use super::codes::CodeSource;
use super::run::connectors;
use super::settings::{Encoding, RcseSettings, table};
use super::tac::Catalogue;

/// Reports on each place in turn, by its property's key.
pub fn check(
    context: &Context,
    settings: &RcseSettings,
    report: &mut dyn FnMut(&'static str, Result<String>) -> Result<()>,
) -> Result<()> {
    let mut report = |key: &'static str, outcome| {
        context.check().and_then(|()| report(key.strip_prefix("config.").map_or(key, last_part), outcome))
    };
    let connectors = connectors(context, settings);
    let storage = Storage::new(&connectors);
    let writable = |folders: &mut dyn Iterator<Item = &StoragePath>, shown: &Option<String>| {
        for folder in folders {
            storage.store(folder)?.check_writable()?;
        }
        Ok(format!("{} is writable", shown.as_deref().unwrap_or_default()))
    };
    for day in &settings.days {
        if let Some((input, encoding)) = &day.events {
            let files = storage.store(&input.folder).and_then(|store| input.find(&*store));
            report(table::INPUT.name, files.map(|files| format!("{input}: {} files", files.len())))?;
            let source =
                if matches!(encoding, Encoding::Key(_)) { "set" } else { "not set; both files of codes are read" };
            report(table::KEY.name, CodeSource::open(&storage, encoding).map(|_| source.into()))?;
        }
        let catalogue = Catalogue::read(context, &storage, &day.tac, day.max_date);
        report(table::TAC.name, catalogue.map(|it| format!("{}: {} current codes", day.tac, it.codes())))?;
        report(table::STAGE_PATH.name, writable(&mut day.stage.values(), &settings.stage_path))?;
        let mut folders = day.outputs.iter().map(|file| &file.folder);
        report(table::OUTPUT_PATH.name, writable(&mut folders, &settings.output_path))?;
        let dead_letters = connectors.check_sink(&day.dead_letters, &SinkOptions::default());
        report(table::DEAD_LETTERS.name, dead_letters.map(|found| format!("{}: {found}", day.dead_letters)))?;
    }
    report(table::SPILL_DIR.name, settings.machine.check_spill_dir())?;
    cluster::check(context, settings.remote.as_ref(), &mut report)
}

fn last_part(key: &str) -> &str {
    key.rsplit('.').next().unwrap_or(key)
}
