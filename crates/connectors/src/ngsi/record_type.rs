//! The types that a job may read its records as.
//!
//! The implementations must be in the crate that defines [`Notification`] and [`Entity`]. Only
//! there does Rust know that serde cannot read these two, so that the three do not overlap.

use serde::de::DeserializeOwned;

use super::notification::{Entity, Notification};

/// Any type that serde reads, a [`Notification`] or an [`Entity`].
pub trait RecordType: Sized {
    /// Whether the records are NGSI notifications.
    const IS_NGSI: bool;

    /// Calls the method of `reader` that reads this type.
    fn read_with<R: RecordReader>(reader: R) -> R::Output<Self>;
}

/// Reads one text as each kind of [`RecordType`].
pub trait RecordReader {
    type Output<T>;

    fn json<T: DeserializeOwned>(self) -> Self::Output<T>;

    fn notification(self) -> Self::Output<Notification>;

    fn entities(self) -> Self::Output<Entity>;
}

impl<T: DeserializeOwned> RecordType for T {
    const IS_NGSI: bool = false;

    fn read_with<R: RecordReader>(reader: R) -> R::Output<Self> {
        reader.json()
    }
}

impl RecordType for Notification {
    const IS_NGSI: bool = true;

    fn read_with<R: RecordReader>(reader: R) -> R::Output<Self> {
        reader.notification()
    }
}

impl RecordType for Entity {
    const IS_NGSI: bool = true;

    fn read_with<R: RecordReader>(reader: R) -> R::Output<Self> {
        reader.entities()
    }
}
