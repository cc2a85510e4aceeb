//! The source `cmcd://`.

use systole_core::{Context, Result};

use super::handler::{CmcdHandler, announce};
use super::options::SourceOptions;
use super::report::{self, ReportEncoder};
use crate::receiver::{self, EntryDecoder, HttpRefusal, JournalSource};

/// Says whether the address is free and what the journal holds. It changes nothing.
pub(crate) fn check(address: &str, options: &SourceOptions) -> Result<String> {
    receiver::check(address, &options.collector.server, &options.journal)
}

/// Acknowledges reports from now on, until the source is dropped. Each line becomes a record.
pub(crate) fn listen(context: &Context, address: &str, options: &SourceOptions) -> Result<JournalSource> {
    let SourceOptions { collector, journal } = options;
    let handler = |intake| CmcdHandler::new(context, intake, collector, HttpRefusal::JOURNAL_FAILED);
    let mut encoder = ReportEncoder::new(collector.max_line);
    let mut text = Vec::new();
    let decoder: EntryDecoder = Box::new(move |entry, origin, reports| {
        encoder.begin_request(entry);
        for line in report::lines(entry.body) {
            match encoder.check_line(line, origin) {
                Ok(line) => {
                    text.clear();
                    encoder.encode(line, &mut text);
                    reports.record(&text, origin)?;
                }
                Err(dead_letter) => reports.broken(dead_letter)?,
            }
        }
        Ok(())
    });
    let source = JournalSource::listen(context, address, &collector.server, journal, handler, decoder)?;
    announce(source.address(), collector, journal.folder.display());
    Ok(source)
}
