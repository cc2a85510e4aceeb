//! Finds a record's session id without parsing it, as a guess at which shared part it has.

use memchr::arch::all::packedpair::HeuristicFrequencyRank;
use memchr::memmem::{Finder, FinderBuilder};
use systole_connectors::cmcd::line::MAX_SESSION_ID;
use systole_runtime::Hint;
use xxhash_rust::xxh3::xxh3_64;

const NAME: &[u8] = b"sid";

/// What follows the name in a heartbeat, and in a line of CMCD within JSON.
const IN_HEARTBEAT: &[u8] = br#"":"#;
const IN_REPORT: &[u8] = br#"=\""#;

/// How far into a record the session id is looked for.
const REACH: usize = 8 << 10;

/// Makes the search go by the name's `s` and `d`, which seldom stand two bytes apart.
struct RareInJson;

impl HeuristicFrequencyRank for RareInJson {
    fn rank(&self, byte: u8) -> u8 {
        (!matches!(byte, b's' | b'd')).into()
    }
}

#[derive(Clone)]
pub(super) struct HintFinder(Finder<'static>);

impl HintFinder {
    pub(super) fn new() -> Self {
        Self(FinderBuilder::new().build_forward_with_ranker(RareInJson, NAME))
    }

    #[inline]
    pub(super) fn first(&self, text: &[u8]) -> Option<Hint> {
        let searched = &text[..text.len().min(REACH)];
        let mut end = 0;
        loop {
            let start = end + self.0.find(&searched[end..])?;
            end = start + NAME.len();
            if let Some(value) = text[end..].strip_prefix(IN_HEARTBEAT).filter(|_| text[..start].ends_with(b"\"")) {
                let digits = value.iter().take(24).take_while(|&&byte| byte != b',' && byte != b'}');
                let value = digits.fold(0, |hint: u64, &byte| hint.wrapping_mul(11).wrapping_add(byte.into()));
                return Some(Hint { value, end });
            }
            if let Some(value) = text[end..].strip_prefix(IN_REPORT) {
                let value = &value[..value.len().min(MAX_SESSION_ID)];
                let length = memchr::memchr(b'\\', value).unwrap_or(value.len());
                return Some(Hint { value: xxh3_64(&value[..length]), end });
            }
        }
    }
}
