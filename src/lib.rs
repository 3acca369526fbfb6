//! Gavel, an open ad exchange for AI chat apps. It is used as a program; see the README.

#![forbid(unsafe_code)]

mod api;
mod auction;
mod background;
mod bidder;
mod body;
mod chat;
mod cli;
mod config;
mod exchange;
mod gzip;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod json;
mod ledger;
mod openrtb;
mod privacy;
mod rate_window;
mod sim;
mod state;
mod telemetry;
mod tls;
mod tracking;
mod web_address;

/// Runs the `gavel` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}

/// Property tests run the same cases on every machine.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
