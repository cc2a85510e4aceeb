//! The routes that write entities.

use serde_json::{Value, json};

use super::{Call, Reply, State, is_identifier, refusal, require};

/// An entity as it is now, and the names of its attributes that have changed.
pub(crate) struct Change {
    pub entity: Value,
    pub names: Vec<String>,
}

impl State {
    pub(super) fn merge(&mut self, tenant: &str, update: Value) -> Change {
        let entity = self.entities.entry((tenant.into(), update["id"].as_str().unwrap().into())).or_default();
        let mut names = Vec::new();
        for (name, value) in update.as_object().unwrap() {
            if std::mem::replace(&mut entity[name], value.clone()) != *value {
                names.push(name.clone());
            }
        }
        Change { entity: entity.clone(), names }
    }

    pub(super) fn entities(&mut self, call: &Call<'_>) -> Result<(Reply, Change), Reply> {
        let path: Vec<_> = call.path.iter().map(String::as_str).collect();
        let id = path.get(1).copied().or(call.body["id"].as_str()).unwrap_or_default();
        require(if call.is_ld { id.contains(':') } else { is_identifier(id) }, "invalid entity id")?;
        let is_of_type = |entity: &&Value| call.query.get("type").is_none_or(|kind| entity["type"] == **kind);
        let existing = self.entities.get(&(call.tenant.into(), id.into())).filter(is_of_type);
        let found = || existing.ok_or_else(|| refusal(404, "NotFound", "The requested entity has not been found"));
        let (mut update, mut reply) = (call.body.clone(), Reply::new(204, ""));
        match (&*call.request.method, &path[..]) {
            ("POST", ["entities"]) => {
                require(update["type"].is_string(), "entity type is missing")?;
                match (call.query.get("options").is_some_and(|it| it == "upsert"), existing) {
                    (true, _) => {}
                    (false, None) => reply = Reply::new(201, ""),
                    (false, Some(_)) => {
                        return Err(refusal(if call.is_ld { 409 } else { 422 }, "Exists", "Already Exists"));
                    }
                }
            }
            (method @ ("POST" | "PATCH"), ["entities", _, "attrs"]) => {
                let (entity, attributes) = (found()?, update.as_object_mut().ok_or_else(|| Reply::new(400, ""))?);
                require(!attributes.contains_key("id"), "entity id specified in payload")?;
                let is_missing = |name: &&String| method == "PATCH" && entity.get(name).is_none();
                let missing: Vec<_> = attributes.keys().filter(is_missing).cloned().collect();
                attributes.retain(|name, _| !missing.contains(name));
                let reasons =
                    missing.iter().map(|name| json!({"attributeName": name, "reason": "attribute doesn't exist"}));
                if !missing.is_empty() && call.is_ld {
                    let updated: Vec<_> = attributes.keys().collect();
                    reply = Reply::new(207, json!({"updated": updated, "notUpdated": reasons.collect::<Value>()}));
                } else if !missing.is_empty() {
                    reply = refusal(422, "PartialUpdate", &format!("do not exist: {}", missing.join(", ")));
                }
            }
            ("PUT", ["entities", _, "attrs", name, "value"]) if !call.is_ld => {
                let attribute = found()?.get(name).ok_or_else(|| refusal(404, "NotFound", "no such attribute"))?;
                let is_plain = call.request.header("content-type").starts_with("text/plain");
                require(is_plain != (update.is_object() || update.is_array()), "a scalar must be text/plain")?;
                update = json!({*name: {"type": attribute["type"], "value": update}});
            }
            _ => return Err(refusal(405, "MethodNotAllowed", "method not allowed")),
        }
        let mut attributes =
            update.as_object().unwrap().iter().filter(|(name, _)| !["id", "type", "@context"].contains(&&***name));
        require(call.is_ld || attributes.all(|(_, it)| it.is_object()), "attribute must be a JSON object")?;
        require(
            call.is_ld || update.as_object().unwrap().keys().all(|it| is_identifier(it)),
            "invalid attribute name",
        )?;
        update["id"] = id.into();
        Ok((reply, self.merge(call.tenant, update)))
    }
}
