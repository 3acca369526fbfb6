//! HTTP out: connections, deadlines and DSP health. Knows no ad formats.
//!
//! Each worker thread keeps its own connections, so a call takes no lock and wakes no other thread.
//! The price is one set of connections for each worker.

mod call;
mod connection;
mod endpoint;
mod fan_out;
mod gate;
mod pool;
mod resolver;

pub use call::{Answer, Failure, Payload, Reply};
pub use connection::LocalExecutor;
pub use endpoint::Endpoint;
pub use fan_out::{Call, CallLimits, FanOut};
pub use gate::{Closed, Gate, Permit};
pub use pool::Pools;
