//! The place and the network behind an address, from MaxMind databases and the DMA map.

use std::net::IpAddr;

use foldhash::HashMap;
use maxminddb::{Reader, geoip2};
use serde::Deserialize;

use super::table::{MapColumns, read_pairs};

/// What is known about an address.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Geo {
    /// The ISO code.
    pub(crate) country: Option<String>,
    /// The ISO code of the most specific subdivision.
    pub state: Option<String>,
    /// The English name.
    pub(crate) city: Option<String>,
    pub zip: Option<String>,
    pub(crate) isp: Option<String>,
    /// The organisation that holds the autonomous system.
    pub(crate) aso: Option<String>,
    /// The name of the designated market area.
    pub(crate) dma: Option<String>,
    pub(crate) asn: Option<i64>,
    pub(crate) dma_code: Option<i64>,
    /// Latitude and longitude.
    pub position: Option<(f64, f64)>,
}

/// A MaxMind City database, or an Enterprise one, which holds the same and more.
pub(crate) struct CityDatabase(Database);

impl CityDatabase {
    pub(crate) fn parse(bytes: Vec<u8>) -> Result<Self, String> {
        Database::parse(bytes, &["City", "Enterprise"]).map(Self)
    }

    pub(super) fn describe(&self, address: IpAddr, geo: &mut Geo) {
        let Some(found) = self.0.find::<geoip2::City<'_>>(address) else { return };
        geo.country = found.country.iso_code.map(str::to_owned);
        geo.state = found.subdivisions.last().and_then(|smallest| smallest.iso_code).map(str::to_owned);
        geo.city = found.city.names.english.map(str::to_owned);
        geo.zip = found.postal.code.map(str::to_owned);
        geo.dma_code = found.location.metro_code.map(i64::from);
        geo.position = found.location.latitude.zip(found.location.longitude);
    }
}

/// A MaxMind ISP database, or the free ASN one, which lacks only the ISP's name.
pub(crate) struct IspDatabase(Database);

impl IspDatabase {
    pub(crate) fn parse(bytes: Vec<u8>) -> Result<Self, String> {
        Database::parse(bytes, &["ISP", "ASN"]).map(Self)
    }

    pub(super) fn describe(&self, address: IpAddr, geo: &mut Geo) {
        let Some(found) = self.0.find::<geoip2::Isp<'_>>(address) else { return };
        geo.isp = found.isp.map(str::to_owned);
        geo.aso = found.autonomous_system_organization.map(str::to_owned);
        geo.asn = found.autonomous_system_number.map(i64::from);
    }
}

struct Database(Reader<Vec<u8>>);

impl Database {
    /// Refuses a database whose type names none of `kinds`, since every look-up in it would miss.
    fn parse(bytes: Vec<u8>, kinds: &[&str]) -> Result<Self, String> {
        if bytes.starts_with(&[0x1f, 0x8b]) {
            return Err("this is a gzip archive; unpack it and give the .mmdb file inside".into());
        }
        let reader = Reader::from_source(bytes).map_err(|cause| format!("not a MaxMind database: {cause}"))?;
        let kind = &reader.metadata().database_type;
        if !kinds.iter().any(|wanted| kind.contains(wanted)) {
            return Err(format!("this is a `{kind}` database, but the setting needs {}", kinds.join(" or ")));
        }
        Ok(Self(reader))
    }

    /// The record for `address`. One that cannot be decoded is logged and counts as a miss.
    fn find<'a, T: Deserialize<'a>>(&'a self, address: IpAddr) -> Option<T> {
        let metadata = self.0.metadata();
        if address.is_ipv6() && metadata.ip_version == 4 {
            return None;
        }
        self.0.lookup(address).and_then(|found| found.decode()).unwrap_or_else(|cause| {
            tracing::warn!("the {} database is damaged: {cause}", metadata.database_type);
            None
        })
    }
}

/// The names of designated market areas, by code.
#[derive(Debug)]
pub(crate) struct DmaMap(HashMap<i64, String>);

impl DmaMap {
    /// Reads CSV rows of a code and a name. The first row for a code wins.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut names = HashMap::default();
        let columns = MapColumns { names: ["code", "name"], is_key: |cell| whole_number(cell).is_some() };
        read_pairs(text, &columns, |code, name| {
            let code = whole_number(code).ok_or_else(|| format!("the code `{code}` is not a whole number"))?;
            names.entry(code).or_insert_with(|| name.to_owned());
            Ok(())
        })?;
        Ok(Self(names))
    }

    pub(super) fn name(&self, code: i64) -> Option<&str> {
        self.0.get(&code).map(String::as_str)
    }
}

/// `803`, or `803.0` as data frames export it.
fn whole_number(cell: &str) -> Option<i64> {
    let (whole, fraction) = cell.split_once('.').unwrap_or((cell, ""));
    if fraction.bytes().all(|digit| digit == b'0') { whole.parse().ok() } else { None }
}
