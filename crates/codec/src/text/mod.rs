//! Turns the bytes of a text file into UTF-8, whatever editor or spreadsheet saved it.

mod encoding;
mod stream;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::path::Path;

pub use encoding::{declared, detect, utf16};
pub use stream::{transcode, without_utf16};

/// A larger file of settings is some other file, named by mistake.
const MAX_SETTINGS_BYTES: u64 = 16 << 20;

/// The text of a local file of settings. A lone CR becomes LF, since it must end a comment.
pub fn read_settings(path: impl AsRef<Path>) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_SETTINGS_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| cause.to_string())? as u64 > MAX_SETTINGS_BYTES {
        return Err(format!("it has over {} MiB, which is the limit", MAX_SETTINGS_BYTES >> 20));
    }
    Ok(decode(&bytes)?.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The text of a file that a user wrote, in the encoding that [`encoding::detect`] finds.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    let decoded =
        encoding::detect(bytes).and_then(|encoding| stream::Decoding::new(bytes, encoding).read_to_string(&mut text));
    if text.contains('\0') {
        return Err("not a text file; save it as UTF-8 text, uncompressed".into());
    }
    decoded.map(|_| text).map_err(|cause| format!("{cause}; save the file as UTF-8"))
}
