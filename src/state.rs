//! Short-lived counts and caches: ads in each chat, pacing, shared rate limits, and cached bids.
//!
//! Local state is always kept. With Redis, Redis decides and local state follows it, so that a node
//! which loses Redis goes on from what it last knew.

mod bid_cache;
mod chats;
mod redis_link;

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinHandle;

pub use bid_cache::{BidCache, Cached};
pub use chats::{ChatKey, Chats, Pacing};
use chats::{Seen, Ticket};
use redis_link::RedisLink;

use crate::config::Config;
use crate::rate_window::RateStatus;

/// The most of an auction's time that is kept for writing to Redis, as one part in so many.
const WRITE_SHARE: u32 = 20;

/// What all workers of a node share.
pub struct LocalState {
    chats: Chats,
    cache: BidCache,
    redis: Option<(redis::Client, Duration)>,
}

impl LocalState {
    pub fn new(config: &Config) -> anyhow::Result<Arc<Self>> {
        let settings = &config.state;
        let client = settings.redis_url.as_ref().map(|url| redis::Client::open(url.expose())).transpose()?;
        Ok(Arc::new(Self {
            chats: Chats::new(settings.max_chats, Duration::from_secs(settings.chat_ttl_seconds)),
            cache: BidCache::new(config.openrtb.cache_bytes),
            redis: client.map(|client| (client, Duration::from_millis(settings.redis_timeout_ms))),
        }))
    }
}

/// One worker's way to the state.
pub struct State {
    local: Arc<LocalState>,
    redis: Option<Rc<RedisLink>>,
}

/// One key's rate limit, to be counted across nodes.
#[derive(Clone, Copy)]
pub struct SharedLimit<'a> {
    pub publisher: &'a str,
    pub is_staging: bool,
    pub limit: u32,
}

/// One request's turn in its chat. While it lives it holds the chat's next ad slot, so concurrent
/// requests cannot both take it. Dropping it gives the slot back.
pub struct Turn<'a> {
    state: &'a State,
    ticket: Ticket,
    is_in_redis: bool,
    pub ads_before: u32,
    pub is_capped: bool,
}

impl State {
    pub async fn new(local: Arc<LocalState>) -> Self {
        let redis = match &local.redis {
            Some((client, timeout)) => Some(RedisLink::start(client.clone(), *timeout).await),
            None => None,
        };
        Self { local, redis }
    }

    /// How much of the `allowed` time an auction that writes must keep back, to be both settled and on time.
    pub fn time_to_settle(&self, allowed: Duration) -> Duration {
        self.redis.as_ref().map_or(Duration::ZERO, |redis| redis.longest_wait().min(allowed / WRITE_SHARE))
    }

    /// Counts a request against its shared limit and its chat, in at most one round trip.
    /// A request over the limit takes no turn.
    pub async fn begin(
        &self,
        limit: Option<SharedLimit<'_>>,
        chat: Option<Pacing>,
        deadline: Instant,
    ) -> (Option<RateStatus>, Option<Turn<'_>>) {
        let shared = match self.redis.as_ref().filter(|_| limit.is_some() || chat.is_some()) {
            Some(redis) => Box::pin(redis.begin(limit, chat, self.local.chats.ttl(), deadline)).await,
            None => None,
        };
        let (rate, seen): (_, Option<Seen>) = shared.map_or((None, None), |(rate, seen)| (rate, Some(seen)));
        let turn = chat.filter(|_| rate.is_none_or(|rate| rate.is_allowed())).map(|pacing| {
            let (ticket, ads_before) = self.local.chats.begin(pacing, seen);
            Turn { state: self, is_in_redis: seen.is_some(), ads_before, is_capped: ticket.is_capped, ticket }
        });
        (rate, turn)
    }

    /// Keeps a bid under a new UUID, unless it is too large for the cache.
    pub fn cache_bid(
        &self,
        entry: Cached,
        ttl: Duration,
        writes: &mut Vec<JoinHandle<()>>,
    ) -> Option<String> {
        let uuid = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
        self.local.cache.put(uuid, entry.clone(), ttl).then(|| {
            writes.extend(self.redis.as_ref().and_then(|redis| redis.cache_bid(uuid, entry, ttl)));
            uuid.to_string()
        })
    }

    pub async fn cached_bid(&self, uuid: uuid::Uuid) -> Option<Cached> {
        match self.local.cache.get(uuid) {
            Some(entry) => Some(entry),
            None => self.redis.as_ref()?.cached_bid(uuid).await,
        }
    }
}

/// Waits for writes to Redis, so that the client's next request sees them on any node. If the answer
/// falls `due` first, the writes go on without it.
pub async fn settle(writes: impl IntoIterator<Item = JoinHandle<()>>, due: Instant) {
    for write in writes.into_iter().take_while(|_| Instant::now() < due) {
        let _ = tokio::time::timeout_at(due.into(), write).await;
    }
}

impl Turn<'_> {
    /// Counts the ad that this request returns, or gives back the slot. The answer must wait for the write.
    #[must_use]
    pub fn end(mut self, has_ad: bool) -> Option<JoinHandle<()>> {
        self.finish(has_ad)
    }

    fn finish(&mut self, has_ad: bool) -> Option<JoinHandle<()>> {
        let held_slot = std::mem::take(&mut self.ticket.holds_slot);
        if !has_ad && !held_slot {
            return None;
        }
        self.state.local.chats.finish(self.ticket, has_ad);
        self.state.redis.as_ref().filter(|_| self.is_in_redis)?.finish(self.ticket, has_ad)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.finish(false);
    }
}
