//! Decides whether a DSP may be called now: its caps, and its health.
//!
//! Health is kept for each request type, since a DSP that is too slow for openers may be fine in chats,
//! and apart for render calls.
//! A healthy call touches only atomics; the lock is for failures.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::auction::RequestType;
use crate::config::Dsp;
use crate::rate_window::RateWindow;
use crate::telemetry::unix_ms;

/// A DSP is throttled once this many recent calls have failed, if they are nine in ten.
const MIN_FAILURES: u64 = 20;
const WINDOW: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// Longer, because a render probe is a real render that its auction waits for.
const RENDER_PROBE_INTERVAL: Duration = Duration::from_secs(3);
/// The index of the render calls' health, after those of the request types.
const RENDER: usize = RequestType::COUNT;

pub struct Gate {
    dsp: String,
    max_in_flight: usize,
    max_qps: Option<u32>,
    in_flight: AtomicUsize,
    rate: RateWindow,
    health: [Health; RequestType::COUNT + 1],
}

#[derive(Default)]
struct Health {
    throttled: AtomicBool,
    successes: AtomicU64,
    record: Mutex<Record>,
}

/// The failures of two windows. One would not do: timeouts are reported later than the successes
/// sent beside them, so the end of any burst looks like a run of failures.
#[derive(Default)]
struct Record {
    window_start: Option<Instant>,
    failures: u64,
    earlier_failures: u64,
    earlier_successes: u64,
    last_probe: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Closed {
    Failing,
    InFlightCap,
    RateCap,
}

impl Closed {
    pub fn detail(self) -> &'static str {
        match self {
            Self::Failing => {
                "most recent calls failed or timed out; it is being probed, and is back with its first good answer"
            }
            Self::InFlightCap => "it already has max_in_flight calls under way",
            Self::RateCap => "it has had max_qps requests this second",
        }
    }
}

/// One call in flight.
pub struct Permit {
    gate: Arc<Gate>,
    /// The health that this call counts toward, if any.
    judged_as: Option<usize>,
    is_probe: bool,
}

impl Gate {
    pub fn new(dsp: &Dsp) -> Arc<Self> {
        Arc::new(Self {
            dsp: dsp.id.clone(),
            max_in_flight: dsp.max_in_flight,
            max_qps: dsp.max_qps,
            in_flight: AtomicUsize::new(0),
            rate: RateWindow::default(),
            health: Default::default(),
        })
    }

    pub fn admit_bid(self: &Arc<Self>, kind: RequestType, throttle: bool) -> Result<Permit, Closed> {
        let permit = self.permit(throttle.then_some(kind as usize), PROBE_INTERVAL)?;
        if self.max_qps.is_some_and(|cap| !self.rate.take(cap, unix_ms()).is_allowed()) {
            return Err(Closed::RateCap);
        }
        Ok(permit)
    }

    /// A DSP that has just won is not refused its render call for its rate.
    pub fn admit_render(self: &Arc<Self>, throttle: bool) -> Result<Permit, Closed> {
        self.permit(throttle.then_some(RENDER), RENDER_PROBE_INTERVAL)
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    pub fn throttled_for(&self) -> impl Iterator<Item = &'static str> {
        (0..=RENDER).filter(|index| self.health[*index].throttled.load(Relaxed)).map(health_name)
    }

    fn permit(
        self: &Arc<Self>,
        judged_as: Option<usize>,
        probe_interval: Duration,
    ) -> Result<Permit, Closed> {
        let throttled =
            judged_as.map(|index| &self.health[index]).filter(|health| health.throttled.load(Relaxed));
        if throttled.is_some_and(|health| !health.take_probe_turn(Instant::now(), probe_interval)) {
            return Err(Closed::Failing);
        }
        let is_probe = throttled.is_some();
        let has_room = self.in_flight.fetch_add(1, Relaxed) < self.max_in_flight;
        let permit = Permit { gate: self.clone(), judged_as, is_probe };
        if has_room { Ok(permit) } else { Err(Closed::InFlightCap) }
    }
}

fn health_name(index: usize) -> &'static str {
    RequestType::ALL.get(index).map_or("render", |kind| kind.code())
}

impl Health {
    fn take_probe_turn(&self, now: Instant, interval: Duration) -> bool {
        let mut record = self.record.lock();
        let is_due = record.last_probe.is_none_or(|last| now >= last + interval);
        if is_due {
            record.last_probe = Some(now);
        }
        is_due
    }

    /// Whether this failure is the one that throttles the DSP.
    fn fail(&self, now: Instant) -> bool {
        let mut record = self.record.lock();
        // A window also waits for enough calls, so that a DSP with little traffic is judged too.
        if record.window_start.is_none_or(|start| now >= start + WINDOW)
            && record.failures + self.successes.load(Relaxed) >= MIN_FAILURES
        {
            record.earlier_successes = self.successes.swap(0, Relaxed);
            record.earlier_failures = std::mem::take(&mut record.failures);
            record.window_start = Some(now);
        }
        record.failures += 1;
        let failures = record.failures + record.earlier_failures;
        let successes = self.successes.load(Relaxed) + record.earlier_successes;
        let trips =
            failures >= MIN_FAILURES && failures >= 9 * successes && !self.throttled.swap(true, Relaxed);
        if trips {
            record.last_probe = Some(now);
        }
        trips
    }

    /// Whether this success ends the throttling.
    fn succeed(&self, is_probe: bool) -> bool {
        self.successes.fetch_add(1, Relaxed);
        let recovers = is_probe && self.throttled.swap(false, Relaxed);
        if recovers {
            *self.record.lock() = Record::default();
        }
        recovers
    }
}

impl Permit {
    pub(super) fn is_bid_probe(&self) -> bool {
        self.is_probe && self.judged_as != Some(RENDER)
    }

    pub(super) fn report(&self, is_healthy: bool) {
        let Some(index) = self.judged_as else { return };
        let (health, dsp, request_type) =
            (&self.gate.health[index], self.gate.dsp.as_str(), health_name(index));
        if is_healthy {
            if health.succeed(self.is_probe) {
                tracing::info!(dsp, request_type, "DSP has recovered");
            }
        } else if !self.is_probe && health.fail(Instant::now()) {
            tracing::warn!(dsp, request_type, "DSP is throttled: most recent calls failed or timed out");
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.gate.in_flight.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Plays `(milliseconds, successes, failures)` steps, and gives the time at which throttling began.
    fn throttled_at(steps: impl IntoIterator<Item = (u64, u32, u32)>) -> Option<u64> {
        let (health, start) = (Health::default(), Instant::now());
        steps.into_iter().find_map(|(at, successes, failures)| {
            (0..successes).for_each(|_| assert!(!health.succeed(false)));
            (0..failures).any(|_| health.fail(start + Duration::from_millis(at))).then_some(at)
        })
    }

    #[test]
    fn a_dsp_that_is_sometimes_late_is_never_throttled() {
        assert_eq!(throttled_at((0..1000).map(|step| (step * 10, 3, 1))), None);
        assert_eq!(
            throttled_at((0..100).flat_map(|burst| [(burst * 5000, 75, 0), (burst * 5000 + 2000, 0, 25)])),
            None
        );
    }

    #[test]
    fn a_long_healthy_past_delays_throttling_by_one_window() {
        let past = [(0, 1_000_000, 0)];
        assert_eq!(throttled_at(past.into_iter().chain((1..500).map(|step| (step * 10, 0, 5)))), Some(1010));
    }

    #[test]
    fn a_dsp_with_little_traffic_is_throttled_by_count() {
        assert_eq!(throttled_at((1..100).map(|step| (step * 10_000, 0, 1))), Some(200_000));
    }

    #[test]
    fn one_good_probe_restores_a_clean_record() {
        let (health, start) = (Health::default(), Instant::now());
        assert!((0..MIN_FAILURES).any(|_| health.fail(start)));
        assert!(!health.take_probe_turn(start, PROBE_INTERVAL));
        assert!(
            health.take_probe_turn(start + PROBE_INTERVAL, PROBE_INTERVAL)
                && !health.take_probe_turn(start + PROBE_INTERVAL, PROBE_INTERVAL)
        );
        assert!(!health.succeed(false) && health.succeed(true));
        assert!(!health.fail(start + PROBE_INTERVAL));
    }
}
