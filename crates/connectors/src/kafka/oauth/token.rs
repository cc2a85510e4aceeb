//! An access token, as a provider gives it.

use std::time::SystemTime;

/// It has no `Debug`, since it is a secret.
pub(super) struct Token {
    pub(super) value: String,
    pub(super) expires: SystemTime,
}
