//! A subject's runs, round by round, and arithmetic that keeps the rounds paired.

use serde::Serialize;

use crate::load::Outcome;

pub struct Series {
    pub label: String,
    /// `None` where the run was void.
    pub runs: Vec<Option<Outcome>>,
    pub remarks: Vec<String>,
}

impl Series {
    pub fn valid_runs(&self) -> impl Iterator<Item = &Outcome> {
        self.runs.iter().flatten()
    }

    pub fn each(&self, figure: impl Fn(&Outcome) -> Option<f64>) -> Rounds {
        Rounds(self.runs.iter().map(|run| run.as_ref().and_then(&figure)).collect())
    }

    pub fn latency_ms(&self, percentile: f64) -> Rounds {
        self.each(|run| run.answers.latency.millis_at(percentile))
    }

    pub fn cpu_micros(&self) -> Rounds {
        self.each(Outcome::cpu_micros_per_auction)
    }

    pub fn rate(&self) -> Rounds {
        self.each(|run| Some(run.auctions_per_second()))
    }
}

/// One figure for each round.
#[derive(Clone, Default)]
pub struct Rounds(pub Vec<Option<f64>>);

#[derive(Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    pub rounds: Vec<f64>,
}

impl Rounds {
    pub fn over(&self, other: &Self) -> Self {
        self.pair(other, |ours, theirs| ours / theirs)
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.pair(other, |ours, theirs| ours - theirs)
    }

    pub fn times(&self, factor: f64) -> Self {
        Self(self.0.iter().map(|figure| figure.map(|figure| figure * factor)).collect())
    }

    pub fn median(&self) -> Option<f64> {
        self.spread().map(|spread| spread.median)
    }

    pub fn spread(&self) -> Option<Spread> {
        let rounds: Vec<f64> = self.0.iter().flatten().copied().filter(|figure| figure.is_finite()).collect();
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let (&min, &max) = (sorted.first()?, sorted.last()?);
        let median = sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]);
        Some(Spread { median, min, max, rounds })
    }

    fn pair(&self, other: &Self, combine: fn(f64, f64) -> f64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(&ours, &theirs)| Some(combine(ours?, theirs?))).collect())
    }
}
