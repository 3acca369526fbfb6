//! The configuration file: its shape, its defaults and its checks.

mod check;
mod load;
mod parties;
mod sections;
mod values;

use serde::Deserialize;

pub use load::{load, read_text};
pub use parties::{AdSettings, Dsp, HttpVersion, MediaType, Protocol, Publisher, SyncType};
pub use sections::*;
pub use values::{HttpUrl, Secret};

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: Server,
    pub auction: Auction,
    pub timeouts_ms: Timeouts,
    pub limits: Limits,
    pub dsp_calls: DspCalls,
    pub openrtb: OpenRtb,
    pub currency: Currency,
    pub privacy: Privacy,
    pub state: State,
    pub ledger: Ledger,
    pub tracking: Tracking,
    pub log: Log,
    pub publishers: Vec<Publisher>,
    pub dsps: Vec<Dsp>,
}
