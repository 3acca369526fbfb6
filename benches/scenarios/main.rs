//! Load scenarios for Gavel: `cargo bench --bench scenarios -- --help`. Linux only.
//!
//! The server is a black box on one core; the load and the simulated DSPs share another. Machines are
//! noisy, so subjects take turns over several rounds, and each target is a ratio within a round.

mod dsp;
mod load;
mod net;
mod options;
mod process;
mod report;
mod rounds;
mod servers;
mod suite;
mod system;
mod template;
mod workload;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::options::Options;

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    // `cargo test --all-targets` also runs this, against a debug server whose speed means nothing.
    if cfg!(debug_assertions) && !options.bench {
        eprintln!("Run the scenarios with `cargo bench --bench scenarios`.");
        return Ok(ExitCode::SUCCESS);
    }
    system::raise_open_file_limit()?;
    if !options.relay_to.is_empty() {
        match servers::floor::serve(&options.relay_to)? {}
    }

    let report = suite::run(&options)?;
    println!("{}", report.markdown());
    eprintln!("The table, the JSON and the plot are in {}", options.out.display());
    // A missed target is a result. A subject without one valid run is not.
    Ok(if report.is_complete() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
