//! The four dictionaries: the service that owns a number, a host or an address, and the region of a tower.

use std::borrow::Cow;

use foldhash::HashMap;
use systole_codec::text;
use systole_config::sheet::SEPARATORS;
use systole_core::{Error, Result};

use super::fields::clean;
use super::outcomes::LogFile;
use crate::delimited::{DelimitedRow, Rounded, plain_digits};

/// The city of every hit.
const UNKNOWN_CITY: &[u8] = b"-99";

/// After this many warnings, a file's skipped lines are only counted.
const MAX_WARNINGS: usize = 20;

/// What the allocator and a table spend on a string, besides its bytes.
const STRING_OVERHEAD: usize = 64;

/// The lines that show which separator a spreadsheet has put between the fields.
const SAMPLE: usize = 1000;

/// How one dictionary is written.
#[derive(Clone, Copy)]
pub(super) struct DictionaryLayout {
    pub(super) file: &'static str,
    separator: u8,
    key: &'static [usize],
    /// Positions, or none for the unknown city.
    value: &'static [Option<usize>],
    ignores_case: bool,
}

/// One for each [`LogFile`], and then the towers.
pub(super) const LAYOUTS: [DictionaryLayout; 4] = [
    DictionaryLayout {
        file: "phones.tsv",
        separator: b'\t',
        key: &[2],
        value: &[Some(1), Some(0)],
        ignores_case: false,
    },
    DictionaryLayout {
        file: "dim_host_jarus.csv",
        separator: b';',
        key: &[1],
        value: &[Some(0), None],
        ignores_case: true,
    },
    DictionaryLayout { file: "ips.tsv", separator: b'\t', key: &[1], value: &[Some(0), None], ignores_case: true },
    DictionaryLayout { file: "region_bs.csv", separator: b',', key: &[0, 1], value: &[Some(2)], ignores_case: false },
];

/// From a text to its number.
type IdMap = HashMap<Box<[u8]>, u32>;

/// The place and the bytes of a dictionary's file, or of one of its parts.
pub(super) type DictionaryPart = (String, Vec<u8>);

/// Why a line is skipped.
#[derive(Debug, thiserror::Error)]
enum SkipReason {
    #[error("field {position} {}", Rounded)]
    Rounded { position: usize },
    #[error("{0}")]
    Other(String),
}

pub(super) struct Dictionaries {
    /// For each [`LogFile`], the offer of a number, host or address.
    services: [IdMap; 3],
    /// The region of a LAC, a tab and a cell.
    towers: IdMap,
    /// Each service and city, with a tab after both, in the order of their bytes.
    pub(super) offers: Vec<Box<[u8]>>,
    /// Each region and a tab, likewise.
    pub(super) regions: Vec<Box<[u8]>>,
}

impl Dictionaries {
    /// `read` gives the parts of a dictionary by its name. `warn` is called for the lines that are skipped.
    pub(super) fn load(
        read: impl Fn(&str) -> Result<Vec<DictionaryPart>>,
        warn: &mut dyn FnMut(String),
    ) -> Result<Self> {
        let mut offers = IdMap::default();
        let mut regions = IdMap::default();
        let mut load = |index: usize, values: &mut IdMap| {
            let mut table = IdMap::default();
            for (place, bytes) in read(LAYOUTS[index].file)? {
                let text = utf8(&bytes).map_err(|cause| Error::failed(format!("cannot read {place}: {cause}")))?;
                let layout = LAYOUTS[index].as_saved(&text);
                if layout.separator != LAYOUTS[index].separator {
                    let [found, usual] = [layout.separator, LAYOUTS[index].separator].map(u8::escape_ascii);
                    warn(format!("{place} is read with `{found}` between its fields, in place of `{usual}`"));
                }
                layout.parse(&place, &text, &mut table, values, warn)?;
            }
            Ok::<_, Error>(table)
        };
        let mut services = [load(0, &mut offers)?, load(1, &mut offers)?, load(2, &mut offers)?];
        let mut towers = load(3, &mut regions)?;
        let offers = renumber(offers, services.iter_mut().flat_map(IdMap::values_mut));
        let regions = renumber(regions, towers.values_mut());
        Ok(Self { services, towers, offers, regions })
    }

    /// The offer that a record of this log is for.
    #[inline]
    pub(super) fn offer(&self, log: LogFile, key: &[u8], scratch: &mut Vec<u8>) -> Option<u32> {
        let table = &self.services[log as usize];
        // The fold has no early exit, so that it compiles to a few vector instructions.
        if !LAYOUTS[log as usize].ignores_case || !key.iter().fold(false, |any, it| any | it.is_ascii_uppercase()) {
            return table.get(key).copied();
        }
        scratch.clear();
        scratch.extend(key.iter().map(u8::to_ascii_lowercase));
        table.get(scratch.as_slice()).copied()
    }

    #[inline]
    pub(super) fn region(&self, lac: &[u8], cell: &[u8], scratch: &mut Vec<u8>) -> Option<u32> {
        scratch.clear();
        scratch.extend_from_slice(lac);
        scratch.push(b'\t');
        scratch.extend_from_slice(cell);
        self.towers.get(scratch.as_slice()).copied()
    }

    /// The number of keys in each of [`LAYOUTS`].
    pub(super) fn sizes(&self) -> [usize; 4] {
        let [phones, hosts, addresses] = &self.services;
        [phones, hosts, addresses, &self.towers].map(IdMap::len)
    }

    /// About how many bytes they take.
    pub(super) fn memory(&self) -> usize {
        let keys = self.services.iter().chain([&self.towers]).flat_map(IdMap::keys);
        keys.chain(&self.offers).chain(&self.regions).map(|text| text.len() + STRING_OVERHEAD).sum()
    }
}

impl DictionaryLayout {
    /// The layout with the separator that the file was saved with. It changes only if exactly one separator gives most
    /// lines enough fields.
    fn as_saved(&self, text: &[u8]) -> Self {
        let sample = Vec::from_iter(lines(text).filter(|line| !line.is_empty()).take(SAMPLE));
        let last = self.used().max();
        let fits = |separator: &u8| {
            let whole = sample.iter().filter(|line| {
                let fields: Vec<_> = DelimitedRow::padded(line, *separator).collect();
                // A first field that keeps its opening quote was closed before another separator.
                Some(fields.len()) > last && !fields[0].starts_with(b"\"")
            });
            2 * whole.count() > sample.len()
        };
        match SEPARATORS.into_iter().filter(fits).collect::<Vec<_>>()[..] {
            [separator] => Self { separator, ..*self },
            _ => *self,
        }
    }

    /// Enters in `table` the number in `values` of each key's value. Fails if a spreadsheet has rounded most keys.
    fn parse(
        &self,
        place: &str,
        text: &[u8],
        table: &mut IdMap,
        values: &mut IdMap,
        warn: &mut dyn FnMut(String),
    ) -> Result<()> {
        let mut usable: usize = 0;
        let mut faults = 0;
        let mut rounded = 0;
        let mut fields = Vec::new();
        for (line, number) in lines(text).zip(1..) {
            fields.clear();
            fields.extend(DelimitedRow::padded(line, self.separator));
            if fields.iter().all(|field| field.trim_ascii().is_empty()) {
                continue;
            }
            let entered = self.entry(&fields).and_then(|[key, value]| {
                let next = values.len() as u32;
                let value = *values.entry(value).or_insert(next);
                if *table.entry(key).or_insert(value) != value {
                    return Err(SkipReason::Other("an earlier line gives its key another value".into()));
                }
                Ok(())
            });
            let Err(fault) = entered else {
                usable += 1;
                continue;
            };
            faults += 1;
            if matches!(fault, SkipReason::Rounded { .. }) {
                rounded += 1;
            }
            if faults <= MAX_WARNINGS {
                warn(format!("{place} line {number} is skipped: {fault}"));
            }
        }
        if faults > MAX_WARNINGS {
            warn(format!("{place}: {} more lines are skipped", faults - MAX_WARNINGS));
        }
        if rounded > 1 && rounded > usable {
            return Err(Error::failed(format!("cannot use {place}: in {rounded} lines, the key {Rounded}")));
        }
        if faults > 0 && table.is_empty() {
            let separator = self.separator.escape_ascii();
            warn(format!("NOT ONE LINE OF {place} IS USABLE: it must be UTF-8, with `{separator}` between fields"));
        }
        Ok(())
    }

    fn used(&self) -> impl Iterator<Item = usize> {
        self.key.iter().chain(self.value.iter().flatten()).copied()
    }

    /// A line's key and value.
    fn entry(&self, fields: &[Cow<'_, [u8]>]) -> Result<[Box<[u8]>; 2], SkipReason> {
        let needed = 1 + self.used().max().unwrap_or(0);
        if fields.len() < needed {
            let separator = self.separator.escape_ascii();
            return Err(SkipReason::Other(format!(
                "it has {} of {needed} fields, parted by `{separator}`",
                fields.len()
            )));
        }
        let field = |position: usize| match clean(&fields[position]) {
            None => Err(SkipReason::Other(format!("field {position} has a tab or is not UTF-8"))),
            Some([]) => Err(SkipReason::Other(format!("field {position} is empty"))),
            Some(text) => Ok(text),
        };
        let key_field = |position: &usize| {
            let text = field(*position)?;
            // The keys that ignore case are hosts and addresses. All others are numbers.
            let digits = if self.ignores_case { Ok(None) } else { plain_digits(text) };
            let digits = digits.map_err(|Rounded| SkipReason::Rounded { position: *position })?;
            Ok(digits.map_or_else(|| text.to_vec(), String::into_bytes))
        };
        let mut key = self.key.iter().map(key_field).collect::<Result<Vec<_>, SkipReason>>()?.join(&b'\t');
        if self.ignores_case {
            key.make_ascii_lowercase();
        }
        let mut value = Vec::new();
        for position in self.value {
            let name = position.map_or(Ok(UNKNOWN_CITY), field)?;
            // A service or a region may go by a number.
            let number = name.strip_suffix(b".0").filter(|it| !it.is_empty() && it.iter().all(u8::is_ascii_digit));
            value.extend_from_slice(number.unwrap_or(name));
            value.push(b'\t');
        }
        Ok([key.into(), value.into()])
    }
}

/// A file's text without a byte-order mark. In UTF-8, stray bytes stay, and spoil only their field.
fn utf8(bytes: &[u8]) -> Result<Cow<'_, [u8]>, String> {
    match text::decode(bytes) {
        Ok(text) => Ok(text.into_bytes().into()),
        Err(cause) if text::utf16(bytes).is_some() => Err(cause),
        Err(_) => Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).into()),
    }
}

/// The lines that LF, CRLF or CR end.
fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let by_line_feed = text.split(|&byte| byte == b'\n');
    by_line_feed.flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'))
}

/// Gives the texts in the order of their bytes, and makes each of `uses` its text's place among them.
fn renumber<'a>(texts: IdMap, uses: impl Iterator<Item = &'a mut u32>) -> Vec<Box<[u8]>> {
    let mut sorted: Vec<_> = texts.into_iter().collect();
    sorted.sort_unstable();
    let mut places = vec![0; sorted.len()];
    for ((_, number), place) in sorted.iter().zip(0..) {
        places[*number as usize] = place;
    }
    for number in uses {
        *number = places[*number as usize];
    }
    sorted.into_iter().map(|(text, _)| text).collect()
}
