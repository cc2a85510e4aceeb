//! Notifications. Each is sent once, and waited for for five seconds.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::Mutex;
use std::time::Duration;

use serde_json::{Map, Value, json};

use super::entities::Change;
use super::{State, Subscription};

const TIMEOUT: Duration = Duration::from_secs(5);

/// Orion-LD pauses a subscription after this many failures in a row.
const FAILURES: usize = 3;

pub(super) fn all(state: &Mutex<State>, tenant: &str, change: &Change) {
    let subscriptions = state.lock().unwrap().subscriptions.clone();
    for subscription in subscriptions.iter().filter(|it| it.tenant == tenant && it.is_triggered_by(change)) {
        let answer = subscription.notify(&change.entity).unwrap_or_default();
        let status = answer.split(' ').nth(1).unwrap_or_default();
        let is_taken = match subscription.is_ld {
            true => status == "204" || (status.starts_with('2') && answer.contains("Content-Length:")),
            false => !status.is_empty(),
        };
        let mut state = state.lock().unwrap();
        for it in state.subscriptions.iter_mut().filter(|it| it.document["id"] == subscription.document["id"]) {
            it.failures = if is_taken { 0 } else { it.failures + 1 };
            if it.is_ld && it.failures >= FAILURES {
                (it.document["status"], it.document["isActive"]) = (json!("paused"), json!(false));
            }
        }
    }
}

impl Subscription {
    /// The member at the path of its dialect.
    fn get(&self, v2: &str, ld: &str) -> &Value {
        self.document.pointer(if self.is_ld { ld } else { v2 }).unwrap_or(&Value::Null)
    }

    /// A query is not evaluated.
    fn is_triggered_by(&self, Change { entity, names }: &Change) -> bool {
        let selector = self.get("/subject/entities/0", "/entities/0");
        let pattern = regex::Regex::new(selector["idPattern"].as_str().unwrap_or_default()).unwrap();
        let watched = self.get("/subject/condition/attrs", "/watchedAttributes").as_array();
        self.document["status"] == "active"
            && ["id", "type"].iter().all(|name| selector.get(name).is_none_or(|wanted| *wanted == entity[name]))
            && pattern.is_match(entity["id"].as_str().unwrap())
            && names.iter().any(|name| watched.is_none_or(|watched| watched.contains(&json!(name))))
    }

    fn body(&self, entity: &Value, format: &str) -> Value {
        let listed = self.get("/notification/attrs", "/notification/attributes").as_array();
        let spell = |(name, value): (&String, &Value)| match format {
            _ if name == "id" || name == "type" => Some((name.clone(), value.clone())),
            _ if listed.is_some_and(|listed| !listed.contains(&json!(name))) => None,
            "normalized" | "simplifiedNormalized" => Some((name.clone(), value.clone())),
            _ => Some((name.clone(), value["value"].clone())),
        };
        let spelled: Map<_, _> = entity.as_object().unwrap().iter().filter_map(spell).collect();
        let id = &self.document["id"];
        match format {
            _ if self.is_ld => json!({"id": "urn:ngsi-ld:Notification:1", "type": "Notification", "subscriptionId": id,
                "notifiedAt": format!("{:.3}", jiff::Timestamp::now()), "data": [spelled]}),
            "values" => {
                let values: Value =
                    listed.unwrap().iter().map(|name| spelled[name.as_str().unwrap()].clone()).collect();
                json!({"subscriptionId": id, "data": [values]})
            }
            "simplifiedNormalized" | "simplifiedKeyValues" => spelled.into(),
            _ => json!({"subscriptionId": id, "data": [spelled]}),
        }
    }

    /// Gives the head of the answer, in the letter case that it came in.
    fn notify(&self, entity: &Value) -> io::Result<String> {
        let text = |v2, ld| self.get(v2, ld).as_str();
        let url =
            text("/notification/http/url", "/notification/endpoint/uri").or(text("/notification/httpCustom/url", ""));
        let (port, path) = url.unwrap().strip_prefix("http://127.0.0.1:").expect("loopback").split_once('/').unwrap();
        let format = text("/notification/attrsFormat", "/notification/format").unwrap();
        let body = self.body(entity, format).to_string();
        let mut head = if self.is_ld {
            let format = match format {
                "normalized" => "Normalized",
                "concise" => "Concise",
                _ => "Simplified",
            };
            // It passes on the credentials of the client that made the update.
            format!(
                "POST /{path}?subscriptionId={} HTTP/1.1\r\nNgsild-Attribute-Format: {format}\r\n\
                 X-Auth-Token: device-secret\r\nLink: <https://context.example/core.jsonld>; \
                 rel=\"http://www.w3.org/ns/json-ld#context\"; type=\"application/ld+json\"\r\n",
                self.document["id"].as_str().unwrap()
            )
        } else {
            format!("POST /{path} HTTP/1.1\r\nNgsiv2-AttrsFormat: {format}\r\nFiware-Servicepath: /\r\n")
        };
        if !self.tenant.is_empty() {
            head += &format!("{}: {}\r\n", if self.is_ld { "NGSILD-Tenant" } else { "Fiware-Service" }, self.tenant);
        }
        let bearer =
            text("/notification/httpCustom/headers/Authorization", "/notification/endpoint/receiverInfo/0/value");
        head.extend(bearer.map(|bearer| format!("Authorization: {bearer}\r\n")));
        let mut stream = TcpStream::connect(("127.0.0.1", port.parse().unwrap()))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        write!(stream, "{head}Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
        BufReader::new(stream).lines().take_while(|line| !matches!(line.as_deref(), Ok(""))).collect()
    }
}
