//! The scenarios, and the order in which they run.

mod bench;
mod cost;
mod deployment;
mod endurance;
mod latency;
mod slow_dsps;

use anyhow::{Context, Result};
use bench::Bench;
use clap::ValueEnum;

use crate::options::Options;
use crate::report::{Report, Section};
use crate::system;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    // First, because a peer cannot be restarted and may keep memory that other scenarios made it take.
    /// Peak memory with 1,000 auctions in flight, against the peer
    Memory,
    /// Chat auctions at a fixed rate: percentiles and CPU
    Latency,
    /// CPU for a chat auction, against the floor
    Cpu,
    /// OpenRTB auctions for each CPU-second, against the peer
    Openrtb,
    /// Latency added to an OpenRTB auction, against the peer
    AddedLatency,
    /// One DSP never answers
    HangingDsp,
    /// One DSP misses the deadline on a quarter of its calls
    LateDsp,
    /// Ten times the DSPs, and ten times the conversation
    Scaling,
    /// HTTPS to DSPs, over HTTP/1.1 and HTTP/2
    Https,
    /// Long-tailed DSP delays, with the render step
    LongTail,
    /// Twice the top rate
    Overload,
    /// Ten minutes of ever-new chats; runs only when named
    Soak,
}

impl Scenario {
    fn run(self, bench: &Bench) -> Result<Section> {
        match self {
            Self::Memory => cost::memory(bench),
            Self::Latency => latency::chat(bench),
            Self::Cpu => cost::over_floor(bench),
            Self::Openrtb => cost::over_peer(bench),
            Self::AddedLatency => latency::added(bench),
            Self::HangingDsp => slow_dsps::hanging(bench),
            Self::LateDsp => slow_dsps::late(bench),
            Self::Scaling => cost::scaling(bench),
            Self::Https => latency::https(bench),
            Self::LongTail => slow_dsps::long_tail(bench),
            Self::Overload => endurance::overload(bench),
            Self::Soak => endurance::soak(bench),
        }
    }
}

/// Writes the report after each scenario, so that a later failure loses nothing.
pub fn run(options: &Options) -> Result<Report> {
    let cores = system::cores_of(std::process::id())?;
    let hardware = system::hardware(cores.len());
    if let Some(url) = &options.target {
        let method = "Each request is timed from when it was due.".to_owned();
        let report = Report { hardware, method, scenarios: vec![deployment::run(options, url)?] };
        report.write_into(&options.out)?;
        return Ok(report);
    }

    let bench = Bench::new(options, &cores)?;
    let mut report = Report { hardware, method: bench.method(), scenarios: Vec::new() };
    for &scenario in Scenario::value_variants() {
        let by_default = options.only.is_empty() && scenario != Scenario::Soak;
        if by_default || options.only.contains(&scenario) {
            let name =
                scenario.to_possible_value().context("every scenario has a name")?.get_name().to_owned();
            eprintln!("{name}");
            let mut section =
                scenario.run(&bench).with_context(|| format!("the scenario `{name}` failed"))?;
            section.name = name;
            report.scenarios.push(section);
            report.write_into(&options.out)?;
        }
    }
    Ok(report)
}
