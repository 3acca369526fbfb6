//! More load than the server can take, and load for a long time.

use std::time::Duration;

use anyhow::Result;

use super::bench::{Bench, Subject};
use crate::load::{Outcome, Pace, Plan, Sample};
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::Section;
use crate::rounds::{Rounds, Series};
use crate::workload::{Delays, Workload};

const DEADLINE: Duration = Duration::from_millis(200);
const DSP_DELAY: Duration = Duration::from_millis(40);
/// Which number in flight gives the top rate depends on the processor's caches.
const PROBES: [usize; 3] = [4, 16, 64];
const RECOVERY: Duration = Duration::from_millis(1500);

/// The load's core makes as many system calls as the server's, so it may give out first, and the run then
/// says nothing about overload. OpenRTB is the fallback: it gives the server more work for each call.
pub fn overload(bench: &Bench) -> Result<Section> {
    let (section, load_was_the_limit) = overload_with(bench, Workload::CHAT, "Chat")?;
    if !load_was_the_limit {
        return Ok(section);
    }
    let (mut section, _) = overload_with(bench, Workload::OPENRTB, "OpenRTB")?;
    section.note("Chat auctions were tried first, but with them the server was not the limit.");
    Ok(section)
}

fn overload_with(bench: &Bench, workload: Workload, kind: &str) -> Result<(Section, bool)> {
    let gavel = bench.gavel(Workload { deadline: DEADLINE, ..workload })?;
    let (at_top, at_double) = (gavel.labelled("Top rate"), gavel.labelled("Twice that offered"));
    // With hundreds of auctions in flight, a server can no longer tell from their number that it has room.
    let with_delay = bench
        .gavel(Workload { deadline: DEADLINE, delays: Delays::All(DSP_DELAY), ..workload })?
        .labelled("The same, with DSPs that take 40 ms");
    let (mut top, mut double, mut delayed) = (at_top.no_runs(), at_double.no_runs(), with_delay.no_runs());
    for _ in 0..bench.rounds {
        // A server still refusing after the round before would show too low a top rate, so a refusal voids it.
        std::thread::sleep(RECOVERY);
        match find_top_rate(bench, &at_top, &mut top)? {
            Some(rate) if rate > 0.0 => {
                let plan = Plan { may_shed: true, ..bench.plan(Pace::Rate(2.0 * rate), 1.0, 4.0) };
                bench.take_turn(&at_double, plan, &mut double)?;
                bench.take_turn(&with_delay, plan, &mut delayed)?;
            }
            _ => {
                double.runs.push(None);
                delayed.runs.push(None);
            }
        }
    }
    let limit = load_limit(&top, &double);
    let series = [top, double, delayed];
    let [top, double, delayed] = &series;

    let description = format!(
        "{kind} auctions with a 200 ms deadline: first flat out, to find the top rate, then at twice that. \
         An auction counts if it is answered with 200 and the right winner within 200 ms of being due."
    );
    let mut section = Section::new(description, &series);
    let per_second = |count: fn(&Outcome) -> u64| double.each(|run| Some(run.per_second(count(run))));
    let in_time = per_second(|run| run.answers.right_by_deadline);
    section.figure("Right and in time, a second", &in_time);
    section.figure("Right but late, a second", &double.rate().minus(&in_time));
    section.figure("Refused with 503, a second", &per_second(|run| run.answers.refused));
    section.figure("Answered without the best bid, a second", &per_second(|run| run.answers.missed_bid));
    section.figure("Unanswered, a second", &per_second(|run| run.answers.lost));
    let delayed_in_time = delayed.each(|run| Some(run.per_second(run.answers.right_by_deadline)));
    section.figure("Right and in time with DSPs that take 40 ms, a second", &delayed_in_time);

    let mut share = in_time.over(&top.rate());
    if let Some(evidence) = &limit {
        section.note(format!("**The server was not the limit, so there is no result:** {evidence}."));
        share = Rounds::default();
    }
    let name = format!("At twice the top rate ({kind}): share of the top rate answered in time");
    section.target(name, &share, AtLeast(0.8), None);
    Ok((section, limit.is_some()))
}

/// Adds the fastest probe to `top`, or else the first that is void.
fn find_top_rate(bench: &Bench, gavel: &Subject, top: &mut Series) -> Result<Option<f64>> {
    let mut probes = Vec::new();
    for in_flight in PROBES {
        if bench.take_turn(gavel, bench.plan(Pace::InFlight(in_flight), 1.0, 3.0), top)?.is_none() {
            return Ok(None);
        }
        probes.extend(top.runs.pop().flatten());
    }
    let fastest = probes.into_iter().max_by_key(|run| run.answers.right);
    let rate = fastest.as_ref().map(Outcome::auctions_per_second);
    top.runs.push(fastest);
    Ok(rate)
}

/// The evidence that the load, and not the server, set the pace.
fn load_limit(top: &Series, double: &Series) -> Option<String> {
    let server_percent = 100.0 * top.each(Outcome::server_core_share).median()?;
    if server_percent < 90.0 {
        return Some(format!("at the top rate it used only {server_percent:.0}% of its core"));
    }
    let lag_ms = double.each(|run| run.answers.send_lag.millis_at(99.0)).median()?;
    (lag_ms > DEADLINE.as_millis() as f64 / 10.0)
        .then(|| format!("the load ran {lag_ms:.0} ms behind its schedule"))
}

pub fn soak(bench: &Bench) -> Result<Section> {
    let rate = bench.standard_rate();
    let seconds = bench.options.seconds.unwrap_or(if bench.options.quick { 30 } else { 600 }).max(10);
    let plan = Plan {
        pace: Pace::Rate(rate),
        warm_up: Duration::from_secs(1),
        measure: Duration::from_secs(seconds),
        watch_memory: true,
        may_shed: true,
    };
    let gavel = bench.gavel(Workload::CHAT)?;
    let mut series = gavel.no_runs();
    let run = bench.take_turn(&gavel, plan, &mut series)?;
    let (samples, summary) = run.map(|run| (run.samples.clone(), run.answers.summary())).unzip();

    let description = format!("{seconds} s of chat auctions at {rate} a second, each with a new chat id.");
    let mut section = Section::new(description, std::slice::from_ref(&series));
    section.samples = samples.unwrap_or_default();
    if let Some(summary) = summary {
        section.note(format!("Answers: {summary}."));
    }
    let memory = late_growth(&section.samples, |sample| sample.resident_mib);
    let files = late_growth(&section.samples, |sample| sample.open_files as f64);
    section.target("Soak: memory in the last quarter, over the quarter before", &memory, AtMost(1.05), None);
    // Pools grow with each hiccup of the machine and shrink later, so open files get more slack.
    section.target(
        "Soak: open files in the last quarter, over the quarter before",
        &files,
        AtMost(1.2),
        None,
    );
    Ok(section)
}

/// A steady leak from nothing would give 1.4.
fn late_growth(samples: &[Sample], figure: fn(&Sample) -> f64) -> Rounds {
    let quarter = |index: usize| {
        let span = &samples[samples.len() * index / 4..samples.len() * (index + 1) / 4];
        Rounds(vec![Rounds(span.iter().map(|sample| Some(figure(sample))).collect()).median()])
    };
    quarter(3).over(&quarter(2))
}
