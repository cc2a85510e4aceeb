//! An NGSI notification as rows: one for each instance of an attribute.

use serde_json::{Map, Value};
use systole_connectors::ngsi::notification::{Attribute, Entity, Notification};

use super::row::Cell;
use super::schema::{Column, Kind};

/// The first member of a row that is kept as a dead letter, with the version of that form.
pub(super) const ROW_MARK: &str = r#""ngsi_row":1"#;

/// The columns that `time.field` may name.
pub(super) const TIMES: [&str; 5] = ["observed_at", "notified_at", "modified_at", "created_at", "arrived_at"];

/// The number of the column `event_time`.
pub(super) const EVENT_TIME: usize = 11;

/// State holds cells by position, so a new column goes at the end.
const COLUMNS: [(&str, Kind); 23] = [
    ("service", Kind::Text),
    ("service_path", Kind::Text),
    ("dialect", Kind::Text),
    ("entity_id", Kind::Text),
    ("entity_type", Kind::Text),
    ("attr", Kind::Text),
    ("attr_type", Kind::Text),
    ("value", Kind::Text),
    ("value_number", Kind::Float),
    ("observed_at", Kind::Timestamp),
    ("arrived_at", Kind::Timestamp),
    ("event_time", Kind::Timestamp),
    ("value_text", Kind::Text),
    ("unit_code", Kind::Text),
    ("dataset_id", Kind::Text),
    ("metadata", Kind::Text),
    ("notified_at", Kind::Timestamp),
    ("created_at", Kind::Timestamp),
    ("modified_at", Kind::Timestamp),
    ("deleted", Kind::Boolean),
    ("subscription_id", Kind::Text),
    ("correlator", Kind::Text),
    ("context", Kind::Text),
];

pub(super) fn columns() -> Vec<Column> {
    COLUMNS.map(|(name, kind)| Column { path: name.into(), kind }).into()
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
        let unless_empty = |text: &'a str| Cell::text(Some(text).filter(|text| !text.is_empty()));
        scratch.clear();
        let has_value = attribute.is_some_and(|it| serde_json::to_writer(&mut *scratch, &it.value).is_ok());
        let metadata = attribute.filter(|it| !it.metadata.is_empty()).map(|it| {
            Value::Object(it.metadata.iter().map(|it| (it.name.clone(), it.value.clone())).collect::<Map<_, _>>())
                .to_string()
        });
        let cells: [_; COLUMNS.len()] = [
            Cell::text(notification.service.as_deref()),
            Cell::text(notification.service_path.as_deref()),
            Cell::text(Some(notification.dialect.name())),
            unless_empty(&entity.id),
            unless_empty(&entity.kind),
            Cell::text(attribute.map(|it| &*it.name)),
            Cell::text(attribute.and_then(|it| it.kind.as_deref())),
            if has_value { Cell::Text(scratch) } else { Cell::Null },
            attribute.and_then(Attribute::number).map_or(Cell::Null, Cell::Float),
            Cell::integer(attribute.and_then(|it| it.observed_at)),
            Cell::Integer(self.arrived_at),
            Cell::integer(time),
            Cell::text(attribute.and_then(|it| it.value.as_str())),
            Cell::text(attribute.and_then(|it| it.unit_code.as_deref())),
            Cell::text(attribute.and_then(|it| it.dataset_id.as_deref())),
            Cell::text(metadata.as_deref()),
            Cell::integer(notification.notified_at),
            Cell::integer(attribute.and_then(|it| it.created_at).or(entity.created_at)),
            Cell::integer(attribute.and_then(|it| it.modified_at).or(entity.modified_at)),
            Cell::Boolean(self.deleted),
            Cell::text(notification.subscription_id.as_deref()),
            Cell::text(notification.correlator.as_deref()),
            Cell::text(self.context.as_deref()),
        ];
        cells.into_iter().for_each(|cell| cell.put(row));
    }
}
