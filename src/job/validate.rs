//! Finds what JSON cannot hold in a job's state, without writing any JSON.
//!
//! It runs after every call, so it only walks the state, and passes over long collections whose
//! type rules a fault out.

use std::any::type_name;
use std::cell::Cell;

use serde::ser::{self, Error as _, Serialize, Serializer};
use serde_json::{Error, Result};

/// What each value adds to a state's size, besides the bytes of its text.
const VALUE_BYTES: usize = 8;

/// serde_json reads no deeper than this.
const MAX_DEPTH: u8 = 127;

/// A collection with more items than this is passed over if they are plain.
const LONG: usize = 128;

/// Fails on NaN, infinity, a map key that JSON has no form for, and nesting that is too deep.
/// Otherwise it gives the state's rough size in bytes, which depends on nothing but the state.
pub(super) fn validate(state: &impl Serialize) -> Result<usize> {
    let size = Cell::new(0);
    state.serialize(Validator { size: &size, depth: 0 })?;
    Ok(size.get())
}

/// Whether `name` is that of a type which is valid in JSON whatever its value, as a map key too.
/// If a compiler spells a name another way, values of that type are merely looked at.
fn is_scalar(name: &str) -> bool {
    let name = name.trim_start_matches('&');
    matches!(name, "alloc::string::String" | "str" | "char" | "bool")
        || matches!(name, "u8" | "u16" | "u32" | "u64" | "usize" | "i8" | "i16" | "i32" | "i64" | "isize")
}

/// Whether `T` is such a type, or a tuple of them.
fn is_plain<T>() -> bool {
    type_name::<T>().split(['&', '(', ')', ',', ' ']).all(|part| part.is_empty() || is_scalar(part))
}

#[derive(Clone, Copy)]
struct Validator<'a> {
    size: &'a Cell<usize>,
    depth: u8,
}

impl Validator<'_> {
    #[inline]
    fn count(self, bytes: usize) -> Result<()> {
        self.size.set(self.size.get() + VALUE_BYTES + bytes);
        Ok(())
    }

    /// The validator of what is inside an array or an object.
    #[inline]
    fn nested(self) -> Result<Self> {
        if self.depth == MAX_DEPTH {
            return Err(Error::custom("it is nested too deeply"));
        }
        self.count(0).map(|()| Self { depth: self.depth + 1, ..self })
    }

    fn key<K: Serialize + ?Sized>(self, key: &K) -> Result<()> {
        if !is_scalar(type_name::<K>()) {
            serde_json::Serializer::new(std::io::sink()).collect_map([(key, ())])?;
        }
        key.serialize(self)
    }
}

macro_rules! always_valid {
    ($($method:ident($($argument:ty),*))*) => {$(
        #[inline]
        fn $method(self $(, _: $argument)*) -> Result<()> {
            self.count(0)
        }
    )*};
}

impl Serializer for Validator<'_> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    always_valid! {
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_bool(bool) serialize_char(char) serialize_none() serialize_unit()
        serialize_unit_struct(&'static str) serialize_unit_variant(&'static str, u32, &'static str)
    }

    #[inline]
    fn serialize_f32(self, number: f32) -> Result<()> {
        self.serialize_f64(number.into())
    }

    #[inline]
    fn serialize_f64(self, number: f64) -> Result<()> {
        if number.is_finite() { self.count(0) } else { Err(Error::custom("it holds NaN or infinity")) }
    }

    #[inline]
    fn serialize_str(self, text: &str) -> Result<()> {
        self.count(text.len())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<()> {
        self.count(bytes.len())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<()> {
        value.serialize(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, value: &T) -> Result<()> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Result<()> {
        value.serialize(self.nested()?)
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<Self> {
        self.nested()
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Self> {
        self.nested()
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Self> {
        self.nested()
    }

    fn serialize_tuple_variant(self, _: &'static str, _: u32, _: &'static str, _: usize) -> Result<Self> {
        self.nested()?.nested()
    }

    #[inline]
    fn serialize_map(self, _: Option<usize>) -> Result<Self> {
        self.nested()
    }

    #[inline]
    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Self> {
        self.nested()
    }

    fn serialize_struct_variant(self, _: &'static str, _: u32, _: &'static str, _: usize) -> Result<Self> {
        self.nested()?.nested()
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<()> {
        let inner = self.nested()?;
        let mut items = items.into_iter();
        let length = items.size_hint().0;
        if length > LONG && is_plain::<I::Item>() {
            return self.count(length * VALUE_BYTES);
        }
        items.try_for_each(|item| item.serialize(inner))
    }

    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(self, entries: I) -> Result<()> {
        let inner = self.nested()?;
        let mut entries = entries.into_iter();
        let length = entries.size_hint().0;
        if length <= LONG || !is_scalar(type_name::<K>()) {
            return entries.try_for_each(|(key, value)| inner.key(&key).and_then(|()| value.serialize(inner)));
        }
        self.count(length * VALUE_BYTES)?;
        if is_plain::<V>() { Ok(()) } else { entries.try_for_each(|(_, value)| value.serialize(inner)) }
    }
}

macro_rules! validate_each {
    ($($kind:ident::$method:ident($($name:ty)?))*) => {$(
        impl ser::$kind for Validator<'_> {
            type Ok = ();
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Result<()> {
                value.serialize(*self)
            }

            #[inline]
            fn end(self) -> Result<()> {
                Ok(())
            }
        }
    )*};
}

validate_each! {
    SerializeSeq::serialize_element()
    SerializeTuple::serialize_element()
    SerializeTupleStruct::serialize_field()
    SerializeTupleVariant::serialize_field()
    SerializeStruct::serialize_field(&'static str)
    SerializeStructVariant::serialize_field(&'static str)
}

impl ser::SerializeMap for Validator<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<()> {
        self.key(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        value.serialize(*self)
    }

    fn end(self) -> Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashSet};

    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn faults_are_found_in_collections_of_any_length() {
        for length in [1, 1000] {
            let floats = |last: f64| (0..length).map(move |at| (at, if at == length - 1 { last } else { 0.5 }));
            assert!(validate(&BTreeMap::from_iter(floats(1.0))).unwrap() >= length * VALUE_BYTES);
            assert!(validate(&BTreeMap::from_iter(floats(f64::NAN))).is_err());
            assert!(validate(&Vec::from_iter(floats(f64::INFINITY))).is_err());
            assert!(validate(&BTreeMap::from_iter((0..length).map(|at| ((at, at), 1)))).is_err());
            assert!(validate(&HashSet::<_>::from_iter((0..length).map(|at| (at, at)))).is_ok());
        }
        assert!(validate(&Some(f32::NAN)).is_err());
    }

    #[test]
    fn collections_of_text_and_integers_are_known_by_their_type() {
        assert!(is_plain::<&String>() && is_plain::<&(i64, String)>());
        assert!(!is_plain::<&f64>() && !is_plain::<&(i64, f32)>() && !is_plain::<&Value>());
    }

    #[test]
    fn nesting_is_refused_just_where_it_could_not_be_read_back() {
        let mut value = json!(1);
        for depth in 1..140 {
            value = if depth % 2 == 0 { json!([value]) } else { json!({"a": value}) };
            assert_eq!(validate(&value).is_ok(), serde_json::from_str::<Value>(&value.to_string()).is_ok(), "{depth}");
        }
    }
}
