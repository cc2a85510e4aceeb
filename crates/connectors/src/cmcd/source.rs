//! The source `cmcd://`.

use systole_core::{Context, Origin, Result, StreamCollector};

use super::handler::{CmcdHandler, announce};
use super::options::SourceOptions;
use super::report::{self, ReportEncoder};
use crate::receiver;
use crate::receiver::{EntryDecoder, HttpRefusal, JournalEntry, JournalSource};

/// Says whether the address is free and what the journal holds. It changes nothing.
pub(crate) fn check(address: &str, options: &SourceOptions) -> Result<String> {
    receiver::check(address, &options.collector.server, &options.journal)
}

/// Acknowledges reports from now on, until the source is dropped.
pub(crate) fn listen(
    context: &Context,
    address: &str,
    options: &SourceOptions,
) -> Result<JournalSource<CmcdEntryDecoder>> {
    let SourceOptions { collector, journal } = options;
    let handler = |intake| CmcdHandler::new(context, intake, collector, HttpRefusal::JOURNAL_FAILED);
    let reports = CmcdEntryDecoder { encoder: ReportEncoder::new(collector.max_line), text: Vec::new() };
    let source = JournalSource::listen(context, address, &collector.server, journal, handler, reports)?;
    announce(source.address(), collector, journal.folder.display());
    Ok(source)
}

/// Makes a record of each line.
pub(crate) struct CmcdEntryDecoder {
    encoder: ReportEncoder,
    text: Vec<u8>,
}

impl EntryDecoder for CmcdEntryDecoder {
    fn decode(
        &mut self,
        entry: &JournalEntry<'_>,
        origin: Origin<'_>,
        collector: &mut dyn StreamCollector,
    ) -> Result<()> {
        self.encoder.begin_request(entry);
        for line in report::lines(entry.body) {
            match self.encoder.check_line(line, origin) {
                Ok(line) => {
                    self.text.clear();
                    self.encoder.encode(line, &mut self.text);
                    collector.record(&self.text, origin)?;
                }
                Err(dead_letter) => collector.broken(dead_letter)?,
            }
        }
        Ok(())
    }
}
