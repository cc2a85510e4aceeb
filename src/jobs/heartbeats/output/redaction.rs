//! The fields that documents and reports leave out, or hold only as a keyed hash.

use std::borrow::Cow;
use std::fmt::{self, Write};

use ring::hmac;

use super::description::{INTERVAL_STRINGS, REPORT_STRINGS};
use crate::config::choice;
use crate::jobs::heartbeats::wire::Label;

/// A shorter key could be guessed from one known value and its hash.
const MIN_KEY_BYTES: usize = 16;

/// Of the 32 that HMAC-SHA256 gives.
const HASH_BYTES: usize = 16;

/// The names that one piece of text goes by, in heartbeats, documents and reports, besides the labels that are copied.
const TEXTS: [&[&str]; 9] = [
    &["ip", "ip_address"],
    &["url", "streaming_url"],
    &["Country", "country"],
    &["State", "state"],
    &["City", "city"],
    &["Zip", "zip"],
    &["ASO", "aso"],
    &["isp"],
    &["dma"],
];

/// The same for numbers, which can only be dropped.
const NUMBERS: [&[&str]; 4] = [&["lat", "long", "geolocation"], &["ASN", "asn"], &["dma_code"], &["did_mm3"]];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Drop,
    Hash,
}

/// What is done to which fields. By default, nothing to any.
#[derive(Clone, Default)]
pub(crate) struct Redaction {
    /// By every name of each field.
    actions: Vec<(&'static str, Action)>,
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
    pub(crate) fn parse(list: &str, key: Option<hmac::Key>) -> Result<Self, String> {
        let mut redaction = Self { actions: Vec::new(), key };
        for entry in list.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            let (name, action) = entry.split_once(':').unwrap_or((entry, "drop"));
            let action = choice(action.trim(), &[("drop", Action::Drop), ("hash", Action::Hash)]);
            redaction.add(name.trim(), action.map_err(|cause| format!("after `{name}:`, {cause}"))?)?;
        }
        let needs_key = redaction.actions.iter().any(|(_, action)| *action == Action::Hash);
        if redaction.key.is_none() && (needs_key || redaction.action(Label::ViewerId.name()).is_some()) {
            return Err("a hash needs `redact.key`, and so do ids without `vid`".into());
        }
        Ok(redaction)
    }

    fn add(&mut self, name: &str, action: Action) -> Result<(), String> {
        let Some(names) = fields().find(|names| names.iter().any(|known| known.eq_ignore_ascii_case(name))) else {
            let all: Vec<_> = fields().map(|names| names[0]).collect();
            return Err(format!("`{name}` cannot be redacted; expected some of {}", all.join(", ")));
        };
        if action == Action::Hash && NUMBERS.contains(&names.as_slice()) {
            return Err(format!("`{name}` is a number, and can only be dropped"));
        }
        if self.action(names[0]).is_some_and(|earlier| earlier != action) {
            return Err(format!("`{name}` is to be both dropped and hashed"));
        }
        self.actions.extend(names.into_iter().map(|name| (name, action)));
        Ok(())
    }

    #[inline]
    pub(super) fn action(&self, name: &str) -> Option<Action> {
        self.actions.iter().find(|(known, _)| *known == name).map(|(_, action)| *action)
    }

    /// What is written of the text in the field `name`.
    #[inline]
    pub(super) fn text<'a>(&self, name: &str, value: Option<&'a str>) -> Option<Cow<'a, str>> {
        match self.action(name) {
            None => value.map(Cow::Borrowed),
            Some(Action::Drop) => None,
            Some(Action::Hash) => self.hash(value?).map(Cow::Owned),
        }
    }

    /// What is written of any other value.
    #[inline]
    pub(super) fn kept<T>(&self, name: &str, value: Option<T>) -> Option<T> {
        value.filter(|_| self.action(name).is_none())
    }

    /// What stands for a session's `<sid>@<vid>` in ids and in the keys of messages.
    ///
    /// Without `vid`, a hash of both keeps ids apart, and links no session to another.
    #[inline]
    pub(super) fn session<'a>(&self, key: &'a str) -> Cow<'a, str> {
        let Some(action) = self.action(Label::ViewerId.name()) else { return key.into() };
        let (sid, vid) = key.split_once('@').unwrap_or_default();
        format!("{sid}@{}", self.hash(if action == Action::Hash { vid } else { key }).unwrap_or_default()).into()
    }

    /// How ids are made, as text that changes when they do. Checkpoints store it.
    pub(crate) fn ids(&self) -> String {
        let mark = || self.key_check("redact.key").unwrap_or_default();
        match self.action(Label::ViewerId.name()) {
            None => "vid as it is".into(),
            Some(Action::Drop) => format!("vid:drop with key {}", mark()),
            Some(Action::Hash) => format!("vid:hash with key {}", mark()),
        }
    }

    /// 32 bits that tell one key from another, if there is one.
    pub(crate) fn key_check(&self, salt: &str) -> Option<String> {
        self.hash(salt).map(|digits| digits[..8].into())
    }

    fn hash(&self, value: &str) -> Option<String> {
        let (tag, mut digits) = (hmac::sign(self.key.as_ref()?, value.as_bytes()), String::new());
        tag.as_ref()[..HASH_BYTES].iter().try_for_each(|byte| write!(digits, "{byte:02x}")).ok().map(|()| digits)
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

impl fmt::Debug for Redaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redaction").field("actions", &self.actions).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keyed(list: &str, key: &str) -> Result<Redaction, String> {
        Redaction::parse(list, Some(Redaction::key(key)?))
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
        assert!(["vid", "ip:hash"].iter().all(|list| Redaction::parse(list, None).is_err()));
        assert_eq!(Redaction::parse(" IP : Drop ,", None).unwrap().action("ip_address"), Some(Action::Drop));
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
