//! This node's count of requests and ads in each chat: bounded, expiring, and holding no id.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use aws_lc_rs::digest;
use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

/// Enough that workers seldom meet at one lock.
const SHARDS: usize = 64;

/// A hash of the publisher and the chat id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ChatKey(pub(super) [u8; 16]);

impl ChatKey {
    pub fn new(publisher_id: &str, chat_id: &str, is_live: bool) -> Self {
        // Tests are counted apart. A publisher id has neither mark, so no two chats give the same text.
        let mark = if is_live { ":" } else { "?" };
        let hash = digest::digest(&digest::SHA256, [publisher_id, mark, chat_id].concat().as_bytes());
        Self(std::array::from_fn(|index| hash.as_ref()[index]))
    }
}

#[derive(Clone, Copy)]
pub struct Pacing {
    pub key: ChatKey,
    pub max_frequency: u32,
    /// False if the request counts but cannot get an ad anyway.
    pub wants_ad: bool,
}

/// A chat's counts as a request finds them, itself included.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seen {
    pub requests: u32,
    pub ads: u32,
    /// The number of the last request that got an ad or holds the slot for one; 0 for none.
    pub last_ad: u32,
}

#[derive(Clone, Copy)]
pub struct Ticket {
    pub key: ChatKey,
    pub number: u32,
    pub previous_ad: u32,
    pub is_capped: bool,
    pub holds_slot: bool,
}

impl Ticket {
    /// Decides as `begin.lua` does.
    pub fn new(pacing: Pacing, seen: Seen) -> Self {
        let is_capped = seen.last_ad > 0 && seen.requests.saturating_sub(seen.last_ad) < pacing.max_frequency;
        let holds_slot = pacing.wants_ad && pacing.max_frequency > 0 && !is_capped;
        Self { key: pacing.key, number: seen.requests, previous_ad: seen.last_ad, is_capped, holds_slot }
    }
}

struct Chat {
    seen: Seen,
    /// Seconds since `epoch`, which keeps an entry small.
    touched: u32,
}

pub struct Chats {
    shards: Vec<Mutex<LruCache<ChatKey, Chat>>>,
    ttl: Duration,
    epoch: Instant,
}

impl Chats {
    pub fn new(capacity: usize, ttl: Duration) -> Self {
        let shards = (capacity / 1024).clamp(1, SHARDS);
        let each = NonZeroUsize::new(capacity / shards).unwrap_or(NonZeroUsize::MIN);
        let shard = |_| {
            // Grows as it fills, so an idle node stays small.
            let mut chats = LruCache::unbounded();
            chats.resize(each);
            Mutex::new(chats)
        };
        Self { shards: (0..shards).map(shard).collect(), ttl, epoch: Instant::now() }
    }

    pub fn ttl(&self) -> Duration {
        self.ttl
    }

    fn shard(&self, key: ChatKey) -> MutexGuard<'_, LruCache<ChatKey, Chat>> {
        self.shards[usize::from(key.0[0]) % self.shards.len()].lock()
    }

    /// Gives the request's ticket and the ads before it. `shared` is what Redis saw, if it was asked.
    pub(super) fn begin(&self, pacing: Pacing, shared: Option<Seen>) -> (Ticket, u32) {
        let now = self.epoch.elapsed().as_secs() as u32;
        let is_expired = |chat: &Chat| u64::from(now.saturating_sub(chat.touched)) > self.ttl.as_secs();
        let mut shard = self.shard(pacing.key);
        // Each request clears a little, so memory shrinks again after a busy day.
        for _ in 0..2 {
            if shard.peek_lru().is_some_and(|(_, oldest)| is_expired(oldest)) {
                shard.pop_lru();
            }
        }
        let chat = shard.get_or_insert_mut(pacing.key, || Chat { seen: Seen::default(), touched: now });
        let known = if is_expired(chat) { Seen::default() } else { chat.seen };
        let seen = match shared {
            // Redis may have restarted empty, or missed ads while it was away.
            Some(shared) => Seen { ads: shared.ads.max(known.ads), ..shared },
            None => Seen { requests: known.requests.saturating_add(1), ..known },
        };
        let ticket = Ticket::new(pacing, seen);
        let last_ad = if ticket.holds_slot { seen.requests } else { seen.last_ad };
        *chat = Chat { seen: Seen { last_ad, ..seen }, touched: now };
        (ticket, seen.ads)
    }

    pub(super) fn finish(&self, ticket: Ticket, has_ad: bool) {
        let mut shard = self.shard(ticket.key);
        let Some(Chat { seen, .. }) = shard.peek_mut(&ticket.key) else { return };
        if has_ad {
            seen.ads = seen.ads.saturating_add(1);
            seen.last_ad = seen.last_ad.max(ticket.number);
        } else if seen.last_ad == ticket.number {
            seen.last_ad = ticket.previous_ad;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn serve(chats: &Chats, chat_id: &str) -> u32 {
        let (ticket, ads_before) = chats.begin(
            Pacing { key: ChatKey::new("app", chat_id, true), max_frequency: 0, wants_ad: true },
            None,
        );
        chats.finish(ticket, true);
        ads_before
    }

    #[test]
    fn the_least_recent_chat_makes_room() {
        let chats = Chats::new(2, Duration::from_secs(60));
        assert_eq!(["a", "b", "a", "c", "a", "b"].map(|chat| serve(&chats, chat)), [0, 0, 1, 0, 2, 0]);
    }

    #[test]
    fn an_idle_chat_is_forgotten() {
        let mut chats = Chats::new(10, Duration::from_secs(1));
        assert_eq!([serve(&chats, "a"), serve(&chats, "a")], [0, 1]);
        chats.epoch -= Duration::from_secs(2);
        assert_eq!(serve(&chats, "a"), 0);
    }
}
