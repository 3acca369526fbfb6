//! One worker's connection to Redis. After a failure it is skipped, at no cost to auctions, until a
//! check in the background finds it quick again. `docs/formats.md` describes the keys.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, RedisResult, Script};
use tokio::task::JoinHandle;
use tokio::time::{timeout, timeout_at};
use uuid::Uuid;

use super::chats::{ChatKey, Pacing, Seen, Ticket};
use super::{Cached, SharedLimit};
use crate::rate_window::RateStatus;
use crate::telemetry::{METRICS, unix_ms};

const KEY_PREFIX: &str = "gavel:v1";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

static BEGIN: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("begin.lua")));
static FINISH: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("finish.lua")));

pub struct RedisLink {
    client: Client,
    timeout: Duration,
    /// `None` while Redis is being skipped.
    connection: RefCell<Option<MultiplexedConnection>>,
}

/// The ad slot that Redis gave to a request. It goes back unless the request is still there to take it.
struct Unclaimed {
    link: Rc<RedisLink>,
    ticket: Option<Ticket>,
}

impl Drop for Unclaimed {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket.filter(|ticket| ticket.holds_slot) {
            self.link.finish(ticket, false);
        }
    }
}

fn chat_key(key: ChatKey) -> String {
    format!("{KEY_PREFIX}:chat:{:032x}", u128::from_be_bytes(key.0))
}

fn bid_key(uuid: Uuid) -> String {
    format!("{KEY_PREFIX}:bid:{uuid}")
}

impl RedisLink {
    pub async fn start(client: Client, timeout: Duration) -> Rc<Self> {
        let link = Rc::new(Self { client, timeout, connection: RefCell::new(None) });
        match link.connect().await {
            Ok(connection) => drop(link.connection.replace(Some(connection))),
            Err(cause) => link.clone().degrade(&cause),
        }
        link
    }

    async fn connect(&self) -> Result<MultiplexedConnection, String> {
        let connecting = async {
            let config = AsyncConnectionConfig::new().set_response_timeout(None);
            let mut connection = self.client.get_multiplexed_async_connection_with_config(&config).await?;
            // Loaded now, so that no auction pays a second round trip for them.
            BEGIN.load_async(&mut connection).await?;
            FINISH.load_async(&mut connection).await?;
            RedisResult::Ok(connection)
        };
        let mut connection = flatten(timeout(CONNECT_TIMEOUT.max(self.timeout), connecting).await)?;
        // A write, since a Redis that is read-only or full still answers PING.
        let mut probe = redis::cmd("SET");
        probe.arg(format!("{KEY_PREFIX}:probe")).arg(1).arg("PX").arg(1000);
        flatten(timeout(self.timeout, probe.exec_async(&mut connection)).await)?;
        Ok(connection)
    }

    fn degrade(self: Rc<Self>, cause: &str) {
        tracing::warn!(cause, "Redis is slow or down; using local state");
        METRICS.redis_degraded.inc();
        tokio::task::spawn_local(async move {
            while self.connection.borrow().is_none() {
                tokio::time::sleep(RETRY_INTERVAL).await;
                let connection = self.connect().await.ok();
                self.connection.replace(connection);
            }
            METRICS.redis_degraded.dec();
            tracing::info!("Redis is back");
        });
    }

    fn connection(&self) -> Option<MultiplexedConnection> {
        let connection = self.connection.borrow().clone();
        if connection.is_none() {
            METRICS.redis_fallbacks.inc();
        }
        connection
    }

    /// The longest that a call can take now.
    pub fn longest_wait(&self) -> Duration {
        if self.connection.borrow().is_some() { self.timeout } else { Duration::ZERO }
    }

    async fn bounded<T>(self: &Rc<Self>, operation: impl Future<Output = RedisResult<T>>) -> Option<T> {
        let failed = |cause: &String| {
            METRICS.redis_fallbacks.inc();
            if self.connection.take().is_some() {
                self.clone().degrade(cause);
            }
        };
        flatten(timeout(self.timeout, operation).await).inspect_err(failed).ok()
    }

    pub async fn begin(
        self: &Rc<Self>,
        limit: Option<SharedLimit<'_>>,
        chat: Option<Pacing>,
        ttl: Duration,
        deadline: Instant,
    ) -> Option<(Option<RateStatus>, Seen)> {
        let mut connection = self.connection()?;
        let (publisher, key_kind) = limit
            .map_or(("", ""), |limit| (limit.publisher, if limit.is_staging { "staging" } else { "live" }));
        let mut call = BEGIN.key(format!("{KEY_PREFIX}:rate:{publisher}:{key_kind}"));
        call.key(chat.map_or_else(|| format!("{KEY_PREFIX}:chat:"), |chat| chat_key(chat.key)))
            .arg(limit.map_or(0, |limit| limit.limit))
            .arg(chat.is_some())
            .arg(chat.map_or(0, |chat| chat.max_frequency))
            .arg(chat.is_some_and(|chat| chat.wants_ad))
            .arg(ttl.as_secs());
        let link = self.clone();
        // A task of its own sees the answer even if the publisher hangs up or the deadline comes first.
        let asking = tokio::task::spawn_local(async move {
            let (used, left_ms, requests, ads, last_ad): (u32, i64, u32, u32, u32) =
                link.bounded(call.invoke_async(&mut connection)).await?;
            let seen = Seen { requests, ads, last_ad };
            let ticket = chat.filter(|_| requests > 0).map(|pacing| Ticket::new(pacing, seen));
            Some((used, left_ms, seen, Unclaimed { link, ticket }))
        });
        let (used, left_ms, seen, mut slot) = timeout_at(deadline.into(), asking).await.ok()?.ok()??;
        slot.ticket = None;
        let rate = limit.map(|SharedLimit { limit, .. }| RateStatus {
            limit,
            used,
            resets_at_ms: unix_ms() + left_ms,
        });
        Some((rate, seen))
    }

    pub fn finish(self: &Rc<Self>, ticket: Ticket, has_ad: bool) -> Option<JoinHandle<()>> {
        let (link, mut connection) = (self.clone(), self.connection()?);
        Some(tokio::task::spawn_local(async move {
            let mut call = FINISH.key(chat_key(ticket.key));
            link.bounded(
                call.arg(ticket.number)
                    .arg(ticket.previous_ad)
                    .arg(has_ad)
                    .invoke_async::<()>(&mut connection),
            )
            .await;
        }))
    }

    pub fn cache_bid(self: &Rc<Self>, uuid: Uuid, entry: Cached, ttl: Duration) -> Option<JoinHandle<()>> {
        let (link, mut connection) = (self.clone(), self.connection()?);
        let value = [if entry.is_xml { b"x" } else { b"j" }, &entry.body[..]].concat();
        Some(tokio::task::spawn_local(async move {
            link.bounded(
                redis::cmd("SET")
                    .arg(bid_key(uuid))
                    .arg(value)
                    .arg("EX")
                    .arg(ttl.as_secs())
                    .exec_async(&mut connection),
            )
            .await;
        }))
    }

    pub async fn cached_bid(self: &Rc<Self>, uuid: Uuid) -> Option<Cached> {
        let mut connection = self.connection()?;
        let value: Option<Vec<u8>> =
            self.bounded(redis::cmd("GET").arg(bid_key(uuid)).query_async(&mut connection)).await?;
        let (kind, body) = value.as_ref()?.split_first()?;
        Some(Cached { is_xml: *kind == b'x', body: body.to_vec().into() })
    }
}

fn flatten<T>(result: Result<RedisResult<T>, tokio::time::error::Elapsed>) -> Result<T, String> {
    result.map_err(|_| "no answer in time".to_owned())?.map_err(|error| error.to_string())
}
