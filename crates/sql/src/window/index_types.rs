//! The types that a search index gives to a query's columns.

use datafusion::arrow::datatypes::{DataType, Fields};

/// Each column with its type. A member of a struct is `column.member`.
pub(super) fn of(columns: &Fields) -> Vec<(String, &'static str)> {
    let mut types = Vec::new();
    for column in columns {
        add(column.name().clone(), column.data_type(), &mut types);
    }
    types
}

fn add(name: String, data_type: &DataType, types: &mut Vec<(String, &'static str)>) {
    match data_type {
        DataType::Boolean => types.push((name, "boolean")),
        DataType::Timestamp(..) | DataType::Date32 | DataType::Date64 => types.push((name, "date")),
        integer if integer.is_integer() => types.push((name, "long")),
        fraction if fraction.is_numeric() => types.push((name, "double")),
        // An index has no type for lists: any field may hold several values.
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            add(name, item.data_type(), types);
        }
        DataType::Dictionary(_, value) => add(name, value, types),
        DataType::Struct(members) => {
            for member in members {
                add(format!("{name}.{}", member.name()), member.data_type(), types);
            }
        }
        // The rest is written as text, which the template makes a keyword.
        _ => {}
    }
}
