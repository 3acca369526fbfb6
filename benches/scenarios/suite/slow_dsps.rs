//! DSPs that hang, run late or have a long tail.

use std::time::Duration;

use anyhow::Result;

use super::bench::Bench;
use crate::dsp::Transport;
use crate::load::Pace;
use crate::report::Bound::AtMost;
use crate::report::Section;
use crate::rounds::{Rounds, Series};
use crate::workload::{Delays, Workload};

const PACE: Pace = Pace::Rate(500.0);
const DEADLINE: Duration = Duration::from_millis(200);

pub fn hanging(bench: &Bench) -> Result<Section> {
    let workload = Workload { delays: Delays::OneHangs, deadline: DEADLINE, ..Workload::CHAT };
    let subjects = [
        bench.gavel(workload)?.labelled("Defaults"),
        bench
            .gavel_with(workload, Transport::Lean, "[dsp_calls]\nthrottle = false")?
            .labelled("Throttle off"),
    ];
    // The warm-up outlasts the draining of the first calls, so that closing them is measured too.
    let series = bench.compare(subjects, bench.plan(PACE, 3.0, 4.0))?;
    let mut section = Section::new(
        "One DSP never answers; 200 ms deadline, 500 chat auctions a second. By default Gavel soon stops \
         asking that DSP. With the throttle off, every auction runs to its deadline.",
        &series,
    );
    for series in &series {
        let case = series.label.to_lowercase();
        let over_deadline =
            |percentile| series.latency_ms(percentile).times(1.0 / DEADLINE.as_millis() as f64);
        let name =
            |percentile| format!("One DSP hangs ({case}): p{percentile} response time, over the deadline");
        section.target(name(99.0), &over_deadline(99.0), AtMost(1.03), None);
        section.stretch(name(99.9), &over_deadline(99.9), AtMost(1.01));
        section.figure(format!("{}: DSP calls for each auction", series.label), &calls_per_auction(series));
    }
    Ok(section)
}

pub fn late(bench: &Bench) -> Result<Section> {
    let workload = Workload { delays: Delays::OneLate, deadline: DEADLINE, ..Workload::CHAT };
    let series = bench.compare([bench.gavel(workload)?], bench.plan(PACE, 2.0, 4.0))?;
    let mut section = Section::new(
        "One DSP answers 50 ms after the 200 ms deadline on every fourth call; 500 chat auctions a second. \
         Its other bids must still win when they are highest.",
        &series,
    );
    let name = "One DSP is late on a quarter of its calls: new connections in 1,000 auctions";
    section.target(name, &new_connections_per_thousand(&series[0]), AtMost(10.0), Some(AtMost(0.0)));
    Ok(section)
}

pub fn long_tail(bench: &Bench) -> Result<Section> {
    let workload =
        Workload { delays: Delays::LongTailed, deadline: Duration::from_secs(1), ..Workload::CHAT };
    let series = bench.compare([bench.gavel(workload)?], bench.plan(PACE, 3.0, 5.0))?;
    let mut section = Section::new(
        "500 chat auctions a second with a 1 s deadline. DSP delays are log-normal, with medians from 20 to \
         400 ms and a p99 five times as long. Half of the DSPs need the render step (median 80 ms).",
        &series,
    );
    let gavel = &series[0];
    for percentile in [50.0, 99.0, 99.9] {
        let added = gavel.each(|run| run.answers.beyond_ideal.millis_at(percentile));
        section.figure(format!("Time beyond the wait for DSPs, p{percentile}, ms"), &added);
    }
    section.figure("DSP calls for each auction, renders included", &calls_per_auction(gavel));
    section.figure("New connections in 1,000 auctions", &new_connections_per_thousand(gavel));
    Ok(section)
}

fn calls_per_auction(series: &Series) -> Rounds {
    series.each(|run| Some(run.dsp_traffic?.calls as f64 / run.answers.right as f64))
}

fn new_connections_per_thousand(series: &Series) -> Rounds {
    series.each(|run| Some(1e3 * run.dsp_traffic?.connections as f64 / run.answers.right as f64))
}
