//! An NGSI notification as rows: one for each instance of an attribute.

use serde_json::{Map, Value};
use systole_connectors::ngsi::notification::{Attribute, Entity, Notification};

use super::row::SqlValue;
use super::schema::{EventColumn, SqlType};

/// The first member of a row that is kept as a dead letter, with the version of that form.
pub(super) const ROW_MARK: &str = r#""ngsi_row":1"#;

/// The columns that `time.field` may name.
pub(super) const TIMES: [&str; 5] = ["observed_at", "notified_at", "modified_at", "created_at", "arrived_at"];

/// The number of the column `event_time`.
pub(super) const EVENT_TIME: usize = 11;

/// State holds cells by position, so a new column goes at the end.
const COLUMNS: [(&str, SqlType); 23] = [
    ("service", SqlType::Text),
    ("service_path", SqlType::Text),
    ("dialect", SqlType::Text),
    ("entity_id", SqlType::Text),
    ("entity_type", SqlType::Text),
    ("attr", SqlType::Text),
    ("attr_type", SqlType::Text),
    ("value", SqlType::Text),
    ("value_number", SqlType::Float),
    ("observed_at", SqlType::Timestamp),
    ("arrived_at", SqlType::Timestamp),
    ("event_time", SqlType::Timestamp),
    ("value_text", SqlType::Text),
    ("unit_code", SqlType::Text),
    ("dataset_id", SqlType::Text),
    ("metadata", SqlType::Text),
    ("notified_at", SqlType::Timestamp),
    ("created_at", SqlType::Timestamp),
    ("modified_at", SqlType::Timestamp),
    ("deleted", SqlType::Boolean),
    ("subscription_id", SqlType::Text),
    ("correlator", SqlType::Text),
    ("context", SqlType::Text),
];

pub(super) fn columns() -> Vec<EventColumn> {
    COLUMNS.map(|(name, kind)| EventColumn { path: name.into(), kind }).into()
}

/// Whether a record is a row that was kept as a dead letter.
pub(super) fn is_row(text: &[u8]) -> bool {
    text.get(1..).and_then(|rest| rest.strip_prefix(ROW_MARK.as_bytes())).is_some_and(|rest| rest.starts_with(b","))
}

/// What the rows of one entity have in common.
pub(super) struct EntityRows<'a> {
    notification: &'a Notification,
    entity: &'a Entity,
    arrived_at: i64,
    deleted: bool,
    context: Option<String>,
}

impl<'a> EntityRows<'a> {
    pub(crate) fn new(notification: &'a Notification, entity: &'a Entity, arrived_at: i64) -> Self {
        let context = entity.context.as_ref().map(Value::to_string);
        Self { notification, entity, arrived_at, deleted: entity.is_deleted(), context }
    }

    /// Appends the row of an attribute, or that of an entity without any. `scratch` is any buffer.
    pub(crate) fn put(
        &self,
        attribute: Option<&Attribute>,
        time: Option<i64>,
        scratch: &mut Vec<u8>,
        row: &mut Vec<u8>,
    ) {
        let Self { notification, entity, .. } = self;
        let unless_empty = |text: &'a str| SqlValue::text(Some(text).filter(|text| !text.is_empty()));
        scratch.clear();
        let has_value = attribute.is_some_and(|it| serde_json::to_writer(&mut *scratch, &it.value).is_ok());
        let metadata = attribute.filter(|it| !it.metadata.is_empty()).map(|it| {
            Value::Object(it.metadata.iter().map(|it| (it.name.clone(), it.value.clone())).collect::<Map<_, _>>())
                .to_string()
        });
        let cells: [_; COLUMNS.len()] = [
            SqlValue::text(notification.service.as_deref()),
            SqlValue::text(notification.service_path.as_deref()),
            SqlValue::text(Some(notification.dialect.name())),
            unless_empty(&entity.id),
            unless_empty(&entity.kind),
            SqlValue::text(attribute.map(|it| &*it.name)),
            SqlValue::text(attribute.and_then(|it| it.kind.as_deref())),
            if has_value { SqlValue::Text(scratch) } else { SqlValue::Null },
            attribute.and_then(Attribute::number).map_or(SqlValue::Null, SqlValue::Float),
            SqlValue::integer(attribute.and_then(|it| it.observed_at)),
            SqlValue::Integer(self.arrived_at),
            SqlValue::integer(time),
            SqlValue::text(attribute.and_then(|it| it.value.as_str())),
            SqlValue::text(attribute.and_then(|it| it.unit_code.as_deref())),
            SqlValue::text(attribute.and_then(|it| it.dataset_id.as_deref())),
            SqlValue::text(metadata.as_deref()),
            SqlValue::integer(notification.notified_at),
            SqlValue::integer(attribute.and_then(|it| it.created_at).or(entity.created_at)),
            SqlValue::integer(attribute.and_then(|it| it.modified_at).or(entity.modified_at)),
            SqlValue::Boolean(self.deleted),
            SqlValue::text(notification.subscription_id.as_deref()),
            SqlValue::text(notification.correlator.as_deref()),
            SqlValue::text(self.context.as_deref()),
        ];
        for cell in cells {
            cell.put(row);
        }
    }
}
