//! The columns of `events`, as `schema` declares them.

/// The columns that follow the declared ones.
pub(super) const WINDOW_COLUMNS: [&str; 2] = ["window_start", "window_end"];

/// Each type with its names. The first is the one that is shown, and that checkpoints store.
const KINDS: [(SqlType, &[&str]); 5] = [
    (SqlType::Text, &["VARCHAR", "TEXT", "STRING", "UTF8", "JSON"]),
    (SqlType::Integer, &["BIGINT", "INT", "INTEGER", "LONG", "INT64"]),
    (SqlType::Float, &["DOUBLE", "DOUBLE PRECISION", "FLOAT", "REAL", "NUMBER", "FLOAT64"]),
    (SqlType::Boolean, &["BOOLEAN", "BOOL"]),
    (SqlType::Timestamp, &["TIMESTAMP"]),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SqlType {
    Text,
    Integer,
    Float,
    Boolean,
    Timestamp,
}

impl SqlType {
    pub(crate) fn name(self) -> &'static str {
        KINDS.iter().find(|(kind, _)| *kind == self).map_or("", |(_, names)| names[0])
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct EventColumn {
    /// The member that it is read from. `a.b` is `b` inside `a`.
    pub path: String,
    pub kind: SqlType,
}

impl EventColumn {
    /// What a query calls it.
    pub(crate) fn name(&self) -> String {
        self.path.replace('.', "_")
    }
}

/// Reads `name TYPE, name TYPE`. A colon may take the place of the space.
pub(super) fn parse(text: &str) -> Result<Vec<EventColumn>, String> {
    let mut columns: Vec<EventColumn> = Vec::new();
    for declared in text.split(',').map(str::trim).filter(|declared| !declared.is_empty()) {
        let split = match declared.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"'),
            None => declared.split_once(ends_name),
        };
        let (path, kind) = split.unwrap_or((declared, ""));
        let kind = kind.trim_matches(ends_name);
        let known = KINDS.iter().find(|(_, names)| names.iter().any(|name| name.eq_ignore_ascii_case(kind)));
        let Some((kind, _)) = known.filter(|_| !path.is_empty()) else {
            let kinds = KINDS.map(|(kind, _)| kind.name()).join(", ");
            return Err(format!("`{declared}` is not a name and a type, as in `speed DOUBLE`; the types are {kinds}"));
        };
        let column = EventColumn { path: path.into(), kind: *kind };
        if WINDOW_COLUMNS.contains(&&*column.name()) || columns.iter().any(|other| other.name() == column.name()) {
            return Err(format!("`events` would have two columns named `{}`", column.name()));
        }
        columns.push(column);
    }
    if columns.is_empty() { Err("expected columns, as in `id VARCHAR, speed DOUBLE`".into()) } else { Ok(columns) }
}

fn ends_name(it: char) -> bool {
    it == ':' || it.is_whitespace()
}

/// The one spelling of these columns, which [`parse`] reads. Checkpoints store it.
pub(super) fn shown(columns: &[EventColumn]) -> String {
    let declared = |EventColumn { path, kind }: &EventColumn| {
        let quote = if path.contains(ends_name) { "\"" } else { "" };
        format!("{quote}{path}{quote} {}", kind.name())
    };
    columns.iter().map(declared).collect::<Vec<_>>().join(", ")
}

/// The number of the column that has this name or path.
pub(super) fn find(columns: &[EventColumn], name: &str) -> Result<usize, String> {
    columns.iter().position(|column| column.path == name || column.name() == name).ok_or_else(|| {
        let names: Vec<_> = columns.iter().map(EventColumn::name).collect();
        format!("`{name}` is no column; expected one of {}", names.join(", "))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A start under another schema is refused with this text, and with the advice to set it back.
    #[test]
    fn what_is_shown_can_be_set_again() {
        let columns = parse(r#""top speed": int, "id" text, "a:b" bool"#).unwrap();
        assert_eq!(shown(&columns), r#""top speed" BIGINT, id VARCHAR, "a:b" BOOLEAN"#);
        assert_eq!(parse(&shown(&columns)).unwrap(), columns);
    }
}
