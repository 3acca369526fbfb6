//! HTTP out: connections, deadlines and DSP health. Knows no ad formats.
//!
//! Each worker thread keeps its own connections, so a call takes no lock and wakes no other thread.
//! The price is one set of connections for each worker.

mod call;
mod endpoint;
mod fan_out;
mod gate;
mod http1;
mod http2;
mod pool;
mod resolver;
mod turnover;

pub use call::{Answer, Failure, Payload, Reply};
pub use endpoint::Endpoint;
pub use fan_out::{Call, CallLimits, FanOut};
pub use gate::{Closed, Gate, Permit};
pub use http2::LocalExecutor;
pub use pool::Pools;
