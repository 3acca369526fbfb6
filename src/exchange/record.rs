//! What is kept of a finished auction: metrics, counts, a log line, and a place among the recent ones.
//! None of it holds chat text or a user's id.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use super::{Buyer, Roster, Worker};
use crate::auction::{Money, NoAd, Outcome, RequestType};
use crate::chat::DspReport;
use crate::ledger::Traffic;
use crate::telemetry::{METRICS, millis, timestamp};

const RECENT_PER_WORKER: usize = 1000;

pub struct AuctionRecord {
    pub request_id: String,
    /// The id that OpenRTB DSPs saw, where it is another.
    pub auction_id: Option<String>,
    pub unix_ms: i64,
    pub traffic: Traffic,
    pub deadline: Duration,
    pub duration: Duration,
    pub no_ad: Option<NoAd>,
    pub verdicts: Vec<Verdict>,
}

pub struct Verdict {
    pub dsp: Arc<str>,
    pub outcome: Outcome,
    pub price: Option<Money>,
    pub latency: Option<Duration>,
    pub render: Option<(Duration, Duration)>,
}

impl Verdict {
    /// Makes the verdict, and counts it in the DSP's metrics.
    pub fn counted(
        buyer: &Buyer,
        kind: RequestType,
        outcome: Outcome,
        price: Option<Money>,
        latency: Option<Duration>,
    ) -> Self {
        buyer.metrics.count(&outcome);
        if let Some(latency) = latency {
            buyer.metrics.seconds(kind).observe(latency.as_secs_f64());
        }
        Self { dsp: buyer.id.clone(), outcome, price, latency, render: None }
    }
}

/// An auction as the console shows it.
#[derive(Serialize)]
pub struct AuctionSummary<'a> {
    request_id: &'a str,
    timestamp: String,
    request_type: RequestType,
    publisher: &'a str,
    test: bool,
    deadline_ms: f64,
    duration_ms: f64,
    no_bid_reason: Option<NoAd>,
    dsps: Vec<DspReport<'a>>,
}

impl AuctionRecord {
    pub fn dsp_reports(&self) -> Vec<DspReport<'_>> {
        let reports = self.verdicts.iter().map(|verdict| DspReport {
            dsp: &verdict.dsp,
            outcome: verdict.outcome.code(),
            no_bid_reason: verdict.outcome.rejection().map(|rejection| rejection.reason),
            detail: verdict.outcome.rejection().map(|rejection| &*rejection.detail),
            price: verdict.price,
            latency_ms: verdict.latency.map(millis),
            render_start_ms: verdict.render.map(|(start, _)| millis(start)),
            render_ms: verdict.render.map(|(_, length)| millis(length)),
        });
        reports.collect()
    }

    pub fn summary(&self) -> AuctionSummary<'_> {
        AuctionSummary {
            request_id: &self.request_id,
            timestamp: timestamp(self.unix_ms),
            request_type: self.traffic.request_type,
            publisher: &self.traffic.publisher,
            test: !self.traffic.billable,
            deadline_ms: millis(self.deadline),
            duration_ms: millis(self.duration),
            no_bid_reason: self.no_ad,
            dsps: self.dsp_reports(),
        }
    }

    fn log(&self) {
        let outcome = |verdict: &Verdict| {
            format!(
                "{}={}",
                verdict.dsp,
                verdict
                    .outcome
                    .rejection()
                    .map_or(verdict.outcome.code(), |rejection| rejection.reason.code())
            )
        };
        tracing::info!(
            request_id = self.request_id,
            auction_id = self.auction_id,
            request_type = self.traffic.request_type.code(),
            publisher = &*self.traffic.publisher,
            result = self.no_ad.map_or("filled", NoAd::code),
            duration_ms = millis(self.duration),
            dsps = self.verdicts.iter().map(outcome).collect::<Vec<_>>().join(" "),
            "auction"
        );
    }
}

impl Worker {
    pub(super) fn record(&self, roster: &Roster, record: AuctionRecord) -> Arc<AuctionRecord> {
        let kind = record.traffic.request_type;
        METRICS.auctions(kind, record.no_ad).inc();
        METRICS.auction_seconds[kind as usize].observe(record.duration.as_secs_f64());
        let outcomes =
            record.verdicts.iter().map(|verdict| (&verdict.dsp, &verdict.outcome, verdict.latency.is_some()));
        self.tally.count(&record.traffic, record.unix_ms, record.no_ad, outcomes);
        if self.node.may_log(roster, record.unix_ms) {
            record.log();
        }
        let record = Arc::new(record);
        let mut ring = self.ring.lock();
        ring.truncate(RECENT_PER_WORKER - 1);
        ring.push_front(record.clone());
        record
    }
}

impl super::Node {
    /// A quiet node logs every request, and a busy one a sample, unless the level is debug.
    pub fn may_log(&self, roster: &Roster, unix_ms: i64) -> bool {
        tracing::enabled!(tracing::Level::DEBUG)
            || self.logged_auctions.take(roster.config.log.auctions_per_second, unix_ms).is_allowed()
    }
}

/// One worker's latest auctions, newest first. Only the console ever contends for its lock.
pub type Ring = Mutex<VecDeque<Arc<AuctionRecord>>>;

#[derive(Default)]
pub struct RecentAuctions(Mutex<Vec<Arc<Ring>>>);

impl RecentAuctions {
    pub(super) fn for_worker(&self) -> Arc<Ring> {
        let ring = Arc::<Ring>::default();
        self.0.lock().push(ring.clone());
        ring
    }

    /// The newest auctions whose request id contains `needle`.
    pub fn find(&self, needle: &str, limit: usize) -> Vec<Arc<AuctionRecord>> {
        let mut found = Vec::new();
        for ring in self.0.lock().iter() {
            found.extend(
                ring.lock()
                    .iter()
                    .filter(|record| {
                        record.request_id.contains(needle) || record.auction_id.as_deref() == Some(needle)
                    })
                    .take(limit)
                    .cloned(),
            );
        }
        found.sort_by_key(|record| std::cmp::Reverse(record.unix_ms));
        found.truncate(limit);
        found
    }
}
