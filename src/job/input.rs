//! What a job's records may be read as, and how they get their times.

use std::borrow::Cow;
use std::sync::Arc;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use systole_codec::framing::json::Scanner;
use systole_connectors::ngsi::notification::check_expanded_size;
use systole_connectors::ngsi::record_type::{RecordReader, RecordType};
use systole_core::Rejection;
use systole_pipeline::time;

use super::quoted;
use crate::ngsi::{Entity, Notification};

/// What a record can be read as: any type that serde reads from a JSON object, an NGSI
/// [`Notification`], or an [`Entity`], in which case each entity of a notification is a record.
pub trait Input: RecordType {}

impl<T: RecordType> Input for T {}

/// One input in a text.
pub(super) struct DecodedInput<'a, T> {
    pub(super) input: T,
    /// Text that holds it and no other.
    pub(super) text: Cow<'a, [u8]>,
    /// What it has in the time field.
    pub(super) time: Option<i64>,
    pub(super) arrived: Option<i64>,
}

/// Reads texts as the inputs of a job.
pub(super) trait InputReader<T>: Send + Sync {
    /// The inputs in a text, with their times in `field`.
    fn all<'a>(&self, text: &'a [u8], field: Option<&str>) -> Result<Vec<DecodedInput<'a, T>>, Rejection>;

    /// The input in a text that [`InputReader::all`] has given.
    fn one(&self, text: &[u8]) -> Result<T, Rejection> {
        let found = self.all(text, None)?.pop().map(|found| found.input);
        found.ok_or_else(|| Rejection { reason: "not_ngsi", detail: "it has no entity".into() })
    }
}

/// Reads each input as it is.
pub(super) struct PlainReader;

impl<T: Input> InputReader<T> for PlainReader {
    fn all<'a>(&self, text: &'a [u8], field: Option<&str>) -> Result<Vec<DecodedInput<'a, T>>, Rejection> {
        T::read_with(TextReader { text, field })
    }
}

/// Reads each input with another reader, and converts it.
pub(super) struct MappedReader<T, F> {
    pub(super) reader: Arc<dyn InputReader<T>>,
    pub(super) map: Arc<F>,
}

impl<T, U, F: Fn(T) -> U + Send + Sync> InputReader<U> for MappedReader<T, F> {
    fn all<'a>(&self, text: &'a [u8], field: Option<&str>) -> Result<Vec<DecodedInput<'a, U>>, Rejection> {
        let map = |DecodedInput { input, text, time, arrived }| DecodedInput {
            input: (self.map)(input),
            text,
            time,
            arrived,
        };
        Ok(self.reader.all(text, field)?.into_iter().map(map).collect())
    }
}

struct TextReader<'a, 'f> {
    text: &'a [u8],
    /// The field that holds the time.
    field: Option<&'f str>,
}

impl<'a> RecordReader for TextReader<'a, '_> {
    type Output<T> = Result<Vec<DecodedInput<'a, T>>, Rejection>;

    fn json<T: DeserializeOwned>(self) -> Self::Output<T> {
        let Self { text, field } = self;
        let input = quoted::from_slice(text).map_err(|cause| Rejection {
            reason: if cause.is_data() { "wrong_type" } else { "not_json" },
            detail: cause.to_string(),
        })?;
        Ok(vec![DecodedInput {
            input,
            text: text.into(),
            time: field.and_then(|path| time_at(text, path)),
            arrived: None,
        }])
    }

    fn notification(self) -> Self::Output<Notification> {
        let Self { text, field } = self;
        let input = Notification::parse(text)?;
        let time = input.entities.iter().filter_map(|entity| time::of_entity(field?, &input, entity)).max();
        Ok(vec![DecodedInput { text: text.into(), time, arrived: input.arrived_at, input }])
    }

    fn entities(self) -> Self::Output<Entity> {
        let Self { text, field } = self;
        let mut notification = Notification::parse(text)?;
        let entities = std::mem::take(&mut notification.entities);
        let texts = if entities.len() > 1 { split_by_entity(text).transpose()? } else { Some(vec![text.into()]) };
        let texts = texts.filter(|texts| texts.len() >= entities.len());
        let texts = texts.ok_or_else(|| Rejection { reason: "not_ngsi", detail: "it repeats a member".into() })?;
        let found = |(input, text)| {
            let time = field.and_then(|field| time::of_entity(field, &notification, &input));
            DecodedInput { input, text, time, arrived: notification.arrived_at }
        };
        Ok(entities.into_iter().zip(texts).map(found).collect())
    }
}

/// A notification once for each of its entities, with only that one in it.
fn split_by_entity(text: &[u8]) -> Option<Result<Vec<Cow<'_, [u8]>>, Rejection>> {
    #[derive(Deserialize)]
    struct Envelope<'a> {
        #[serde(borrow)]
        body: Option<&'a RawValue>,
        #[serde(borrow)]
        data: Option<&'a RawValue>,
        #[serde(borrow)]
        features: Option<&'a RawValue>,
    }
    let mut list = text;
    while !list.starts_with(b"[") {
        let Envelope { body, data, features } = serde_json::from_slice(list).ok()?;
        list = data.or(features).or(body)?.get().as_bytes();
    }
    let start = list.as_ptr().addr() - text.as_ptr().addr();
    let before = &text[..=start];
    let after = &text[start + list.len() - 1..];
    let entities: Vec<&RawValue> = serde_json::from_slice(list).ok()?;
    let alone = |entity: &&RawValue| [before, entity.get().as_bytes(), after].concat().into();
    Some(
        check_expanded_size(entities.len() * (before.len() + after.len()))
            .map(|()| entities.iter().map(alone).collect()),
    )
}

/// The time in a member of a JSON object. `a.b` is `b` inside `a`.
fn time_at(object: &[u8], path: &str) -> Option<i64> {
    let mut found = None;
    let scanned = Scanner::new(object, 0).object(|scanner, name| {
        let start = scanner.at();
        let value = scanner.value()?;
        match path.strip_prefix(&*name.string()) {
            Some("") => found = time::of_json(value),
            Some(rest) if rest.starts_with('.') => found = time_at(&object[start..scanner.at()], &rest[1..]),
            _ => {}
        }
        Ok(())
    });
    scanned.ok().and(found)
}
