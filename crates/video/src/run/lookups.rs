//! Loads the maps and databases that enrich the output.

use std::sync::Arc;

use systole_codec::{compression, text};
use systole_config::endpoint::Location;
use systole_connectors::Connectors;
use systole_core::{Error, Result};

use crate::enrich::{CdnMap, CityDatabase, DmaMap, Enrichment, IspDatabase};
use crate::settings::{Lookups, table};

/// One look-up file.
pub(crate) struct Lookup<'a> {
    /// The property that names it.
    pub key: &'static str,
    pub file: &'a Location,
    install: Install,
}

/// Parses a file into its place, and gives the bytes that stay in memory as they are.
type Install = fn(&mut Enrichment, Vec<u8>) -> Result<usize, String>;

impl Lookup<'_> {
    /// Gives the bytes that a database holds on to. A failure leaves `enrichment` as it was.
    pub(crate) fn load_into(&self, connectors: &Connectors, enrichment: &mut Enrichment) -> Result<usize> {
        self.install(connectors.read_file(self.file)?, enrichment)
    }

    fn install(&self, bytes: Vec<u8>, enrichment: &mut Enrichment) -> Result<usize> {
        (self.install)(enrichment, bytes).map_err(|cause| Error::failed(format!("{}: {cause}", self.file)))
    }
}

/// How each file is installed, by the property that names it.
const KINDS: [(&str, Install); 4] = [
    (table::CDN_MAP.name, |into, bytes| {
        into.cdn_map = Some(Arc::new(CdnMap::parse(&map_text(bytes)?)?));
        Ok(0)
    }),
    (table::DMA_MAP.name, |into, bytes| {
        into.dma_map = Some(Arc::new(DmaMap::parse(&map_text(bytes)?)?));
        Ok(0)
    }),
    (table::CITY_DATABASE.name, |into, bytes| {
        let size = bytes.len();
        into.city = Some(Arc::new(CityDatabase::parse(bytes)?));
        Ok(size)
    }),
    (table::ISP_DATABASE.name, |into, bytes| {
        let size = bytes.len();
        into.isp = Some(Arc::new(IspDatabase::parse(bytes)?));
        Ok(size)
    }),
];

fn map_text(stored: Vec<u8>) -> Result<String, String> {
    text::decode(&compression::decompress_whole(stored).map_err(|cause| cause.to_string())?)
}

/// The files that are configured.
pub(crate) fn each(lookups: &Lookups) -> impl Iterator<Item = Lookup<'_>> {
    let files = [&lookups.cdn_map, &lookups.dma_map, &lookups.city, &lookups.isp];
    KINDS
        .into_iter()
        .zip(files)
        .filter_map(|((key, install), file)| Some(Lookup { key, file: file.as_ref()?, install }))
}

/// `file`, in the role of the one that the property `key` names.
pub(crate) fn named<'a>(key: &str, file: &'a Location) -> Option<Lookup<'a>> {
    KINDS.into_iter().find(|(known, _)| *known == key).map(|(key, install)| Lookup { key, file, install })
}

/// Loads them all, and gives the bytes that the databases hold on to.
pub(super) fn load(connectors: &Connectors, lookups: &Lookups) -> Result<(Enrichment, usize)> {
    load_and_inspect(connectors, lookups, |_| {})
}

/// The same, and `inspect` is given each file as it is stored, in the order of [`each`].
pub(super) fn load_and_inspect(
    connectors: &Connectors,
    lookups: &Lookups,
    mut inspect: impl FnMut(&[u8]),
) -> Result<(Enrichment, usize)> {
    let mut enrichment = Enrichment::default();
    let mut database_bytes = 0;
    for lookup in each(lookups) {
        let bytes = connectors.read_file(lookup.file)?;
        inspect(&bytes);
        database_bytes += lookup.install(bytes, &mut enrichment)?;
    }
    Ok((enrichment, database_bytes))
}
