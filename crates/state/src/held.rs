//! A record that waits for the watermark.

use systole_core::Origin;
use systole_core::binary::Reader;

use crate::KeyedRecord;

/// An encoded [`KeyedRecord`] after its origin, which is kept for its dead letter.
#[derive(Debug, PartialEq, Eq)]
pub struct HeldRecord(pub(crate) Box<[u8]>);

impl HeldRecord {
    pub fn new(origin: Origin<'_>, record: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(origin.source.len() + record.len() + 12);
        origin.encode(&mut bytes);
        bytes.extend_from_slice(record);
        Self(bytes.into())
    }

    /// What [`HeldRecord::new`] was given.
    pub fn parts(&self) -> (Origin<'_>, &[u8]) {
        let mut reader = Reader::new(&self.0);
        (Origin::decode(&mut reader), reader.rest())
    }

    pub fn record(&self) -> KeyedRecord<'_> {
        KeyedRecord::decode(self.parts().1)
    }
}
