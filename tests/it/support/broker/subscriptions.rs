//! The routes of subscriptions.

use serde_json::{Value, json};

use super::{Call, Reply, State, refusal, require};

#[derive(Clone, Debug)]
pub(crate) struct Subscription {
    pub is_ld: bool,
    pub tenant: String,
    /// That of the request that made it or last changed it. It is not listed.
    pub service_path: String,
    /// As it is listed.
    pub document: Value,
    /// Notifications in a row that have failed.
    pub failures: usize,
}

impl State {
    pub(super) fn subscriptions(&mut self, call: &Call<'_>) -> Result<Reply, Reply> {
        let is_visible = |it: &Subscription| it.is_ld == call.is_ld && it.tenant == call.tenant;
        let find = |id: &str| self.subscriptions.iter().position(|it| is_visible(it) && it.document["id"] == id);
        let found = call.path.get(1).map(|id| find(id).ok_or_else(|| refusal(404, "NotFound", "no such subscription")));
        let path = call.request.headers.get("fiware-servicepath").map_or("/#", String::as_str);
        match (&*call.request.method, found.transpose()?) {
            ("GET", None) => {
                let number = |name: &str, usual| call.query.get(name).map_or(usual, |it| it.parse().unwrap());
                require((1..=1000).contains(&number("limit", 20)), "bad pagination limit")?;
                let is_listed = |it: &&Subscription| is_visible(it) && (path == "/#" || it.service_path == path);
                let all = self.subscriptions.iter().filter(is_listed).map(|it| it.document.clone());
                Ok(Reply::new(200, all.skip(number("offset", 0)).take(number("limit", 20)).collect::<Value>()))
            }
            ("POST", None) => {
                validate(&call.body, call.is_ld)?;
                let id = call.body["id"].as_str().map_or_else(|| format!("{:024x}", self.serial), String::from);
                if find(&id).is_some() {
                    return Err(refusal(409, "AlreadyExists", "a subscription with that id exists"));
                }
                let mut document = call.body.clone();
                (document["id"], document["status"], self.serial) = (json!(id), json!("active"), self.serial + 1);
                self.subscriptions.push(Subscription {
                    is_ld: call.is_ld,
                    tenant: call.tenant.into(),
                    service_path: path.into(),
                    document,
                    failures: 0,
                });
                Ok(Reply::new(201, "").header("location", &format!("{}/{id}", call.request.target)))
            }
            ("PATCH", Some(index)) => {
                require(call.body.get("id").is_none(), "the id cannot be changed")?;
                let subscription = &mut self.subscriptions[index];
                let mut members = subscription.document.as_object().unwrap().clone();
                members.extend(call.body.as_object().unwrap().clone());
                members.retain(|name, value| name != "expires" || value != "");
                let mut document = Value::Object(members);
                if call.body["isActive"] == true {
                    (document["status"], subscription.failures) = (json!("active"), 0);
                }
                validate(&document, call.is_ld)?;
                subscription.document = document;
                if !self.keeps_service_paths {
                    subscription.service_path = path.into();
                }
                Ok(Reply::new(204, ""))
            }
            ("DELETE", Some(index)) => {
                self.subscriptions.remove(index);
                Ok(Reply::new(204, ""))
            }
            _ => Err(refusal(405, "MethodNotAllowed", "method not allowed")),
        }
    }
}

/// Fails unless the value at `path`, if there is one, has some of these members and no others.
fn only(document: &Value, path: &str, names: &str) -> Result<(), Reply> {
    let is_known = |(name, value): (&String, &Value)| names.split(' ').any(|it| it == name) && !value.is_null();
    let fits = |value: &Value| value.as_object().is_some_and(|it| !it.is_empty() && it.iter().all(is_known));
    require(document.pointer(path).is_none_or(fits), &format!("{path} is empty, or has more than {names}"))
}

fn validate(document: &Value, is_ld: bool) -> Result<(), Reply> {
    let (notification, is_one_of) =
        (&document["notification"], |it: &Value, all: &str| all.split(' ').any(|one| it == one));
    if is_ld {
        only(document, "", "id type description entities watchedAttributes q notification expiresAt isActive status")?;
        only(document, "/entities/0", "type id idPattern")?;
        only(document, "/notification", "attributes format endpoint")?;
        only(document, "/notification/endpoint", "uri accept receiverInfo")?;
        require(document["type"] == "Subscription", "type must be Subscription")?;
        require(document["entities"][0]["type"].is_string(), "entities need a type")?;
        require(is_one_of(&notification["format"], "normalized keyValues concise"), "invalid format")?;
        return require(notification["endpoint"]["uri"].is_string(), "endpoint uri is missing");
    }
    only(document, "", "id description subject notification expires status")?;
    only(document, "/subject", "entities condition")?;
    only(document, "/subject/entities/0", "type id idPattern")?;
    only(document, "/subject/condition", "attrs expression")?;
    only(document, "/subject/condition/expression", "q")?;
    only(document, "/notification", "attrs attrsFormat http httpCustom")?;
    let selector = &document["subject"]["entities"][0];
    require(selector["id"].is_string() != selector["idPattern"].is_string(), "one of id and idPattern is needed")?;
    let formats = "normalized keyValues values simplifiedNormalized simplifiedKeyValues";
    require(is_one_of(&notification["attrsFormat"], formats), "invalid attrsFormat")?;
    let [plain, custom] = ["http", "httpCustom"].map(|name| notification[name]["url"].is_string());
    require(plain != custom, "one of http and httpCustom is needed")
}
