//! Which CDN serves a URL.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use percent_encoding::percent_decode_str;
use regex::Regex;

use super::table::{MapColumns, read_pairs};

/// What stands for a CDN, pod or host that is not known.
const UNKNOWN: &str = "N/A";

/// How many URLs may be wrapped in one another. Players use one or two; the limit keeps a hostile
/// URL from costing more than a few passes over its text.
const MAX_WRAPPERS: usize = 8;

/// Who serves a stream. Each field is `N/A` if it is not known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cdn {
    pub cdn: String,
    pub(crate) pod: String,
    /// The host of the outermost URL, in lower case.
    pub host: String,
}

/// Domains, and the CDN behind each.
#[derive(Debug)]
pub struct CdnMap {
    domains: HashMap<String, Rule>,
    /// The length of the longest domain, which bounds the work on a host with very many labels.
    longest: usize,
}

#[derive(Debug)]
enum Rule {
    Name(String),
    /// The domain only redirects: the real URL follows this pattern in the query.
    Wrapper(Regex),
}

impl CdnMap {
    /// Reads CSV rows of a domain and either a name or, beginning with `&`, a pattern.
    /// The first row for a domain wins.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut domains = HashMap::<String, Rule>::default();
        read_pairs(text, &MapColumns { names: ["domain", "CDN"], is_key: is_domain }, |domain, cdn| {
            if let Entry::Vacant(first) = domains.entry(domain_of(domain)) {
                first.insert(Rule::parse(cdn)?);
            }
            Ok(())
        })?;
        let longest = domains.keys().map(String::len).max().unwrap_or(0);
        Ok(Self { domains, longest })
    }

    /// The rule of the longest domain that `host` is, or is a subdomain of.
    fn rule(&self, host: &str) -> Option<&Rule> {
        let host = host.trim_end_matches('.');
        let suffixes = std::iter::successors(Some(host), |name| name.split_once('.').map(|(_, parent)| parent));
        suffixes.filter(|suffix| suffix.len() <= self.longest).find_map(|suffix| self.domains.get(suffix))
    }

    /// The CDN's name and pod, after opening at most `wrappers` URLs.
    fn resolve(&self, url: &Url<'_>, wrappers: usize) -> Option<(&str, Option<String>)> {
        match self.rule(&url.host)? {
            Rule::Name(name) => Some((name, url.pod())),
            Rule::Wrapper(pattern) => {
                let query = percent_decode_str(url.query).decode_utf8_lossy();
                let inner = query[pattern.find(&query)?.end()..].split('&').next()?;
                self.resolve(&Url::parse(inner)?, wrappers.checked_sub(1)?)
            }
        }
    }
}

/// The domain that a cell of the map means. People also write `*.example.com`, `.example.com` or a whole URL.
fn domain_of(cell: &str) -> String {
    let as_url = if cell.contains("://") { cell.to_owned() } else { format!("https://{cell}") };
    let host = Url::parse(&as_url).map_or_else(|| cell.to_lowercase(), |url| url.host);
    host.trim_start_matches("*.").trim_matches('.').to_owned()
}

fn is_domain(cell: &str) -> bool {
    let is_letter = |letter: char| letter.is_alphanumeric() || letter == '-' || letter == '_';
    // A URL's path would hide the rest of a row that was split at the wrong separator.
    if cell.contains([' ', '\t', ',', ';', '|']) {
        return false;
    }
    let domain = domain_of(cell);
    domain.contains('.') && domain.split('.').all(|label| !label.is_empty() && label.chars().all(is_letter))
}

impl Rule {
    fn parse(cell: &str) -> Result<Self, String> {
        if !cell.starts_with('&') {
            return Ok(Self::Name(cell.to_owned()));
        }
        Regex::new(cell).map(Self::Wrapper).map_err(|cause| {
            // The last line says what is wrong; those above it repeat the pattern.
            let cause = cause.to_string();
            let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("`{cell}` begins with `&` but is not a regular expression: {cause}")
        })
    }
}

pub(super) fn route(map: Option<&CdnMap>, url: &str) -> Cdn {
    let url = Url::parse(url);
    let (cdn, pod) = map.zip(url.as_ref()).and_then(|(map, url)| map.resolve(url, MAX_WRAPPERS)).unzip();
    Cdn {
        cdn: cdn.unwrap_or(UNKNOWN).to_owned(),
        pod: pod.flatten().unwrap_or_else(|| UNKNOWN.to_owned()),
        host: url.map_or_else(|| UNKNOWN.to_owned(), |url| url.host),
    }
}

/// The two parts of a URL that matter here. A strict parser would not do: it refuses or rewrites
/// hosts that players really send.
struct Url<'a> {
    host: String,
    query: &'a str,
}

impl<'a> Url<'a> {
    /// Nothing, unless `text` begins `scheme://host`.
    fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let rest = rest.strip_prefix("//")?;
        let is_scheme = scheme.starts_with(|first: char| first.is_ascii_alphabetic())
            && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+.-".contains(&byte));
        let rest = rest.split('#').next()?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let address = rest.split('/').next()?.rsplit('@').next()?;
        let host = match address.strip_prefix('[').and_then(|bracketed| bracketed.find(']')) {
            Some(length) => &address[..length + 2],
            None => address.split(':').next()?,
        };
        (is_scheme && !host.is_empty()).then(|| Self { host: host.to_lowercase(), query })
    }

    fn pod(&self) -> Option<String> {
        self.host.as_bytes().windows(6).find_map(|window| match *window {
            [b'-', b'c', cluster @ b'0'..=b'9', b'p', pod @ b'0'..=b'9', b'-'] => {
                Some(format!("Cluster{} POD{}", char::from(cluster), char::from(pod)))
            }
            _ => None,
        })
    }
}
