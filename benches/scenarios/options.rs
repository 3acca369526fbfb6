//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Parser;
use clap::value_parser;

use crate::suite::Scenario;
use crate::workload::Protocol;

const PEER_HELP: &str = "\
Simulated DSP number N (from 0) listens on 127.0.0.1 at the base port plus N, and answers POST /bid,
/render-ad and /openrtb. Give a peer eight bidders, dsp0 to dsp7, that call /openrtb on the first eight
ports. Start it afresh, pinned to the server's core (taskset -c), so that its memory is its own.";

/// Measures Gavel against a bare relay and, if one is given, another OpenRTB server.
#[derive(Parser)]
#[command(name = "scenarios", after_help = PEER_HELP)]
pub struct Options {
    /// Scenarios to run [default: all but the soak]
    #[arg(long, value_delimiter = ',', conflicts_with = "target")]
    pub only: Vec<Scenario>,
    /// One round of half-length runs, for tuning
    #[arg(long)]
    pub quick: bool,
    /// Turns that each subject gets [default: 3, or 1 with --quick]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100))]
    pub rounds: Option<u32>,
    /// Auctions a second for `latency`, `cpu`, `soak` and --target; `https` takes half
    /// [default: 2000, or 10 with --target]
    #[arg(long, value_parser = value_parser!(u32).range(1..=500_000))]
    pub rate: Option<u32>,
    /// Measured seconds of each run [default: the scenario's own; 600 for the soak]
    #[arg(long, value_parser = value_parser!(u64).range(1..=86_400))]
    pub seconds: Option<u64>,
    /// Where results.md, results.json and latency.svg go
    #[arg(long, value_name = "DIR", default_value = "target/scenarios")]
    pub out: PathBuf,
    /// The server to measure [default: this package's release build]
    #[arg(long, value_name = "PATH")]
    pub gavel: Option<PathBuf>,
    /// The first of 80 ports in a row for the simulated DSPs
    #[arg(long, default_value_t = 19100, value_parser = value_parser!(u16).range(1024..=65000))]
    pub dsp_base_port: u16,
    /// The core for the load and the DSPs [default: the first that this process may use]
    #[arg(long, value_parser = value_parser!(u16).range(0..1024))]
    pub load_core: Option<u16>,
    /// The core for the server [default: the last that this process may use]
    #[arg(long, value_parser = value_parser!(u16).range(0..1024))]
    pub server_core: Option<u16>,

    /// The address of a running OpenRTB server to compare with
    #[arg(long, value_name = "ADDR", requires = "peer_pid", help_heading = "Peer")]
    pub peer: Option<SocketAddr>,
    /// Its process id, for CPU time and memory
    #[arg(long, value_name = "PID", requires = "peer", help_heading = "Peer")]
    pub peer_pid: Option<u32>,
    /// Its name in the report
    #[arg(long, value_name = "NAME", default_value = "the peer", help_heading = "Peer")]
    pub peer_name: String,

    /// Send the load here and run no scenario. Its real DSPs will be called
    #[arg(long, value_name = "URL", conflicts_with = "peer", help_heading = "Your own deployment")]
    pub target: Option<http::Uri>,
    /// The publisher's key
    #[arg(long, value_name = "KEY", requires = "target", help_heading = "Your own deployment")]
    pub api_key: Option<String>,
    /// A request body; each {{id}} in it becomes a fresh id
    #[arg(long, value_name = "FILE", requires = "target", help_heading = "Your own deployment")]
    pub body: Option<PathBuf>,
    /// Chooses the default body, and the path if the URL has none
    #[arg(long, default_value = "chat", requires = "target", help_heading = "Your own deployment")]
    pub protocol: Protocol,

    /// Makes this process the floor relay.
    #[arg(long, hide = true, value_delimiter = ',')]
    pub relay_to: Vec<http::Uri>,
    /// Cargo passes this to every benchmark.
    #[arg(long, hide = true)]
    pub bench: bool,
}
