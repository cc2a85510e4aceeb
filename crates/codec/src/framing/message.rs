//! Takes the messages of a stream out of what producers and services wrap them in.

use std::borrow::Cow;
use std::io::Read;
use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::bufread::MultiGzDecoder;
use memchr::memmem::Finder;
use serde::Deserialize;
use systole_core::{Rejection, Result};

use super::json::is_space;

const MAX_INFLATED_BYTES: usize = 16 << 20;

/// Enough for SNS around base64 around gzip around a schema registry's header.
const MAX_LAYERS: usize = 4;

const GZIP: &[u8] = b"\x1f\x8b";

/// SQS and SNS carry only text, so gzip comes through them in base64.
const GZIP_IN_BASE64: &[u8] = b"H4sI";

/// A field of every notification. Only a message that has these bytes is parsed as one.
static SNS_FIELD: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(br#""TopicArn""#));

/// What SNS delivers, unless the subscription asks for raw messages.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct SnsNotification {
    r#type: String,
    #[serde(rename = "TopicArn")]
    _topic_arn: serde::de::IgnoredAny,
    message: String,
}

/// The text inside all of a message's wrappings. It is borrowed if there are none.
pub(super) fn unwrap(message: &[u8]) -> Result<Cow<'_, [u8]>, Rejection> {
    let mut text = Cow::Borrowed(message);
    for _ in 0..=MAX_LAYERS {
        match unwrap_layer(&text)? {
            Some(inner) => text = Cow::Owned(inner),
            None => return Ok(text),
        }
    }
    Err(not_json(format!("it is wrapped in more than {MAX_LAYERS} layers, which is the limit")))
}

/// What is inside the outermost wrapping, if there is one.
fn unwrap_layer(bytes: &[u8]) -> Result<Option<Vec<u8>>, Rejection> {
    match bytes {
        [0, a, b, c, d, body @ ..] => after_registry_header(u32::from_be_bytes([*a, *b, *c, *d]), body).map(Some),
        _ if bytes.starts_with(GZIP) => inflate(bytes).map(Some),
        _ if bytes.starts_with(GZIP_IN_BASE64) => decode_base64(bytes).map(Some),
        _ if SNS_FIELD.find(bytes).is_some() => Ok(sns_message(bytes)),
        _ => Ok(None),
    }
}

/// A schema registry's serializers put a zero and the id of the schema first.
fn after_registry_header(schema: u32, body: &[u8]) -> Result<Vec<u8>, Rejection> {
    if matches!(body.iter().find(|&&byte| !is_space(byte)), Some(b'{' | b'[')) {
        return Ok(body.to_vec());
    }
    Err(not_json(format!(
        "it has the header of a registry's schema {schema}, but no JSON; Avro and Protobuf are not read"
    )))
}

fn inflate(compressed: &[u8]) -> Result<Vec<u8>, Rejection> {
    let mut plain = Vec::new();
    let outcome = MultiGzDecoder::new(compressed).take(MAX_INFLATED_BYTES as u64 + 1).read_to_end(&mut plain);
    outcome.map_err(|cause| not_json(format!("it is damaged gzip: {cause}")))?;
    if plain.len() > MAX_INFLATED_BYTES {
        let detail = format!("it inflates to over {} MiB, which is the limit", MAX_INFLATED_BYTES >> 20);
        return Err(Rejection { reason: "too_long", detail });
    }
    Ok(plain)
}

/// Many encoders break their lines.
fn decode_base64(text: &[u8]) -> Result<Vec<u8>, Rejection> {
    let letters: Vec<u8> = text.iter().copied().filter(|&byte| !is_space(byte)).collect();
    STANDARD.decode(letters).map_err(|cause| not_json(format!("it begins as gzip in base64, but is damaged: {cause}")))
}

fn sns_message(bytes: &[u8]) -> Option<Vec<u8>> {
    let notification: SnsNotification = serde_json::from_slice(bytes).ok()?;
    (notification.r#type == "Notification").then(|| notification.message.into_bytes())
}

fn not_json(detail: String) -> Rejection {
    Rejection { reason: "not_json", detail }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use serde_json::json;
    use systole_core::{DeadLetter, Origin, Place, StreamCollector};
    use systole_testkit::collector::Seen;

    use super::*;
    use crate::framing::read_message;

    const TWO: &[u8] = b"{\"n\":1}\n{\"n\":2}";

    fn gzip(plain: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(plain).unwrap();
        encoder.finish().unwrap()
    }

    fn sns(message: &[u8]) -> Vec<u8> {
        let message = std::str::from_utf8(message).unwrap();
        let notification = json!({"Type": "Notification", "MessageId": "1", "TopicArn": "arn", "Message": message});
        serde_json::to_vec_pretty(&notification).unwrap()
    }

    fn registry(body: &[u8]) -> Vec<u8> {
        [b"\0\0\0\x01\x7b", body].concat()
    }

    fn read(message: &[u8]) -> Seen {
        let mut seen = Seen::default();
        let partition = seen.partition("t-0");
        seen.arrived(partition, 0);
        read_message(message, Origin { source: "t-0", place: Place::Offset(7) }, &mut seen).unwrap();
        seen
    }

    #[test]
    fn each_wrapping_comes_off_alone_and_within_others() {
        let base64 = |bytes: &[u8]| (STANDARD.encode(bytes) + "\n").into_bytes();
        let members = [gzip(&TWO[..8]), gzip(&TWO[8..])].concat();
        let all = sns(&base64(&gzip(&registry(TWO))));
        for message in [TWO.to_vec(), gzip(TWO), members, sns(TWO), registry(TWO), gzip(&sns(TWO)), all] {
            let seen = read(&message);
            assert_eq!((seen.numbers, seen.broken), (vec![1, 2], vec![]));
            assert_eq!(seen.origins, ["t-0 offset 7"; 2]);
        }
    }

    #[test]
    fn a_record_that_only_mentions_sns_is_left_as_it_is() {
        assert_eq!(read(br#"{"n":1,"TopicArn":"arn","Message":"{}"}"#).numbers, [1]);
        assert_eq!(read(br#"{"n":1,"Type":"SubscriptionConfirmation","TopicArn":"arn","Message":""}"#).numbers, [1]);
    }

    #[test]
    fn a_tombstone_is_filtered() {
        let seen = read(b"");
        assert_eq!((seen.filtered, seen.broken), (1, vec![]));
    }

    #[test]
    fn what_cannot_be_unwrapped_is_one_dead_letter_with_all_its_bytes() {
        let deep = (0..5).fold(TWO.to_vec(), |inner, _| gzip(&inner));
        let huge = [TWO, &vec![b' '; MAX_INFLATED_BYTES]].concat();
        for (message, reason, words) in [
            (gzip(TWO)[..20].to_vec(), "not_json", "damaged gzip"),
            (b"H4sI!".to_vec(), "not_json", "base64"),
            (registry(b"\x02\n\x04ab"), "not_json", "schema 379"),
            (deep, "not_json", "4 layers"),
            (gzip(&huge), "too_long", "16 MiB"),
            (b" \n".to_vec(), "not_json", "empty"),
        ] {
            let seen = read(&message);
            let [letter] = &seen.broken[..] else { panic!("{:?}", seen.broken) };
            assert!(letter.reason == reason && letter.detail.contains(words), "{letter:?}");
            assert!(letter.bytes == message && seen.numbers.is_empty());
        }
    }

    #[test]
    fn a_stored_dead_letter_is_unwrapped_unless_it_was_wrapped_itself() {
        let origin = Origin { source: "q", place: Place::Id("1") };
        let mut stored = Vec::new();
        DeadLetter::new("not_json", "", origin, &gzip(TWO)).encode(&mut stored);
        assert_eq!(read(&stored).numbers, [1, 2]);
        assert_eq!(read(&gzip(&stored)).numbers, [0; 0]);
    }

    #[test]
    fn fuzz_message_wrappings() {
        systole_testkit::fuzz::run(
            [gzip(TWO), sns(TWO), registry(TWO), STANDARD.encode(gzip(TWO)).into_bytes()],
            |bytes| {
                assert!(unwrap(bytes).map_or(0, |text| text.len()) <= MAX_INFLATED_BYTES.max(bytes.len()));
            },
        );
    }
}
