//! A HOCON file, with values laid under and over it before its substitutions are resolved.

use std::path::Path;

use hocon_rs::parser::HoconParser;
use hocon_rs::parser::read::StrRead;
use hocon_rs::raw::raw_object::RawObject;
use hocon_rs::{Config, ConfigOptions, Error as HoconError};
use serde_json::Value;
use systole_codec::text;
use systole_core::store::folder_of;
use systole_core::{Error, Result};

use super::table::ROOT;

/// It has no `Debug`, since the text may hold the key.
#[derive(Default)]
pub(super) struct Hocon {
    pub name: String,
    /// Without the braces that may stand around the whole.
    fields: String,
    /// Where its includes are looked for.
    folder: String,
}

impl Hocon {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let text = text::read_settings(path);
        let text = text.map_err(|cause| Error::settings(format!("cannot read {name}: {cause}")))?;
        if let Err(fault) = parse(&text) {
            return Err(Error::settings(format!("{name}:{}: not HOCON: {}", line_of(&fault, &text), describe(&fault))));
        }
        let fields = without_braces(&text);
        // The parser drops a field that is left open, and all after it, without a word.
        let count = |text: &str| parse(text).map(|object| object.0.len()).ok();
        if count(&format!("{fields}\nlast = 1\n")) != count(fields).map(|count| count + 1) {
            return Err(Error::settings(format!("{name}: not HOCON: {}", describe(&HoconError::Eof))));
        }
        Ok(Self { name, fields: fields.into(), folder: folder_of(path).display().to_string() })
    }

    /// The keys that the file's own text refers to, as `${key}` or `${?key}`.
    pub(crate) fn references(&self) -> impl Iterator<Item = &str> {
        references(&self.fields)
    }

    /// The whole tree. The values `under` and `over` are plain text, but for `${config.key}`.
    pub(crate) fn resolve<'a>(
        &self,
        under: impl Iterator<Item = (&'a str, &'a str)>,
        over: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Result<Value> {
        let under: String = under.map(field).collect();
        let over: String = over.map(field).collect();
        let options = ConfigOptions::new(false, vec![self.folder.clone()]);
        Config::parse_str(&format!("{under}{}\n{over}", self.fields), Some(options)).map_err(|fault| {
            let name = if self.name.is_empty() { "the settings" } else { &self.name };
            Error::settings(format!("{name}: {}", describe(&fault)))
        })
    }
}

pub(super) fn references(text: &str) -> impl Iterator<Item = &str> {
    text.split("${").skip(1).filter_map(|rest| Some(rest.split_once('}')?.0.trim_start_matches('?').trim()))
}

fn parse(text: &str) -> Result<RawObject, HoconError> {
    HoconParser::new(StrRead::new(text)).parse()
}

fn without_braces(text: &str) -> &str {
    let says_nothing =
        |line: &&str| line.trim().is_empty() || ["#", "//"].iter().any(|mark| line.trim_start().starts_with(mark));
    let start: usize = text.split_inclusive('\n').take_while(says_nothing).map(str::len).sum();
    let end: usize = text.split_inclusive('\n').rev().take_while(says_nothing).map(str::len).sum();
    let body = text.get(start..text.len() - end).unwrap_or_default();
    body.trim_start().strip_prefix('{').and_then(|rest| rest.rsplit_once('}')).map_or(text, |(fields, _)| fields)
}

/// A line of HOCON.
fn field((key, mut value): (&str, &str)) -> String {
    let quoted = |text: &str| Value::from(text).to_string();
    let mut line = key.split('.').map(quoted).collect::<Vec<_>>().join(".") + " = ";
    while let Some((before, rest)) = value.split_once(&format!("${{{ROOT}"))
        && let Some((name, after)) = rest.split_once('}')
    {
        line.extend([quoted(before).as_str(), "${", ROOT, name, "}"]);
        value = after;
    }
    line + &quoted(value) + "\n"
}

/// The parser does not say where it stopped. It is the first line whose end shows the same fault.
fn line_of(fault: &HoconError, text: &str) -> usize {
    let ends = text.match_indices('\n').map(|(end, _)| end + 1);
    let shows = |end: &usize| {
        let early = parse(&text[..*end]).err();
        !matches!(fault, HoconError::Eof) && early.is_some_and(|early| early.to_string() == fault.to_string())
    };
    (1 + ends.take_while(|end| !shows(end)).count()).min(text.lines().count())
}

/// The fault in words that quote nothing of a value.
fn describe(fault: &HoconError) -> String {
    match fault {
        HoconError::UnexpectedToken { expected, .. } => {
            format!("expected {expected}; a value that holds `:`, `*`, `?` or `//` must be in quotes")
        }
        HoconError::Eof => "it ends too early; is a `}` or a `\"` missing?".into(),
        HoconError::SubstitutionNotFound(name) => format!("{name} is not set"),
        other => other.to_string(),
    }
}
