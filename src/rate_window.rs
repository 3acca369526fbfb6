//! Counts events in one-second windows, without a lock. A window opens with its first event.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const COUNT_BITS: u32 = 24;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
const TIME_MASK: u64 = u64::MAX >> COUNT_BITS;
const WINDOW_MS: u64 = 1000;

/// The window's start in the high bits and its count in the low bits.
#[derive(Default)]
pub struct RateWindow(AtomicU64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateStatus {
    pub limit: u32,
    /// Events in this window, the present one included.
    pub used: u32,
    pub resets_at_ms: i64,
}

impl RateStatus {
    pub fn is_allowed(&self) -> bool {
        self.used <= self.limit
    }
}

impl RateWindow {
    pub const MAX_LIMIT: u32 = 10_000_000;

    pub fn take(&self, limit: u32, now_ms: i64) -> RateStatus {
        let next = |packed: u64| {
            let window = current(packed, now_ms);
            window + u64::from(window & COUNT_MASK < COUNT_MASK)
        };
        let (Ok(before) | Err(before)) = self.0.fetch_update(Relaxed, Relaxed, |packed| Some(next(packed)));
        status(next(before), limit, now_ms)
    }

    /// Counts nothing.
    pub fn peek(&self, limit: u32, now_ms: i64) -> RateStatus {
        status(current(self.0.load(Relaxed), now_ms), limit, now_ms)
    }
}

/// The distance is taken both ways: another thread's clock reading may be slightly ahead, and a clock
/// that is set back must not hold a window shut.
fn current(packed: u64, now_ms: i64) -> u64 {
    let now = now_ms as u64 & TIME_MASK;
    if (packed >> COUNT_BITS).abs_diff(now) < WINDOW_MS { packed } else { now << COUNT_BITS }
}

fn status(window: u64, limit: u32, now_ms: i64) -> RateStatus {
    let left_ms = (window >> COUNT_BITS) + WINDOW_MS - (now_ms as u64 & TIME_MASK);
    RateStatus { limit, used: (window & COUNT_MASK) as u32, resets_at_ms: now_ms + left_ms as i64 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_the_limit_in_each_window() {
        let (window, start) = (RateWindow::default(), 1_800_000_000_300);
        let allowed =
            [0, 10, 999, 1000, 1001, 1002, -5000].map(|after| window.take(2, start + after).is_allowed());
        assert_eq!(allowed, [true, true, false, true, true, false, true]);
        assert_eq!(
            window.take(2, start - 4990),
            RateStatus { limit: 2, used: 2, resets_at_ms: start - 4000 }
        );
        assert_eq!([-4980, -4970, 0].map(|after| window.peek(2, start + after).used), [2, 2, 0]);
    }
}
