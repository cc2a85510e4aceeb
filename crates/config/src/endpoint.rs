//! The places that settings name: folders, buckets, streams and clusters.

use std::fmt;
use std::path::{Component, PathBuf};
use std::str::FromStr;

const ALLOWED: &str = "a path, or one of file://, s3://, kinesis://, kafka://, sqs://, es://, ess://, firehose:// \
                       and dummy://";

/// A file or a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Local(PathBuf),
    /// `key` has no slash at its end, and is empty for the whole bucket.
    S3 {
        bucket: String,
        key: String,
    },
}

/// A source or a sink. It never holds a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Files(Location),
    /// `url` begins with `http://` or `https://`, and has no slash at its end.
    OpenSearch {
        url: String,
    },
    Firehose(String),
    Kinesis(String),
    Sqs(String),
    Kafka {
        brokers: String,
        topic: String,
    },
    Dummy,
    /// Where notifications of a context broker arrive: `host:port`.
    Ngsi {
        address: String,
    },
    /// Where reports of video players arrive: `host:port`.
    Cmcd {
        address: String,
    },
    /// Where results are sent, a request for each. The path and the query may hold `{name}`.
    Http {
        url: String,
    },
}

impl Endpoint {
    /// Like [`str::parse`], for a source that may also be `cmcd://`.
    pub fn parse_with_cmcd(text: &str) -> Result<Self, String> {
        match split_scheme(text.trim()) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("cmcd") => {
                listen_address("cmcd", rest, 8062).map(|address| Self::Cmcd { address })
            }
            _ => text.parse(),
        }
    }

    /// Like [`str::parse`], for a job that can also use `cmcd://`, `ngsi://`, `http://` and `https://`.
    pub fn parse_any(text: &str) -> Result<Self, String> {
        let Some((scheme, rest)) = split_scheme(text.trim()) else { return text.parse() };
        match scheme.to_ascii_lowercase().as_str() {
            "ngsi" | "http" | "https" if holds_credentials(text) => {
                Err("a URL must not hold credentials; give them as `ngsi.token` or `reply.header.Authorization`, \
                     and write any other @ as %40"
                    .into())
            }
            "ngsi" => listen_address("ngsi", rest, 8061).map(|address| Self::Ngsi { address }),
            scheme @ ("http" | "https") => http(scheme, rest),
            _ => Self::parse_with_cmcd(text),
        }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    /// The error gives the cause and what is allowed. It repeats nothing of `text` but the scheme.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let Some((scheme, rest)) = split_scheme(text) else {
            return bare_path(text).map(Self::Files);
        };
        if holds_credentials(text) {
            return Err("a URL must not hold credentials; give them as `es.username` and `es.password`, as \
                        `kafka.*` properties, or through the AWS environment"
                .into());
        }
        match scheme.to_ascii_lowercase().as_str() {
            "file" => file(rest).map(Self::Files),
            "s3" | "s3a" => s3(rest).map(Self::Files),
            "es" => opensearch("http", rest),
            "ess" => opensearch("https", rest),
            "firehose" => name(rest, "firehose://", 64).map(Self::Firehose),
            "kinesis" => name(rest, "kinesis://", 128).map(Self::Kinesis),
            "sqs" => name(rest, "sqs://", 80).map(Self::Sqs),
            "kafka" => kafka(rest),
            "dummy" => Ok(Self::Dummy),
            "hdfs" => Err("this job cannot use hdfs://; use s3://, or mount the file system and give its path".into()),
            "ngsi" => Err("ngsi:// cannot be used here; it is a source of `systole sql`".into()),
            "cmcd" => Err("cmcd:// cannot be used here; it is the `sourceEndpoint` of `stats` or `collect`".into()),
            "http" => Err("http:// is no source or sink; for OpenSearch over HTTP write es://host:port".into()),
            "https" => Err("https:// is no source or sink; for OpenSearch over HTTPS write ess://host:port".into()),
            _ => Err(format!("{scheme}:// is not known; expected {ALLOWED}")),
        }
    }
}

impl Location {
    /// A file in this folder.
    pub fn join(&self, name: &str) -> Self {
        match self {
            Self::Local(path) => Self::Local(path.join(name)),
            Self::S3 { bucket, key } if key.is_empty() => Self::S3 { bucket: bucket.clone(), key: name.into() },
            Self::S3 { bucket, key } => Self::S3 { bucket: bucket.clone(), key: format!("{key}/{name}") },
        }
    }
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse()? {
            Endpoint::Files(location) => Ok(location),
            _ => Err("expected a path, file:// or s3://".into()),
        }
    }
}

/// Whether `text` is a URL with a user or a password in it, and so must not be shown.
pub fn holds_credentials(text: &str) -> bool {
    split_scheme(text.trim()).is_some_and(|(scheme, rest)| {
        let authority = rest.split('/').next().unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "file" => false,
            // A key may hold `@`, and a secret may hold `/`.
            "s3" | "s3a" => authority.contains('@') || (authority.contains(':') && rest.contains('@')),
            _ => rest.contains('@'),
        }
    })
}

/// The canonical form of a location, which need not exist yet: absolute, with links followed.
pub fn resolve(location: &Location) -> Location {
    let Location::Local(path) = location else { return location.clone() };
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path).as_deref().unwrap_or(path).components() {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    Location::Local(resolved)
}

fn split_scheme(text: &str) -> Option<(&str, &str)> {
    text.split_once("://").filter(|(scheme, _)| is_made_of(scheme, "+-"))
}

fn is_made_of(text: &str, punctuation: &str) -> bool {
    !text.is_empty() && text.chars().all(|it| it.is_ascii_alphanumeric() || punctuation.contains(it))
}

fn bare_path(text: &str) -> Result<Location, String> {
    match text.split_once(":/") {
        // Hadoop writes file URLs with one slash.
        Some(("file", path)) => Ok(Location::Local(format!("/{path}").into())),
        Some((scheme, _)) if scheme.len() > 1 && is_made_of(scheme, "") => {
            Err(format!("two slashes must follow `{scheme}:`; expected {ALLOWED}"))
        }
        _ if text.is_empty() => Err(format!("expected {ALLOWED}")),
        _ if text == "~" || text.starts_with("~/") => {
            Err("only a shell knows `~`; write ${HOME}, or ./~ for a folder of that name".into())
        }
        _ => Ok(Location::Local(text.into())),
    }
}

fn file(path: &str) -> Result<Location, String> {
    match path.split('/').next() {
        Some("" | "." | "..") if !path.is_empty() => Ok(Location::Local(path.into())),
        _ => Err("expected file:///absolute/path or file://./relative/path".into()),
    }
}

fn s3(rest: &str) -> Result<Location, String> {
    let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
    if !is_made_of(bucket, ".-_") {
        return Err("expected s3://bucket/prefix, with a bucket name of letters, digits, `.` and `-`".into());
    }
    Ok(Location::S3 { bucket: bucket.into(), key: key.trim_end_matches('/').into() })
}

fn opensearch(scheme: &str, rest: &str) -> Result<Endpoint, String> {
    let url = format!("{scheme}://{}", rest.trim_end_matches('/'));
    let plain = !rest.starts_with('/') && !rest.contains(['?', '#', '\\']) && !rest.contains(char::is_whitespace);
    match reqwest::Url::parse(&url) {
        Ok(_) if plain => Ok(Endpoint::OpenSearch { url }),
        _ => Err("expected es://host[:port] or ess://host[:port]".into()),
    }
}

fn listen_address(scheme: &str, rest: &str, usual_port: u16) -> Result<String, String> {
    let rest = rest.trim_end_matches('/');
    let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
        Some((host, port)) => (host, port.parse()),
        None => (rest, Ok(usual_port)),
    };
    match port {
        Ok(port) if is_host(host) => Ok(format!("{host}:{port}")),
        _ => {
            Err(format!("expected {scheme}://host:port, with an address of this machine, such as 127.0.0.1 or 0.0.0.0"))
        }
    }
}

/// A name, an IPv4 address, or an IPv6 address in brackets.
pub(super) fn is_host(host: &str) -> bool {
    let is_v6 = |host: &str| host.parse::<std::net::Ipv6Addr>().is_ok();
    is_made_of(host, "_.-") || host.strip_prefix('[').and_then(|it| it.strip_suffix(']')).is_some_and(is_v6)
}

fn http(scheme: &str, rest: &str) -> Result<Endpoint, String> {
    let url = format!("{scheme}://{rest}");
    let authority = rest.split(['/', '?']).next().unwrap_or_default();
    let plain = is_made_of(authority, "_.-[]:") && !rest.contains(['#', '\\']) && !rest.contains(char::is_whitespace);
    match reqwest::Url::parse(&url) {
        Ok(_) if plain => Ok(Endpoint::Http { url }),
        _ => Err(format!("expected {scheme}://host[:port]/path, with `{{column}}` only in the path or the query")),
    }
}

fn name(rest: &str, scheme: &str, longest: usize) -> Result<String, String> {
    let name = rest.trim_end_matches('/');
    if is_made_of(name, "_.-") && name.len() <= longest {
        return Ok(name.into());
    }
    Err(format!("expected {scheme}name, with a name of 1 to {longest} letters, digits, `_`, `.` and `-`"))
}

fn kafka(rest: &str) -> Result<Endpoint, String> {
    let is_broker = |broker: &str| {
        let (host, port) = broker.rsplit_once(':').unwrap_or((broker, "9092"));
        is_made_of(host, "_.-[]:") && port.parse::<u16>().is_ok()
    };
    let (brokers, topic) = rest.split_once('/').unwrap_or((rest, ""));
    if !brokers.split(',').all(is_broker) {
        return Err("expected kafka://host:port[,host:port…]/topic".into());
    }
    Ok(Endpoint::Kafka { brokers: brokers.into(), topic: name(topic, "kafka://host:port/", 249)? })
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::S3 { bucket, key } if key.is_empty() => write!(f, "s3://{bucket}"),
            Self::S3 { bucket, key } => write!(f, "s3://{bucket}/{key}"),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Files(location) => location.fmt(f),
            Self::OpenSearch { url } => f.write_str(&url.replacen("http", "es", 1)),
            Self::Firehose(name) => write!(f, "firehose://{name}"),
            Self::Kinesis(name) => write!(f, "kinesis://{name}"),
            Self::Sqs(name) => write!(f, "sqs://{name}"),
            Self::Kafka { brokers, topic } => write!(f, "kafka://{brokers}/{topic}"),
            Self::Dummy => f.write_str("dummy://"),
            Self::Ngsi { address } => write!(f, "ngsi://{address}"),
            Self::Cmcd { address } => write!(f, "cmcd://{address}"),
            Self::Http { url } => f.write_str(url),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read_and_shown_in_a_form_that_reads_the_same() {
        for (text, shown) in [
            ("out/a b", "out/a b"),
            ("file:///data/x", "/data/x"),
            ("file:/data/x", "/data/x"),
            ("file://./rel", "./rel"),
            (" S3A://bucket/year=2020/a@b/ ", "s3://bucket/year=2020/a@b"),
            ("s3://bucket/", "s3://bucket"),
            ("es://localhost:9200/", "es://localhost:9200"),
            ("ess://search.example.com", "ess://search.example.com"),
            ("firehose://reports", "firehose://reports"),
            ("kinesis://beats", "kinesis://beats"),
            ("sqs://beats.fifo", "sqs://beats.fifo"),
            ("kafka://a:1,[::1]:2/beats", "kafka://a:1,[::1]:2/beats"),
            ("dummy://x", "dummy://"),
        ] {
            let endpoint: Endpoint = text.parse().unwrap();
            assert_eq!(endpoint.to_string(), shown);
            assert_eq!(shown.parse(), Ok(endpoint));
        }
        assert_eq!("ess://h:1".parse(), Ok(Endpoint::OpenSearch { url: "https://h:1".into() }));
    }

    #[test]
    fn a_refusal_says_what_to_write_instead() {
        for (text, advice) in [
            ("hdfs://node/x", "use s3://"),
            ("https://search:9200", "ess://host:port"),
            ("gs://bucket", "gs:// is not known"),
            ("s3:/bucket/x", "two slashes"),
            ("s3:///x", "s3://bucket/prefix"),
            ("file://data/x", "file://./relative"),
            ("es://host:port", "es://host[:port]"),
            ("es://", "es://host[:port]"),
            ("kafka://host:9092", "kafka://host:port/name"),
            ("firehose://a b", "firehose://name"),
            ("~/out", "${HOME}"),
            ("", "a path"),
        ] {
            let refusal = text.parse::<Endpoint>().unwrap_err();
            assert!(refusal.contains(advice), "{text}: {refusal}");
        }
    }

    #[test]
    fn a_broker_is_an_endpoint_only_for_the_jobs_that_ask() {
        for (text, shown) in [
            ("NGSI://0.0.0.0:9000/", "ngsi://0.0.0.0:9000"),
            ("ngsi://localhost", "ngsi://localhost:8061"),
            ("CMCD://0.0.0.0/", "cmcd://0.0.0.0:8062"),
            ("ngsi://[::1]", "ngsi://[::1]:8061"),
            ("HTTP://orion:1026/v2/entities/{id}/attrs?type={t}", "http://orion:1026/v2/entities/{id}/attrs?type={t}"),
        ] {
            assert_eq!(Endpoint::parse_any(text).unwrap().to_string(), shown);
            assert!(text.parse::<Endpoint>().is_err());
        }
        for text in ["ngsi://", "ngsi://h:70000", "ngsi://h:1/notify", "http://{host}/x", "https://me:hunter2@h/x"] {
            assert!(!Endpoint::parse_any(text).unwrap_err().contains("hunter2"));
        }
    }

    #[test]
    fn credentials_are_refused_without_being_repeated() {
        for text in ["ess://me:hunter2@host", "ess://me:a/hunter2@host", "s3a://KEY:a/hunter2@bucket/x"] {
            let refusal = text.parse::<Endpoint>().unwrap_err();
            assert!(refusal.contains("credentials") && !refusal.contains("hunter2"), "{refusal}");
        }
    }
}
