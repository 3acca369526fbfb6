//! One auction's story: choose DSPs, fan out, close, rank, render, and hand over the events.

mod award;
mod chat_auction;
mod entry;
mod geoip;
mod openrtb_auction;
mod record;
mod reply;
mod roster;
mod stored_files;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

pub use chat_auction::{ChatAuction, ChatResult};
pub use entry::Entry;
pub use openrtb_auction::OpenRtbAuction;
pub use record::{AuctionRecord, RecentAuctions};
pub use reply::render_body;
pub use roster::{Buyer, KeyHolder, Publisher, Roster};

use crate::bidder::{CallLimits, Pools};
use crate::config::Config;
use crate::ledger::{Ledger, Tally};
use crate::rate_window::RateWindow;
use crate::state::{LocalState, State};
use crate::tracking::Notifier;

/// Timers round up to a millisecond, so an auction closes that much early to answer on time.
const TIMER_TICK: Duration = Duration::from_millis(1);

/// What all threads of a node share.
pub struct Node {
    pub roster: ArcSwap<Roster>,
    pub state: Arc<LocalState>,
    pub ledger: Ledger,
    pub notifier: Notifier,
    pub recent: RecentAuctions,
    pub is_ready: AtomicBool,
    pub logged_auctions: RateWindow,
}

/// One thread's part of a node. An auction stays on the thread that read its request.
pub struct Worker {
    pub node: Arc<Node>,
    pub state: State,
    pools: Pools,
    tally: Arc<Tally>,
    ring: Arc<record::Ring>,
}

impl Worker {
    pub async fn new(node: Arc<Node>) -> Self {
        let state = State::new(node.state.clone()).await;
        Self {
            state,
            pools: Pools::default(),
            tally: node.ledger.tallies.for_worker(),
            ring: node.recent.for_worker(),
            node,
        }
    }

    /// Closes idle DSP connections, and with `warm` opens some ahead of need.
    pub fn tend_connections(&self, warm: bool) {
        let roster = self.node.roster.load();
        let endpoints = roster.buyers.iter().flat_map(|buyer| [&buyer.bid].into_iter().chain(&buyer.render));
        self.pools.maintain(endpoints, Duration::from_millis(roster.config.dsp_calls.idle_timeout_ms), warm);
    }
}

fn closing_time(start: Instant, allowed: Duration) -> Instant {
    start + allowed.saturating_sub(TIMER_TICK)
}

pub fn call_limits(config: &Config, patience: Duration) -> CallLimits {
    CallLimits {
        patience,
        drain: Duration::from_millis(config.dsp_calls.drain_ms),
        max_answer_bytes: config.limits.dsp_answer_bytes,
    }
}

/// The `tmax` that a bidder is told: what is really left, less an allowance for the network.
pub fn honest_tmax(config: &Config, deadline: Instant) -> u64 {
    let left = deadline.saturating_duration_since(Instant::now()).as_millis() as u64;
    (left - config.timeouts_ms.network_allowance.min(left / 3)).max(1)
}

/// Unique and unguessable: a UUID with 74 random bits. Its leading time keeps ledger inserts together.
pub fn new_id(unix_ms: i64) -> uuid::Uuid {
    uuid::Builder::from_unix_timestamp_millis(unix_ms as u64, &rand::random()).into_uuid()
}
