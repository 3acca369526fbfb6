//! Keeps URLs from DSPs away from the operator's own network. Such a URL is called only on the DSP's
//! configured host, or at a public address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

use crate::config::Dsp;

/// From the IANA registry of special-purpose addresses.
const NOT_PUBLIC_V4: [([u8; 4], u32); 14] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    ([192, 0, 0, 0], 24),
    ([192, 0, 2, 0], 24),
    ([192, 88, 99, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([198, 51, 100, 0], 24),
    ([203, 0, 113, 0], 24),
    ([224, 0, 0, 0], 3),
];
/// Inside global unicast: protocol assignments with Teredo, documentation, and 6to4.
const NOT_PUBLIC_V6: [([u16; 2], u32); 4] =
    [([0x2001, 0], 23), ([0x2001, 0xdb8], 32), ([0x2002, 0], 16), ([0x3fff, 0], 20)];

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => !NOT_PUBLIC_V4
            .iter()
            .any(|&(net, bits)| (v4.to_bits() ^ Ipv4Addr::from(net).to_bits()) >> (32 - bits) == 0),
        IpAddr::V6(v6) => {
            let is_in = |[high, low]: [u16; 2], bits: u32| {
                (v6.to_bits() ^ Ipv6Addr::new(high, low, 0, 0, 0, 0, 0, 0).to_bits()) >> (128 - bits) == 0
            };
            is_in([0x2000, 0], 3) && !NOT_PUBLIC_V6.iter().any(|&(net, bits)| is_in(net, bits))
        }
    }
}

#[derive(Debug)]
pub struct NotPublic;

impl std::fmt::Display for NotPublic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the host is neither the DSP's own nor at a public address")
    }
}

impl std::error::Error for NotPublic {}

#[derive(Clone, Default)]
pub struct AddressGuard {
    own_hosts: Arc<[String]>,
}

impl AddressGuard {
    pub fn new(dsp: &Dsp) -> Self {
        Self {
            own_hosts: [&dsp.bid_url]
                .into_iter()
                .chain(&dsp.render_url)
                .filter_map(|url| url.host_str())
                .map(Into::into)
                .collect(),
        }
    }

    fn is_own(&self, host: &str) -> bool {
        self.own_hosts.iter().any(|own| own.eq_ignore_ascii_case(host))
    }

    /// Judges a URL that holds an address. A name is judged when it is resolved.
    pub fn check(&self, url: &Url) -> Result<(), NotPublic> {
        let is_allowed = match url.host().ok_or(NotPublic)? {
            Host::Domain(_) => true,
            Host::Ipv4(address) => is_public(address.into()),
            Host::Ipv6(address) => is_public(address.into()),
        };
        if is_allowed || url.host_str().is_some_and(|host| self.is_own(host)) {
            Ok(())
        } else {
            Err(NotPublic)
        }
    }
}

/// The connection goes to the very addresses that were checked, so a name cannot change in between.
impl Resolve for AddressGuard {
    fn resolve(&self, name: Name) -> Resolving {
        let is_own = self.is_own(name.as_str());
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let allowed: Vec<SocketAddr> =
                found.filter(|address| is_own || is_public(address.ip())).collect();
            if allowed.is_empty() {
                Err(NotPublic.into())
            } else {
                Ok(Box::new(allowed.into_iter()) as Addrs)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Protocol;

    #[test]
    fn only_the_dsps_host_and_public_addresses_pass() {
        let guard =
            AddressGuard::new(&Dsp::new("acme", Protocol::Chat, "http://10.1.2.3:9000/bid".parse().unwrap()));
        let passes = |host: &str| guard.check(&Url::parse(&format!("http://{host}/")).unwrap()).is_ok();
        for host in [
            "10.1.2.3:81",
            "93.184.216.34",
            "172.32.0.1",
            "100.128.0.1",
            "[2606:4700::1]",
            "[::ffff:93.184.216.34]",
        ] {
            assert!(passes(host), "{host}");
        }
        for host in [
            "10.1.2.4",
            "127.0.0.1",
            "0.0.0.0",
            "2130706433",
            "0x7f.1",
            "169.254.1.1",
            "172.31.0.1",
            "192.168.0.1",
            "100.64.0.1",
            "198.19.0.1",
            "224.0.0.1",
            "255.255.255.255",
            "10.1.2.3@127.0.0.1",
            "[::1]",
            "[::]",
            "[::ffff:127.0.0.1]",
            "[fe80::1]",
            "[fd00::1]",
            "[64:ff9b::a00:1]",
            "[2002:a00:1::]",
            "[2001::1]",
            "[ff02::1]",
        ] {
            assert!(!passes(host), "{host}");
        }
    }
}
