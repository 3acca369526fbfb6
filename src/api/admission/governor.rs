//! Decides when a worker is overloaded, and which auctions it then admits.
//!
//! The sign of overload is lag: how late a timer fires, which is how long all work waits for its turn.
//! A short burst is absorbed. Once lag lasts, the worker admits only a quota of auctions, and gets it
//! anew each time that it catches up, with no task left to run. So its queue stays short, and it does not
//! sit idle while it refuses. Steering by lag alone would not do: on a shared host, timers are late on an
//! idle core too.

use std::time::{Duration, Instant};

const LASTS_FOR: Duration = Duration::from_millis(100);
/// A smaller quota clips bursts that could be borne. A larger one only makes the queue longer.
const FULL_QUOTA: u32 = 32;
/// The quota is lifted after this long in which it refused less than one request in [`CALM_SHARE`], or was
/// used up for less than one part in [`CALM_TIME_SHARE`] of the time. Waiting for no refusal at all would
/// keep it for good, since it also clips the bursts of a load that can be borne.
const CALM_FOR: Duration = Duration::from_millis(500);
const CALM_SHARE: u64 = 20;
const CALM_TIME_SHARE: u32 = 2;
/// A worker with fewer auctions in flight than this is not behind. If it lags, something else has the core.
const FEW_AUCTIONS: usize = 4;

#[derive(Default)]
pub struct Governor {
    quota: Option<Quota>,
    admitted: u32,
    refused: u32,
    late_since: Option<Instant>,
}

impl Governor {
    /// `catch_ups` counts the times that the worker has run out of tasks.
    pub fn admit(&mut self, in_flight: usize, catch_ups: u64) -> bool {
        let has_room =
            self.quota.as_mut().is_none_or(|quota| quota.take(catch_ups)) || in_flight < FEW_AUCTIONS;
        let count = if has_room { &mut self.admitted } else { &mut self.refused };
        *count = count.saturating_add(1);
        has_room
    }

    /// With no `tolerance`, nothing is refused. Gives whether any request came since the last tick.
    pub fn tick(&mut self, now: Instant, lag: Duration, tolerance: Option<Duration>) -> bool {
        let (admitted, refused) = (std::mem::take(&mut self.admitted), std::mem::take(&mut self.refused));
        let is_late = tolerance.is_some_and(|tolerance| lag > tolerance);
        self.late_since = is_late.then(|| self.late_since.unwrap_or(now));
        let has_lasted = self.late_since.is_some_and(|since| now - since >= LASTS_FOR);
        self.quota = match self.quota.take().filter(|_| tolerance.is_some()) {
            Some(mut quota) => {
                quota.resize(is_late);
                quota.demand.is_still_high(now, admitted, refused).then_some(quota)
            }
            None => (has_lasted && admitted > 0).then(|| Quota::new(now)),
        };
        admitted > 0 || refused > 0
    }
}

struct Quota {
    size: u32,
    left: u32,
    /// As of the last request. `None` before the first, since the worker starts out behind.
    catch_ups: Option<u64>,
    demand: Demand,
}

impl Quota {
    fn new(now: Instant) -> Self {
        Self { size: FULL_QUOTA, left: 0, catch_ups: None, demand: Demand::new(now) }
    }

    fn take(&mut self, catch_ups: u64) -> bool {
        if self.catch_ups.replace(catch_ups).is_some_and(|before| before != catch_ups) {
            self.left = self.size;
        }
        let has_room = self.left > 0;
        self.left -= u32::from(has_room);
        has_room
    }

    /// Auctions may be so costly that a full quota of them is itself too long a wait.
    fn resize(&mut self, is_late: bool) {
        self.size = if is_late { self.size / 2 } else { self.size + 1 }.clamp(1, FULL_QUOTA);
        // A worker that other work keeps from catching up still holds some auctions.
        self.left = self.left.clamp(u32::from(!is_late), self.size);
    }
}

/// What was asked of a quota since `counted_from`.
struct Demand {
    requests: u64,
    refused: u64,
    counted_from: Instant,
    last_tick: Instant,
    /// The length of those ticks that refused a request.
    used_up_for: Duration,
}

impl Demand {
    fn new(now: Instant) -> Self {
        Self { requests: 0, refused: 0, counted_from: now, last_tick: now, used_up_for: Duration::ZERO }
    }

    /// Adds one tick's requests, and gives whether the quota is still needed.
    fn is_still_high(&mut self, now: Instant, admitted: u32, refused: u32) -> bool {
        self.requests += u64::from(admitted) + u64::from(refused);
        self.refused += u64::from(refused);
        let last_tick = std::mem::replace(&mut self.last_tick, now);
        if refused > 0 {
            self.used_up_for += now - last_tick;
        }
        let counted_for = now - self.counted_from;
        if counted_for < CALM_FOR {
            return true;
        }
        let past = std::mem::replace(self, Self::new(now));
        past.refused * CALM_SHARE > past.requests && past.used_up_for * CALM_TIME_SHARE > counted_for
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(10);
    const TOLERANCE: Duration = Duration::from_millis(20);

    /// A worker on a simulated clock.
    struct Worker {
        governor: Governor,
        now: Instant,
        cost: Duration,
        backlog: Duration,
        catch_ups: u64,
        /// How late timers fire when there is nothing to do.
        timer_slack: Duration,
    }

    #[derive(Debug, Default)]
    struct Played {
        admitted: u32,
        refused: u32,
        /// In the second half, once the governor has settled.
        worst_backlog: Duration,
    }

    impl Worker {
        fn with_capacity(auctions_per_second: u32) -> Self {
            Self {
                governor: Governor::default(),
                now: Instant::now(),
                cost: Duration::from_secs(1) / auctions_per_second,
                backlog: Duration::ZERO,
                catch_ups: 0,
                timer_slack: Duration::ZERO,
            }
        }

        /// Ten seconds at `rate`.
        fn play(&mut self, rate: u32) -> Played {
            let (gap, mut next_tick, mut played) =
                (Duration::from_secs(1) / rate, self.now, Played::default());
            for request in 0..10 * rate {
                self.now += gap;
                self.backlog = self.backlog.saturating_sub(gap);
                self.catch_ups += u64::from(self.backlog.is_zero());
                if self.now >= next_tick {
                    let lag = self.backlog + self.timer_slack;
                    self.governor.tick(self.now, lag, Some(TOLERANCE));
                    next_tick = self.now + TICK + lag;
                }
                if self.governor.admit(FEW_AUCTIONS, self.catch_ups) {
                    self.backlog += self.cost;
                    played.admitted += 1;
                } else {
                    played.refused += 1;
                }
                if request > 5 * rate {
                    played.worst_backlog = played.worst_backlog.max(self.backlog);
                }
            }
            played
        }
    }

    fn shedding() -> Governor {
        Governor { quota: Some(Quota::new(Instant::now())), ..Governor::default() }
    }

    #[test]
    fn overload_is_refused_while_the_worker_stays_busy_and_prompt() {
        let mut worker = Worker::with_capacity(5000);
        assert_eq!(worker.play(4500).refused, 0);
        let overload = worker.play(10_000);
        assert!(overload.admitted > 49_000 && overload.worst_backlog < TOLERANCE / 4, "{overload:?}");
        assert!(worker.play(4500).refused < 100 && worker.governor.quota.is_none());
    }

    #[test]
    fn late_timers_do_not_make_an_overloaded_worker_idle() {
        let mut worker = Worker { timer_slack: Duration::from_millis(12), ..Worker::with_capacity(5000) };
        let overload = worker.play(10_000);
        assert!(overload.admitted > 49_000, "{overload:?}");
    }

    #[test]
    fn costly_auctions_get_a_smaller_quota() {
        let overload = Worker::with_capacity(200).play(1000);
        assert!(overload.admitted > 1900 && overload.worst_backlog < 2 * TOLERANCE, "{overload:?}");
    }

    #[test]
    fn a_worker_that_never_catches_up_admits_one_auction_a_tick() {
        let mut governor = shedding();
        let admitted = [Duration::ZERO, 2 * TOLERANCE, TOLERANCE].map(|lag| {
            governor.tick(Instant::now(), lag, Some(TOLERANCE));
            (0..50).filter(|_| governor.admit(FEW_AUCTIONS, 7)).count()
        });
        assert_eq!(admitted, [1, 0, 1]);
    }

    #[test]
    fn a_quota_that_refuses_only_the_odd_burst_is_lifted() {
        let start = Instant::now();
        let stays = |refused| Demand::new(start).is_still_high(start + CALM_FOR, 1000, refused);
        assert_eq!([0, 30, 100].map(stays), [false, false, true]);
    }

    #[test]
    fn a_quota_that_clips_bursts_on_an_idle_worker_is_lifted() {
        let start = Instant::now();
        let stays = |burst_every: u32| {
            let mut demand = Demand::new(start);
            (1..=50_u32).all(|tick| {
                let count = if tick.is_multiple_of(burst_every) { 50 } else { 0 };
                demand.is_still_high(start + TICK * tick, count, 3 * count)
            })
        };
        assert_eq!([1, 3, 20].map(stays), [true, false, false]);
    }

    #[test]
    fn turning_shedding_off_lifts_the_quota() {
        let mut governor = shedding();
        governor.tick(Instant::now(), Duration::from_secs(1), None);
        assert!(governor.admit(FEW_AUCTIONS, 0));
    }

    #[test]
    fn a_worker_with_few_auctions_refuses_none() {
        let mut governor = shedding();
        assert_eq!([0, 3, 4, 1].map(|in_flight| governor.admit(in_flight, 0)), [true, true, false, true]);
    }

    #[test]
    fn one_long_stall_refuses_nothing() {
        let mut worker = Worker::with_capacity(5000);
        assert!(worker.governor.admit(0, 0));
        worker.governor.tick(worker.now, Duration::from_secs(3), Some(TOLERANCE));
        assert_eq!(worker.play(2000).refused, 0);
    }
}
