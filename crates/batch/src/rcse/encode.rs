//! Writes the codes of a file of identifiers, in the form that `events` reads when it has no key.

use std::io::{self, BufRead, BufReader, Write};

use systole_connectors::store::Root;
use systole_connectors::{Connectors, archive, formats};
use systole_core::{Context, Counter, Error, Result};
use systole_sql::{Storage, StoragePath};

use super::codes::NO_CODE;
use super::encoding::IdEncoder;
use super::settings::EncodeSettings;
use crate::delimited::plain_digits;

const BUFFER_BYTES: usize = 16 << 20;

/// Writes `<code>,<value>` for each line of `file`. The inner error is that of `out`.
pub fn encode(
    context: &Context,
    settings: &EncodeSettings,
    file: &StoragePath,
    out: &mut dyn Write,
) -> Result<io::Result<()>> {
    let store = Storage::new(&Connectors::new(context, settings.region.as_deref(), BUFFER_BYTES, 1)).store(file)?;
    let object = match store.root()? {
        Root::File(object) => object,
        Root::Folder => return Err(Error::failed(format!("cannot read {file}: it is a folder"))),
        Root::Missing => return Err(Error::failed(format!("cannot read {file}: no such file"))),
    };
    let unreadable = |cause: io::Error| Error::caused(format_args!("cannot read {file}"), &cause);
    let plain = formats::expect_lines(archive::open(&*store, &object, &Counter::default())?).map_err(unreadable)?;
    let lines = BufReader::new(plain).split(b'\n');
    let mut encoder = IdEncoder::new(&settings.key);
    let mut coded = Vec::new();
    for (index, line) in lines.enumerate() {
        context.check()?;
        let line = line.map_err(unreadable)?;
        let value = line.strip_prefix("\u{feff}".as_bytes()).filter(|_| index == 0).unwrap_or(&line);
        let value = value.strip_suffix(b"\r").unwrap_or(value);
        // Such a file would give codes that no event ever has.
        if value.contains(&0) || value.trim_ascii_end().contains(&b'\r') {
            let advice = "save the file as UTF-8, with LF or CRLF after each value";
            return Err(Error::failed(format!("{file}:{}: not a line of plain text; {advice}", index + 1)));
        }
        // Events lose the quotes and the `.0` of a value before it is looked up.
        let value = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value);
        let digits = plain_digits(value);
        let digits = digits.map_err(|cause| Error::failed(format!("{file}:{}: the value {cause}", index + 1)))?;
        let value = digits.as_deref().map_or(value, str::as_bytes);
        coded.clear();
        encoder.encode(value, &mut coded);
        if coded.is_empty() {
            coded.extend(NO_CODE.as_bytes());
        }
        coded.extend([b",", value, b"\n"].into_iter().flatten());
        if let Err(cause) = out.write_all(&coded) {
            return Ok(Err(cause));
        }
    }
    Ok(Ok(()))
}
