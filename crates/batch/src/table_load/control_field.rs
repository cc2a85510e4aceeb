//! The fields of control records, which the load history stores too.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::kind::ColumnType;

/// One field of a control record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ControlField {
    pub(super) name: String,
    pub(super) kind: ColumnType,
    pub(super) value: Option<String>,
}

impl ControlField {
    pub(super) fn new(name: &str, kind: ColumnType, value: impl Display) -> Self {
        Self { name: name.to_owned(), kind, value: Some(value.to_string()) }
    }

    pub(super) fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}
