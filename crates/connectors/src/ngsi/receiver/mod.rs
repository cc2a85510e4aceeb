//! The source `ngsi://`. A broker never sends a notification again, so whatever can be stored is acknowledged.

mod handler;
pub(super) mod options;
#[cfg(test)]
mod tests;

use handler::NgsiHandler;
use options::{ReceiverOptions, RecordMode};
use serde_json::value::RawValue;
use systole_codec::framing::read_text;
use systole_core::{Context, DeadLetter, Result};

use super::notification::record;
use crate::receiver::{self, EntryDecoder, JournalSource};

/// Says whether the address is free and what the journal holds. It changes nothing.
pub(crate) fn check(address: &str, options: &ReceiverOptions) -> Result<String> {
    receiver::check(address, &options.server, &options.journal)
}

/// Acknowledges notifications from now on, until the source is dropped.
pub(crate) fn listen(context: &Context, address: &str, options: &ReceiverOptions) -> Result<JournalSource> {
    let handler = |intake| Ok(NgsiHandler::new(context, intake, options));
    let source = JournalSource::listen(context, address, &options.server, &options.journal, handler, decoder(options))?;
    let address = source.address();
    tracing::info!("receiving notifications at http://{address}/, into {}", options.journal.folder.display());
    if options.token.is_none() && !address.ip().is_loopback() {
        tracing::warn!("`ngsi.token` is not set, so whoever reaches {address} can send notifications");
    }
    Ok(source)
}

/// Makes a record of each request.
fn decoder(options: &ReceiverOptions) -> EntryDecoder {
    let ReceiverOptions { mode, declared, .. } = options.clone();
    let mut text = Vec::new();
    Box::new(move |entry, origin, collector| {
        let body = entry.body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(entry.body);
        text.clear();
        match (mode, serde_json::from_slice::<&RawValue>(body).map(RawValue::get)) {
            (RecordMode::Request, Ok(json)) => {
                record::write(&mut text, entry.stamp, handler::stored_headers(entry), &declared, json);
            }
            (RecordMode::Request, Err(cause)) => {
                return collector.broken(DeadLetter::new("not_json", cause, origin, body));
            }
            (RecordMode::Body, Ok(json)) if json.starts_with('{') => record::one_line(&mut text, json),
            (RecordMode::Body, _) => return read_text(body, origin, collector),
        }
        collector.record(&text, origin)
    })
}
