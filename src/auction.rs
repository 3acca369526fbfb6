//! Money, reasons and ranking, shared by both entry points. No I/O.

mod currency;
mod decimal;
mod money;
mod ranking;
mod reason;

pub use currency::{Converter, RateTable, USD};
pub use decimal::format_scaled;
pub use money::{Money, Ratio};
pub use ranking::rank;
pub use reason::{NoAd, Outcome, Reason, Rejection, RequestType};
