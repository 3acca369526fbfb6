//! Refuses auctions at the door when a worker has more than it can finish in time.

mod governor;

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use tokio::runtime::{Handle, RuntimeMetrics};
use tokio::sync::Notify;

use crate::config::Limits;
use crate::exchange::Node;
use crate::telemetry::METRICS;
use governor::Governor;

const TICK: Duration = Duration::from_millis(10);
/// Below this, lag is the operating system's doing as often as the load's.
const MIN_TOLERANCE: Duration = Duration::from_millis(20);
const IDLE_AFTER: Duration = Duration::from_secs(2);

pub struct Admission {
    governor: RefCell<Governor>,
    event_loop: RuntimeMetrics,
    /// The shortest deadline of the latest auctions. The lag that can be borne is a share of it.
    shortest_deadline: Cell<Option<Duration>>,
    in_flight: Cell<usize>,
    is_asleep: Cell<bool>,
    wake: Notify,
}

/// An admitted auction.
pub struct Ticket<'a>(&'a Admission);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.in_flight.update(|count| count - 1);
        METRICS.auctions_in_flight.dec();
    }
}

impl Admission {
    pub fn for_this_thread() -> Self {
        Self {
            governor: RefCell::default(),
            event_loop: Handle::current().metrics(),
            shortest_deadline: Cell::new(None),
            in_flight: Cell::new(0),
            is_asleep: Cell::new(false),
            wake: Notify::new(),
        }
    }

    /// The error is the message for the 503.
    pub fn admit(&self, limits: &Limits) -> Result<Ticket<'_>, &'static str> {
        if self.is_asleep.replace(false) {
            self.wake.notify_one();
        }
        if METRICS.auctions_in_flight.get() >= limits.auctions_in_flight as i64 {
            METRICS.shed_for_auctions.inc();
            return Err("the server is at its limit of auctions in flight; try again shortly");
        }
        // The loop has one thread, which parks only when no task is ready to run.
        let catch_ups = self.event_loop.worker_park_count(0);
        if !self.governor.borrow_mut().admit(self.in_flight.get(), catch_ups) {
            METRICS.shed_for_cpu.inc();
            return Err("the server is past its capacity; try again shortly");
        }
        METRICS.auctions_in_flight.inc();
        self.in_flight.update(|count| count + 1);
        Ok(Ticket(self))
    }

    pub fn note_deadline(&self, deadline: Duration) {
        self.shortest_deadline
            .set(Some(self.shortest_deadline.get().map_or(deadline, |shortest| shortest.min(deadline))));
    }

    pub async fn watch(&self, node: &Node) {
        let mut deadline = Duration::from_millis(node.roster.load().config.timeouts_ms.contextual);
        let mut last_request = Instant::now();
        loop {
            let due = Instant::now() + TICK;
            tokio::time::sleep_until(due.into()).await;
            let now = Instant::now();
            deadline = self.shortest_deadline.take().unwrap_or(deadline);
            let percent = node.roster.load().config.limits.lag_percent;
            let tolerance = (percent > 0).then(|| (deadline * percent / 100).max(MIN_TOLERANCE));
            if self.governor.borrow_mut().tick(now, now.saturating_duration_since(due), tolerance) {
                last_request = now;
            } else if now - last_request > IDLE_AFTER {
                // An idle node should not wake a hundred times a second.
                self.is_asleep.set(true);
                self.wake.notified().await;
            }
        }
    }
}
