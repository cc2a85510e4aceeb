//! The descriptive fields of a heartbeat.

use std::borrow::Cow;

use systole_codec::framing::json::{JsonString, Scan, Scanner, Value};
use systole_core::Rejection;

use super::fields::{Label, LabelKind};
use super::{Skeleton, values};
use crate::custom_labels::CustomLabels;

/// The last value that was sent for each [`Label`].
pub(crate) struct Labels<'a>([Value<'a>; Label::ALL.len()]);

impl<'a> Labels<'a> {
    pub(crate) fn new() -> Self {
        Self([Value::Null; _])
    }

    /// Sets a label as a query parameter does: its text is read as the label's type.
    pub(crate) fn set(&mut self, label: Label, text: &'a str) {
        self.0[label as usize] = Value::Text(JsonString::plain(text));
    }

    /// Passes a member's value, and keeps it if `name` is that of a label.
    #[inline]
    fn take(&mut self, name: JsonString<'a>, scanner: &mut Scanner<'a>) -> Scan<()> {
        let value = scanner.value()?;
        if let Some(label) = Label::named(&name.bytes()) {
            self.0[label as usize] = value;
        }
        Ok(())
    }

    /// Passes a label's value. It keeps only what [`Labels::check`] may refuse, and what makes the session's key.
    #[inline(always)]
    pub(super) fn take_to_check(&mut self, label: Label, scanner: &mut Scanner<'a>) -> Scan<()> {
        let first = scanner.peek()?;
        let is_plainly_right = match label.kind() {
            _ if matches!(label, Label::ViewerId | Label::SessionStart) => false,
            LabelKind::Text => first == b'"',
            LabelKind::Flag => matches!(first, b't' | b'f'),
            LabelKind::Decimal | LabelKind::Measurement => matches!(first, b'0'..=b'9' | b'-'),
            LabelKind::Integer => false,
        };
        if is_plainly_right {
            self.0[label as usize] = Value::Null;
            return scanner.value().map(drop);
        }
        self.0[label as usize] = scanner.value()?;
        Ok(())
    }

    /// Fails if a value is of the wrong type. The other methods take such a one for none.
    pub(super) fn check(&self) -> Result<(), Rejection> {
        for (label, &value) in Label::ALL.iter().zip(&self.0).filter(|(_, value)| !matches!(value, Value::Null)) {
            let fault = match (label.kind(), value) {
                (LabelKind::Text, Value::Text(_)) => None,
                (LabelKind::Text, _) => values::text(value).err(),
                (LabelKind::Integer, _) => values::long(value).err(),
                (LabelKind::Measurement, _) => values::measurement(value).err(),
                (LabelKind::Decimal, _) => values::decimal(value).err(),
                (LabelKind::Flag, _) => values::flag(value).err(),
            };
            if let Some(wanted) = fault {
                return Err(wanted.in_field(label.name()));
            }
        }
        Ok(())
    }

    /// The rejection for a required label that has no value.
    pub(super) fn missing(&self, label: Label) -> Rejection {
        values::missing(self.0[label as usize], label.name())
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

/// Whether a query parameter leaves its label unknown, so that it must not replace a known value.
pub(super) fn is_unknown(label: Label, text: &str) -> bool {
    label.kind() != LabelKind::Text && values::is_unknown(Value::Text(JsonString::plain(text)))
}

impl<'a> Skeleton<'a> {
    pub(crate) fn labels(self) -> Labels<'a> {
        let mut labels = Labels::new();
        each_member(self.text, |name, scanner| labels.take(name, scanner));
        labels
    }

    /// Calls `found` with the name and the value of each custom label.
    pub(crate) fn custom_labels(self, custom: &'a CustomLabels, mut found: impl FnMut(&'a str, Cow<'a, str>)) {
        each_member(self.text, |name, scanner| {
            let value = scanner.value()?;
            if let Some(name) = custom.named(&name.bytes())
                && let Some(value) = values::label(value)
            {
                found(name, value);
            }
            Ok(())
        });
    }
}

/// The text of a skeleton is members, each after a `{` or a comma, and then a `}`. `pass` must pass each value.
#[inline]
fn each_member<'a>(skeleton: &'a [u8], mut pass: impl FnMut(JsonString<'a>, &mut Scanner<'a>) -> Scan<()>) {
    let mut scanner = Scanner::new(skeleton, 0);
    while let Ok(opener @ (b'{' | b',')) = scanner.peek() {
        let name = scanner.expect(opener).and_then(|()| scanner.name());
        if name.and_then(|name| pass(name, &mut scanner)).is_err() {
            break;
        }
    }
}
