//! The settings of a librdkafka client, and the handling of its log and errors.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, Producer, ProducerContext};
use rdkafka::types::RDKafka;
use rdkafka::{ClientConfig, ClientContext, TopicPartitionList};
use systole_core::{Error, Result};

use super::oauth::{TokenSubscription, Tokens};
use crate::Connectors;

/// The setting of librdkafka that names the consumer group.
pub const GROUP_ID: &str = "group.id";

/// With this default, keys land where a Java producer would put them.
pub(super) const PARTITIONER: (&str, &str) = ("partitioner", "murmur2_random");

/// The setting that limits a producer's queue, and the most that it is set to.
const QUEUE_KBYTES: &str = "queue.buffering.max.kbytes";
const LARGEST_QUEUE: usize = 16 << 20;

/// The default of librdkafka's `message.max.bytes`.
const MAX_MESSAGE_BYTES: usize = 1_000_000;

/// Settings that the guarantees rest on: their names, the values that change nothing, and why.
const FIXED: &[(&[&str], &[&str], &str)] = &[
    (&["bootstrap.servers", "metadata.broker.list"], &[], "the endpoint names the brokers"),
    (
        &["enable.auto.commit", "auto.commit.enable", "enable.auto.offset.store"],
        &["false"],
        "offsets are committed only once a checkpoint covers them",
    ),
    (&["auto.offset.reset"], &["error"], "it would hide lost records; flink.stream.initpos says where to begin"),
    (&["enable.idempotence"], &["true"], "retries would repeat and reorder records"),
    (&["acks", "request.required.acks"], &["all", "-1"], "a record counts as delivered once all replicas have it"),
    (
        &["message.timeout.ms", "delivery.timeout.ms", "retries", "message.send.max.retries"],
        &[],
        "a live job retries until the record is delivered",
    ),
    (&["delivery.report.only.error"], &["false"], "a checkpoint waits for every delivery report"),
    (&["transactional.id"], &[], "each sink has its own; set sink.transactional-id-prefix"),
];

/// A setting whose name holds one of these is a secret.
const SECRET: &[&str] = &["password", "passphrase", "secret", "key.pem", "jaas", "oauthbearer.config"];

/// A topic, and the `kafka.*` settings to reach it with.
#[derive(Clone)]
pub struct Topic {
    brokers: String,
    pub(super) name: String,
    settings: Arc<BTreeMap<String, String>>,
    tokens: Option<Arc<Tokens>>,
}

impl Connectors {
    /// `settings` are librdkafka's, without the `kafka.` in front. If they sign in by token, the first is fetched now.
    pub fn topic(&self, brokers: &str, name: &str, settings: &BTreeMap<String, String>) -> Result<Topic> {
        let mut topic = Topic::new(brokers, name, settings)?;
        topic.tokens = Tokens::start(self, brokers, Arc::make_mut(&mut topic.settings))?;
        Ok(topic)
    }
}

impl Topic {
    pub(super) fn new(brokers: &str, name: &str, settings: &BTreeMap<String, String>) -> Result<Self> {
        let mut passed = BTreeMap::new();
        for (key, value) in settings {
            let bare = key.strip_prefix("topic.").unwrap_or(key);
            match FIXED.iter().find(|(names, ..)| names.contains(&bare)) {
                Some((_, harmless, _)) if harmless.contains(&value.to_ascii_lowercase().as_str()) => {}
                Some((.., reason)) => return Err(Error::settings(format!("kafka.{key} cannot be set: {reason}"))),
                None => {
                    passed.insert(key.clone(), value.clone());
                }
            }
        }
        Ok(Self { brokers: brokers.to_owned(), name: name.to_owned(), settings: Arc::new(passed), tokens: None })
    }

    /// The name of a partition in checkpoints and metrics.
    pub(super) fn partition_name(&self, partition: impl Display) -> String {
        format!("{}-{partition}", self.name)
    }

    pub(super) fn setting(&self, key: &str) -> Option<&str> {
        self.settings.get(key).map(String::as_str)
    }

    pub(super) fn max_message_bytes(&self) -> usize {
        self.setting("message.max.bytes").and_then(|bytes| bytes.parse().ok()).unwrap_or(MAX_MESSAGE_BYTES)
    }

    /// Limits a producer's queue to `bytes`, unless the user has set its size. The largest record always fits.
    pub(crate) fn with_queue_of(mut self, bytes: usize) -> Self {
        let kilobytes = bytes.min(LARGEST_QUEUE).max(self.max_message_bytes()).div_ceil(1 << 10);
        Arc::make_mut(&mut self.settings).entry(QUEUE_KBYTES.into()).or_insert(kilobytes.to_string());
        self
    }

    /// The user's settings over `defaults`, and `fixed` over both.
    pub(super) fn config(&self, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
        let user = self.settings.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        let common = [
            ("bootstrap.servers", self.brokers.as_str()),
            ("client.id", "systole"),
            ("socket.keepalive.enable", "true"),
            ("allow.auto.create.topics", "false"),
        ];
        let mut config = ClientConfig::new();
        for (key, value) in common.into_iter().chain(defaults.iter().copied()).chain(user).chain(fixed.iter().copied())
        {
            config.set(key, value);
        }
        let debug = self.settings.contains_key("debug");
        config.set_log_level(if debug { RDKafkaLogLevel::Debug } else { RDKafkaLogLevel::Warning });
        config
    }

    pub(super) fn client<C: ClientContext, T: FromClientConfigAndContext<C> + Native>(
        &self,
        config: &ClientConfig,
        context: C,
    ) -> Result<KafkaClient<T>> {
        let inner: T = config.create_with_context(context).map_err(|error| {
            // The library's own text of a bad setting ends in its value.
            Error::settings(self.redact(match error {
                KafkaError::ClientConfig(_, cause, key, _) => format!("kafka.{key}: {cause}"),
                KafkaError::ClientCreation(cause) => format!("the kafka.* settings do not work: {cause}"),
                other => format!("the kafka.* settings do not work: {other}"),
            }))
        })?;
        // SAFETY: a `Client` drops the subscription first.
        let subscription =
            self.tokens.as_ref().map(|tokens| unsafe { tokens.subscribe(inner.native()) }).transpose()?;
        Ok(KafkaClient { _subscription: subscription, inner })
    }

    pub(super) fn redact(&self, text: String) -> String {
        let is_secret = |key: &str| SECRET.iter().any(|word| key.contains(word));
        let secrets = self.settings.iter().filter(|(key, value)| is_secret(key) && !value.is_empty());
        secrets.fold(text, |text, (_, secret)| text.replace(secret, "***"))
    }
}

impl Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "kafka://{}/{}", self.brokers, self.name)
    }
}

/// A consumer or a producer, which is supplied with tokens if it signs in by those.
pub(super) struct KafkaClient<T> {
    /// It must come before `inner`, since fields are dropped in order.
    _subscription: Option<TokenSubscription>,
    inner: T,
}

impl<T> Deref for KafkaClient<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

/// What consumers and producers both have: librdkafka's handle.
pub(super) trait Native {
    fn native(&self) -> *mut RDKafka;
}

impl<C: ConsumerContext> Native for BaseConsumer<C> {
    fn native(&self) -> *mut RDKafka {
        self.client().native_ptr()
    }
}

impl<C: ProducerContext> Native for BaseProducer<C> {
    fn native(&self) -> *mut RDKafka {
        self.client().native_ptr()
    }
}

/// Takes a client's log and errors. A failed call says only "timed out", so the cause is kept here.
pub(super) struct ClientListener {
    topic: Topic,
    last: Mutex<Option<(RDKafkaErrorCode, String)>>,
    log_lines: AtomicU64,
}

impl ClientListener {
    pub(super) fn new(topic: &Topic) -> Self {
        Self { topic: topic.clone(), last: Mutex::default(), log_lines: AtomicU64::new(0) }
    }

    /// Why the last connection failed, or else `fallback`.
    pub(super) fn cause(&self, fallback: impl Display) -> String {
        self.last.lock().as_ref().map_or_else(|| fallback.to_string(), |(_, cause)| cause.clone())
    }

    pub(super) fn has_failed(&self) -> bool {
        self.last.lock().is_some()
    }

    /// Whether a broker has turned down our credentials, or we its certificate.
    pub(super) fn refused(&self) -> bool {
        self.last.lock().as_ref().is_some_and(|(code, reason)| is_refusal(*code, reason))
    }

    /// How many lines of the client's log it has taken.
    pub(super) fn log_lines(&self) -> u64 {
        self.log_lines.load(Relaxed)
    }

    pub(super) fn forget(&self) {
        *self.last.lock() = None;
    }
}

/// Under TLS 1.3 a broker turns down a client's certificate only after the handshake, by an alert.
fn is_refusal(code: RDKafkaErrorCode, reason: &str) -> bool {
    matches!(code, RDKafkaErrorCode::Authentication | RDKafkaErrorCode::SSL) || reason.contains("SSL alert")
}

impl ClientContext for ClientListener {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.log_lines.fetch_add(1, Relaxed);
        let message = self.topic.redact(message.to_owned());
        // A failed connection comes as an error too, and one set of settings serves both kinds of client.
        if matches!(facility, "FAIL" | "CONFWARN") {
            tracing::debug!("librdkafka: {message}");
        } else if level as i32 <= RDKafkaLogLevel::Warning as i32 {
            tracing::warn!("librdkafka: {message}");
        } else {
            tracing::info!("librdkafka: {facility}: {message}");
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        match error.rdkafka_error_code() {
            None | Some(RDKafkaErrorCode::AllBrokersDown | RDKafkaErrorCode::PartitionEOF) => {}
            // A connection that is merely closed says less than the refusal before it.
            Some(RDKafkaErrorCode::BrokerTransportFailure) if self.refused() => {}
            Some(code) => *self.last.lock() = Some((code, self.topic.redact(reason.to_owned()))),
        }
    }
}

impl ConsumerContext for ClientListener {
    fn commit_callback(&self, result: KafkaResult<()>, _offsets: &TopicPartitionList) {
        if let Err(error) = result {
            tracing::warn!("cannot commit offsets to {}, so its lag shows too high there: {error}", self.topic);
        }
    }
}
