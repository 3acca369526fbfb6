//! Cached name resolution for one host.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const FRESH_FOR: Duration = Duration::from_secs(30);
/// After a failed lookup or connection, the name is asked for again this soon.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub struct Resolver {
    host: String,
    port: u16,
    cache: Mutex<Option<Entry>>,
    /// `getaddrinfo` blocks a thread, so only one lookup runs at a time.
    lookup: Arc<tokio::sync::Mutex<()>>,
}

struct Entry {
    addresses: Result<Vec<SocketAddr>, String>,
    stale_at: Instant,
}

impl Resolver {
    pub fn new(host: String, port: u16) -> Self {
        Self { host, port, cache: Mutex::new(None), lookup: Arc::default() }
    }

    /// Waits only while no address is known. A stale answer is used while a fresh one is fetched,
    /// and for as long as the name server is down.
    pub async fn addresses(self: &Arc<Self>) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = self.host.parse() {
            return Ok(vec![SocketAddr::new(address, self.port)]);
        }
        let is_stale = self.cache.lock().as_ref().is_none_or(|entry| entry.stale_at <= Instant::now());
        if is_stale && let Ok(turn) = self.lookup.clone().try_lock_owned() {
            let resolver = self.clone();
            tokio::spawn(async move {
                resolver.refresh().await;
                drop(turn);
            });
        }
        if self.cached().is_err() {
            drop(self.lookup.lock().await);
        }
        self.cached().map_err(|cause| io::Error::other(format!("cannot resolve {}: {cause}", self.host)))
    }

    /// Sends `address` to the back of the list, and has the name checked again soon.
    pub fn report_failure(&self, address: SocketAddr) {
        if let Some(Entry { addresses: Ok(addresses), stale_at }) = &mut *self.cache.lock() {
            addresses.sort_by_key(|known| *known == address);
            *stale_at = (*stale_at).min(Instant::now() + RETRY_AFTER);
        }
    }

    fn cached(&self) -> Result<Vec<SocketAddr>, String> {
        self.cache
            .lock()
            .as_ref()
            .map_or_else(|| Err("no answer yet".into()), |entry| entry.addresses.clone())
    }

    async fn refresh(&self) {
        let found = tokio::net::lookup_host((self.host.as_str(), self.port)).await;
        let known = self.cached();
        *self.cache.lock() = Some(match found {
            Ok(found) => {
                let mut addresses: Vec<_> = found.collect();
                // Keep what was learned about which addresses work.
                let known = known.unwrap_or_default();
                addresses.sort_by_key(|address| known.iter().position(|old| old == address));
                Entry { addresses: Ok(addresses), stale_at: Instant::now() + FRESH_FOR }
            }
            Err(error) => Entry {
                addresses: known.map_err(|_| error.to_string()),
                stale_at: Instant::now() + RETRY_AFTER,
            },
        });
    }
}
