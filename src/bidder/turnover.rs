//! Decides whether a call that finds no kept connection should wait for one.
//!
//! After a brief stall many calls come at once. If each opened a connection, a surplus would be left
//! behind, and a short wait for one to come back costs about what a handshake would. A shortage that
//! lasts is real demand, and then the pool must grow.

use std::cell::Cell;
use std::time::{Duration, Instant};

pub const WAIT_FOR_FREED: Duration = Duration::from_millis(5);
const RECENT: Duration = Duration::from_millis(100);
const BRIEF: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Turnover {
    last_freed: Cell<Option<Instant>>,
    /// The first and the latest of a run of calls that found no connection.
    shortage: Cell<Option<(Instant, Instant)>>,
}

impl Turnover {
    pub fn note_freed(&self, now: Instant) {
        self.last_freed.set(Some(now));
    }

    /// Notes that a call found no connection, and gives whether it should wait for one.
    pub fn note_shortage(&self, now: Instant) -> bool {
        let is_recent = |then: Instant| now.saturating_duration_since(then) < RECENT;
        let first =
            self.shortage.get().filter(|&(_, latest)| is_recent(latest)).map_or(now, |(first, _)| first);
        self.shortage.set(Some((first, now)));
        self.last_freed.get().is_some_and(is_recent) && now.saturating_duration_since(first) < BRIEF
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_brief_shortage_in_a_busy_pool_waits() {
        let (turnover, start) = (Turnover::default(), Instant::now());
        assert!(!turnover.note_shortage(start));
        let waits = [1000, 1010, 1030, 1120, 1210, 1400].map(|at| {
            let now = start + Duration::from_millis(at);
            turnover.note_freed(now);
            turnover.note_shortage(now)
        });
        assert_eq!(waits, [true, true, false, false, false, true]);
        assert!(!turnover.note_shortage(start + Duration::from_secs(2)));
    }
}
