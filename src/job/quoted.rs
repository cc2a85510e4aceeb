//! Reads JSON into a job's type, and takes a quoted number where the type wants a number.

use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{DeserializeOwned, Deserializer, IntoDeserializer, Visitor};
use serde_json::{Error, Map, Number, Result, Value};

pub(super) fn from_slice<T: DeserializeOwned>(text: &[u8]) -> Result<T> {
    match serde_json::from_slice(text) {
        Err(cause) if cause.to_string().starts_with("invalid type: string") => {
            T::deserialize(Lenient(serde_json::from_slice(text)?))
        }
        outcome => outcome,
    }
}

struct Lenient(Value);

impl Lenient {
    fn unquoted(self) -> Value {
        let number = self.0.as_str().map(str::trim).and_then(|text| {
            let whole = text.parse().ok().and_then(Number::from_i128);
            whole.or_else(|| Number::from_f64(text.parse().ok()?))
        });
        number.map_or(self.0, Value::Number)
    }
}

fn members<'de>(object: Map<String, Value>) -> MapDeserializer<'de, impl Iterator<Item = (Lenient, Lenient)>, Error> {
    MapDeserializer::new(object.into_iter().map(|(name, value)| (Lenient(name.into()), Lenient(value))))
}

macro_rules! numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            self.unquoted().$method(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Lenient {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.0 {
            Value::Array(items) => SeqDeserializer::new(items.into_iter().map(Lenient)).deserialize_any(visitor),
            Value::Object(object) => members(object).deserialize_any(visitor),
            other => other.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value> {
        // That is how `RawValue` asks for its text.
        if name.starts_with("$serde_json") {
            return self.0.deserialize_newtype_struct(name, visitor);
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        match self.0 {
            Value::Object(object) if object.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(members(object)))
            }
            other => other.deserialize_enum(name, variants, visitor),
        }
    }

    numbers!(deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128 deserialize_f32);
    numbers!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128 deserialize_f64);

    serde::forward_to_deserialize_any! {
        bool char str string bytes byte_buf unit unit_struct seq tuple tuple_struct map struct identifier ignored_any
    }
}

impl IntoDeserializer<'_, Error> for Lenient {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[derive(Debug, PartialEq, serde::Deserialize)]
    enum Shape {
        Dot,
        Circle { radius: f32 },
    }

    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Record {
        id: String,
        count: u64,
        level: Option<f64>,
        by_hour: BTreeMap<u8, Vec<i32>>,
        shapes: Vec<Shape>,
    }

    #[test]
    fn quoted_numbers_are_numbers_only_where_the_type_wants_one() {
        let plain = r#"{"id":"007","count":18446744073709551615,"level":1.5,"by_hour":{"3":[-1,2]},
            "shapes":["Dot",{"Circle":{"radius":2}}]}"#;
        let quoted = r#"{"id":"007","count":"18446744073709551615","level":"1.5","by_hour":{"3":["-1",2]},
            "shapes":["Dot",{"Circle":{"radius":"2"}}]}"#;
        assert_eq!(from_slice::<Record>(quoted.as_bytes()).unwrap(), serde_json::from_str(plain).unwrap());
        for wrong in ["NaN", "inf", "", "1,5"] {
            assert!(from_slice::<Record>(quoted.replace("1.5", wrong).as_bytes()).unwrap_err().is_data(), "{wrong}");
        }
        assert!(from_slice::<[u8; 1]>(br#"["256"]"#).is_err() && from_slice::<[u8; 1]>(br#"["1.5"]"#).is_err());
    }
}
