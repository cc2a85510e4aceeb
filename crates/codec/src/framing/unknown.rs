//! Text that stands where a number, a flag or a time is not known.

/// What programs and their languages write for a value that they do not have, in any letter case.
const UNKNOWN_WORDS: [&str; 11] =
    ["", "null", "undefined", "none", "nil", "(null)", "<null>", "unknown", "n/a", "na", "-"];

/// Whether `written` is such a word, or a number that is not finite, such as `NaN` or `1e999`.
#[cold]
pub fn is_unknown_text(written: &str) -> bool {
    UNKNOWN_WORDS.iter().any(|word| word.eq_ignore_ascii_case(written))
        || written.parse::<f64>().is_ok_and(|number| !number.is_finite())
}
