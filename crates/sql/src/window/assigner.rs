//! The kinds of window. Times are in ms since 1970, and a window's end is no part of it.

use std::fmt;
use std::str::FromStr;

use systole_pipeline::time::{shown_span, span};

/// The most windows that one row may be in. The query reads it once for each.
const MAX_OVERLAP: i64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Window {
    /// One begins at each multiple of `step`. They tumble if that is their size.
    Sliding { size: i64, step: i64 },
    /// One runs from a row until `gap` passes without another.
    Session { gap: i64 },
}

impl Window {
    /// The earliest end that a window with a row of this time can have.
    pub(crate) fn first_end(self, time: i64) -> i64 {
        match self {
            Self::Sliding { size, step } => ((time - size).div_euclid(step) + 1) * step + size,
            Self::Session { gap } => time + gap,
        }
    }

    /// Whether a row of this time can be in no window any more, once those up to `watermark` have closed.
    pub(crate) fn is_late(self, time: i64, watermark: i64) -> bool {
        match self {
            Self::Sliding { size, step } => time.div_euclid(step) * step + size <= watermark,
            Self::Session { .. } => time < watermark,
        }
    }
}

impl FromStr for Window {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let length = |text| span(text).and_then(|it| if it > 0 { Ok(it) } else { Err("a length must be above 0") });
        let (kind, lengths) = text.split_once(':').unwrap_or((text, ""));
        match (kind.trim().to_lowercase().as_str(), lengths.split_once('/')) {
            ("tumbling", None) => Ok(length(lengths).map(|size| Self::Sliding { size, step: size })?),
            ("session", None) => Ok(Self::Session { gap: length(lengths)? }),
            ("sliding", Some((size, step))) => match (length(size)?, length(step)?) {
                (size, step) if step > size => Err("the step is longer than the size, so rows would be lost".into()),
                (size, step) if size / step > MAX_OVERLAP => Err(format!("the size is above {MAX_OVERLAP} steps")),
                (size, step) => Ok(Self::Sliding { size, step }),
            },
            _ => Err("expected tumbling:SIZE, sliding:SIZE/STEP or session:GAP, as in tumbling:10s".into()),
        }
    }
}

/// Checkpoints store this text.
impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Sliding { size, step } if size == step => write!(f, "tumbling:{}", shown_span(size)),
            Self::Sliding { size, step } => write!(f, "sliding:{}/{}", shown_span(size), shown_span(step)),
            Self::Session { gap } => write!(f, "session:{}", shown_span(gap)),
        }
    }
}
