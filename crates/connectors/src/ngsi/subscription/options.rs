//! The properties `subscription.*`. With `ngsi.*`, they say what the broker is to send, and where.

use std::net::SocketAddr;
use std::time::Duration;

use http::HeaderMap;
use http::header::LINK;
use systole_config::endpoint::Endpoint;
use systole_config::{Properties, Property, Section, section};
use systole_core::Result;

use crate::ngsi::broker;
use crate::ngsi::broker::BrokerAccess;
use crate::ngsi::notification::Dialect;
use crate::ngsi::notification::record::NotificationFormat;
use crate::ngsi::receiver::options as receiver;

// A job accepts and ignores these, so one file serves both commands.
section!(SUBSCRIPTION, "The subscription", {
    BROKER = Property::new("subscription.broker", "the broker's URL; with /ngsi-ld in it, the dialect is ld");
    URL = Property::new("subscription.url", "where the broker reaches the job; else the address of `sourceEndpoint`");
    TYPE = Property::new("subscription.type", "the type of the entities; NGSI-LD needs it");
    ID = Property::new("subscription.id", "the id of one entity");
    ID_PATTERN = Property::new("subscription.id.pattern", "a regular expression for the ids");
    WATCH = Property::new("subscription.watch", "the attributes whose change triggers, by commas; else all");
    QUERY = Property::new("subscription.q", "a condition in the broker's query language, such as temperature>30");
    DESCRIPTION = Property::new("subscription.description", "its description").default("Systole");
    EXPIRES = Property::new("subscription.expires", "when it ends, such as 2030-01-01T00:00:00Z; else never");
    SERVICE = Property::new("subscription.service", "the tenant");
    SERVICE_PATH = Property::new("subscription.service.path", "the NGSIv2 service path; /# includes all below");
    CONTEXT = Property::new("subscription.context", "URL of the JSON-LD context that the names are in");
    HEADERS = Property::new("subscription.header.*", "further headers for the broker, such as Authorization").secret();
    CA = Property::new("subscription.ca.location", "PEM file of the certificates to trust, in place of the system's");
});

/// What `subscribe` takes from the settings of the job.
pub const SHARED: Section = Section {
    title: "Shared with the job",
    properties: &[SOURCE, receiver::DIALECT, receiver::FORMAT, receiver::ATTRS, receiver::TOKEN],
};

const SOURCE: Property = Property::new("sourceEndpoint", "ngsi://host:port, where the job listens").first_group_wins();

const TIMEOUT: Duration = Duration::from_secs(30);

/// A subscription, and the broker that is to have it. It has no `Debug`, since it holds secrets.
pub struct Subscription {
    pub(super) dialect: Dialect,
    /// The URL of the broker's list of subscriptions.
    pub(super) collection: String,
    /// The tenant, the service path and the context.
    pub(super) scope: HeaderMap,
    pub(super) access: BrokerAccess,
    pub(super) url: String,
    pub(super) token: Option<String>,
    pub(super) kind: Option<String>,
    pub(super) id: Option<String>,
    pub(super) id_pattern: Option<String>,
    pub(super) watch: Option<Vec<String>>,
    pub(super) query: Option<String>,
    pub(super) attrs: Vec<String>,
    pub(super) format: NotificationFormat,
    pub(super) description: String,
    pub(super) expires: Option<String>,
}

impl Subscription {
    /// `now` is in ms since the epoch.
    pub fn read(properties: &Properties<'_>, now: i64) -> Result<Self> {
        let base = properties.get(&BROKER, base)?;
        let declared = receiver::declared(properties)?;
        let dialect = declared.dialect.unwrap_or_else(|| Dialect::of_url(&base));
        let mut scope = HeaderMap::new();
        scope.extend(properties.optional(&SERVICE, |name| broker::tenant(dialect, name))?);
        scope.extend(properties.optional(&SERVICE_PATH, |path| broker::service_path(path, true))?);
        scope.extend(properties.optional(&CONTEXT, broker::link)?.map(|link| (LINK, link)));
        let time = |text: &str| match text.parse::<jiff::Timestamp>() {
            Ok(time) if time.as_millisecond() <= now => Err("that time has passed, so nothing would be sent"),
            Ok(time) => Ok(format!("{time:.3}")),
            Err(_) => Err("expected a time with its zone, as in 2030-01-01T00:00:00Z"),
        };
        let subscription = Self {
            dialect,
            collection: collection(&base, dialect),
            scope,
            access: BrokerAccess::read(properties, &HEADERS, &CA, TIMEOUT)?,
            url: properties.optional(&URL, http_url)?.map_or_else(|| listening_at(properties), Ok)?,
            token: properties.optional(&receiver::TOKEN, receiver::token)?,
            kind: properties.text(&TYPE)?,
            id: properties.text(&ID)?,
            id_pattern: properties.text(&ID_PATTERN)?,
            watch: properties.optional(&WATCH, receiver::names)?,
            query: properties.text(&QUERY)?,
            attrs: declared.attrs,
            format: declared.format.unwrap_or(NotificationFormat::Normalized),
            description: properties.get(&DESCRIPTION, str::parse)?,
            expires: properties.optional(&EXPIRES, time)?,
        };
        match subscription.invalid_setting() {
            Some((property, cause)) => Err(properties.invalid(&property, cause)),
            None => Ok(subscription),
        }
    }

    fn invalid_setting(&self) -> Option<(Property, &'static str)> {
        let is_of_ld = matches!(
            self.format,
            NotificationFormat::Normalized | NotificationFormat::KeyValues | NotificationFormat::Concise
        );
        Some(match self.dialect {
            _ if self.id.is_some() && self.id_pattern.is_some() => {
                (ID_PATTERN, "`subscription.id` is set too; keep one")
            }
            Dialect::Ld if self.kind.is_none() => (TYPE, "NGSI-LD needs the type of the entities"),
            Dialect::Ld if !is_of_ld => (receiver::FORMAT, "NGSI-LD has only normalized, keyValues and concise"),
            Dialect::V2 if self.format == NotificationFormat::Concise => {
                (receiver::FORMAT, "only NGSI-LD has this format")
            }
            Dialect::V2 if self.scope.contains_key(LINK) => (CONTEXT, "only NGSI-LD has a context"),
            _ if self.format == NotificationFormat::Values && self.attrs.is_empty() => {
                (receiver::FORMAT, "this format sends no names, so `ngsi.attrs` must list them")
            }
            _ => return None,
        })
    }
}

fn http_url(text: &str) -> Result<String, String> {
    match Endpoint::parse_any(text) {
        Ok(Endpoint::Http { url }) => Ok(url),
        Err(cause) if text.starts_with("http") && text.contains('@') => Err(cause),
        _ => Err("expected a URL that begins with http:// or https://".into()),
    }
}

fn base(text: &str) -> Result<String, String> {
    Some(http_url(text)?).filter(|url| !url.contains('?')).ok_or_else(|| "expected a URL without a query".into())
}

/// People give a broker's root, that of its API, or the list itself.
fn collection(base: &str, dialect: Dialect) -> String {
    let mut root = base.trim_end_matches('/');
    for end in ["/subscriptions", "/v2", "/ngsi-ld/v1", "/ngsi-ld"] {
        // If only `http:/` would be left, the suffix is the host's name and must stay.
        root = root.strip_suffix(end).filter(|rest| !rest.ends_with(":/")).unwrap_or(root);
    }
    format!("{root}/{}/subscriptions", if dialect == Dialect::V2 { "v2" } else { "ngsi-ld/v1" })
}

fn listening_at(properties: &Properties<'_>) -> Result<String> {
    let is_definite = |address: &str| {
        !address.ends_with(":0") && !address.parse().is_ok_and(|address: SocketAddr| address.ip().is_unspecified())
    };
    match properties.optional(&SOURCE, Endpoint::parse_any)? {
        Some(Endpoint::Ngsi { address }) if is_definite(&address) => Ok(format!("http://{address}/notify")),
        _ => properties.get(&URL, http_url),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_broker_is_named_by_its_root_its_api_or_its_list() {
        for root in ["http://orion:1026", "https://gate/city", "http://ngsi-ld", "http://v2"] {
            for (api, dialect) in [("v2", Dialect::V2), ("ngsi-ld/v1", Dialect::Ld)] {
                let list = format!("{root}/{api}/subscriptions");
                for base in [root, &format!("{root}/{api}/"), &list] {
                    assert_eq!(collection(base, dialect), list);
                }
            }
        }
    }
}
