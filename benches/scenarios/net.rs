//! The least networking that the load, the DSPs and the floor relay need.
//!
//! The load and eight DSPs share one core and must outrun a server that has a core to itself. With a full
//! HTTP stack they would not, and the benchmark would measure itself.

mod connection;
pub mod http1;
mod table;

use std::sync::Arc;

pub use connection::{Connection, accept_all, listen};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
pub use table::Table;

pub fn crypto_provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}
