//! Reaches what a day would read and write, and writes nothing.

use systole_config::common;
use systole_connectors::{Connectors, SinkOptions};
use systole_core::{Context, Result};
use systole_sql::{Storage, StoragePath, cluster};

use super::codes::CodeSource;
use super::settings::{Encoding, RcseSettings, table};
use super::tac::Catalogue;
use crate::job::Report;

/// Reports on each place in turn, by its property's key.
pub fn check(context: &Context, settings: &RcseSettings, report: Report<'_>) -> Result<()> {
    let mut report = |key: &'static str, outcome| {
        let short_key = key.rsplit('.').next().filter(|_| key.starts_with("config.")).unwrap_or(key);
        report(short_key, outcome)
    };
    let connectors = Connectors::on(context, &settings.machine);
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
        report(common::DEAD_LETTERS.name, connectors.check_sink(&day.dead_letters, &SinkOptions::default()))?;
    }
    report(common::SPILL_DIR.name, settings.machine.check_spill_dir())?;
    cluster::check(context, settings.remote.as_ref(), &mut report)
}
