//! Simulated DSPs. Number N listens on the base port plus N, and every one bids in every auction.

mod answers;
mod certificates;
mod full_stack;
mod lean;

pub use certificates::Certificates;
pub use full_stack::FullStackDsps;
pub use lean::LeanDsps;

use crate::workload::Protocol;

pub const RENDER_PATH: &str = "/render-ad";

pub fn bid_path(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Chat => "/bid",
        Protocol::Openrtb => "/openrtb",
    }
}

/// How the DSPs are served.
#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    /// Plain HTTP/1.1 from inside the load's own event loop.
    Lean,
    /// The rest are served by hyper on a second thread, and answer at once.
    Http1,
    Https1,
    Https2,
}

impl Transport {
    pub fn is_encrypted(self) -> bool {
        matches!(self, Self::Https1 | Self::Https2)
    }
}

/// What all the DSPs together have seen.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub connections: u64,
    pub calls: u64,
}
