//! When each request is due.

use std::time::{Duration, Instant};

use super::Plan;

const LONGEST_RAMP: Duration = Duration::from_millis(750);

#[derive(Clone, Copy)]
pub enum Pace {
    /// Requests a second, sent whether or not earlier ones are answered, and timed from when they were
    /// due. A stall therefore counts against every request that it holds up.
    Rate(f64),
    /// A new request for each answer, which finds the top rate.
    InFlight(usize),
}

pub struct Schedule {
    plan: Plan,
    start: Instant,
    end: Instant,
    taken: u64,
}

impl Schedule {
    pub fn new(plan: Plan, start: Instant) -> Self {
        Self { plan, start, end: start + plan.warm_up + plan.measure, taken: 0 }
    }

    pub fn next_due(&self) -> Option<Instant> {
        let Pace::Rate(rate) = self.plan.pace else { return None };
        // The rate climbs evenly at first: the full rate on cold pools would set off a storm of handshakes.
        let ramp = (self.plan.warm_up / 2).min(LONGEST_RAMP).as_secs_f64();
        let at_full_rate = self.taken as f64 / rate;
        let seconds = if at_full_rate < ramp / 2.0 {
            (2.0 * ramp * at_full_rate).sqrt()
        } else {
            at_full_rate + ramp / 2.0
        };
        Some(self.start + Duration::from_secs_f64(seconds)).filter(|&due| due < self.end)
    }

    /// The time at which a request fell due, if one has.
    pub fn take(&mut self, now: Instant, in_flight: usize) -> Option<Instant> {
        let due = match self.plan.pace {
            Pace::Rate(_) => self.next_due().filter(|&due| due <= now)?,
            Pace::InFlight(limit) => {
                // Started together, the auctions would come back together, in waves.
                let ramp = (now - self.start).div_duration_f64(self.plan.warm_up / 2).min(1.0);
                (now < self.end && (in_flight as f64) < limit as f64 * ramp).then_some(now)?
            }
        };
        self.taken += 1;
        Some(due)
    }
}
