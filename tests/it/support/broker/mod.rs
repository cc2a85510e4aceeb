//! A stand-in for Orion and Orion-LD, as strict as their manuals say that they are.
//!
//! It speaks both dialects, keeps entities and subscriptions for each tenant, and notifies as each
//! broker does. Entities are kept as they were sent, and a JSON-LD context is never expanded.

mod entities;
mod notify;
mod subscriptions;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};
pub(crate) use subscriptions::Subscription;

use super::stub::{Reply, Request, Stub};

#[derive(Default)]
pub(crate) struct State {
    /// By tenant and id.
    entities: BTreeMap<(String, String), Value>,
    pub subscriptions: Vec<Subscription>,
    /// How many subscriptions there have been.
    serial: usize,
    /// Whether it answers every request with 503.
    pub is_down: bool,
    /// Whether an update leaves a subscription's service path alone, which Orion's does not.
    pub keeps_service_paths: bool,
}

pub(crate) struct Broker {
    pub stub: Stub,
    state: Arc<Mutex<State>>,
}

/// A request that has passed the checks that all routes share.
struct Call<'a> {
    request: &'a Request,
    is_ld: bool,
    tenant: &'a str,
    /// The decoded levels of the path, after `/v2` or `/ngsi-ld/v1`.
    path: Vec<String>,
    query: BTreeMap<String, String>,
    body: Value,
}

impl Broker {
    pub(crate) fn start() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        Self { stub: Stub::start(move |request| answer(&shared, request).unwrap_or_else(|refusal| refusal)), state }
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Null if there is none.
    pub(crate) fn entity(&self, tenant: &str, id: &str) -> Value {
        self.state().entities.get(&(tenant.into(), id.into())).cloned().unwrap_or_default()
    }

    /// Creates or updates an entity, as a device would, and returns once the subscribers have answered.
    pub(crate) fn measure(&self, tenant: &str, entity: Value) {
        let changed = self.state().merge(tenant, entity);
        notify::all(&self.state, tenant, &changed);
    }
}

fn answer(state: &Mutex<State>, request: &Request) -> Result<Reply, Reply> {
    let (call, mut locked) = (check(request)?, state.lock().unwrap());
    if locked.is_down {
        return Err(Reply::new(503, ""));
    }
    if call.path[0] == "subscriptions" {
        return locked.subscriptions(&call);
    }
    let (reply, changed) = locked.entities(&call)?;
    drop(locked);
    notify::all(state, call.tenant, &changed);
    Ok(reply)
}

fn refusal(status: u16, error: &str, description: &str) -> Reply {
    Reply::new(status, json!({"error": error, "description": description}))
}

fn require(holds: bool, description: &str) -> Result<(), Reply> {
    if holds { Ok(()) } else { Err(refusal(400, "BadRequest", description)) }
}

fn check(request: &Request) -> Result<Call<'_>, Reply> {
    let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
    // The brokers' HTTP server decodes a path before they split it.
    let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    let (is_ld, rest) = match (path.strip_prefix("/v2/"), path.strip_prefix("/ngsi-ld/v1/")) {
        (Some(rest), _) => (false, rest),
        (_, Some(rest)) => (true, rest),
        _ => return Err(refusal(400, "BadRequest", "service not found")),
    };
    let tenant = request.header(if is_ld { "ngsild-tenant" } else { "fiware-service" });
    let is_name = |name: &str| name.len() <= 50 && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
    require(is_name(tenant), "bad character in tenant name")?;
    let scope = request.headers.get("fiware-servicepath");
    let is_path = |path: &String| {
        let levels: Vec<_> = path.trim_end_matches("/#").split('/').collect();
        levels[0].is_empty() && levels.len() <= 11 && levels.into_iter().all(is_name)
    };
    require(scope.is_none_or(is_path), "bad service path")?;
    let (query, path) = (serde_urlencoded::from_str(query).unwrap(), rest.split('/').map(String::from).collect());
    Ok(Call { request, is_ld, tenant, path, query, body: body(request, is_ld)? })
}

fn body(request: &Request, is_ld: bool) -> Result<Value, Reply> {
    let media = request.header("content-type").split(';').next().unwrap();
    if ["GET", "DELETE"].contains(&&*request.method) {
        return require(media.is_empty(), "Content-Type is forbidden without a payload").map(|()| Value::Null);
    }
    if request.body.len() > 1 << 20 {
        return Err(refusal(413, "RequestEntityTooLarge", "payload size exceeds the limit"));
    }
    let body = serde_json::from_slice::<Value>(&request.body);
    let body = body.map_err(|_| refusal(400, "ParseError", "Errors found in incoming JSON buffer"))?;
    let (has_context, has_link) = (body.get("@context").is_some(), !request.header("link").is_empty());
    match media {
        "application/json" => require(!has_context, "@context in the payload needs application/ld+json")?,
        "application/ld+json" if is_ld => require(has_context && !has_link, "@context must be in the payload only")?,
        "text/plain" if !is_ld && request.target.ends_with("/value") => {}
        _ => return Err(refusal(415, "UnsupportedMediaType", "not supported content type")),
    }
    let free: &[_] = if request.target.contains("/subscriptions") { &["q", "url", "idPattern"] } else { &[] };
    require(is_ld || !has_forbidden(&body, free), "Invalid characters in attribute value").map(|()| body)
}

const FORBIDDEN: [char; 8] = ['<', '>', '"', '\'', '=', ';', '(', ')'];

/// Whether NGSIv2 takes `text` as an id, a type or the name of an attribute.
fn is_identifier(text: &str) -> bool {
    let is_allowed = |it: char| it.is_ascii_graphic() && !FORBIDDEN.contains(&it) && !"&?/#".contains(it);
    (1..=256).contains(&text.len()) && text.chars().all(is_allowed)
}

/// The members named in `free` may hold anything.
fn has_forbidden(value: &Value, free: &[&str]) -> bool {
    match value {
        Value::String(text) => text.contains(FORBIDDEN),
        Value::Array(items) => items.iter().any(|item| has_forbidden(item, free)),
        Value::Object(members) if members.get("type").is_some_and(|it| it == "TextUnrestricted") => false,
        Value::Object(members) => members
            .iter()
            .any(|(name, it)| name.contains(FORBIDDEN) || (!free.contains(&&**name) && has_forbidden(it, free))),
        _ => false,
    }
}
