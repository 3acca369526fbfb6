//! The settings that apply to a whole node. `docs/configuration.md` describes each key.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use serde::{Deserialize, Deserializer};

use super::{HttpUrl, Secret};
use crate::auction::{Money, RateTable, Ratio};

/// Declares a table of the file with each key's default beside it.
macro_rules! section {
    ($name:ident { $($(#[$meta:meta])* $key:ident: $kind:ty = $default:expr),* $(,)? }) => {
        #[derive(Clone, Debug, Deserialize, PartialEq)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$meta])* pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

const MIB: usize = 1024 * 1024;
const DAY_SECONDS: u64 = 24 * 60 * 60;

section!(Server {
    #[serde(deserialize_with = "listen_address")]
    listen: SocketAddr = ([127, 0, 0, 1], 8080).into(),
    #[serde(deserialize_with = "listen_address")]
    admin_listen: SocketAddr = ([127, 0, 0, 1], 9090).into(),
    admin_token: Option<Secret> = None,
    public_url: Option<HttpUrl> = None,
    data_dir: PathBuf = "data".into(),
    workers: Option<usize> = None,
    tls_cert: Option<PathBuf> = None,
    tls_key: Option<PathBuf> = None,
    geoip_database: Option<PathBuf> = None,
    shutdown_delay_ms: u64 = 0,
});

section!(Auction {
    floor: Money = Money::ZERO,
    commission: Ratio = Ratio::ZERO,
    max_bid: Money = Money::from_micros(10_000_000_000),
});

section!(Timeouts {
    contextual: u64 = 2000,
    opener: u64 = 800,
    render: u64 = 1000,
    openrtb: u64 = 1000,
    openrtb_max: u64 = 10_000,
    network_allowance: u64 = 40,
});

section!(Limits {
    request_bytes: usize = MIB,
    header_bytes: usize = 64 * 1024,
    nesting: usize = 64,
    messages: usize = 2000,
    imps: usize = 100,
    bidders: usize = 128,
    dsp_answer_bytes: usize = MIB,
    header_read_ms: u64 = 10_000,
    body_read_ms: u64 = 10_000,
    idle_connection_ms: u64 = 75_000,
    connections: usize = 20_000,
    auctions_in_flight: usize = 10_000,
    lag_percent: u32 = 10,
});

section!(DspCalls { throttle: bool = true, drain_ms: u64 = 2000, idle_timeout_ms: u64 = 30_000 });

section!(OpenRtb {
    stored_requests_dir: Option<PathBuf> = None,
    allow_debug: bool = true,
    schain_domain: Option<String> = None,
    cache_ttl_seconds: u64 = 300,
    cache_bytes: usize = 64 * MIB,
});

section!(Currency { rates: RateTable = RateTable::new() });

section!(Privacy { enforce_tcf: bool = false, mask_pii: bool = false });

section!(State {
    redis_url: Option<Secret> = None,
    redis_timeout_ms: u64 = 50,
    max_chats: usize = 500_000,
    chat_ttl_seconds: u64 = DAY_SECONDS,
});

section!(Ledger {
    postgres_url: Option<Secret> = None,
    retention_days: u64 = 90,
    flush_ms: u64 = 2000,
    events_per_commit: usize = 1024,
});

section!(Tracking {
    secrets: Vec<Secret> = Vec::new(),
    token_ttl_seconds: u64 = DAY_SECONDS,
    notice_attempts: u32 = 16,
});

section!(Log {
    format: LogFormat = LogFormat::Text,
    level: String = "info".into(),
    auctions_per_second: u32 = 20,
});

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

fn listen_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    let addresses = String::deserialize(deserializer)?.to_socket_addrs().into_iter().flatten();
    // Clients of "localhost" all try IPv4, and only some try IPv6.
    addresses
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| serde::de::Error::custom("must be an address with a port, such as \"127.0.0.1:8080\""))
}
