//! A client's address, behind any proxies.

use std::net::IpAddr;

use http::HeaderMap;
use ipnet::IpNet;

use crate::client_address;

/// The nearest address that is not one of `proxies`.
///
/// Each proxy appends its own peer to `X-Forwarded-For`, so the header is read from the right.
/// Everything to the left of the first untrusted address was written by that peer, and may be forged.
pub(super) fn address(peer: IpAddr, headers: &HeaderMap, proxies: &[IpNet]) -> IpAddr {
    let is_proxy = |address: IpAddr| proxies.iter().any(|network| network.contains(&address));
    if !is_proxy(peer) {
        return peer;
    }
    let mut client = peer;
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let Some(address) = std::str::from_utf8(hop).ok().and_then(client_address::parse) else { break };
        client = address;
        if !is_proxy(client) {
            break;
        }
    }
    client
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_named_proxies_have_added_counts() {
        let proxies = ["10.0.0.0/8", "fd00::/8"].map(|network| network.parse().unwrap());
        for (peer, lines, client) in [
            ("198.51.100.1", &["203.0.113.7"][..], "198.51.100.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            ("10.0.0.1", &["203.0.113.7"], "203.0.113.7"),
            ("10.0.0.1", &["192.0.2.9, 10.9.9.9, 203.0.113.7 ,10.0.0.2"], "203.0.113.7"),
            ("10.0.0.1", &["192.0.2.9", "203.0.113.7", "fd00::1"], "203.0.113.7"),
            ("10.0.0.1", &["\u{e9}, 203.0.113.7:4711"], "203.0.113.7"),
            ("fd00::1", &["[2001:db8::7]:4711"], "2001:db8::7"),
            ("fd00::1", &["[2001:db8::7], ::ffff:10.0.0.2"], "2001:db8::7"),
            ("10.0.0.1", &["192.0.2.9, unknown, 10.0.0.2"], "10.0.0.2"),
        ] {
            let mut headers = HeaderMap::new();
            for line in lines {
                headers.append("x-forwarded-for", line.as_bytes().try_into().unwrap());
            }
            assert_eq!(address(peer.parse().unwrap(), &headers, &proxies).to_string(), client, "{peer} {lines:?}");
        }
    }
}
