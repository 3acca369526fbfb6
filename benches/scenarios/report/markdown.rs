//! The report as Markdown.

use super::{Bound, Report, Section, Subject, Target};
use crate::rounds::Spread;

pub fn render(report: &Report) -> String {
    let mut blocks = vec![format!("Hardware: {}.", report.hardware), report.method.clone()];
    let targets: Vec<_> =
        report.scenarios.iter().flat_map(|section| &section.targets).map(target_row).collect();
    if !targets.is_empty() {
        blocks.push("## Targets".to_owned());
        blocks.push(table(["Measure", "Result", "Target", "Stretch"], targets));
    }
    blocks.extend(report.scenarios.iter().flat_map(section_blocks));
    blocks.join("\n\n") + "\n"
}

fn section_blocks(section: &Section) -> Vec<String> {
    let heads = [
        "Subject",
        "Valid runs",
        "Auctions/s",
        "p50 ms",
        "p99 ms",
        "p99.9 ms",
        "CPU µs/auction",
        "Server core %",
        "Load core %",
        "Send lag p99 ms",
    ];
    let mut blocks = vec![
        format!("## {}", section.name),
        section.description.clone(),
        table(heads, section.subjects.iter().map(subject_row)),
    ];
    if !section.figures.is_empty() {
        let rows = section.figures.iter().map(|figure| [figure.name.clone(), with_range(&figure.value)]);
        blocks.push(table(["Figure", "Value"], rows));
    }
    if !section.samples.is_empty() {
        let rows = section.samples.chunks(5).filter_map(<[_]>::last).map(|sample| {
            [format!("{:.1}", sample.second), number(sample.resident_mib), sample.open_files.to_string()]
        });
        blocks.push(table(["Second", "Resident MiB", "Open files"], rows));
    }
    if !section.notes.is_empty() {
        blocks.push(section.notes.iter().map(|note| format!("- {note}")).collect::<Vec<_>>().join("\n"));
    }
    blocks
}

fn target_row(target: &Target) -> [String; 4] {
    [
        target.name.clone(),
        with_range(&target.value),
        target.reach.map(|bound| verdict(bound, target.met)).unwrap_or_default(),
        target.stretch.map(|bound| verdict(bound, target.stretch_met)).unwrap_or_default(),
    ]
}

fn verdict(bound: Bound, met: Option<bool>) -> String {
    let (side, limit) = match bound {
        Bound::AtMost(limit) => ("at most", limit),
        Bound::AtLeast(limit) => ("at least", limit),
    };
    let verdict = met.map_or("not measured", |met| if met { "met" } else { "**missed**" });
    format!("{side} {}: {verdict}", (limit * 1e3).round() / 1e3)
}

fn subject_row(subject: &Subject) -> [String; 10] {
    [
        subject.label.clone(),
        format!("{} of {}", subject.valid_runs, subject.runs),
        median(&subject.auctions_per_second),
        median(&subject.p50_ms),
        with_range(&subject.p99_ms),
        median(&subject.p999_ms),
        with_range(&subject.cpu_micros_per_auction),
        median(&subject.server_core_percent),
        median(&subject.load_core_percent),
        median(&subject.send_lag_p99_ms),
    ]
}

fn table<const COLUMNS: usize>(
    heads: [&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) -> String {
    let mut lines = vec![format!("| {} |", heads.join(" | ")), format!("|{}", "---|".repeat(COLUMNS))];
    lines.extend(rows.into_iter().map(|row| format!("| {} |", row.join(" | "))));
    lines.join("\n")
}

fn median(spread: &Option<Spread>) -> String {
    spread.as_ref().map_or("–".to_owned(), |spread| number(spread.median))
}

fn with_range(spread: &Option<Spread>) -> String {
    match spread {
        Some(Spread { median, min, max, .. }) if min < max => {
            format!("{} ({} to {})", number(*median), number(*min), number(*max))
        }
        _ => median(spread),
    }
}

/// Ratios near 1 keep three decimals, since a deadline is judged to within 1%.
fn number(value: f64) -> String {
    let decimals = match value.abs() {
        0.0 | 1000.0.. => 0,
        10.0.. => 1,
        2.0.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}
