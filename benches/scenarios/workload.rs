//! The simulated market: who bids what, how late, and therefore who must win.

use std::f64::consts::TAU;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Protocol {
    Chat,
    Openrtb,
}

impl Protocol {
    pub fn auction_path(self) -> &'static str {
        match self {
            Self::Chat => "/api/v1/ssp/bid-request",
            Self::Openrtb => "/openrtb2/auction",
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Delays {
    None,
    All(Duration),
    /// The first DSP reads each call and never answers.
    OneHangs,
    /// The first DSP misses the deadline by [`LATE_BY`] in every fourth auction.
    OneLate,
    /// Log-normal delays, and every other DSP needs the render step.
    LongTailed,
}

pub const LATE_BY: Duration = Duration::from_millis(50);
const LONG_TAILED_MEDIANS_MS: [f64; 8] = [20.0, 30.0, 50.0, 80.0, 120.0, 180.0, 270.0, 400.0];

#[derive(Clone, Copy)]
pub struct Workload {
    pub protocol: Protocol,
    pub dsps: usize,
    /// How many times the standard conversation is repeated.
    pub conversations: usize,
    pub delays: Delays,
    pub deadline: Duration,
}

pub fn dsp_name(dsp: usize) -> String {
    format!("dsp{dsp}")
}

pub fn dsp_number(name: &str) -> Option<usize> {
    name.strip_prefix("dsp")?.parse().ok()
}

impl Workload {
    pub const CHAT: Self = Self {
        protocol: Protocol::Chat,
        dsps: 8,
        conversations: 1,
        delays: Delays::None,
        deadline: Duration::from_secs(2),
    };
    pub const OPENRTB: Self =
        Self { protocol: Protocol::Openrtb, deadline: Duration::from_secs(1), ..Self::CHAT };

    /// No two DSPs tie, and each wins its share, so a server cannot skip one unnoticed.
    pub fn price_cents(&self, serial: u64, dsp: usize) -> u64 {
        let draw = scramble(serial);
        let rank = (draw % 1009 + dsp as u64) % self.dsps as u64;
        100 + rank * 10 + (draw >> 32) % 10
    }

    /// `None` if the DSP never answers.
    pub fn bid_delay(&self, serial: u64, dsp: usize) -> Option<Duration> {
        match self.delays {
            Delays::All(delay) => Some(delay),
            Delays::OneHangs if dsp == 0 => None,
            Delays::OneLate if dsp == 0 && serial.is_multiple_of(4) => Some(self.deadline + LATE_BY),
            Delays::LongTailed => {
                let median_ms = LONG_TAILED_MEDIANS_MS[dsp % LONG_TAILED_MEDIANS_MS.len()];
                let delay = log_normal(scramble(serial).wrapping_add(dsp as u64), median_ms);
                // A bid due right at the deadline could fairly be in or out, so none is.
                let too_close = delay.abs_diff(self.deadline) < LATE_BY;
                Some(if too_close { self.deadline + LATE_BY } else { delay })
            }
            _ => Some(Duration::ZERO),
        }
    }

    pub fn needs_render(&self, dsp: usize) -> bool {
        self.delays == Delays::LongTailed && dsp % 2 == 1
    }

    /// Capped well inside the default render timeout.
    pub fn render_delay(&self, serial: u64) -> Duration {
        log_normal(!serial, 80.0).min(Duration::from_millis(600))
    }

    pub fn winner(&self, serial: u64) -> Option<usize> {
        let in_time = |&dsp: &usize| self.bid_delay(serial, dsp).is_some_and(|delay| delay < self.deadline);
        (0..self.dsps).filter(in_time).max_by_key(|&dsp| self.price_cents(serial, dsp))
    }

    /// How long a server that cost nothing would take, if it asked every DSP.
    pub fn ideal_time(&self, serial: u64) -> Duration {
        let delays = (0..self.dsps).map(|dsp| self.bid_delay(serial, dsp).unwrap_or(self.deadline));
        let bidding = delays.max().unwrap_or_default().min(self.deadline);
        match self.winner(serial) {
            Some(dsp) if self.needs_render(dsp) => bidding + self.render_delay(serial),
            _ => bidding,
        }
    }
}

/// Spreads neighbouring numbers far apart.
fn scramble(seed: u64) -> u64 {
    (0..3).fold(seed, |bits, _| (bits ^ (bits >> 31)).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// A draw whose 99th percentile is five times its median, by the Box-Muller transform.
fn log_normal(seed: u64, median_ms: f64) -> Duration {
    let bits = scramble(seed);
    let uniform = |half: u64| (f64::from(half as u32) + 0.5) / 2f64.powi(32);
    let normal = (-2.0 * uniform(bits >> 32).ln()).sqrt() * (TAU * uniform(bits)).cos();
    Duration::from_secs_f64(median_ms / 1e3 * (0.7 * normal).exp())
}
