//! The first line of a manifest, with its format and checksum. It is the same in every format, so that a later one
//! is not taken for damage.

use systole_core::Error;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::unusable::Unusable;

const MARK: &str = "systole-checkpoint";

/// The format of the manifests and parts that this release writes.
pub(super) const FORMAT: u32 = 2;

pub(super) fn wrap(format: u32, body: &str) -> String {
    format!("{MARK} {format} {:016x}\n{body}", xxh3_64_with_seed(body.as_bytes(), format.into()))
}

/// Gives the format and the body. `place` names the file in errors.
pub(super) fn open<'a>(bytes: &'a [u8], place: &str) -> Result<(u32, &'a str), Unusable> {
    let Some((format, body)) = split(bytes) else {
        return Err(Unusable::Damaged(format!("{place} is damaged: it does not match its checksum")));
    };
    if format > FORMAT {
        let message = format!("{place} is of format {format}, but this release reads up to format {FORMAT}");
        return Err(Error::failed(message).into());
    }
    Ok((format, body))
}

fn split(bytes: &[u8]) -> Option<(u32, &str)> {
    let text = std::str::from_utf8(bytes).ok()?;
    let (head, body) = text.split_once('\n')?;
    let format = head.split(' ').nth(1)?.parse().ok()?;
    (wrap(format, body) == text).then_some((format, body))
}
