//! The descriptive fields of a heartbeat.

use std::borrow::Cow;

use super::fields::{Kind, Label};
use super::values;
use crate::connectors::framing::json::{Scan, Scanner, Text, Value};
use crate::engine::Rejection;

/// The last value that was sent for each [`Label`].
pub(crate) struct Labels<'a>([Value<'a>; Label::ALL.len()]);

impl<'a> Labels<'a> {
    pub(super) fn new() -> Self {
        Self([Value::Null; _])
    }

    /// Reads the text of a skeleton: members, each after a `{` or a comma, and then a `}`.
    pub(super) fn read(skeleton: &'a [u8]) -> Self {
        let (mut labels, mut scanner) = (Self::new(), Scanner::new(skeleton, 0));
        while let Ok(opener @ (b'{' | b',')) = scanner.peek() {
            if scanner
                .expect(opener)
                .and_then(|()| scanner.name())
                .and_then(|name| labels.take(name, &mut scanner))
                .is_err()
            {
                break;
            }
        }
        labels
    }

    /// Passes a member's value, and keeps it if `name` is that of a label. Says whether it is.
    #[inline]
    pub(super) fn take(&mut self, name: Text<'a>, scanner: &mut Scanner<'a>) -> Scan<bool> {
        let value = scanner.value()?;
        Ok(Label::named(&name.bytes()).map(|label| self.0[label as usize] = value).is_some())
    }

    /// Fails if a value is of the wrong type. The other methods take such a one for none.
    pub(super) fn check(&self) -> Result<(), Rejection> {
        Label::ALL.iter().zip(self.0).try_for_each(|(label, value)| {
            let fault = match (label.kind(), value) {
                (Kind::Text, Value::Text(_)) => None,
                (Kind::Text, _) => values::text(value).err(),
                (Kind::Integer, _) => values::long(value).err(),
                (Kind::Decimal, _) => values::decimal(value).err(),
                (Kind::Flag, _) => values::flag(value).err(),
            };
            fault.map_or(Ok(()), |wanted| Err(wanted.in_field(label.name())))
        })
    }

    pub(crate) fn text(&self, label: Label) -> Option<Cow<'a, str>> {
        values::text(self.0[label as usize]).ok()?
    }

    pub(crate) fn integer(&self, label: Label) -> Option<i64> {
        values::long(self.0[label as usize]).ok()?
    }

    pub(crate) fn decimal(&self, label: Label) -> Option<f64> {
        values::decimal(self.0[label as usize]).ok()?
    }

    pub(crate) fn flag(&self, label: Label) -> bool {
        values::flag(self.0[label as usize]) == Ok(Some(true))
    }
}
