use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use systole_testkit::mmdb;

use super::*;

const CDN_MAP: &str = r#"domain,cdn
Example.NET,EXAMPLECDN
example.net,IGNORED
example.edu,"Lakeside, Inc."
example.org,&?yo\.(a|u)p=
"#;

fn with_map(text: &str) -> Enrichment {
    Enrichment { cdn_map: Some(Arc::new(CdnMap::parse(text).unwrap())), ..Enrichment::default() }
}

fn route(enrichment: &Enrichment, url: &str) -> [String; 3] {
    let Cdn { cdn, pod, host } = enrichment.cdn(Some(url));
    [cdn, pod, host]
}

fn wrap(url: &str) -> String {
    format!("https://ads.example.org/x?a=1&yo.up={}&z=2", utf8_percent_encode(url, NON_ALPHANUMERIC))
}

fn with_databases() -> Enrichment {
    Enrichment {
        cdn_map: None,
        dma_map: Some(Arc::new(DmaMap::parse("Markets\ncode,name\n803.0,\"Los Angeles, CA\"\n803,Ignored\n").unwrap())),
        city: Some(Arc::new(CityDatabase::parse(mmdb::city()).unwrap())),
        isp: Some(Arc::new(IspDatabase::parse(mmdb::isp()).unwrap())),
    }
}

#[test]
fn a_host_gives_its_cdn_and_pod() {
    let enrichment = with_map(CDN_MAP);
    for (url, expected) in [
        ("https://e-c1p2-w.cdn.example.net/1.m3u8", ["EXAMPLECDN", "Cluster1 POD2", "e-c1p2-w.cdn.example.net"]),
        ("HTTP://a@b:c@E-C3P4-W.Example.Net:8080?q", ["EXAMPLECDN", "Cluster3 POD4", "e-c3p4-w.example.net"]),
        ("rtmp+s://example.edu#-c1p2-", ["Lakeside, Inc.", "N/A", "example.edu"]),
        ("https://e-c1p22-w.example.net/a@b", ["EXAMPLECDN", "N/A", "e-c1p22-w.example.net"]),
        ("https://e-c1p2-w.example.com/", ["N/A", "N/A", "e-c1p2-w.example.com"]),
        ("http://[2001:DB8::1]:80/", ["N/A", "N/A", "[2001:db8::1]"]),
        ("http://localhost", ["N/A", "N/A", "localhost"]),
    ] {
        assert_eq!(route(&enrichment, url), expected, "{url}");
    }
}

#[test]
fn the_longest_suffix_wins_in_any_order_of_rows() {
    let mut rows = ["north.co.uk,N", "south.co.uk,S", "example.net,ANY", "a.example.net,A", "x.a.example.net,X"];
    for _ in 0..2 {
        rows.reverse();
        let enrichment = with_map(&rows.join("\n"));
        for (host, cdn) in [
            ("north.co.uk", "N"),
            ("edge.South.co.uk.:443", "S"),
            ("farnorth.co.uk", "N/A"),
            ("co.uk", "N/A"),
            ("north.co.uk.example.com", "N/A"),
            ("ba.example.net", "ANY"),
            ("y.a.example.net", "A"),
            ("1.x.a.example.net", "X"),
        ] {
            assert_eq!(route(&enrichment, &format!("https://{host}/v"))[0], cdn, "{host}");
        }
    }
}

#[test]
fn a_first_row_that_is_a_code_is_data() {
    for text in ["501,\"New York, NY\"\n803,LA", "Markets\n501.0;New York, NY\n803;Los Angeles, CA\n"] {
        assert_eq!(DmaMap::parse(text).unwrap().name(501), Some("New York, NY"), "{text}");
    }
}

#[test]
fn text_that_is_no_url_gives_nothing() {
    let enrichment = with_map(CDN_MAP);
    for url in ["", "example.net/a", "://example.net", "1a://example.net", "file:///a", "http://:80", "a b://c"] {
        assert_eq!(route(&enrichment, url), ["N/A"; 3], "{url}");
    }
    assert_eq!(enrichment.cdn(None), enrichment.cdn(Some("")));
}

#[test]
fn the_host_is_given_without_a_map() {
    assert_eq!(route(&Enrichment::default(), "https://e-c1p2-w.example.net/"), ["N/A", "N/A", "e-c1p2-w.example.net"]);
}

#[test]
fn a_wrapped_url_gives_the_cdn_and_the_wrapper_the_host() {
    let enrichment = with_map(CDN_MAP);
    let inner = "https://e-c5p6-w.example.net/v.m3u8";
    let found = ["EXAMPLECDN", "Cluster5 POD6", "ads.example.org"];
    assert_eq!(route(&enrichment, &wrap(inner)), found);
    assert_eq!(route(&enrichment, "http://ads.example.org?p=100%&yo.ap=svn+ssh://e-c5p6-w.example.net"), found);
    for url in ["https://ads.example.org/x", "https://ads.example.org/x?other=1#yo.up=http://example.net", &wrap("no")]
    {
        assert_eq!(route(&enrichment, url), ["N/A", "N/A", "ads.example.org"], "{url}");
    }
}

#[test]
fn only_so_many_wrappers_are_opened() {
    let enrichment = with_map(CDN_MAP);
    let nested = |depth: usize| "http://example.org?yo.up=".repeat(depth) + "http://example.net";
    assert_eq!(route(&enrichment, &nested(8))[0], "EXAMPLECDN");
    assert_eq!(route(&enrichment, &nested(20_000)), ["N/A", "N/A", "example.org"]);
}

#[test]
fn maps_are_read_as_spreadsheets_save_them() {
    for text in [
        "domain;cdn\r\nexample.net;A, B\r\n;\r\n",
        "\"domain, in full\"\tcdn\nexample.net\tA, B\n",
        "\n,,\ndomain,cdn,note\r example.net ,\"A, B\",\r\r",
        "domain|cdn\nexample.net|A, B\n",
        "example.net;A, B\nexample.org;C, D\n",
        "Our CDNs\n*.Example.NET,\"A, B\"\n",
        "https://example.net/\tA, B",
        "example.net; \"A, B\"",
        "cdn.csv\nhost,cdn.name\n.example.net.,\"A, B\"",
        "sep=;\ndomain;cdn\nexample.net;A, B",
        "Our CDNs, March\n\ndomain\tcdn\nexample.org\tC\nexample.com\tD\nexample.net\tA, B",
        ",domain,cdn\n0,example.net,\"A, B\"",
    ] {
        assert_eq!(route(&with_map(text), "http://example.net")[0], "A, B", "{text:?}");
    }
}

#[test]
fn a_bad_map_is_refused_with_line_and_cause() {
    for (text, expected) in [
        ("domain,cdn\r\na.net,A\r\n\r\nb.net,\r\n", "line 4: the CDN (column 2) is empty"),
        ("a.net, \"A, B\"\n", "line 1: the CDN is cut short; remove the space before its opening quote"),
        ("a.net,\nb.net,B\n", "line 1: the CDN (column 2) is empty"),
        ("A,a.net\nB,b.net\n", "line 2: the domain `b.net` must come before the CDN; swap the columns"),
        ("domain,cdn\n,A\n", "line 2: the domain (column 1) is empty"),
        ("domain,cdn\na.net\n", "line 2: the CDN (column 2) is empty"),
        ("domain,cdn\na.net,\"A\nb.net,B\n", "line 2: the CDN runs over several lines; is a closing quote missing?"),
        ("domain,cdn\na.net,&(x\n", "line 2: `&(x` begins with `&` but is not a regular expression: unclosed group"),
        ("cdn,domain\nA,a.net\n", "line 2: the domain `a.net` must come before the CDN; swap the columns"),
        ("\n", "no row has two cells; it needs rows of domain and CDN"),
    ] {
        assert_eq!(CdnMap::parse(text).unwrap_err(), expected);
    }
    assert_eq!(DmaMap::parse("code,name\n501,A\n80.3,B").unwrap_err(), "line 3: the code `80.3` is not a whole number");
}

#[test]
fn an_address_gives_its_place_and_network() {
    let expected = Geo {
        country: Some("US".into()),
        state: Some("CA".into()),
        city: Some("Los Angeles".into()),
        zip: Some("90009".into()),
        isp: Some("Example Cable".into()),
        aso: Some("Example Backbone".into()),
        dma: Some("Los Angeles, CA".into()),
        asn: Some(64500),
        dma_code: Some(803),
        position: Some((34.0544, -118.244)),
    };
    assert_eq!(with_databases().geo(client_address::of_list("203.0.113.7")), expected);
    assert_eq!(with_databases().geo(client_address::of_list("::ffff:203.0.113.7")), expected);
}

#[test]
fn a_miss_in_one_database_does_not_hide_the_other() {
    let network = with_databases().geo(client_address::of_list("198.51.100.1"));
    assert_eq!((network.country, network.asn), (None, Some(64500)));
    let place = with_databases().geo(client_address::of_list("2001:db8::7"));
    assert_eq!((place.state.as_deref(), place.position, place.asn), (Some("WSM"), None, None));
}

#[test]
fn local_unknown_and_malformed_addresses_give_nothing() {
    let enrichment = with_databases();
    for ip in [Some("10.1.2.3"), Some("::ffff:10.1.2.3"), Some("192.0.2.1"), Some("203.0.113"), Some(""), None] {
        assert_eq!(enrichment.geo(ip.and_then(client_address::of_list)), Geo::default(), "{ip:?}");
    }
}

#[test]
fn a_record_that_cannot_be_decoded_is_a_miss() {
    let damaged = mmdb::build("GeoLite2-City", &[("203.0.113.0/24", &json!({"country": "US"}))]);
    let enrichment = Enrichment { city: Some(Arc::new(CityDatabase::parse(damaged).unwrap())), ..with_databases() };
    let geo = enrichment.geo(client_address::of_list("203.0.113.7"));
    assert_eq!((geo.country, geo.asn), (None, Some(64500)));
}

#[test]
fn a_database_of_the_wrong_kind_is_refused_by_name() {
    let city = |bytes| CityDatabase::parse(bytes).err().unwrap();
    assert_eq!(city(mmdb::isp()), "this is a `GeoIP2-ISP` database, but the setting needs City or Enterprise");
    assert!(IspDatabase::parse(mmdb::city()).err().unwrap().contains("`GeoIP2-City`"));
    assert!(city(b"code,name".to_vec()).starts_with("not a MaxMind database"));
    assert!(city(mmdb::city()[..300].to_vec()).starts_with("not a MaxMind database"));
    assert!(city(vec![0x1f, 0x8b, 8]).contains("unpack it"));
}

/// The last line is also a URL and an address to look up.
#[test]
fn fuzz_maps_and_urls() {
    let examples = [
        format!("{CDN_MAP}{}", wrap("http://u@a-1.example.net:80/x")),
        "DMA\r\ncode;name\r\n501;\"NY\"\r\n8.8.8.8".into(),
    ];
    systole_testkit::fuzz::run_on_text(examples, |text| {
        let (map, last) = text.rsplit_once('\n').unwrap_or(("", text));
        let (cdn_map, dma_map) = (CdnMap::parse(map).ok().map(Arc::new), DmaMap::parse(map).ok().map(Arc::new));
        let enrichment = Enrichment { cdn_map, dma_map, ..Enrichment::default() };
        let _ = (route(&enrichment, last), enrichment.geo(client_address::of_list(last)));
    });
}
