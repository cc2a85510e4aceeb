//! Kept events as rows of dm and reg_der.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayBuilder, ArrayRef, BinaryBuilder, Date32Builder, Int32Builder, StringBuilder};
use jiff::civil::Date;
use systole_core::Result;
use systole_sql::parquet::{BATCH_ROWS, RowGroupEncoder};

use super::line::{self, RcseEvent};
use crate::rcse::codes::{CodeSource, Coder};
use crate::rcse::tables::NATCO;

/// What is encoded in place of a null MSISDN.
const NO_MSISDN: &str = "#";

const EPOCH: Date = Date::constant(1970, 1, 1);

/// Gathers rows into batches for a [`RowGroupEncoder`].
pub(super) struct EventRowWriter<'a> {
    encoder: RowGroupEncoder<'a>,
    coders: [Coder<'a>; 2],
    /// The last event's date, as `yyyyMMdd` and in days since the epoch.
    day: (i64, Option<i32>),
    dates: Date32Builder,
    /// MSISDN and IMSI.
    codes: [BinaryBuilder; 2],
    statuses: [Int32Builder; 3],
    /// The other columns, in their order.
    texts: [StringBuilder; 7],
}

impl<'a> EventRowWriter<'a> {
    pub(crate) fn new(encoder: RowGroupEncoder<'a>, codes: &'a CodeSource<'a>) -> Self {
        Self {
            encoder,
            coders: codes.coders(),
            day: (0, None),
            dates: Date32Builder::new(),
            codes: Default::default(),
            statuses: Default::default(),
            texts: Default::default(),
        }
    }

    /// `ids` are those of the client, the terminal and the software.
    #[inline]
    pub(crate) fn push(&mut self, event: &RcseEvent<'_>, ids: [Option<&str>; 3]) -> Result<()> {
        if self.day.0 != event.day {
            self.day =
                (event.day, line::date(event.day).map(|date| (date.duration_since(EPOCH).as_hours() / 24) as i32));
        }
        self.dates.append_option(self.day.1);
        let mut digits = itoa::Buffer::new();
        let imsi = event.imsi().unwrap_or_default();
        let identifiers = [event.msisdn.map_or(NO_MSISDN, |msisdn| digits.format(msisdn)), &*imsi];
        for ((column, coder), identifier) in self.codes.iter_mut().zip(&mut self.coders).zip(identifiers) {
            column.append_option(coder.code(identifier)?);
        }
        for (column, status) in self.statuses.iter_mut().zip(event.statuses()) {
            column.append_option(status);
        }
        let texts = [Some(NATCO), event.kind(), event.device.tac_code, event.version(), ids[0], ids[1], ids[2]];
        for (column, text) in self.texts.iter_mut().zip(texts) {
            column.append_option(text);
        }
        if self.dates.len() == BATCH_ROWS { self.flush() } else { Ok(()) }
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.flush()?;
        self.encoder.finish()
    }

    fn flush(&mut self) -> Result<()> {
        let date: ArrayRef = Arc::new(self.dates.finish());
        let [msisdn, imsi] = self.codes.each_mut().map(ArrayBuilder::finish);
        let [subscribed, active, terms] = self.statuses.each_mut().map(ArrayBuilder::finish);
        let [natco, kind, tac_code, version, client, terminal, software] = self.texts.each_mut().map(|column| {
            let next = StringBuilder::with_capacity(BATCH_ROWS, column.values_slice().len() / 8 * 9);
            ArrayBuilder::finish(&mut std::mem::replace(column, next))
        });
        let columns =
            [date, natco, msisdn, imsi, kind, subscribed, active, terms, tac_code, version, client, terminal, software];
        self.encoder.push(&columns)
    }
}
