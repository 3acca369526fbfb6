//! This node's cached bids and VAST, bounded in bytes and expiring.

use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use uuid::Uuid;

const MAX_SHARDS: usize = 16;
const MIN_SHARD_BYTES: usize = 4 * 1024 * 1024;
/// What an entry costs beyond its body.
const ENTRY_OVERHEAD: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub struct Cached {
    pub is_xml: bool,
    pub body: Bytes,
}

pub struct BidCache {
    shards: Vec<Mutex<Shard>>,
    shard_bytes: usize,
}

struct Shard {
    entries: LruCache<Uuid, (Cached, Instant)>,
    bytes: usize,
}

fn cost(entry: &Cached) -> usize {
    entry.body.len() + ENTRY_OVERHEAD
}

impl BidCache {
    pub fn new(max_bytes: usize) -> Self {
        let shards = (max_bytes / MIN_SHARD_BYTES).clamp(1, MAX_SHARDS);
        let shard = |_| Mutex::new(Shard { entries: LruCache::unbounded(), bytes: 0 });
        Self { shards: (0..shards).map(shard).collect(), shard_bytes: max_bytes / shards }
    }

    fn shard(&self, uuid: Uuid) -> &Mutex<Shard> {
        &self.shards[usize::from(uuid.as_bytes()[0]) % self.shards.len()]
    }

    /// The oldest entries make room. False if this one could never fit.
    pub fn put(&self, uuid: Uuid, entry: Cached, ttl: Duration) -> bool {
        if cost(&entry) > self.shard_bytes {
            return false;
        }
        let now = Instant::now();
        let mut shard = self.shard(uuid).lock();
        shard.bytes += cost(&entry);
        while let Some((_, (oldest, expiry))) = shard.entries.peek_lru()
            && (*expiry <= now || shard.bytes > self.shard_bytes)
        {
            shard.bytes -= cost(oldest);
            shard.entries.pop_lru();
        }
        shard.entries.put(uuid, (entry, now + ttl));
        true
    }

    pub fn get(&self, uuid: Uuid) -> Option<Cached> {
        let shard = self.shard(uuid).lock();
        shard
            .entries
            .peek(&uuid)
            .filter(|(_, expiry)| *expiry > Instant::now())
            .map(|(entry, _)| entry.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_expire_and_the_size_is_bounded() {
        let (cache, minute) = (BidCache::new(1000), Duration::from_secs(60));
        let put = |id, bytes, ttl| {
            cache.put(Uuid::from_u128(id), Cached { is_xml: false, body: vec![0; bytes].into() }, ttl)
        };
        assert!(
            put(1, 300, minute) && put(2, 300, minute) && put(3, 300, minute) && put(4, 0, Duration::ZERO)
        );
        assert!(!put(5, 1000, minute));
        assert_eq!(
            [1, 2, 3, 4, 5].map(|id| cache.get(Uuid::from_u128(id)).is_some()),
            [false, true, true, false, false]
        );
    }
}
