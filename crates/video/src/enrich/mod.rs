//! What the maps and databases add to a heartbeat: the CDN behind its URL and the place and
//! network behind its address. Bytes and text come in; nothing here does I/O.

mod cdn;
mod geo;
mod table;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::Arc;

pub(crate) use cdn::{Cdn, CdnMap};
pub(crate) use geo::{CityDatabase, DmaMap, Geo, IspDatabase};
use systole_connectors::client_address;

/// The look-ups of a run. Each is optional, and clones share them.
#[derive(Clone, Default)]
pub struct Enrichment {
    pub cdn_map: Option<Arc<CdnMap>>,
    pub(crate) dma_map: Option<Arc<DmaMap>>,
    pub(crate) city: Option<Arc<CityDatabase>>,
    pub(crate) isp: Option<Arc<IspDatabase>>,
}

impl Enrichment {
    /// Who serves `url`. Without a map, only the host is known.
    pub fn cdn(&self, url: Option<&str>) -> Cdn {
        cdn::route(self.cdn_map.as_deref(), url.unwrap_or_default())
    }

    /// Where `address` is. The databases are asked independently, and a miss leaves its fields empty.
    pub(crate) fn geo(&self, address: Option<IpAddr>) -> Geo {
        let mut geo = Geo::default();
        let Some(address) = address.filter(|address| client_address::is_public(*address)) else { return geo };
        if let Some(city) = &self.city {
            city.describe(address, &mut geo);
        }
        if let Some(isp) = &self.isp {
            isp.describe(address, &mut geo);
        }
        if let (Some(map), Some(code)) = (&self.dma_map, geo.dma_code) {
            geo.dma = map.name(code).map(str::to_owned);
        }
        geo
    }
}
