//! Refuses auctions at the door when a worker has more than it can finish in time.
//!
//! The sign of overload is lag: how late a timer fires, which is how long all work waits for its turn.
//! A short burst is absorbed. Once lag lasts, each turn of the event loop admits only a quota of
//! auctions, steered so that the loop stays busy and its lag stays small.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::config::Limits;
use crate::exchange::Node;
use crate::telemetry::METRICS;

const TICK: Duration = Duration::from_millis(10);
/// Below this, lag is the operating system's doing as often as the load's.
const MIN_TOLERANCE: Duration = Duration::from_millis(20);
const LASTS_FOR: Duration = Duration::from_millis(100);
/// The quota is lifted after this long with nothing refused.
const CALM_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Admission {
    governor: RefCell<Governor>,
    /// The shortest deadline of the latest auctions. The lag that can be borne is a share of it.
    shortest_deadline: Cell<Option<Duration>>,
    is_asleep: Cell<bool>,
    wake: Notify,
}

/// An admitted auction.
pub struct Ticket(());

impl Drop for Ticket {
    fn drop(&mut self) {
        METRICS.auctions_in_flight.dec();
    }
}

impl Admission {
    /// The error is the message for the 503.
    pub fn admit(&self, limits: &Limits) -> Result<Ticket, &'static str> {
        if self.is_asleep.replace(false) {
            self.wake.notify_one();
        }
        if METRICS.auctions_in_flight.get() >= limits.auctions_in_flight as i64 {
            METRICS.shed_for_auctions.inc();
            return Err("the server is at its limit of auctions in flight; try again shortly");
        }
        if !self.governor.borrow_mut().admit() {
            METRICS.shed_for_cpu.inc();
            return Err("the server is past its capacity; try again shortly");
        }
        METRICS.auctions_in_flight.inc();
        Ok(Ticket(()))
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
            let tolerance = match node.roster.load().config.limits.lag_percent {
                0 => Duration::MAX,
                percent => (deadline * percent / 100).max(MIN_TOLERANCE),
            };
            if self.governor.borrow_mut().tick(now, now.saturating_duration_since(due), tolerance) {
                last_request = now;
            } else if now - last_request > 2 * CALM_FOR {
                // An idle node should not wake a hundred times a second.
                self.is_asleep.set(true);
                self.wake.notified().await;
            }
        }
    }
}

#[derive(Default)]
struct Governor {
    /// Auctions for each tick, while overloaded.
    quota: Option<f64>,
    admitted: u32,
    refused: u32,
    late_since: Option<Instant>,
    last_refusal: Option<Instant>,
}

impl Governor {
    fn admit(&mut self) -> bool {
        let has_room = self.quota.is_none_or(|quota| f64::from(self.admitted) < quota);
        let count = if has_room { &mut self.admitted } else { &mut self.refused };
        *count = count.saturating_add(1);
        has_room
    }

    /// Gives whether any request came since the last tick.
    fn tick(&mut self, now: Instant, lag: Duration, tolerance: Duration) -> bool {
        let (admitted, refused) = (std::mem::take(&mut self.admitted), std::mem::take(&mut self.refused));
        self.late_since = (lag > tolerance).then(|| self.late_since.unwrap_or(now));
        if refused > 0 {
            self.last_refusal = Some(now);
        }
        // How much longer or shorter a turn of the loop should be.
        let correction = (TICK.as_secs_f64() + tolerance.as_secs_f64() / 2.0) / (TICK + lag).as_secs_f64();
        self.quota = match self.quota {
            None if self.late_since.is_some_and(|since| now - since >= LASTS_FOR) && admitted > 0 => {
                self.last_refusal = Some(now);
                Some((f64::from(admitted) * correction).max(1.0))
            }
            None => None,
            Some(_)
                if self.late_since.is_none()
                    && self.last_refusal.is_none_or(|last| now - last > CALM_FOR) =>
            {
                None
            }
            // An auction's work is spread over several turns, so the quota moves in small steps.
            Some(quota) if refused > 0 || correction < 1.0 => {
                Some((quota * correction.powf(0.3).clamp(0.6, 1.15)).max(1.0))
            }
            Some(quota) => Some(quota),
        };
        admitted > 0 || refused > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOLERANCE: Duration = Duration::from_millis(50);
    /// An auction takes 200 microseconds, so the capacity is 5,000 a second.
    const COST: Duration = Duration::from_micros(200);

    /// Plays a loop at `rate` for ten seconds. Gives the auctions refused, those admitted, and the last lag.
    fn play(governor: &mut Governor, now: &mut Instant, rate: f64) -> (usize, usize, Duration) {
        let (end, mut turn, mut refused, mut total) = (*now + Duration::from_secs(10), TICK, 0, 0);
        while *now < end {
            let arrivals = (rate * turn.as_secs_f64()) as usize;
            let admitted = (0..arrivals).filter(|_| governor.admit()).count();
            (refused, total, turn) =
                (refused + arrivals - admitted, total + admitted, TICK.max(COST * admitted as u32));
            *now += turn;
            governor.tick(*now, turn - TICK, TOLERANCE);
        }
        (refused, total, turn - TICK)
    }

    #[test]
    fn overload_is_refused_while_the_loop_stays_busy_and_prompt() {
        let (mut governor, mut now) = (Governor::default(), Instant::now());
        assert_eq!(play(&mut governor, &mut now, 4500.0).0, 0);
        let (refused, admitted, lag) = play(&mut governor, &mut now, 10_000.0);
        assert!(refused > 45_000 && admitted > 47_500 && lag < TOLERANCE, "{refused} {admitted} {lag:?}");
        play(&mut governor, &mut now, 1000.0);
        assert_eq!(governor.quota, None);
    }

    #[test]
    fn one_long_stall_refuses_nothing() {
        let (mut governor, mut now) = (Governor::default(), Instant::now());
        assert!(governor.admit());
        governor.tick(now, Duration::from_secs(3), TOLERANCE);
        assert_eq!(play(&mut governor, &mut now, 2000.0).0, 0);
    }
}
