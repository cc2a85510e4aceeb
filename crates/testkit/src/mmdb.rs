//! Builds small MaxMind databases, after <https://maxmind.github.io/MaxMind-DB/>.

use std::net::IpAddr;

use serde_json::{Value, json};

/// A City database: Los Angeles at 203.0.113.0/24, and at 10.0.0.0/8, which is never to be looked
/// up; London at 2001:db8::/32.
pub fn city() -> Vec<u8> {
    let los_angeles = json!({
        "city": {"names": {"de": "Los Angeles (Stadt)", "en": "Los Angeles"}},
        "country": {"iso_code": "US"},
        "location": {"latitude": 34.0544, "longitude": -118.244, "metro_code": 803},
        "postal": {"code": "90009"},
        "subdivisions": [{"iso_code": "CA"}],
    });
    let london = json!({
        "city": {"names": {"en": "London"}},
        "country": {"iso_code": "GB"},
        "subdivisions": [{"iso_code": "ENG"}, {"iso_code": "WSM"}],
    });
    build("GeoIP2-City", &[("203.0.113.0/24", &los_angeles), ("10.0.0.0/8", &los_angeles), ("2001:db8::/32", &london)])
}

/// An ISP database: one provider at 203.0.113.0/24 and at 198.51.100.0/24, which [`city`] lacks.
pub fn isp() -> Vec<u8> {
    let provider = json!({
        "autonomous_system_number": 64500,
        "autonomous_system_organization": "Example Backbone",
        "isp": "Example Cable",
    });
    build("GeoIP2-ISP", &[("203.0.113.0/24", &provider), ("198.51.100.0/24", &provider)])
}

#[derive(Clone, Copy)]
enum Branch {
    Miss,
    Node(usize),
    Data(usize),
}

/// An IPv6 database of type `kind`, with a record for each network. Networks must not overlap.
pub fn build(kind: &str, networks: &[(&str, &Value)]) -> Vec<u8> {
    let mut nodes = vec![[Branch::Miss; 2]];
    let mut data = Vec::new();
    for (network, record) in networks {
        let (address, length) = network.split_once('/').unwrap();
        let length: u32 = length.parse().unwrap();
        let (bits, length) = match address.parse().unwrap() {
            IpAddr::V4(address) => (u128::from(address.to_bits()), length + 96),
            IpAddr::V6(address) => (address.to_bits(), length),
        };
        let side = |depth: u32| (bits >> (127 - depth) & 1) as usize;
        let mut node = 0;
        for depth in 0..length - 1 {
            if let Branch::Node(next) = nodes[node][side(depth)] {
                node = next;
            } else {
                nodes[node][side(depth)] = Branch::Node(nodes.len());
                node = nodes.len();
                nodes.push([Branch::Miss; 2]);
            }
        }
        nodes[node][side(length - 1)] = Branch::Data(data.len());
        encode("", record, &mut data);
    }

    let mut file = Vec::new();
    for branch in nodes.as_flattened() {
        let pointer = match branch {
            Branch::Miss => nodes.len(),
            Branch::Node(node) => *node,
            Branch::Data(offset) => nodes.len() + 16 + offset,
        };
        file.extend((pointer as u32).to_be_bytes());
    }
    file.extend([0; 16]);
    file.extend(data);
    file.extend(b"\xab\xcd\xefMaxMind.com");
    let metadata = json!({
        "binary_format_major_version": 2,
        "binary_format_minor_version": 0,
        "build_epoch": 1_582_502_400,
        "database_type": kind,
        "description": {"en": "Made up for a test"},
        "ip_version": 6,
        "languages": ["en"],
        "node_count": nodes.len(),
        "record_size": 32,
    });
    encode("", &metadata, &mut file);
    file
}

/// Appends `value`. Its `key` decides the width of an integer, which JSON does not tell.
fn encode(key: &str, value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::String(text) => scalar(2, text.as_bytes(), out),
        Value::Number(number) => match (number.as_u64(), key) {
            (None, _) => scalar(3, &number.as_f64().unwrap().to_be_bytes(), out),
            (Some(whole), "build_epoch") => scalar(9, &whole.to_be_bytes(), out),
            (Some(whole), "node_count" | "autonomous_system_number") => scalar(6, &(whole as u32).to_be_bytes(), out),
            (Some(whole), _) => scalar(5, &u16::try_from(whole).unwrap().to_be_bytes(), out),
        },
        Value::Object(fields) => {
            control(7, fields.len(), out);
            for (key, value) in fields {
                scalar(2, key.as_bytes(), out);
                encode(key, value, out);
            }
        }
        Value::Array(items) => {
            control(11, items.len(), out);
            for item in items {
                encode(key, item, out);
            }
        }
        Value::Bool(_) | Value::Null => panic!("the writer has no form for {value}"),
    }
}

fn scalar(kind: u8, bytes: &[u8], out: &mut Vec<u8>) {
    control(kind, bytes.len(), out);
    out.extend(bytes);
}

fn control(kind: u8, size: usize, out: &mut Vec<u8>) {
    let short_size = size.min(29) as u8;
    match kind {
        ..8 => out.push(kind << 5 | short_size),
        _ => out.extend([short_size, kind - 7]),
    }
    if size >= 29 {
        out.push(u8::try_from(size - 29).unwrap());
    }
}
