//! What one run measured.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::check::Fault;
use crate::dsp::Traffic;
use crate::process::Process;
use crate::workload::Workload;

pub struct Outcome {
    pub measured: Duration,
    pub answers: Answers,
    pub server_cpu: Option<Duration>,
    pub load_busy: Duration,
    pub dsp_traffic: Option<Traffic>,
    pub peak_resident_mib: Option<f64>,
    pub samples: Vec<Sample>,
}

impl Outcome {
    pub fn per_second(&self, count: u64) -> f64 {
        count as f64 / self.measured.as_secs_f64()
    }

    pub fn auctions_per_second(&self) -> f64 {
        self.per_second(self.answers.right)
    }

    pub fn cpu_micros_per_auction(&self) -> Option<f64> {
        Some(self.server_cpu?.as_secs_f64() * 1e6 / self.answers.right as f64)
    }

    pub fn server_core_share(&self) -> Option<f64> {
        Some(self.server_cpu?.div_duration_f64(self.measured))
    }
}

#[derive(Default)]
pub struct Answers {
    pub right: u64,
    pub right_by_deadline: u64,
    pub refused: u64,
    pub lost: u64,
    pub missed_bid: u64,
    pub wrong: u64,
    /// The first wrong answer, or else the first other fault.
    example: Option<String>,
    /// Of right answers, from when each request was due.
    pub latency: Latencies,
    /// The same, less the time that the DSPs were told to take.
    pub beyond_ideal: Latencies,
    /// How late the load itself was in sending. It is part of `latency`.
    pub send_lag: Latencies,
}

impl Answers {
    pub fn count_right(&mut self, workload: &Workload, serial: u64, latency: Duration) {
        self.right += 1;
        self.right_by_deadline += u64::from(latency <= workload.deadline);
        self.latency.record(latency);
        self.beyond_ideal.record(latency.saturating_sub(workload.ideal_time(serial)));
    }

    pub fn count_fault(&mut self, fault: Fault) {
        if matches!(fault, Fault::Wrong(_)) && self.wrong == 0 {
            self.example = None;
        }
        let (count, example) = match fault {
            Fault::Refused => (&mut self.refused, None),
            Fault::Lost(example) => (&mut self.lost, Some(example)),
            Fault::MissedBid(example) => (&mut self.missed_bid, Some(example)),
            Fault::Wrong(example) => (&mut self.wrong, Some(example)),
        };
        *count += 1;
        self.example = self.example.take().or(example);
    }

    pub fn all_right(&self) -> bool {
        self.right > 0 && self.refused + self.lost + self.missed_bid + self.wrong == 0
    }

    pub fn summary(&self) -> String {
        let Self { right, refused, lost, missed_bid, wrong, .. } = self;
        let example =
            self.example.as_ref().map(|text| format!("; for example `{}`", text.replace('\n', " ")));
        format!(
            "{right} right, {refused} refused with 503, {lost} unanswered, {missed_bid} missing a bid, \
             {wrong} wrong{}",
            example.unwrap_or_default()
        )
    }
}

/// Durations to three significant digits.
pub struct Latencies(Histogram<u64>);

impl Default for Latencies {
    fn default() -> Self {
        let ten_minutes_in_nanos = 600_000_000_000;
        Self(Histogram::new_with_max(ten_minutes_in_nanos, 3).expect("the bounds are valid"))
    }
}

impl Latencies {
    pub fn record(&mut self, duration: Duration) {
        self.0.saturating_record(duration.as_nanos() as u64);
    }

    pub fn include(&mut self, other: &Self) {
        self.0.add(&other.0).expect("the bounds are the same");
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    pub fn millis_at(&self, percentile: f64) -> Option<f64> {
        (!self.0.is_empty()).then(|| self.0.value_at_percentile(percentile) as f64 / 1e6)
    }
}

#[derive(Clone, Copy, Serialize)]
pub struct Sample {
    pub second: f64,
    pub resident_mib: f64,
    pub open_files: usize,
}

impl Sample {
    pub fn of(process: Process, elapsed: Duration) -> Result<Self> {
        let (resident_mib, open_files) = (process.resident_mib()?, process.open_files()?);
        Ok(Self { second: elapsed.as_secs_f64(), resident_mib, open_files })
    }
}
