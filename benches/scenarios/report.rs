//! Results, and the three files made from them.

mod markdown;
mod plot;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::load::{Latencies, Outcome, Sample};
use crate::rounds::{Rounds, Series, Spread};

#[derive(Serialize)]
pub struct Report {
    pub hardware: String,
    pub method: String,
    pub scenarios: Vec<Section>,
}

impl Report {
    pub fn markdown(&self) -> String {
        markdown::render(self)
    }

    pub fn is_complete(&self) -> bool {
        self.scenarios.iter().flat_map(|section| &section.subjects).all(|subject| subject.valid_runs > 0)
    }

    pub fn write_into(&self, folder: &Path) -> Result<()> {
        let write = |name: &str, text: String| {
            fs::create_dir_all(folder)
                .and_then(|()| fs::write(folder.join(name), text))
                .with_context(|| format!("cannot write {name} in {}", folder.display()))
        };
        write("results.md", self.markdown())?;
        write("results.json", serde_json::to_string_pretty(self)? + "\n")?;
        write("latency.svg", plot::render(self))
    }
}

#[derive(Serialize, Default)]
pub struct Section {
    pub name: String,
    description: String,
    subjects: Vec<Subject>,
    figures: Vec<Figure>,
    targets: Vec<Target>,
    notes: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<Sample>,
    #[serde(skip)]
    plot_title: Option<String>,
}

impl Section {
    pub fn new(description: impl Into<String>, series: &[Series]) -> Self {
        Self {
            description: description.into(),
            subjects: series.iter().map(Subject::of).collect(),
            notes: series.iter().flat_map(|series| series.remarks.clone()).collect(),
            ..Self::default()
        }
    }

    pub fn plotted(self, title: String) -> Self {
        Self { plot_title: Some(title), ..self }
    }

    pub fn figure(&mut self, name: impl Into<String>, value: &Rounds) {
        self.figures.push(Figure { name: name.into(), value: value.spread() });
    }

    pub fn target(&mut self, name: impl Into<String>, value: &Rounds, reach: Bound, stretch: Option<Bound>) {
        self.targets.push(Target::new(name.into(), value, Some(reach), stretch));
    }

    /// A figure that has only a further goal.
    pub fn stretch(&mut self, name: impl Into<String>, value: &Rounds, stretch: Bound) {
        self.targets.push(Target::new(name.into(), value, None, Some(stretch)));
    }

    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

impl Bound {
    fn holds_for(self, value: f64) -> bool {
        match self {
            Self::AtMost(bound) => value <= bound,
            Self::AtLeast(bound) => value >= bound,
        }
    }
}

#[derive(Serialize)]
struct Figure {
    name: String,
    value: Option<Spread>,
}

#[derive(Serialize)]
struct Target {
    name: String,
    value: Option<Spread>,
    reach: Option<Bound>,
    met: Option<bool>,
    stretch: Option<Bound>,
    stretch_met: Option<bool>,
}

impl Target {
    fn new(name: String, value: &Rounds, reach: Option<Bound>, stretch: Option<Bound>) -> Self {
        let holds = |bound: Option<Bound>| Some(bound?.holds_for(value.median()?));
        Self { name, value: value.spread(), reach, met: holds(reach), stretch, stretch_met: holds(stretch) }
    }
}

#[derive(Serialize)]
struct Subject {
    label: String,
    runs: usize,
    valid_runs: usize,
    auctions_per_second: Option<Spread>,
    p50_ms: Option<Spread>,
    p99_ms: Option<Spread>,
    p999_ms: Option<Spread>,
    cpu_micros_per_auction: Option<Spread>,
    server_core_percent: Option<Spread>,
    load_core_percent: Option<Spread>,
    send_lag_p99_ms: Option<Spread>,
    /// Pairs of percentile and milliseconds, over all valid runs together.
    latency_curve: Vec<(f64, f64)>,
}

impl Subject {
    fn of(series: &Series) -> Self {
        let load_core_share = series.each(|run| Some(run.load_busy.div_duration_f64(run.measured)));
        Self {
            label: series.label.clone(),
            runs: series.runs.len(),
            valid_runs: series.valid_runs().count(),
            auctions_per_second: series.rate().spread(),
            p50_ms: series.latency_ms(50.0).spread(),
            p99_ms: series.latency_ms(99.0).spread(),
            p999_ms: series.latency_ms(99.9).spread(),
            cpu_micros_per_auction: series.cpu_micros().spread(),
            server_core_percent: series.each(Outcome::server_core_share).times(100.0).spread(),
            load_core_percent: load_core_share.times(100.0).spread(),
            send_lag_p99_ms: series.each(|run| run.answers.send_lag.millis_at(99.0)).spread(),
            latency_curve: latency_curve(series),
        }
    }
}

/// Ten points for each nine, for as long as a few answers lie beyond the point.
fn latency_curve(series: &Series) -> Vec<(f64, f64)> {
    let mut pooled = Latencies::default();
    series.valid_runs().for_each(|run| pooled.include(&run.answers.latency));
    (0..=plot::NINES * 10)
        .map(|tenths| 10f64.powf(-f64::from(tenths) / 10.0))
        .take_while(|beyond| beyond * pooled.count() as f64 >= 2.0)
        .map(|beyond| 100.0 * (1.0 - beyond))
        .filter_map(|percentile| Some((percentile, pooled.millis_at(percentile)?)))
        .collect()
}
