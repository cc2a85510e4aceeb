//! Notifications of a FIWARE context broker, in one shape for every dialect and format.
//!
//! Every time is in milliseconds since the epoch.

mod attribute;
mod members;
mod number;
mod parse;
pub(super) mod record;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use systole_core::Rejection;

/// The most bytes that one notification may expand to, as shared parts are copied into each entity or attribute.
/// Without it a few MB could take all memory, and would again after each restart.
const MAX_EXPANDED_BYTES: usize = 64 << 20;

/// Fails if a notification would expand to too many bytes.
#[inline]
pub fn check_expanded_size(bytes: usize) -> Result<(), Rejection> {
    if bytes <= MAX_EXPANDED_BYTES {
        return Ok(());
    }
    let detail = format!("with what they share, its entities or attributes take over {} MB", MAX_EXPANDED_BYTES >> 20);
    Err(Rejection { reason: "too_large", detail })
}

/// The API that a broker speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    /// NGSIv2, as Orion speaks it.
    V2,
    /// NGSI-LD, as Orion-LD speaks it.
    Ld,
}

impl Dialect {
    pub(crate) const CHOICES: &[(&str, Option<Self>)] =
        &[("auto", None), ("v2", Some(Self::V2)), ("ld", Some(Self::Ld))];

    /// `v2` or `ld`.
    #[inline]
    pub fn name(self) -> &'static str {
        match self {
            Self::V2 => "v2",
            Self::Ld => "ld",
        }
    }

    /// The dialect that the path of a broker's URL suggests.
    pub(crate) fn of_url(url: &str) -> Self {
        let mut levels = url.split('?').next().unwrap_or_default().split('/').skip(3);
        let api = levels.find(|level| ["v2", "ngsi-ld"].contains(level));
        if api == Some("ngsi-ld") { Self::Ld } else { Self::V2 }
    }
}

/// What a broker sends when entities change.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Notification {
    /// The API that it came in.
    pub dialect: Dialect,
    /// The tenant, unless it is the default one.
    pub service: Option<String>,
    /// The scope within the tenant.
    pub service_path: Option<String>,
    /// The subscription that it answers.
    pub subscription_id: Option<String>,
    /// The trace id of the update that caused it.
    pub correlator: Option<String>,
    /// When the receiver took it. A bare body does not say.
    pub arrived_at: Option<i64>,
    /// When the broker sent it. Only NGSI-LD says.
    pub notified_at: Option<i64>,
    /// As a rule, one.
    pub entities: Vec<Entity>,
}

/// A thing that the broker knows, with the attributes that the subscription asked for.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Entity {
    /// Empty in the format `values`, which does not send it.
    pub id: String,
    /// Its `type`; several are joined by commas. Empty in the format `values`.
    pub kind: String,
    /// The tenant of its notification. Entities of two tenants may have the same id.
    pub service: Option<String>,
    /// The service path of its notification.
    pub service_path: Option<String>,
    /// In the order of their names, or of their positions in the format `values`. Each instance of
    /// a multi-attribute is one.
    pub attributes: Vec<Attribute>,
    /// The JSON-LD context, as it was given. It is never downloaded.
    pub context: Option<Value>,
    /// `createdAt`, or `dateCreated` in NGSIv2.
    pub created_at: Option<i64>,
    /// `modifiedAt`, or `dateModified` in NGSIv2.
    pub modified_at: Option<i64>,
    /// `deletedAt`.
    pub deleted_at: Option<i64>,
}

impl Entity {
    /// The attribute of this name. Of several instances, the default one, or else the first.
    #[inline]
    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().filter(|it| it.name == name).min_by_key(|it| it.dataset_id.is_some())
    }

    /// The value of the attribute of this name, if it is [a number](Attribute::number).
    #[inline]
    pub fn number(&self, name: &str) -> Option<f64> {
        self.attribute(name)?.number()
    }

    /// Whether the notification says that the entity has been deleted.
    #[inline]
    pub fn is_deleted(&self) -> bool {
        self.deleted_at.is_some() || self.attribute("alterationType").is_some_and(|it| it.value == "entityDelete")
    }
}

/// One instance of an attribute, or one item of metadata.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Attribute {
    /// In the format `values` it comes from `ngsi.attrs`, or else is the position, from `0`.
    pub name: String,
    /// Its `type`, such as `Number` or `Relationship`, in the formats that tell it.
    pub kind: Option<String>,
    /// Its `value`, `object`, `languageMap`, `vocab` or `json`.
    pub value: Value,
    /// The value before the change, if the subscription asked for it.
    pub previous_value: Option<Value>,
    /// `observedAt`, or the metadata `observedAt` or `TimeInstant` in NGSIv2.
    pub observed_at: Option<i64>,
    /// `unitCode`.
    pub unit_code: Option<String>,
    /// What tells the instances of a multi-attribute apart. The default instance has none.
    pub dataset_id: Option<String>,
    /// `createdAt`.
    pub created_at: Option<i64>,
    /// `modifiedAt`.
    pub modified_at: Option<i64>,
    /// The metadata of NGSIv2 or the sub-attributes of NGSI-LD, in the order of their names.
    pub metadata: Vec<Attribute>,
}

impl Attribute {
    /// The value, if it is a number, with or without quotes.
    ///
    /// Text is no number if its type says otherwise, as `Text` does. With a type that says neither, as `Property`,
    /// or with none, it must be spelled as in JSON: `"30"` is a number, and `"007"` is not.
    #[inline]
    pub fn number(&self) -> Option<f64> {
        number::of(&self.value, self.kind.as_deref())
    }

    /// The value, if it is an ISO 8601 time or a JSON-LD `DateTime`. One without a zone is in UTC.
    pub fn time(&self) -> Option<i64> {
        members::time(&self.value)
    }
}
