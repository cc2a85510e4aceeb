//! The settings of an OpenSearch sink.

use std::fmt;
use std::ops::RangeInclusive;

/// A user and a password for basic authentication.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub username: String,
    pub password: String,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("username", &self.username).finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenSearchOptions {
    /// This sink's indices are `<index_prefix>_<day>`.
    pub index_prefix: String,
    /// Whether there is an index for each hour, and not for each day.
    pub hourly: bool,
    /// Without these, requests are signed with the AWS credentials, if there are any.
    pub credentials: Option<Credentials>,
    /// The name that requests are signed for, `es` or `aoss`. The host name tells by default.
    pub aws_service: Option<String>,
    /// The certificates to trust, as PEM, in place of the system's.
    pub ca: Option<Vec<u8>>,
    /// The most documents, and about the most bytes, in one request.
    pub max_actions: usize,
    pub max_bytes: usize,
    /// Fields and their types, for the index template. `a.b` is `b` inside `a`.
    pub field_types: Vec<(String, &'static str)>,
    /// The times that the run was asked to cover, if it was given both ends.
    pub dates: Option<RangeInclusive<i64>>,
    /// The most days that get indices although they are not recent, within `dates` or busy.
    pub stray_days: usize,
}

impl Default for OpenSearchOptions {
    fn default() -> Self {
        Self {
            index_prefix: "sessions".into(),
            hourly: false,
            credentials: None,
            aws_service: None,
            ca: None,
            max_actions: 10_000,
            max_bytes: 1 << 20,
            field_types: Vec::new(),
            dates: None,
            stray_days: 30,
        }
    }
}

impl OpenSearchOptions {
    /// The same cluster's options, for the indices of this prefix and these fields.
    pub fn for_indices(&self, index_prefix: String, field_types: &[(&str, &'static str)]) -> Self {
        let field_types = field_types.iter().map(|(field, kind)| (field.to_string(), *kind)).collect();
        Self { index_prefix, field_types, ..self.clone() }
    }
}
