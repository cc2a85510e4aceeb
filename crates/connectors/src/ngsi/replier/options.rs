//! The properties `reply.*`.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method};
use systole_codec::text;
use systole_config::{Properties, Property, choice, section};
use systole_core::Result;

use super::blueprint::Blueprint;
use super::template::TextTemplate;
use crate::ngsi::broker;
use crate::ngsi::broker::BrokerAccess;
use crate::ngsi::notification::Dialect;

section!(REPLIER, "The sink http:// or https://", {
    METHOD = Property::new("reply.method", "POST, PUT or PATCH").default("POST");
    BLUEPRINT = Property::new("reply.blueprint", "the body, with a placeholder for each column of a result");
    BLUEPRINT_FILE = Property::new("reply.blueprint.file", "a file that holds the blueprint");
    PLACEHOLDER = Property::new("reply.placeholder", "what marks a value's place").default("%%TOREPLACE%%");
    CONTENT_TYPE = Property::new("reply.content.type", "the type of the body").default(JSON);
    DIALECT = Property::new("reply.dialect", "v2 or ld; auto is ld if the URL has /ngsi-ld").default("auto");
    SERVICE = Property::new("reply.service", "the tenant; may hold {column}");
    SERVICE_PATH = Property::new("reply.service.path", "the NGSIv2 service path; may hold {column}");
    CONTEXT = Property::new("reply.context", "URL of the JSON-LD context, sent as a Link");
    HEADERS = Property::new("reply.header.*", "further headers, such as reply.header.Authorization").secret();
    CA = Property::new("reply.ca.location", "PEM file of the certificates to trust, in place of the system's");
    TIMEOUT = Property::new("reply.timeout.millis", "how long to wait for an answer").default("10000");
});

const JSON: &str = "application/json; charset=utf-8";

/// How results become requests. It has no `Debug`, since headers may be secret.
#[derive(Clone)]
pub struct ReplyOptions {
    pub(super) method: Method,
    pub(super) blueprint: Option<Blueprint>,
    pub(super) content_type: HeaderValue,
    pub(super) dialect: Option<Dialect>,
    pub(super) service: Option<TextTemplate>,
    pub(super) service_path: Option<TextTemplate>,
    pub(super) link: Option<HeaderValue>,
    pub(super) access: BrokerAccess,
    /// Whether refused credentials or an untrusted certificate count as an outage, and never end the job.
    pub retries_denials: bool,
}

impl Default for ReplyOptions {
    fn default() -> Self {
        Self {
            method: Method::POST,
            blueprint: None,
            content_type: HeaderValue::from_static(JSON),
            dialect: None,
            service: None,
            service_path: None,
            link: None,
            access: BrokerAccess { headers: HeaderMap::new(), ca: None, timeout: Duration::from_secs(10) },
            retries_denials: false,
        }
    }
}

impl ReplyOptions {
    /// It reads the files that the properties name.
    pub fn read(properties: &Properties<'_>) -> Result<Self> {
        let methods = [("POST", &Method::POST), ("PUT", &Method::PUT), ("PATCH", &Method::PATCH)];
        let media = |text: &str| {
            let value = HeaderValue::from_str(text).ok().filter(|_| text.is_ascii() && text.contains('/'));
            value.ok_or("expected a media type, such as application/json")
        };
        let timeout = Duration::from_millis(properties.integer(&TIMEOUT, 1..=3_600_000)? as u64);
        let mut options = Self {
            method: properties.get(&METHOD, |text| choice(text, &methods))?.clone(),
            blueprint: None,
            content_type: properties.get(&CONTENT_TYPE, media)?,
            dialect: properties.get(&DIALECT, |text| choice(text, Dialect::CHOICES))?,
            service: properties.optional(&SERVICE, TextTemplate::parse)?,
            service_path: properties.optional(&SERVICE_PATH, TextTemplate::parse)?,
            link: properties.optional(&CONTEXT, broker::link)?,
            access: BrokerAccess::read(properties, &HEADERS, &CA, timeout)?,
            retries_denials: false,
        };
        if options.link.is_some() && options.media_type() == "application/ld+json" {
            return Err(properties.invalid(&CONTEXT, "with application/ld+json, the body has the `@context`"));
        }
        options.blueprint = blueprint(properties, options.is_json())?;
        Ok(options)
    }

    fn media_type(&self) -> String {
        let text = self.content_type.to_str().unwrap_or_default();
        text.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
    }

    pub(super) fn is_json(&self) -> bool {
        self.media_type().ends_with("json")
    }
}

fn blueprint(properties: &Properties<'_>, is_json: bool) -> Result<Option<Blueprint>> {
    let placeholder: String = properties.get(&PLACEHOLDER, str::parse)?;
    let parse = |text: &str| Blueprint::parse(text, &placeholder, is_json);
    let load =
        |path: &str| parse(&text::read_settings(path).map_err(|cause| format!("cannot read the file: {cause}"))?);
    match (properties.optional(&BLUEPRINT, parse)?, properties.optional(&BLUEPRINT_FILE, load)?) {
        (Some(_), Some(_)) => Err(properties.invalid(&BLUEPRINT_FILE, "`reply.blueprint` is set too; keep one")),
        (inline, file) => Ok(inline.or(file)),
    }
}
