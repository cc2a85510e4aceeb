//! From a request to its entities: tells the dialect and the format, and opens the envelope.

use serde_json::Value;
use systole_config::choice;
use systole_core::Rejection;

use super::members::{Object, take_text, take_time};
use super::record::{Headers, NotificationFormat, StoredRequest};
use super::{Attribute, Dialect, Entity, Notification, attribute, check_expanded_size};

/// What holds for every entity of a notification.
struct EntityParser {
    dialect: Dialect,
    /// Without one, the shape decides.
    format: Option<NotificationFormat>,
    context: Option<Value>,
    names: Vec<String>,
}

impl Notification {
    /// Reads a record of the source `ngsi://`, or the bare body of a notification.
    ///
    /// The reason of a rejection is `not_json`, `not_ngsi` or `too_large`.
    pub fn parse(record: &[u8]) -> Result<Self, Rejection> {
        let request = StoredRequest::read(record)?;
        let Headers { link, fiware_service, ngsild_tenant, fiware_servicepath, .. } = &request.headers;
        let scope: usize =
            [fiware_service, ngsild_tenant, fiware_servicepath].into_iter().flatten().map(String::len).sum();
        let link = link.as_ref().map_or(0, |link| link.0.len());
        check_expanded_size(expanded_size(&request.body, scope + link))?;
        read(request).map_err(|detail| Rejection { reason: "not_ngsi", detail })
    }
}

/// About the bytes of the copies that reading makes: of contexts and headers for each entity, and of a name for
/// each instance.
fn expanded_size(body: &Value, in_headers: usize) -> usize {
    let data = &body["data"];
    let entities = data.as_array().or(data["features"].as_array()).map_or(1, Vec::len);
    entities.saturating_mul(in_headers + heap_size(&body["@context"]) + heap_size(&data["@context"])) + names(body)
}

fn heap_size(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(|item| size_of::<Value>() + heap_size(item)).sum(),
        Value::Object(members) => {
            members.iter().map(|(name, it)| 4 * size_of::<Value>() + name.len() + heap_size(it)).sum()
        }
        _ => 0,
    }
}

fn names(value: &Value) -> usize {
    let copies = |value: &Value| value.as_array().map_or(0, |items| items.iter().filter(|it| it.is_object()).count());
    match value {
        Value::Array(items) => items.iter().map(names).sum(),
        Value::Object(members) => members.iter().map(|(name, it)| name.len() * copies(it) + names(it)).sum(),
        _ => 0,
    }
}

fn read(request: StoredRequest<'_>) -> Result<Notification, String> {
    let StoredRequest { arrived_at, headers, dialect, format, attrs, body, .. } = request;
    let Value::Object(mut body) = body else { return Err("the body is not an object".into()) };
    let link = headers.link.as_ref().and_then(|link| linked_context(&link.0));
    let is_ld = || link.is_some() || headers_are_ld(&headers) || body_is_ld(&body);
    let dialect = dialect.unwrap_or_else(|| if is_ld() { Dialect::Ld } else { Dialect::V2 });
    let named = headers.ngsild_attribute_format.as_ref().or(headers.ngsiv2_attrsformat.as_ref());
    let format = format.or_else(|| choice(&named?.0, NotificationFormat::CHOICES).ok()?);
    let context = body.remove("@context").or_else(|| link.map(Value::from)).filter(|_| dialect == Dialect::Ld);
    let reading = EntityParser { dialect, format, context, names: attrs };
    let mut notification = Notification {
        dialect,
        service: headers.ngsild_tenant.or(headers.fiware_service).filter(|name| !name.is_empty()),
        service_path: headers.fiware_servicepath.filter(|path| !path.is_empty()),
        subscription_id: None,
        correlator: headers.fiware_correlator,
        arrived_at,
        notified_at: None,
        entities: Vec::new(),
    };
    if is_envelope(&body, format) {
        notification.subscription_id = take_text(&mut body, "subscriptionId");
        notification.notified_at = take_time(&mut body, "notifiedAt")?;
        notification.entities = reading.entities(body.remove("data").unwrap_or_default())?;
    } else {
        let neither = |cause| format!("the body has no `data`, and is no entity: {cause}");
        notification.entities.push(reading.entity(body).map_err(neither)?);
    }
    for entity in &mut notification.entities {
        entity.service = notification.service.clone();
        entity.service_path = notification.service_path.clone();
    }
    Ok(notification)
}

/// The URL of the JSON-LD context among the links of a `Link` header.
fn linked_context(header: &str) -> Option<&str> {
    let mut links = header.split('<').filter_map(|link| link.split_once('>'));
    links.find(|(_, parameters)| parameters.contains("json-ld#context")).map(|(url, _)| url)
}

fn headers_are_ld(headers: &Headers<'_>) -> bool {
    let media = headers.content_type.as_ref().and_then(|it| it.0.split(';').next()).unwrap_or_default().trim();
    headers.ngsild_attribute_format.is_some()
        || ["application/ld+json", "application/geo+json"].iter().any(|ld| media.eq_ignore_ascii_case(ld))
}

fn body_is_ld(body: &Object) -> bool {
    let has_context = |value: &Value| value.get("@context").is_some();
    body.contains_key("@context")
        || (is_of_type(body, "Notification") && body.contains_key("notifiedAt"))
        || body.get("data").is_some_and(|data| match data {
            Value::Array(entities) => entities.iter().any(has_context),
            collection => has_context(collection),
        })
}

/// An entity that comes without an envelope may have an attribute named `data`.
fn is_envelope(body: &Object, format: Option<NotificationFormat>) -> bool {
    !matches!(format, Some(NotificationFormat::SimplifiedNormalized | NotificationFormat::SimplifiedKeyValues))
        && body.contains_key("data")
        && (body.contains_key("subscriptionId") || !body.contains_key("id") || is_of_type(body, "Notification"))
}

fn is_of_type(object: &Object, kind: &str) -> bool {
    object.get("type").is_some_and(|it| it == kind)
}

impl EntityParser {
    fn entities(&self, data: Value) -> Result<Vec<Entity>, String> {
        let (items, features) = match data {
            Value::Object(mut collection) if is_of_type(&collection, "FeatureCollection") => {
                (collection.remove("features").unwrap_or_default(), Some(collection.remove("@context")))
            }
            data => (data, None),
        };
        let Value::Array(items) = items else { return Err("`data` is no array and no FeatureCollection".into()) };
        let entity = |item| match (item, &features) {
            (Value::Object(feature), Some(context)) => self.entity(flatten(feature, context.as_ref())),
            (Value::Object(entity), None) => self.entity(entity),
            (Value::Array(values), None) => Ok(self.positions(values)),
            _ => Err("it is not an object".into()),
        };
        let numbered = |(item, number)| entity(item).map_err(|cause| format!("entity {number} of `data`: {cause}"));
        items.into_iter().zip(1..).map(numbered).collect()
    }

    fn positions(&self, values: Vec<Value>) -> Entity {
        let name = |position: usize| self.names.get(position).cloned().unwrap_or_else(|| position.to_string());
        let attributes = values.into_iter().enumerate().map(|(at, value)| attribute::bare(name(at), value));
        Entity { attributes: attributes.collect(), ..Entity::default() }
    }

    fn entity(&self, mut members: Object) -> Result<Entity, String> {
        let id = take_text(&mut members, "id").or_else(|| take_text(&mut members, "@id"));
        let id = id.filter(|id| !id.is_empty()).ok_or("it has no `id` that is text")?;
        let kind = members.remove("type").or_else(|| members.remove("@type")).and_then(kinds);
        let mut entity = Entity { id, kind: kind.ok_or("it has no `type` that is text")?, ..Entity::default() };
        let context = members.remove("@context");
        if self.dialect == Dialect::Ld {
            entity.context = context.or_else(|| self.context.clone());
            entity.created_at = take_time(&mut members, "createdAt")?;
            entity.modified_at = take_time(&mut members, "modifiedAt")?;
            entity.deleted_at = take_time(&mut members, "deletedAt")?;
        }
        entity.attributes = attribute::all(members, self.dialect, self.format)?;
        if self.dialect == Dialect::V2 {
            entity.created_at = entity.attribute("dateCreated").and_then(Attribute::time);
            entity.modified_at = entity.attribute("dateModified").and_then(Attribute::time);
        }
        Ok(entity)
    }
}

fn kinds(value: Value) -> Option<String> {
    match value {
        Value::String(kind) => Some(kind),
        Value::Array(kinds) => Some(kinds.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?.join(",")),
        _ => None,
    }
}

/// The entity in a GeoJSON feature. Its geometry is its `location`, unless that is sent as well.
fn flatten(mut feature: Object, context: Option<&Value>) -> Object {
    let Some(Value::Object(mut entity)) = feature.remove("properties") else { return Object::new() };
    let context = feature.remove("@context").or_else(|| context.cloned());
    for (name, value) in [("id", feature.remove("id")), ("@context", context), ("location", feature.remove("geometry"))]
    {
        if let Some(value) = value.filter(|value| !value.is_null()) {
            entity.entry(name).or_insert(value);
        }
    }
    entity
}
