//! The fields that documents and reports leave out, or hold only as a keyed hash.

use std::borrow::Cow;
use std::fmt::Write;

use ring::hmac;
use systole_config::choice;

use crate::custom_labels::CustomLabels;
use crate::label_fields::{INTERVAL_STRINGS, REPORT_STRINGS};
use crate::wire::Label;
use crate::wire::report::{BROWSER, session_hash};

/// The field that holds CMCD's `sid`.
pub(crate) const SESSION_ID: &str = "session_id";

/// The object that holds the custom labels.
const LABELS: &str = "labels";

/// A shorter key could be guessed from one known value and its hash.
const MIN_KEY_BYTES: usize = 16;

/// The bytes of a hash that are written, of the 32 that HMAC-SHA256 gives.
const HASH_BYTES: usize = 16;

/// The names that one piece of text goes by, in heartbeats, documents and reports, besides the labels that are copied.
const TEXTS: [&[&str]; 11] = [
    &["ip", "ip_address"],
    &["url", "streaming_url"],
    &["Country", "country"],
    &["State", "state"],
    &["City", "city"],
    &["Zip", "zip"],
    &["ASO", "aso"],
    &["isp"],
    &["dma"],
    &[SESSION_ID],
    &[BROWSER],
];

/// The same for numbers, which can only be dropped.
const NUMBERS: [&[&str]; 4] = [&["lat", "long", "geolocation"], &["ASN", "asn"], &["dma_code"], &["did_mm3"]];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RedactAction {
    Drop,
    Hash,
}

/// What is done to which fields. By default, nothing to any.
#[derive(Clone, Debug, Default)]
pub(crate) struct Redaction {
    /// By every name of each field.
    actions: Vec<(&'static str, RedactAction)>,
    /// By the names of custom labels.
    custom: Vec<(String, RedactAction)>,
    /// Its `Debug` shows only the algorithm.
    key: Option<hmac::Key>,
}

impl Redaction {
    /// Reads the secret that hashes are made with.
    pub(crate) fn key(text: &str) -> Result<hmac::Key, String> {
        // A line end that came along from a file must not change every hash.
        match text.trim() {
            key if key.len() >= MIN_KEY_BYTES => Ok(hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes())),
            _ => Err(format!("expected at least {MIN_KEY_BYTES} characters, such as `openssl rand -hex 32` gives")),
        }
    }

    /// Reads a list such as `ip, did:hash`.
    pub(crate) fn parse(list: &str, key: Option<hmac::Key>, labels: &CustomLabels) -> Result<Self, String> {
        let mut redaction = Self { key, ..Self::default() };
        for entry in list.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            let (name, action) = entry.split_once(':').unwrap_or((entry, "drop"));
            let action = choice(action.trim(), &[("drop", RedactAction::Drop), ("hash", RedactAction::Hash)]);
            redaction.add(name.trim(), action.map_err(|cause| format!("after `{name}:`, {cause}"))?, labels)?;
        }
        let mut actions = redaction.actions.iter().map(|it| it.1).chain(redaction.custom.iter().map(|it| it.1));
        let hides_ids = [Label::ViewerId.name(), SESSION_ID].iter().any(|name| redaction.action(name).is_some());
        if (hides_ids || actions.any(|action| action == RedactAction::Hash)) && redaction.key.is_none() {
            return Err("a hash needs `redact.key`, and so do ids without `vid` or `session_id`".into());
        }
        Ok(redaction)
    }

    /// A custom label that copies a standard field is redacted with that.
    fn add(&mut self, name: &str, action: RedactAction, labels: &CustomLabels) -> Result<(), String> {
        let standard = fields().find(|names| names.iter().any(|known| known.eq_ignore_ascii_case(name)));
        let without_prefix = name.strip_prefix("labels.").unwrap_or(name);
        let is_meant = |custom: &&String| {
            let field = Label::named(custom.as_bytes()).map_or(custom.as_str(), |label| label.name());
            let is_copy = standard.iter().flatten().any(|known| known.eq_ignore_ascii_case(field));
            is_copy || name == LABELS || custom.eq_ignore_ascii_case(without_prefix)
        };
        let custom: Vec<_> = labels.names().iter().filter(is_meant).collect();
        for &custom in &custom {
            if self.custom.iter().any(|(known, earlier)| known == custom && *earlier != action) {
                return Err(format!("`{custom}` is to be both dropped and hashed"));
            }
            self.custom.push((custom.clone(), action));
        }
        let Some(names) = standard else {
            if !custom.is_empty() || name == LABELS {
                return Ok(());
            }
            let all: Vec<_> = fields().map(|names| names[0]).chain(labels.names().iter().map(String::as_str)).collect();
            return Err(format!("`{name}` cannot be redacted; expected some of {}", all.join(", ")));
        };
        if action == RedactAction::Hash && NUMBERS.contains(&names.as_slice()) {
            return Err(format!("`{name}` is a number, and can only be dropped"));
        }
        if self.action(names[0]).is_some_and(|earlier| earlier != action) {
            return Err(format!("`{name}` is to be both dropped and hashed"));
        }
        self.actions.extend(names.into_iter().map(|name| (name, action)));
        Ok(())
    }

    #[inline]
    pub(crate) fn action(&self, name: &str) -> Option<RedactAction> {
        self.actions.iter().find(|(known, _)| *known == name).map(|(_, action)| *action)
    }

    /// What is written of the text in the field `name`.
    #[inline]
    pub(crate) fn text<'a>(&self, name: &str, value: Option<&'a str>) -> Option<Cow<'a, str>> {
        self.apply(self.action(name), value)
    }

    /// The same for a custom label.
    pub(crate) fn custom<'a>(&self, name: &str, value: &'a str) -> Option<Cow<'a, str>> {
        self.apply(self.custom.iter().find(|(known, _)| known == name).map(|(_, action)| *action), Some(value))
    }

    #[inline]
    fn apply<'a>(&self, action: Option<RedactAction>, value: Option<&'a str>) -> Option<Cow<'a, str>> {
        match action {
            None => value.map(Cow::Borrowed),
            Some(RedactAction::Drop) => None,
            Some(RedactAction::Hash) => self.hash(value?).map(Cow::Owned),
        }
    }

    /// What is written of any other value.
    #[inline]
    pub(crate) fn kept<T>(&self, name: &str, value: Option<T>) -> Option<T> {
        value.filter(|_| self.action(name).is_none())
    }

    /// What stands for a session's `<sid>@<vid>` in ids and in the keys of messages.
    ///
    /// Without `vid`, a hash of both keeps ids apart, and links no session to another.
    #[inline]
    pub(crate) fn session<'a>(&self, key: &'a str) -> Cow<'a, str> {
        let (sid, vid) = key.split_once('@').unwrap_or_default();
        // The key of a player's reports has CMCD's `sid` in place of `vid`.
        let of_session_id = self.action(SESSION_ID).filter(|_| sid.parse() == Ok(session_hash(vid)));
        let Some(action) = self.action(Label::ViewerId.name()).or(of_session_id) else { return key.into() };
        let hashed = if action == RedactAction::Hash { vid } else { key };
        format!("{sid}@{}", self.hash(hashed).unwrap_or_default()).into()
    }

    /// How ids are made, as text that changes when they do. Checkpoints store it.
    pub(crate) fn ids(&self) -> String {
        let mark = || self.key_check("redact.key").unwrap_or_default();
        let hidden = [Label::ViewerId.name(), SESSION_ID].into_iter().find_map(|name| Some((name, self.action(name)?)));
        match hidden {
            None => "vid as it is".into(),
            Some((name, RedactAction::Drop)) => format!("{name}:drop with key {}", mark()),
            Some((name, RedactAction::Hash)) => format!("{name}:hash with key {}", mark()),
        }
    }

    /// 32 bits that tell one key from another, if there is one.
    pub(crate) fn key_check(&self, salt: &str) -> Option<String> {
        self.hash(salt).map(|digits| digits[..8].into())
    }

    fn hash(&self, value: &str) -> Option<String> {
        let tag = hmac::sign(self.key.as_ref()?, value.as_bytes());
        let mut digits = String::new();
        for byte in &tag.as_ref()[..HASH_BYTES] {
            write!(digits, "{byte:02x}").ok()?;
        }
        Some(digits)
    }
}

/// The names of each field that can be redacted. The first is the heartbeat's or the document's.
fn fields() -> impl Iterator<Item = Vec<&'static str>> {
    let in_reports = || REPORT_STRINGS.into_iter().chain([("dai_type", Label::AdInsertionType)]);
    let only_in_documents = INTERVAL_STRINGS.into_iter().filter(move |label| in_reports().all(|(_, it)| it != *label));
    let labels = in_reports().map(|(name, label)| vec![label.name(), name]);
    let others = TEXTS.into_iter().chain(NUMBERS).map(<[_]>::to_vec);
    labels.chain(only_in_documents.map(|label| vec![label.name()])).chain(others)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keyed(list: &str, key: &str) -> Result<Redaction, String> {
        Redaction::parse(list, Some(Redaction::key(key)?), &CustomLabels::default())
    }

    #[test]
    fn a_list_that_would_not_do_as_it_says_is_refused() {
        for (list, cause) in [
            ("ip, viewer", "`viewer` cannot be redacted; expected some of vid, an, "),
            ("sid", "`sid` cannot be redacted"),
            ("ip:mask", "after `ip:`, expected one of drop, hash"),
            ("lat:hash", "`lat` is a number"),
            ("did, device_id:hash", "`device_id` is to be both"),
        ] {
            let error = keyed(list, "0123456789abcdef").unwrap_err();
            assert!(error.starts_with(cause), "{error}");
        }
        assert!(keyed("ip", "short").unwrap_err().contains("at least 16"));
        assert!(
            ["vid", "session_id", "ip:hash"]
                .iter()
                .all(|list| Redaction::parse(list, None, &CustomLabels::default()).is_err())
        );
        assert_eq!(
            Redaction::parse(" IP : Drop ,", None, &CustomLabels::default()).unwrap().action("ip_address"),
            Some(RedactAction::Drop)
        );
    }

    #[test]
    fn the_stored_text_changes_exactly_when_ids_do() {
        let (key, other) = ("0123456789abcdef", "0123456789abcdeF");
        let ids = |list, key| keyed(list, key).unwrap().ids();
        assert_eq!(ids("did:hash", key), Redaction::default().ids());
        assert_eq!(ids("vid:hash", key), "vid:hash with key 568760a2");
        assert_eq!(ids("vid:hash", key), ids("ip,viewerId:hash", "0123456789abcdef\n"));
        assert_ne!(ids("vid:hash", key), ids("vid:hash", other));
        assert_ne!(ids("vid:hash", key), ids("vid", key));
    }
}
