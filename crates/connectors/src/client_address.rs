//! A client's IP address, as servers and proxies write it.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

/// Reads one address, with or without a port or brackets. An IPv4-mapped address is given as IPv4.
pub fn parse(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    let with_port = || text.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    // Node.js servers join a mapped address and its port without brackets.
    let mapped_with_port = || {
        let (address, port) = text.rsplit_once(':')?;
        port.parse::<u16>().ok()?;
        address.parse::<Ipv6Addr>().ok()?.to_ipv4_mapped().map(IpAddr::V4)
    };
    let address = text.trim_matches(['[', ']']).parse().ok().or_else(with_port).or_else(mapped_with_port)?;
    Some(address.to_canonical())
}

/// The client in one address or a copy of `X-Forwarded-For`: the first public address, or else the first of any kind.
///
/// A client can put what it likes at the front of that header, so this must not decide whom to trust.
pub fn of_list(text: &str) -> Option<IpAddr> {
    // Java writes a slash before an address, and PostgreSQL a prefix length after it.
    let addresses = || text.split([',', ' ', '/']).filter_map(parse);
    addresses().find(|address| is_public(*address)).or_else(|| addresses().next())
}

/// Whether an address means something outside a local network.
#[inline]
pub fn is_public(address: IpAddr) -> bool {
    let is_local = match address {
        IpAddr::V4(address) => address.is_private() || address.is_link_local(),
        IpAddr::V6(address) => address.is_unique_local() || address.is_unicast_link_local(),
    };
    !(is_local || address.is_loopback() || address.is_unspecified())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_found_however_its_address_is_written() {
        for (text, client) in [
            (" 203.0.113.7\t", "203.0.113.7"),
            ("203.0.113.7:55220", "203.0.113.7"),
            ("/203.0.113.7:55220", "203.0.113.7"),
            ("::ffff:203.0.113.7", "203.0.113.7"),
            ("::ffff:203.0.113.7:55220", "203.0.113.7"),
            ("[::FFFF:203.0.113.7]:443", "203.0.113.7"),
            ("203.0.113.7, 10.0.0.1", "203.0.113.7"),
            ("203.0.113.7:1,198.51.100.1", "203.0.113.7"),
            ("unknown, 203.0.113.7", "203.0.113.7"),
            ("192.168.1.5, ::1, fd00::1, 203.0.113.7", "203.0.113.7"),
            ("192.168.1.5, 10.0.0.1", "192.168.1.5"),
            ("[2001:db8::1]:443, 203.0.113.7", "2001:db8::1"),
            ("2001:db8::1:443", "2001:db8::1:443"),
        ] {
            assert_eq!(of_list(text), Some(client.parse().unwrap()), "{text}");
        }
        for text in ["", "unknown", "203.0.113", "203.0.113.7:port", "203.0.113.7.1", "example.net:80"] {
            assert_eq!(of_list(text), None, "{text}");
        }
    }

    #[test]
    fn local_addresses_are_not_public() {
        for address in ["127.0.0.1", "172.16.0.1", "172.31.255.255", "192.168.0.1", "169.254.0.1", "fe80::1"] {
            assert!(!is_public(address.parse().unwrap()), "{address}");
        }
        assert!(is_public("172.32.0.1".parse().unwrap()));
    }
}
