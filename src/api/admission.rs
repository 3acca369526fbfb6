//! Refuses auctions at the door when a worker has more than it can finish in time.
//!
//! The sign of overload is lag: how late a timer fires, which is how long all work waits for its turn.
//! A short burst is absorbed. Once lag lasts, each turn of the event loop admits only a quota of
//! auctions, steered so that the loop stays busy and its turns stay short. Long turns keep more auctions
//! in flight, and each then costs more CPU.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::config::Limits;
use crate::exchange::Node;
use crate::telemetry::METRICS;

const TICK: Duration = Duration::from_millis(10);
/// While a quota is in force: the tick, and the length of a turn that the quota is steered toward.
const SHORT_TICK: Duration = Duration::from_millis(2);
const SHORT_TURN: Duration = Duration::from_millis(5);
/// Below this, lag is the operating system's doing as often as the load's.
const MIN_TOLERANCE: Duration = Duration::from_millis(20);
const LASTS_FOR: Duration = Duration::from_millis(100);
/// The quota is lifted after this long in which it refused less than one request in [`CALM_SHARE`], or was
/// used up for less than one part in [`CALM_TIME_SHARE`] of the time. Waiting for no refusal at all would
/// keep it for good, since it also clips the bursts of a load that can be borne.
const CALM_FOR: Duration = Duration::from_millis(500);
const CALM_SHARE: u64 = 20;
const CALM_TIME_SHARE: u32 = 2;
/// A worker with fewer auctions in flight than this is not behind. If it lags, something else has the core.
const FEW_AUCTIONS: usize = 4;
const IDLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Admission {
    governor: RefCell<Governor>,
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
    /// The error is the message for the 503.
    pub fn admit(&self, limits: &Limits) -> Result<Ticket<'_>, &'static str> {
        if self.is_asleep.replace(false) {
            self.wake.notify_one();
        }
        if METRICS.auctions_in_flight.get() >= limits.auctions_in_flight as i64 {
            METRICS.shed_for_auctions.inc();
            return Err("the server is at its limit of auctions in flight; try again shortly");
        }
        if !self.governor.borrow_mut().admit(self.in_flight.get()) {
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
            let due = Instant::now() + self.governor.borrow().tick_length();
            tokio::time::sleep_until(due.into()).await;
            let now = Instant::now();
            deadline = self.shortest_deadline.take().unwrap_or(deadline);
            let tolerance = match node.roster.load().config.limits.lag_percent {
                0 => Duration::MAX,
                percent => (deadline * percent / 100).max(MIN_TOLERANCE),
            };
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

#[derive(Default)]
struct Governor {
    quota: Option<Quota>,
    admitted: u32,
    refused: u32,
    late_since: Option<Instant>,
}

struct Quota {
    per_tick: f64,
    /// The requests since `counted_from`, and how many of them were refused.
    requests: u64,
    refused: u64,
    counted_from: Instant,
    last_tick: Instant,
    /// The length of those ticks since `counted_from` that refused a request.
    used_up_for: Duration,
}

impl Quota {
    fn new(per_tick: f64, now: Instant) -> Self {
        Self {
            per_tick: per_tick.max(1.0),
            requests: 0,
            refused: 0,
            counted_from: now,
            last_tick: now,
            used_up_for: Duration::ZERO,
        }
    }

    /// `None` once it is no longer needed.
    fn after_tick(mut self, now: Instant, admitted: u32, refused: u32, correction: f64) -> Option<Self> {
        // An auction's work is spread over several turns, so the quota moves in small steps.
        if refused > 0 || correction < 1.0 {
            self.per_tick = (self.per_tick * correction.powf(0.3).clamp(0.6, 1.15)).max(1.0);
        }
        self.requests += u64::from(admitted) + u64::from(refused);
        self.refused += u64::from(refused);
        let last_tick = std::mem::replace(&mut self.last_tick, now);
        if refused > 0 {
            self.used_up_for += now - last_tick;
        }
        let counted_for = now - self.counted_from;
        if counted_for < CALM_FOR {
            return Some(self);
        }
        let is_needed =
            self.refused * CALM_SHARE > self.requests && self.used_up_for * CALM_TIME_SHARE > counted_for;
        is_needed.then(|| Self::new(self.per_tick, now))
    }
}

impl Governor {
    fn admit(&mut self, in_flight: usize) -> bool {
        let has_room = in_flight < FEW_AUCTIONS
            || self.quota.as_ref().is_none_or(|quota| f64::from(self.admitted) < quota.per_tick);
        let count = if has_room { &mut self.admitted } else { &mut self.refused };
        *count = count.saturating_add(1);
        has_room
    }

    fn tick_length(&self) -> Duration {
        if self.quota.is_some() { SHORT_TICK } else { TICK }
    }

    /// Gives whether any request came since the last tick.
    fn tick(&mut self, now: Instant, lag: Duration, tolerance: Duration) -> bool {
        let (admitted, refused) = (std::mem::take(&mut self.admitted), std::mem::take(&mut self.refused));
        self.late_since = (lag > tolerance).then(|| self.late_since.unwrap_or(now));
        let has_lasted = self.late_since.is_some_and(|since| now - since >= LASTS_FOR);
        // How much longer or shorter a turn of the loop should be.
        let correction = SHORT_TURN.div_duration_f64(self.tick_length() + lag);
        self.quota = match self.quota.take() {
            Some(quota) => quota.after_tick(now, admitted, refused, correction),
            None => (has_lasted && admitted > 0).then(|| Quota::new(f64::from(admitted) * correction, now)),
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
        let (end, mut turn, mut lag) = (*now + Duration::from_secs(10), TICK, Duration::ZERO);
        let (mut refused, mut total) = (0, 0);
        while *now < end {
            let arrivals = (rate * turn.as_secs_f64()) as usize;
            let admitted = (0..arrivals).filter(|_| governor.admit(FEW_AUCTIONS)).count();
            (refused, total) = (refused + arrivals - admitted, total + admitted);
            turn = governor.tick_length().max(COST * admitted as u32);
            lag = turn - governor.tick_length();
            *now += turn;
            governor.tick(*now, lag, TOLERANCE);
        }
        (refused, total, lag)
    }

    #[test]
    fn overload_is_refused_while_the_loop_stays_busy_and_prompt() {
        let (mut governor, mut now) = (Governor::default(), Instant::now());
        assert_eq!(play(&mut governor, &mut now, 4500.0).0, 0);
        let (refused, admitted, lag) = play(&mut governor, &mut now, 10_000.0);
        assert!(refused > 45_000 && admitted > 47_500 && lag < SHORT_TURN, "{refused} {admitted} {lag:?}");
        assert!(play(&mut governor, &mut now, 4500.0).0 < 100 && governor.quota.is_none());
    }

    #[test]
    fn a_quota_that_refuses_only_the_odd_burst_is_lifted() {
        let start = Instant::now();
        let stays =
            |refused| Quota::new(50.0, start).after_tick(start + CALM_FOR, 1000, refused, 1.0).is_some();
        assert_eq!([0, 30, 100].map(stays), [false, false, true]);
    }

    #[test]
    fn a_quota_that_clips_bursts_on_an_idle_worker_is_lifted() {
        let start = Instant::now();
        let stays = |burst_every: u32| {
            let after_tick = |quota: Quota, tick: u32| {
                let count = if tick.is_multiple_of(burst_every) { 50 } else { 0 };
                quota.after_tick(start + SHORT_TURN * tick, count, 3 * count, 1.0)
            };
            (1..=100).try_fold(Quota::new(50.0, start), after_tick).is_some()
        };
        assert_eq!([1, 3, 20].map(stays), [true, false, false]);
    }

    #[test]
    fn a_worker_with_few_auctions_refuses_none() {
        let mut governor = Governor { quota: Some(Quota::new(1.0, Instant::now())), ..Governor::default() };
        assert_eq!(
            [0, 0, 3, 4, 1].map(|in_flight| governor.admit(in_flight)),
            [true, true, true, false, true]
        );
    }

    #[test]
    fn one_long_stall_refuses_nothing() {
        let (mut governor, mut now) = (Governor::default(), Instant::now());
        assert!(governor.admit(0));
        governor.tick(now, Duration::from_secs(3), TOLERANCE);
        assert_eq!(play(&mut governor, &mut now, 2000.0).0, 0);
    }
}
