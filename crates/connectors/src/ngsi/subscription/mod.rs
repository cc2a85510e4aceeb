//! Makes a broker send notifications to the receiver.
//!
//! A second subscription would mean a second copy of each notification. So one that sends the same
//! entities to the same URL is reused: it is brought in line with the settings, and made active.
//!
//! That holds whatever its service path. Orion does not show a subscription's path. It lists only
//! those with exactly the path of the request, or all if the request has none.

mod document;
pub(super) mod options;

use http::header::{ACCEPT, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use options::Subscription;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use systole_core::{Error, Result};

use super::broker::{BrokerClient, BrokerRequest, BrokerResponse};
use super::notification::Dialect;

const SERVICE_PATH: &str = "fiware-servicepath";

const PAGE: usize = 100;

/// A broker that lists more than this many pages is taken to ignore the offset.
const MOST_PAGES: usize = 10_000;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b':');

impl Subscription {
    /// Gives the subscription's id.
    pub async fn subscribe(&self) -> Result<String> {
        let client = BrokerClient::new(&self.collection, &self.access)?;
        let broker = SubscriptionApi { subscription: self, client: &client, scope: &self.scope };
        let mut same = broker.find().await?;
        let mut elsewhere = broker.find_under_other_paths(&same).await;
        if same.is_empty() && !elsewhere.is_empty() {
            same = broker.move_here(&elsewhere[0]).await?;
            elsewhere.retain(|other| !has_id_of(&same, other));
        }
        let (id, done) = match same.first() {
            Some(existing) => broker.reuse(existing).await?,
            None => broker.create().await?,
        };
        tracing::info!("{done} the subscription {id}, which notifies {}", self.url);
        for other in &elsewhere {
            broker.delete("delete the subscription of another service path", broker.id(other)?).await?;
            tracing::info!("deleted {}, which sent the same entities there for another service path", other["id"]);
        }
        for other in same.iter().skip(1).filter(|other| !document::is_stopped(other)) {
            tracing::warn!("{} sends the same entities there too, so notifications come twice", other["id"]);
        }
        Ok(id)
    }
}

struct SubscriptionApi<'a> {
    subscription: &'a Subscription,
    client: &'a BrokerClient,
    scope: &'a HeaderMap,
}

impl SubscriptionApi<'_> {
    /// The subscriptions in the scope that are the same, those that are active first.
    async fn find(&self) -> Result<Vec<Value>> {
        const ACTION: &str = "list the subscriptions";
        let mut same = Vec::new();
        let mut offset = 0;
        for _ in 0..MOST_PAGES {
            let query = format!("?limit={PAGE}&offset={offset}");
            let answer = self.request(ACTION, Method::GET, &query, None).await?;
            // A tenant of NGSI-LD exists only once something is in it.
            if answer.status == StatusCode::NOT_FOUND && answer.body.contains("NonexistentTenant") {
                return Ok(same);
            }
            let page = serde_json::from_str::<Vec<Value>>(&self.expect(ACTION, answer)?.body);
            let page = page.map_err(|_| self.failure(ACTION, "the answer is not a list, so this is no broker"))?;
            let is_last = page.len() < PAGE;
            offset += page.len();
            same.extend(page.into_iter().filter(|existing| self.subscription.is_same(existing)));
            if is_last {
                same.sort_by_key(document::is_stopped);
                return Ok(same);
            }
        }
        Err(self.failure(ACTION, "the list does not end"))
    }

    /// The subscriptions that are the same but for their service path, given those that have the right one.
    async fn find_under_other_paths(&self, here: &[Value]) -> Vec<Value> {
        let mut tenant = self.scope.clone();
        if tenant.remove(SERVICE_PATH).is_none() || self.subscription.dialect == Dialect::Ld {
            return Vec::new();
        }
        match (SubscriptionApi { scope: &tenant, ..*self }).find().await {
            Ok(all) => all.into_iter().filter(|existing| !has_id_of(here, existing)).collect(),
            // A proxy may confine these credentials to one service path.
            Err(error) => {
                tracing::warn!("{error}; so a subscription for an earlier service path would stay");
                Vec::new()
            }
        }
    }

    /// Orion gives a subscription the service path of its last update. Gives those that then have the right one.
    async fn move_here(&self, existing: &Value) -> Result<Vec<Value>> {
        self.update(self.id(existing)?, self.subscription.change(existing)).await?;
        self.find().await
    }

    async fn create(&self) -> Result<(String, &'static str)> {
        const ACTION: &str = "create the subscription";
        let answer = self.request(ACTION, Method::POST, "", Some(self.subscription.creation())).await?;
        if answer.status == StatusCode::CONFLICT && self.subscription.dialect == Dialect::Ld {
            let id = self.subscription.chosen_id();
            self.update(&id, self.subscription.change(&Value::Null)).await?;
            return Ok((id, "found"));
        }
        let answer = self.expect(ACTION, answer)?;
        let id = answer.headers.get(LOCATION).and_then(|location| location.to_str().ok()?.rsplit('/').next());
        Ok((id.ok_or_else(|| self.failure(ACTION, "the answer has no Location"))?.to_owned(), "created"))
    }

    async fn reuse(&self, existing: &Value) -> Result<(String, &'static str)> {
        let id = self.id(existing)?;
        let Some(change) = self.subscription.change(existing) else {
            // The broker must have taken the rest of the settings before the old one is given up.
            self.update(id, self.subscription.change(&Value::Null)).await?;
            self.delete("replace the subscription", id).await?;
            return Ok((self.create().await?.0, "replaced"));
        };
        self.update(id, Some(change)).await?;
        Ok((id.to_owned(), if document::is_stopped(existing) { "revived" } else { "found" }))
    }

    async fn update(&self, id: &str, change: Option<Value>) -> Result<()> {
        const ACTION: &str = "update the subscription";
        self.expect(ACTION, self.request(ACTION, Method::PATCH, &item(id), change).await?).map(drop)
    }

    async fn delete(&self, action: &str, id: &str) -> Result<()> {
        self.expect(action, self.request(action, Method::DELETE, &item(id), None).await?).map(drop)
    }

    fn id<'a>(&self, existing: &'a Value) -> Result<&'a str> {
        existing["id"].as_str().ok_or_else(|| self.failure("read the subscription", "it has no id"))
    }

    /// `rest` follows the URL of the list.
    async fn request(&self, action: &str, method: Method, rest: &str, body: Option<Value>) -> Result<BrokerResponse> {
        let mut headers = self.scope.clone();
        let json = HeaderValue::from_static("application/json");
        // Orion refuses a content type without a body.
        if body.is_some() {
            headers.insert(CONTENT_TYPE, json.clone());
        }
        headers.insert(ACCEPT, json);
        let url = format!("{}{rest}", self.subscription.collection);
        let body = body.map(|body| body.to_string());
        let answer = self.client.send(BrokerRequest { method, url, headers, body: body.unwrap_or_default() }).await;
        answer.map_err(|failure| self.failure(action, &failure.to_string()))
    }

    fn expect(&self, action: &str, answer: BrokerResponse) -> Result<BrokerResponse> {
        if answer.status.is_success() {
            return Ok(answer);
        }
        let mut reason = self.client.reason(&answer);
        if let Some(token) = &self.subscription.token {
            reason = reason.replace(token, "***");
        }
        Err(self.failure(action, &reason))
    }

    fn failure(&self, action: &str, cause: &str) -> Error {
        Error::failed(format!("cannot {action} at {}: {cause}", self.subscription.collection))
    }
}

fn has_id_of(subscriptions: &[Value], other: &Value) -> bool {
    subscriptions.iter().any(|subscription| subscription["id"] == other["id"])
}

fn item(id: &str) -> String {
    format!("/{}", utf8_percent_encode(id, RESERVED))
}
