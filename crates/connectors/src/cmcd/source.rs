//! The source `cmcd://`.

use systole_core::{Context, Origin, Result, StreamCollector};

use super::handler::{CmcdHandler, announce};
use super::options::SourceOptions;
use super::report::{self, ReportEncoder};
use crate::receiver;
use crate::receiver::{Decoder, Entry, JournalSource, Refusal};

/// Says whether the address is free and what the journal holds. It changes nothing.
pub(crate) fn check(address: &str, options: &SourceOptions) -> Result<String> {
    receiver::check(address, &options.collector.server, &options.journal)
}

/// Acknowledges reports from now on, until the source is dropped.
pub(crate) fn listen(context: &Context, address: &str, options: &SourceOptions) -> Result<JournalSource<Reports>> {
    let SourceOptions { collector, journal } = options;
    let handler = |intake| CmcdHandler::new(context, intake, collector, Refusal::JOURNAL_FAILED);
    let reports = Reports { encoder: ReportEncoder::new(collector.max_line), text: Vec::new() };
    let source = JournalSource::listen(context, address, &collector.server, journal, handler, reports)?;
    announce(source.address(), collector, journal.folder.display());
    Ok(source)
}

/// Makes a record of each line.
pub(crate) struct Reports {
    encoder: ReportEncoder,
    text: Vec<u8>,
}

impl Decoder for Reports {
    fn decode(&mut self, entry: &Entry<'_>, origin: Origin<'_>, collector: &mut dyn StreamCollector) -> Result<()> {
        self.encoder.begin_request(entry);
        for line in report::lines(entry.body) {
            match self.encoder.vet(line, origin) {
                Ok(line) => {
                    self.text.clear();
                    self.encoder.encode(line, &mut self.text);
                    collector.record(&self.text, origin)?;
                }
                Err(letter) => collector.broken(letter)?,
            }
        }
        Ok(())
    }
}
