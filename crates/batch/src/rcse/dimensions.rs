//! The tables of clients, terminals and software: how an event is looked up in them, and how it extends them.
//!
//! The id is the first value of a row. Where several rows match, the greatest id wins. Null never matches.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::hash::Hash;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::tables::{TextRow, texts};
use super::tac::Catalogue;

/// What a row takes in memory with its place in an [`DimensionIndex`], before and after it is extended.
const ROW_BYTES: usize = 1024;

/// What an event says of its sender. The names are in upper case.
#[derive(Clone, Copy, Default)]
pub(super) struct EventDevice<'a> {
    pub tac_code: Option<&'a str>,
    pub client_vendor: Option<&'a str>,
    pub client_version: Option<&'a str>,
    pub terminal_vendor: Option<&'a str>,
    pub terminal_model: Option<&'a str>,
    pub software: Option<&'a str>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Dimensions {
    /// Id; vendor, short and long; version, short and long.
    pub clients: Vec<TextRow<5>>,
    /// Id; `tac_code`; `terminal_id`; vendor, short and long; model, short and long.
    pub terminals: Vec<TextRow<7>>,
    /// Id; description.
    pub software: Vec<TextRow<2>>,
}

impl Dimensions {
    pub(crate) fn bytes(&self) -> usize {
        (self.clients.len() + self.terminals.len() + self.software.len()) * ROW_BYTES
    }

    /// These tables with `changes`, which an index of them has found. Their rows are sorted.
    pub(crate) fn extended(&self, changes: DimensionChanges, catalogue: &Catalogue) -> Self {
        let mut new = self.clone();
        let twice = |(a, b): (Option<String>, Option<String>)| [a.clone(), a, b.clone(), b];
        for (vendor, version) in changes.clients {
            new.clients.push(identified(twice((Some(vendor), Some(version)))));
        }
        new.software.extend(changes.software.into_iter().map(|description| identified([Some(description)])));
        let described = catalogue.descriptions(&changes.catalogued);
        let catalogued = described.map(|(id, names)| ([None, Some(id.to_string())], names));
        let others =
            changes.uncatalogued.into_iter().map(|[tac_code, vendor, model]| ([tac_code, None], (vendor, model)));
        new.terminals
            .extend(catalogued.chain(others).map(|(keys, names)| identified(keys.into_iter().chain(twice(names)))));
        let mut last = None;
        for (index, tac_code) in changes.tac_codes {
            let mut row = self.terminals[index].clone();
            row[1] = Some(tac_code);
            if last.replace(index) == Some(index) { new.terminals.push(row) } else { new.terminals[index] = row }
        }
        new.clients.sort_unstable();
        new.terminals.sort_unstable();
        new.software.sort_unstable();
        new
    }
}

/// A new row: the SHA-256 of its values, joined with nothing, and then the values.
fn identified<const N: usize>(values: impl IntoIterator<Item = Option<String>>) -> TextRow<N> {
    let mut values = std::iter::once(None).chain(values);
    let mut row: TextRow<N> = std::array::from_fn(|_| values.next().flatten());
    let digest = row.iter().flatten().fold(Sha256::new(), Digest::chain_update).finalize();
    let id = row[0].insert(String::new());
    for byte in digest {
        let _ = write!(id, "{byte:02x}");
    }
    row
}

/// What the day's DM events add to the dimensions, each once.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct DimensionChanges {
    clients: BTreeSet<(String, String)>,
    software: BTreeSet<String>,
    /// The catalogue's numbers of new terminals.
    catalogued: BTreeSet<i32>,
    /// The `tac_code`, vendor and model of the other new terminals.
    uncatalogued: BTreeSet<TextRow<3>>,
    /// The codes that terminals known only by name take, by their row.
    tac_codes: BTreeSet<(usize, String)>,
}

impl DimensionChanges {
    pub(crate) fn add(&mut self, other: Self) {
        self.clients.extend(other.clients);
        self.software.extend(other.software);
        self.catalogued.extend(other.catalogued);
        self.uncatalogued.extend(other.uncatalogued);
        self.tac_codes.extend(other.tac_codes);
    }
}

/// A terminal that matches. The greatest is the one with the greatest id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TerminalMatch<'a> {
    id: &'a str,
    /// Its row, if that has neither `tac_code` nor `terminal_id`.
    bare_row: Option<usize>,
}

/// The lookups in one state of the dimensions.
pub(super) struct DimensionIndex<'a> {
    catalogue: &'a Catalogue,
    clients: HashMap<(&'a str, &'a str), &'a str>,
    software: HashMap<&'a str, &'a str>,
    /// By the catalogue's number for the code, or else by the code itself.
    terminals_by_code: HashMap<&'a str, TerminalMatch<'a>>,
    terminals_by_name: HashMap<(&'a str, &'a str), TerminalMatch<'a>>,
}

impl<'a> DimensionIndex<'a> {
    pub(crate) fn new(dimensions: &'a Dimensions, catalogue: &'a Catalogue) -> Self {
        let terminals = || {
            dimensions.terminals.iter().enumerate().filter_map(|(index, row)| {
                let [id, tac_code, number, vendor, _, model, _] = texts(row);
                let bare_row = tac_code.or(number).is_none().then_some(index);
                Some((TerminalMatch { id: id?, bare_row }, tac_code, number, vendor.zip(model)))
            })
        };
        let by_number =
            greatest(terminals().map(|(terminal, _, number, _)| Some((number?.parse::<i32>().ok()?, terminal))));
        let mut terminals_by_code = greatest(terminals().map(|(terminal, code, ..)| Some((code?, terminal))));
        terminals_by_code.extend(catalogue.numbers().filter_map(|(code, id)| Some((code, *by_number.get(&id)?))));
        let clients = dimensions.clients.iter().map(texts);
        Self {
            catalogue,
            clients: greatest(clients.map(|[id, vendor, _, version, _]| vendor.zip(version).zip(id))),
            software: greatest(dimensions.software.iter().map(texts).map(|[id, description]| description.zip(id))),
            terminals_by_code,
            terminals_by_name: greatest(terminals().map(|(terminal, .., name)| Some((name?, terminal)))),
        }
    }

    #[inline]
    pub(crate) fn client(&self, device: &EventDevice<'_>) -> Option<&'a str> {
        let clients: &HashMap<(&str, &str), &'a str> = &self.clients;
        clients.get(&device.client_vendor.zip(device.client_version)?).copied()
    }

    #[inline]
    pub(crate) fn software(&self, device: &EventDevice<'_>) -> Option<&'a str> {
        self.software.get(device.software?).copied()
    }

    #[inline]
    pub(crate) fn terminal(&self, device: &EventDevice<'_>) -> Option<&'a str> {
        self.find_terminal(device).map(|terminal| terminal.id)
    }

    /// Notes what a kept DM event adds. No row is added that no lookup could find.
    pub(crate) fn note(&self, device: &EventDevice<'_>, changes: &mut DimensionChanges) {
        let EventDevice { tac_code, client_vendor, client_version, terminal_vendor, terminal_model, software } =
            *device;
        if let (None, Some(vendor), Some(version)) = (self.client(device), client_vendor, client_version) {
            changes.clients.insert((vendor.into(), version.into()));
        }
        if let (None, Some(software)) = (self.software(device), software) {
            changes.software.insert(software.into());
        }
        if let Some(terminal) = self.find_terminal(device) {
            if let (Some(row), Some(code)) = (terminal.bare_row, tac_code) {
                changes.tac_codes.insert((row, code.into()));
            }
        } else if let Some(number) = tac_code.and_then(|code| self.catalogue.number(code)) {
            changes.catalogued.insert(number);
        } else if tac_code.is_some() || terminal_vendor.and(terminal_model).is_some() {
            changes.uncatalogued.insert([tac_code, terminal_vendor, terminal_model].map(|it| it.map(Into::into)));
        }
    }

    #[inline]
    fn find_terminal(&self, device: &EventDevice<'_>) -> Option<TerminalMatch<'a>> {
        let by_name: &HashMap<(&str, &str), TerminalMatch<'a>> = &self.terminals_by_name;
        let by_code = device.tac_code.and_then(|code| self.terminals_by_code.get(code));
        by_code.or_else(|| by_name.get(&device.terminal_vendor.zip(device.terminal_model)?)).copied()
    }
}

/// The greatest value of each key.
fn greatest<K: Hash + Eq, V: Copy + Ord>(pairs: impl Iterator<Item = Option<(K, V)>>) -> HashMap<K, V> {
    let mut map = HashMap::default();
    for (key, value) in pairs.flatten() {
        map.entry(key).and_modify(|known| *known = value.max(*known)).or_insert(value);
    }
    map
}
