//! A subscription as each dialect writes it, and what to make of one that the broker has.

use serde_json::{Value, json};

use super::Subscription;
use crate::ngsi::notification::Dialect;

/// What a PATCH of NGSI-LD can set, but not take away.
const UNREMOVABLE: [&str; 3] = ["watchedAttributes", "q", "expiresAt"];

impl Subscription {
    /// The body that creates it.
    pub(super) fn creation(&self) -> Value {
        let mut document = self.document();
        if self.dialect == Dialect::Ld {
            document["id"] = self.chosen_id().into();
            document["type"] = "Subscription".into();
        }
        document
    }

    /// The body that turns `existing` into it and makes it active, if any can.
    pub(super) fn change(&self, existing: &Value) -> Option<Value> {
        let mut document = self.document();
        if self.dialect == Dialect::V2 && self.expires.is_none() && existing.get("expires").is_some() {
            document["expires"] = "".into();
        }
        UNREMOVABLE.iter().all(|name| existing.get(name).is_none() || document.get(name).is_some()).then_some(document)
    }

    /// NGSI-LD lets the client choose, so two commands at once cannot make two subscriptions.
    pub(super) fn chosen_id(&self) -> String {
        let identity = json!([self.url, self.kind, self.id, self.id_pattern]).to_string();
        format!("urn:ngsi-ld:Subscription:systole-{:016x}", xxhash_rust::xxh3::xxh3_64(identity.as_bytes()))
    }

    /// Whether `existing` sends the same entities to the same place.
    pub(super) fn is_same(&self, existing: &Value) -> bool {
        let urls = ["/notification/http/url", "/notification/httpCustom/url", "/notification/endpoint/uri"];
        let entities = existing.get("subject").unwrap_or(existing)["entities"].as_array();
        let selection = |selector: &Value| {
            ["type", "id", "idPattern", "typePattern"]
                .map(|name| selector[name].as_str().filter(|text| !["", ".*"].contains(text)).map(String::from))
        };
        urls.iter().any(|path| existing.pointer(path).is_some_and(|url| *url == *self.url))
            && matches!(entities.map(Vec::as_slice), Some([only]) if selection(only) == selection(&self.selector()))
    }

    fn selector(&self) -> Value {
        let every = (self.dialect == Dialect::V2 && self.id.is_none()).then_some(".*");
        json!({"type": self.kind, "id": self.id, "idPattern": self.id_pattern.as_deref().or(every)})
    }

    fn document(&self) -> Value {
        let bearer = self.token.as_ref().map(|token| format!("Bearer {token}"));
        let attrs = Some(&self.attrs).filter(|attrs| !attrs.is_empty());
        let mut document = match self.dialect {
            Dialect::V2 => json!({
                "description": self.description,
                "status": "active",
                "expires": self.expires,
                "subject": {
                    "entities": [self.selector()],
                    "condition": {"attrs": self.watch, "expression": {"q": self.query}},
                },
                "notification": {
                    "attrs": attrs,
                    "attrsFormat": self.format,
                    "http": {"url": bearer.is_none().then_some(&self.url)},
                    "httpCustom": {"url": bearer.is_some().then_some(&self.url), "headers": {"Authorization": bearer}},
                },
            }),
            Dialect::Ld => json!({
                "description": self.description,
                "isActive": true,
                "expiresAt": self.expires,
                "entities": [self.selector()],
                "watchedAttributes": self.watch,
                "q": self.query,
                "notification": {
                    "attributes": attrs,
                    "format": self.format,
                    "endpoint": {
                        "uri": self.url,
                        "accept": "application/json",
                        "receiverInfo": bearer.map(|bearer| json!([{"key": "Authorization", "value": bearer}])),
                    },
                },
            }),
        };
        prune(&mut document);
        document
    }
}

pub(super) fn is_stopped(existing: &Value) -> bool {
    existing["isActive"] == false || existing["status"].as_str().is_some_and(|status| status != "active")
}

/// Removes the members that are null or empty objects, which brokers refuse.
fn prune(value: &mut Value) {
    match value {
        Value::Array(items) => {
            for item in items {
                prune(item);
            }
        }
        Value::Object(members) => members.retain(|_, member| {
            prune(member);
            !member.is_null() && member.as_object().is_none_or(|inner| !inner.is_empty())
        }),
        _ => {}
    }
}
