//! Keeps the values of records out of the log when a query fails on them.

use std::sync::LazyLock;

use regex::Regex;

/// All from the first quote to the last, since a value may have quotes of its own; or else a number.
#[allow(clippy::expect_used, reason = "the pattern is fixed, and tested")]
static VALUE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"(?s)\B['"].*['"]|\b[0-9]+(\.[0-9]+)?\b"#).expect("a valid pattern"));

/// An error of DataFusion or Arrow on one line, with `…` in place of the values that it shows.
pub(super) fn without_values(cause: &str) -> String {
    VALUE.replace_all(cause, "…").replace(char::is_control, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_numbers_are_masked_and_types_stay() {
        for (cause, logged) in [
            ("Cannot cast string 'O'Hara\n' to value of Int32 type", "Cannot cast string … to value of Int32 type"),
            ("Can't cast value 491701234567 to type Int8", "Can't cast value … to type Int8"),
            ("Error parsing \"52.52N\": bad", "Error parsing …: bad"),
            ("Divide by zero error", "Divide by zero error"),
        ] {
            assert_eq!(without_values(cause), logged);
        }
    }
}
