//! From a result to its request. No value can reach beyond its place in the body, the URL or a header.

use std::fmt;

use http::header::{CONTENT_TYPE, LINK};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;
use systole_core::{Error, Result};

use super::options::ReplyOptions;
use super::template::TextTemplate;
use crate::ngsi::broker;
use crate::ngsi::broker::BrokerRequest;
use crate::ngsi::notification::Dialect;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The member that is the body, if there is no blueprint.
const BODY: &str = "body";

/// What all the requests of a sink have in common.
pub(super) struct RequestTemplate {
    url: TextTemplate,
    dialect: Dialect,
    options: ReplyOptions,
}

impl RequestTemplate {
    pub(super) fn new(url: &str, options: &ReplyOptions) -> Result<Self> {
        let template = TextTemplate::parse(url).map_err(|cause| Error::settings(format!("{url}: {cause}")))?;
        let dialect = options.dialect.unwrap_or_else(|| Dialect::of_url(url));
        let request_template = Self { url: template, dialect, options: options.clone() };
        // The headers are filled with a harmless sample value, so any error is an error in the settings.
        let sample = |template: &TextTemplate| match template.whole() {
            Some(_) => Ok(None),
            None => template.fill(|_, _| Ok("x".into())).map(Some),
        };
        request_template.scope(sample).map_err(Error::settings)?;
        Ok(request_template)
    }

    /// Fails if no result with these members could be sent.
    fn fit(&self, columns: &[&str]) -> Result<(), String> {
        if let Some(name) = self.names().find(|name| !columns.contains(name)) {
            return Err(format!("`{{{name}}}` names none of the columns {}", columns.join(", ")));
        }
        self.values(&JsonMembers(columns.iter().map(|name| ((*name).to_owned(), "null")).collect())).map(drop)
    }

    pub(super) fn request(&self, result: &[u8]) -> Result<BrokerRequest, String> {
        let members =
            serde_json::from_slice(result).map_err(|cause| format!("the result is no JSON object: {cause}"))?;
        let mut headers = HeaderMap::from_iter(self.scope(|template| header(template, &members))?);
        headers.insert(CONTENT_TYPE, self.options.content_type.clone());
        if let Some(link) = &self.options.link {
            headers.insert(LINK, link.clone());
        }
        let url = self.url.fill(|name, before| url_part(name, &members.text(name)?, before))?;
        Ok(BrokerRequest { method: self.options.method.clone(), url, headers, body: self.body(&members)? })
    }

    /// The members that the URL and the headers take.
    fn names(&self) -> impl Iterator<Item = &str> {
        let headers = self.options.service.iter().chain(&self.options.service_path);
        headers.chain([&self.url]).flat_map(TextTemplate::names)
    }

    fn scope(
        &self,
        fill: impl Fn(&TextTemplate) -> Result<Option<String>, String>,
    ) -> Result<Vec<(HeaderName, HeaderValue)>, String> {
        let mut headers = Vec::new();
        if let Some(name) = self.options.service.as_ref().map(&fill).transpose()?.flatten() {
            headers.push(broker::tenant(self.dialect, &name).map_err(|cause| format!("`reply.service`: {cause}"))?);
        }
        if let Some(path) = self.options.service_path.as_ref().map(&fill).transpose()?.flatten() {
            headers.push(broker::service_path(&path, false).map_err(|cause| format!("`reply.service.path`: {cause}"))?);
        }
        Ok(headers)
    }

    /// The members for the body: those that have no other place.
    fn values<'a>(&self, members: &'a JsonMembers<'a>) -> Result<Vec<&'a (String, &'a str)>, String> {
        let rest: Vec<_> = members.0.iter().filter(|(name, _)| self.names().all(|used| used != name)).collect();
        match self.options.blueprint.as_ref().map(|blueprint| blueprint.placeholders()) {
            Some(wanted) if wanted != rest.len() => {
                let names: Vec<_> = rest.iter().map(|(name, _)| name.as_str()).collect();
                Err(format!(
                    "the blueprint has {wanted} placeholders, for {} values ({})",
                    names.len(),
                    names.join(", ")
                ))
            }
            None if rest.len() > 1 && rest.iter().any(|(name, _)| name == BODY) => {
                let spare: Vec<_> = rest.iter().map(|(name, _)| name.as_str()).filter(|name| *name != BODY).collect();
                Err(format!("`{BODY}` is the whole body, which leaves no place for {}", spare.join(", ")))
            }
            _ => Ok(rest),
        }
    }

    fn body(&self, members: &JsonMembers<'_>) -> Result<String, String> {
        let values = self.values(members)?;
        let body = match (&self.options.blueprint, members.get(BODY)) {
            (Some(blueprint), _) => blueprint.fill(values.iter().map(|(_, value)| *value)),
            (None, Ok("null")) => return Err(format!("`{BODY}` is null")),
            (None, Ok(text)) if text.starts_with('"') => members.text(BODY)?,
            (None, Ok(json)) => json.to_owned(),
            (None, Err(_)) => {
                let member = |(name, value): &(String, &str)| format!("{}:{value}", serde_json::Value::from(&**name));
                format!("{{{}}}", values.into_iter().map(member).collect::<Vec<_>>().join(","))
            }
        };
        if self.options.is_json() {
            serde_json::from_str::<IgnoredAny>(&body).map_err(|cause| format!("the body is not JSON: {cause}"))?;
        }
        Ok(body)
    }
}

impl ReplyOptions {
    /// Fails if results with these members, in this order, could never be sent to `url`.
    pub fn check_columns(&self, url: &str, columns: &[&str]) -> Result<()> {
        let fit = RequestTemplate::new(url, self)?.fit(columns);
        fit.map_err(|cause| Error::settings(format!("results cannot be sent to {url}: {cause}")))
    }
}

/// The entity that a request is about. It is empty if there may be several, as in a batch.
pub(super) fn entity(request: &BrokerRequest) -> String {
    let path = request.url.split('?').next().unwrap_or_default();
    let in_url = path.split_once("/entities/").and_then(|(_, rest)| rest.split('/').next()).filter(|id| !id.is_empty());
    let in_body = || serde_json::from_str::<JsonMembers<'_>>(&request.body).ok()?.text("id").ok();
    in_url.map(String::from).or_else(in_body).unwrap_or_default()
}

/// A header that is just one member is left out if that is null or empty, as for the default tenant.
fn header(template: &TextTemplate, members: &JsonMembers<'_>) -> Result<Option<String>, String> {
    match template.whole() {
        Some(name) if ["null", r#""""#].contains(&members.get(name)?) => Ok(None),
        Some(name) => members.text(name).map(Some),
        None => {
            let level = |name: &str, _: &str| match members.text(name)? {
                text if text.is_empty() || text.contains('/') => Err(format!("`{name}` is empty or has a slash")),
                text => Ok(text),
            };
            template.fill(level).map(Some)
        }
    }
}

fn url_part(name: &str, value: &str, before: &str) -> Result<String, String> {
    let in_path = !before.contains('?');
    // No encoding keeps `..` from meaning the level above.
    if in_path && value.bytes().all(|byte| byte == b'.') {
        return Err(format!("`{name}` is empty or only dots, and so cannot be part of a path"));
    }
    // A server may decode a path before it splits it.
    if in_path && before.contains("/v2/") && value.contains('/') {
        return Err(format!("`{name}` has a slash, which no id or name of NGSIv2 can"));
    }
    Ok(utf8_percent_encode(value, RESERVED).to_string())
}

/// The members of an object, in their order, each with its JSON.
struct JsonMembers<'a>(Vec<(String, &'a str)>);

impl JsonMembers<'_> {
    fn get(&self, name: &str) -> Result<&str, String> {
        let found = self.0.iter().find(|(own, _)| own == name);
        found.map(|(_, value)| *value).ok_or_else(|| format!("the result has no `{name}`"))
    }

    /// A string's text, or how a number or a truth value is written.
    fn text(&self, name: &str) -> Result<String, String> {
        match self.get(name)? {
            json if json.starts_with('"') => serde_json::from_str(json).map_err(|cause| format!("`{name}`: {cause}")),
            json if json.starts_with(['n', '{', '[']) => Err(format!("`{name}` is null, an object or an array")),
            json => Ok(json.to_owned()),
        }
    }
}

impl<'de> Deserialize<'de> for JsonMembers<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for JsonMembers<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<String, &RawValue>()? {
            self.0.push((name, value.get()));
        }
        Ok(self)
    }
}
