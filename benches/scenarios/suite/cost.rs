//! What an auction costs in CPU and memory.

use std::time::Duration;

use anyhow::Result;

use super::bench::{Bench, FLAT_OUT};
use crate::load::{Pace, Plan, requests};
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::Section;
use crate::rounds::Series;
use crate::workload::{Delays, Workload};

/// At a fixed rate both servers also pay for sleeping and waking, which narrows the gap; flat out, they
/// work in batches. Both ratios are reported, so that neither view is chosen to flatter.
pub fn over_floor(bench: &Bench) -> Result<Section> {
    let rate = bench.standard_rate();
    let subjects = [bench.gavel(Workload::CHAT)?, bench.floor(Workload::CHAT)?];
    let paces = [(Pace::Rate(rate), format!("{rate} a second")), (FLAT_OUT, "flat out".to_owned())];
    let mut series = Vec::new();
    for (pace, name) in &paces {
        let labelled = subjects.iter().map(|subject| subject.labelled(&format!("{}, {name}", subject.label)));
        series.extend(bench.compare(labelled, bench.plan(*pace, 0.5, 2.5))?);
    }
    let mut section = Section::new(
        "Chat auctions, against a relay that sends the same request to the same DSPs and parses no JSON.",
        &series,
    );
    for (pair, (_, name)) in series.chunks(2).zip(&paces) {
        let ratio = pair[0].cpu_micros().over(&pair[1].cpu_micros());
        let name = format!("CPU for one chat auction, over the floor ({name})");
        section.target(name, &ratio, AtMost(3.0), Some(AtMost(1.5)));
    }
    Ok(section)
}

pub fn over_peer(bench: &Bench) -> Result<Section> {
    let workload = Workload::OPENRTB;
    let subjects = [bench.gavel(workload)?, bench.floor(workload)?].into_iter().chain(bench.peer(workload));
    let series = bench.compare(subjects, bench.plan(FLAT_OUT, 1.0, 3.0))?;
    let bytes = requests::body(&workload).len();
    let mut section = Section::new(
        format!("OpenRTB auctions flat out: a Prebid.js request of {bytes} bytes, with targeting."),
        &series,
    );
    let per_cpu_second = |series: &Series| series.each(|run| Some(1e6 / run.cpu_micros_per_auction()?));
    for series in &series {
        section.figure(format!("{}: auctions for each CPU-second", series.label), &per_cpu_second(series));
    }
    section.target(
        format!("OpenRTB auctions for each CPU-second, over {}", bench.options.peer_name),
        &per_cpu_second(&series[0]).over(&series.get(2).map(per_cpu_second).unwrap_or_default()),
        AtLeast(5.0),
        Some(AtLeast(10.0)),
    );
    Ok(section)
}

pub fn memory(bench: &Bench) -> Result<Section> {
    // The deadline is long, so that a server short of CPU holds its auctions and does not drop bids.
    let workload = Workload {
        delays: Delays::All(Duration::from_secs(1)),
        deadline: Duration::from_secs(10),
        ..Workload::OPENRTB
    };
    let subjects = [bench.gavel(workload)?].into_iter().chain(bench.peer(workload));
    let plan = Plan { watch_memory: true, ..bench.plan(Pace::InFlight(1000), 4.0, 3.0) };
    let series = bench.compare(subjects, plan)?;
    let mut section = Section::new(
        "1,000 OpenRTB auctions in flight, with DSPs that take 1 s. This scenario runs first, each server \
         lives through all its rounds, and the kernel's record of peak memory is reset before each run.",
        &series,
    );
    let peak = |series: &Series| series.each(|run| run.peak_resident_mib);
    for series in &series {
        section.figure(format!("{}: peak resident memory, MiB", series.label), &peak(series));
    }
    section.target(
        format!("Peak memory with 1,000 auctions in flight, over {}", bench.options.peer_name),
        &peak(&series[0]).over(&series.get(1).map(peak).unwrap_or_default()),
        AtMost(1.0 / 3.0),
        Some(AtMost(0.1)),
    );
    Ok(section)
}

/// Flat out, because at a rate that 80 DSPs allow, idling would pad the cost of the standard case.
pub fn scaling(bench: &Bench) -> Result<Section> {
    let standard = Workload::CHAT;
    let subjects = [
        bench.gavel(standard)?.labelled("Standard"),
        bench.gavel(Workload { dsps: standard.dsps * 10, ..standard })?.labelled("Ten times the DSPs"),
        bench.gavel(Workload { conversations: 10, ..standard })?.labelled("Ten times the conversation"),
    ];
    let series = bench.compare(subjects, bench.plan(Pace::InFlight(16), 0.5, 2.5))?;
    let mut section = Section::new(
        "Chat auctions, 16 at a time: with 8 DSPs and 4 messages, with 80 DSPs, and with 40 messages.",
        &series,
    );
    for (larger, what) in series[1..].iter().zip(["DSPs", "conversation"]) {
        let ratio = larger.cpu_micros().over(&series[0].cpu_micros());
        section.target(
            format!("CPU with ten times the {what}, over the standard"),
            &ratio,
            AtMost(11.0),
            None,
        );
    }
    Ok(section)
}
