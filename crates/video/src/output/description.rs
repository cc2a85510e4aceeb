//! The descriptive fields that labels give to documents and reports.

use std::borrow::Cow;
use std::net::IpAddr;

use systole_connectors::client_address;

use super::json::MemberWriter;
use crate::enrich::{Cdn, Enrichment, Geo};
use crate::label_fields::{INTERVAL_FLAGS, INTERVAL_STRINGS, REPORT_FLAGS, REPORT_STRINGS};
use crate::redaction::{RedactAction, Redaction, SESSION_ID};
use crate::view::ViewLabels;
use crate::wire::report::BROWSER;
use crate::wire::{Label, Labels};

/// Longer strings in a report are cut to this many code points.
const REPORT_STRING_LIMIT: usize = 255;

/// A view's labels, enriched. They are redacted only as they are written.
/// It is worked out once for all the documents that share it.
pub(crate) struct ViewDescription<'a> {
    labels: Labels<'a>,
    custom: Vec<(&'a str, Cow<'a, str>)>,
    /// CMCD's `sid`.
    session_id: Option<&'a str>,
    browser: Option<&'a str>,
    cdn: Cdn,
    geo: Geo,
    ipv4: Option<String>,
    position: [String; 2],
    redaction: &'a Redaction,
    /// The descriptive members of an interval document, already encoded.
    pub(super) interval_members: Vec<u8>,
}

impl<'a> ViewDescription<'a> {
    pub(crate) fn new(view: ViewLabels<'a>, enrichment: &Enrichment, redaction: &'a Redaction) -> Self {
        let ViewLabels { standard: labels, custom, session_id, browser, host } = view;
        let address = labels.text(Label::Address).and_then(|text| client_address::of_list(&text));
        let url = host.map(|host| format!("https://{host}/").into()).or_else(|| labels.text(Label::Url));
        let cdn = enrichment.cdn(url.as_deref());
        let geo = enrichment.geo(address);
        let sent = [Label::Latitude, Label::Longitude].map(|label| labels.decimal(label).unwrap_or(0.0));
        let position = match geo.position {
            Some(looked_up) if sent.contains(&0.0) => looked_up.into(),
            _ => sent,
        };
        let position = position.map(coordinate);
        let ipv4 = address.filter(IpAddr::is_ipv4).map(|address| address.to_string());
        let interval_members = Vec::new();
        let mut description =
            Self { labels, custom, session_id, browser, cdn, geo, ipv4, position, redaction, interval_members };
        let mut members = Vec::with_capacity(1024);
        description.write_interval_members(&mut MemberWriter(&mut members));
        description.interval_members = members;
        description
    }

    pub(crate) fn cdn(&self) -> &str {
        &self.cdn.cdn
    }

    pub(crate) fn label(&self, label: Label) -> Option<Cow<'a, str>> {
        self.labels.text(label)
    }

    pub(super) fn content_length(&self) -> i64 {
        self.labels.integer(Label::ContentLength).unwrap_or(0)
    }

    /// The platform in lower case, if the stream type is `VOD`. Else it is empty.
    pub(crate) fn on_demand_platform(&self) -> String {
        let on_demand = self.labels.text(Label::StreamType).is_some_and(|kind| kind == "VOD");
        self.labels.text(Label::Platform).filter(|_| on_demand).unwrap_or_default().to_lowercase()
    }

    fn write_interval_members(&self, json: &mut MemberWriter<'_>) {
        let Self { labels, cdn, geo, ipv4, position: [latitude, longitude], redaction, .. } = self;
        for label in INTERVAL_STRINGS {
            json.text(label.name(), self.text(label.name(), label).as_deref());
        }
        for label in INTERVAL_FLAGS {
            json.flag(label.name(), labels.flag(label));
        }
        // This hash has no secret key, so it is left out whenever the device's id is redacted.
        let device = redaction.kept(Label::DeviceId.name(), redaction.kept("did_mm3", labels.text(Label::DeviceId)));
        // An index takes only addresses in `ip`.
        let address = if redaction.action("ip") == Some(RedactAction::Hash) { "ip_hash" } else { "ip" };
        json.integer("cl", self.content_length())
            .integer("did_mm3", device.map(|id| murmur3_of_utf16(&id).into()))
            .text(address, redaction.text("ip", ipv4.as_deref()).as_deref())
            .text("cdn", &*cdn.cdn)
            .text("pod", &*cdn.pod)
            .text("hn", &*cdn.host)
            .text("lat", redaction.kept("lat", Some(latitude.as_str())))
            .text("long", redaction.kept("long", Some(longitude.as_str())));
        let places = [&geo.country, &geo.state, &geo.city, &geo.zip, &geo.aso, &geo.isp, &geo.dma];
        for (name, place) in ["Country", "State", "City", "Zip", "ASO", "isp", "dma"].into_iter().zip(places) {
            self.write(json, name, place.as_deref());
        }
        json.integer("ASN", redaction.kept("ASN", geo.asn))
            .integer("dma_code", redaction.kept("dma_code", geo.dma_code))
            .text("kdaVer", env!("CARGO_PKG_VERSION"));
        if self.session_id.is_some() {
            self.write(json, BROWSER, self.browser);
        }
        self.write_common_members(json);
    }

    pub(super) fn write_report_members(&self, json: &mut MemberWriter<'_>) {
        let Self { labels, cdn, geo, ipv4, position, redaction, .. } = self;
        for (name, label) in REPORT_STRINGS {
            json.text(name, self.text(name, label).as_deref().map(cut));
        }
        for (name, label) in REPORT_FLAGS {
            json.flag(name, labels.flag(label));
        }
        let places = [&geo.country, &geo.state, &geo.city, &geo.zip, &geo.aso, &geo.dma];
        for (name, place) in ["country", "state", "city", "zip", "aso", "dma"].into_iter().zip(places) {
            json.text(name, redaction.text(name, place.as_deref()).as_deref().map(cut));
        }
        json.integer("asn", redaction.kept("asn", geo.asn))
            .integer("dma_code", redaction.kept("dma_code", geo.dma_code));
        self.write(json, "isp", geo.isp.as_deref().or(redaction.kept("isp", Some("NA"))));
        json.text("cdn", cut(&cdn.cdn));
        self.write(json, "streaming_url", labels.text(Label::Url).as_deref());
        self.write(json, "ip_address", ipv4.as_deref());
        let insertion = labels.text(Label::AdInsertionType);
        self.write(json, "dai_type", insertion.as_deref().or(redaction.kept("dai_type", Some("NA"))));
        json.text("geolocation", redaction.kept("geolocation", Some(position.join(" ").as_str())));
        json.text(BROWSER, redaction.text(BROWSER, self.browser).as_deref().map(cut));
        self.write_common_members(json);
    }

    /// `cmcd`, `session_id` and `labels`.
    fn write_common_members(&self, json: &mut MemberWriter<'_>) {
        json.integer("cmcd", self.session_id.map(|_| 1));
        json.text(SESSION_ID, self.session_id_as(SESSION_ID, Label::ViewerId.name()).as_deref());
        let mut opener = br#","labels":{"#.as_slice();
        for (name, value) in &self.custom {
            if let Some(value) = self.redaction.custom(name, value) {
                json.raw(opener).string(name).raw(b":").string(cut(&value));
                opener = b",";
            }
        }
        if opener == b"," {
            json.raw(b"}");
        }
    }

    /// What is written of a label in the field `name`.
    #[inline]
    fn text(&self, name: &str, label: Label) -> Option<Cow<'a, str>> {
        if label == Label::ViewerId && self.viewer_is_session() {
            return self.session_id_as(name, SESSION_ID);
        }
        match self.labels.text(label)? {
            Cow::Borrowed(text) => self.redaction.text(name, Some(text)),
            Cow::Owned(text) => self.redaction.text(name, Some(&text)).map(|text| text.into_owned().into()),
        }
    }

    /// What is written of CMCD's `sid` in the field `name`. Where `twin` has it too, redacting either redacts both.
    fn session_id_as(&self, name: &str, twin: &str) -> Option<Cow<'a, str>> {
        let follows_twin = self.redaction.action(name).is_none() && self.viewer_is_session();
        self.redaction.text(if follows_twin { twin } else { name }, self.session_id)
    }

    fn viewer_is_session(&self) -> bool {
        self.session_id.is_some() && self.labels.text(Label::ViewerId).as_deref() == self.session_id
    }

    #[inline(always)]
    fn write(&self, json: &mut MemberWriter<'_>, name: &str, value: Option<&str>) {
        json.text(name, self.redaction.text(name, value).as_deref());
    }
}

fn cut(text: &str) -> &str {
    if text.len() <= REPORT_STRING_LIMIT {
        return text;
    }
    text.char_indices().nth(REPORT_STRING_LIMIT).map_or(text, |(end, _)| &text[..end])
}

/// At most two decimals, rounded half to even from the exact value.
fn coordinate(degrees: f64) -> String {
    // Exact formatting is slow, and only a value near a tie needs it.
    let scaled = degrees.abs() * 100.0;
    let hundredths = (scaled + 0.5) as u32;
    if scaled > 1e6 || (scaled - f64::from(hundredths)).abs() > 0.499 {
        return exact_coordinate(degrees);
    }
    let mut text = String::with_capacity(8);
    if degrees < 0.0 && hundredths > 0 {
        text.push('-');
    }
    text.push_str(itoa::Buffer::new().format(hundredths / 100));
    let [tenths, last] = [hundredths / 10 % 10, hundredths % 10].map(|digit| char::from(b'0' + digit as u8));
    match (tenths, last) {
        ('0', '0') => {}
        (_, '0') => text.extend(['.', tenths]),
        _ => text.extend(['.', tenths, last]),
    }
    text
}

fn exact_coordinate(degrees: f64) -> String {
    let padded = format!("{degrees:.2}");
    match padded.trim_end_matches('0').trim_end_matches('.') {
        "-0" => "0".into(),
        trimmed => trimmed.into(),
    }
}

fn murmur3_of_utf16(text: &str) -> i32 {
    let mut bytes = Vec::with_capacity(2 * text.len());
    for unit in text.encode_utf16() {
        bytes.extend(unit.to_le_bytes());
    }
    // Reading a slice cannot fail.
    murmur3::murmur3_32(&mut bytes.as_slice(), 0).unwrap_or_default() as i32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coordinates_round_half_to_even_from_the_exact_value() {
        let degrees = [0.0, -0.0, -0.004, 33.9, 100.0, 0.125, 0.375, 2.675, -77.4674, 9.999];
        assert_eq!(degrees.map(coordinate), ["0", "0", "0", "33.9", "100", "0.12", "0.38", "2.67", "-77.47", "10"]);
    }

    #[test]
    fn the_short_cut_for_coordinates_agrees_with_exact_formatting() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let degrees = f64::from(rng.i32(-200_000..200_000)) / rng.choice([1e-9, 1.0, 1e3, 1e4, 1e7]).unwrap();
            assert_eq!(coordinate(degrees), exact_coordinate(degrees), "{degrees}");
        }
    }

    #[test]
    fn the_device_hash_is_that_of_java_strings() {
        assert_eq!(["hello", "device-0001"].map(murmur3_of_utf16), [-675079799, 1884549372]);
    }

    #[test]
    fn report_strings_are_cut_by_code_points() {
        assert_eq!(cut(&"é".repeat(255)), "é".repeat(255));
        assert_eq!(cut(&"🎬".repeat(256)), "🎬".repeat(255));
    }
}
