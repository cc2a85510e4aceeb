//! Appends the members of a JSON object, each after a comma.
//!
//! Documents are mostly text that was encoded once for the whole session, with a few numbers in
//! between, which a general serialiser cannot make use of.

use jiff::Timestamp;
use jiff::tz::Offset;

/// Names are the program's own, and are written as they are.
pub(super) struct MemberWriter<'a>(pub(super) &'a mut Vec<u8>);

impl MemberWriter<'_> {
    #[inline(always)]
    pub(super) fn raw(&mut self, json: &[u8]) -> &mut Self {
        self.0.extend_from_slice(json);
        self
    }

    #[inline(always)]
    pub(super) fn name(&mut self, name: &str) -> &mut Self {
        self.raw(b",\"").raw(name.as_bytes()).raw(b"\":")
    }

    #[inline(always)]
    pub(super) fn integer(&mut self, name: &str, value: impl Into<Option<i64>>) -> &mut Self {
        match value.into() {
            Some(value) => self.name(name).raw(itoa::Buffer::new().format(value).as_bytes()),
            None => self,
        }
    }

    /// A whole number in a field whose type is a decimal.
    #[inline(always)]
    pub(super) fn whole_decimal(&mut self, name: &str, value: impl Into<Option<i64>>) -> &mut Self {
        match value.into() {
            Some(value) => self.integer(name, value).raw(b".0"),
            None => self,
        }
    }

    /// `value` must be finite.
    #[inline(always)]
    pub(super) fn decimal(&mut self, name: &str, value: f64) -> &mut Self {
        self.name(name).raw(ryu::Buffer::new().format_finite(value).as_bytes())
    }

    #[inline(always)]
    pub(super) fn flag(&mut self, name: &str, value: bool) -> &mut Self {
        self.name(name).raw(if value { b"true" } else { b"false" })
    }

    #[inline]
    pub(super) fn text<'t>(&mut self, name: &str, value: impl Into<Option<&'t str>>) -> &mut Self {
        match value.into() {
            Some(value) => self.name(name).string(value),
            None => self,
        }
    }

    /// A string, with its quotes.
    pub(super) fn string(&mut self, value: &str) -> &mut Self {
        // A string always encodes, and a `Vec` takes any write.
        let _ = serde_json::to_writer(&mut *self.0, value);
        self
    }

    /// `yyyy-MM-ddTHH:mm:ss` in UTC, and then `zone`.
    #[inline(always)]
    pub(super) fn time(&mut self, name: &str, time: &DateTime, zone: &str) -> &mut Self {
        self.name(name).raw(b"\"").raw(&time.0).raw(zone.as_bytes()).raw(b"\"")
    }
}

/// A time as text, to the second.
#[derive(Clone, Copy)]
pub(super) struct DateTime([u8; 19]);

impl DateTime {
    #[inline]
    pub(super) fn new(millis: i64) -> Self {
        let time = Offset::UTC.to_datetime(Timestamp::from_second(millis.div_euclid(1000)).unwrap_or_default());
        let century = (time.year() / 100) as i8;
        let year = (time.year() % 100) as i8;
        let mut text = *b"0000-00-00T00:00:00";
        let pairs = [century, year, time.month(), time.day(), time.hour(), time.minute(), time.second()];
        for (at, pair) in [0, 2, 5, 8, 11, 14, 17].into_iter().zip(pairs) {
            text[at] += pair.unsigned_abs() / 10;
            text[at + 1] += pair.unsigned_abs() % 10;
        }
        Self(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_written_as_the_date_library_writes_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        for millis in (0..2000).map(|_| rng.i64(0..32_503_680_000_000)).chain([0, 999, 951_782_400_000]) {
            let plain = Timestamp::from_millisecond(millis).unwrap().strftime("%Y-%m-%dT%H:%M:%S").to_string();
            assert_eq!(DateTime::new(millis).0, plain.as_bytes());
        }
    }
}
