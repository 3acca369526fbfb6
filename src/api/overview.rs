//! The console's overview: this node's last five minutes, from samples of its metrics.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use prometheus::Histogram;
use prometheus::core::Metric;
use serde_json::{Value, json};

use crate::auction::{NoAd, Reason, RequestType};
use crate::config::Protocol;
use crate::exchange::{Buyer, Roster};
use crate::telemetry::{LATENCY_BUCKETS, METRICS, unix_ms};

const SAMPLE_INTERVAL_MS: i64 = 2000;
const SAMPLES: usize = 150;
/// The headline rate is taken over this many samples, so that it is live but not jumpy.
const RATE_SAMPLES: usize = 5;
/// The reasons that say an answer came, and broke a rule.
const VIOLATIONS: [Reason; 10] = [
    Reason::InvalidResponse,
    Reason::InvalidBid,
    Reason::OpenerMissingAdData,
    Reason::RenderUnavailable,
    Reason::InvalidAdData,
    Reason::MissingPlacement,
    Reason::InvalidImageBid,
    Reason::InvalidTextBid,
    Reason::ImageDisabled,
    Reason::HeadlineTooLong,
];

/// Observations up to each bucket's bound, and last all of them.
#[derive(Clone, Copy, Default)]
struct Latencies([u64; LATENCY_BUCKETS.len() + 1]);

impl Latencies {
    fn of<'a>(histograms: impl IntoIterator<Item = &'a Histogram>) -> Self {
        let mut sums = Self::default();
        for metric in histograms.into_iter().map(Metric::metric) {
            let histogram = metric.get_histogram();
            let counts = histogram
                .get_bucket()
                .iter()
                .map(|bucket| bucket.cumulative_count())
                .chain([histogram.get_sample_count()]);
            sums.0.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
        sums
    }

    /// In milliseconds, interpolated within its bucket as Prometheus does.
    fn percentile_since(&self, earlier: &Self, share: f64) -> Option<f64> {
        let count = |index: usize| self.0[index].saturating_sub(earlier.0[index]) as f64;
        let rank = Some(count(LATENCY_BUCKETS.len()) * share).filter(|rank| *rank > 0.0)?;
        let (mut low, mut below) = (0.0, 0.0);
        for (index, high) in LATENCY_BUCKETS.into_iter().enumerate() {
            if count(index) >= rank {
                return Some(1000.0 * (low + (high - low) * (rank - below) / (count(index) - below)));
            }
            (low, below) = (high, count(index));
        }
        Some(1000.0 * low)
    }

    fn summary_since(&self, earlier: &Self) -> Value {
        let [p50, p90, p99] = [0.5, 0.9, 0.99].map(|share| self.percentile_since(earlier, share));
        json!({"p50": p50, "p90": p90, "p99": p99})
    }
}

#[derive(Clone, Copy, Default)]
struct DspSample {
    won: u64,
    lost: u64,
    no_bids: [u64; Reason::COUNT],
    latencies: Latencies,
}

impl DspSample {
    fn of(buyer: &Buyer) -> Self {
        let metrics = &buyer.metrics;
        Self {
            won: metrics.won.get(),
            lost: metrics.lost.get(),
            no_bids: metrics.no_bids.each_ref().map(|count| count.get()),
            latencies: Latencies::of(metrics.histograms()),
        }
    }
}

struct Sample {
    unix_ms: i64,
    ads: u64,
    no_ads: [u64; NoAd::COUNT],
    latencies: Latencies,
    revenue: f64,
    commission: f64,
    dsps: HashMap<Arc<str>, DspSample>,
}

impl Sample {
    fn take(roster: &Roster) -> Self {
        let auctions = |no_ad| RequestType::ALL.iter().map(|kind| METRICS.auctions(*kind, no_ad).get()).sum();
        Self {
            unix_ms: unix_ms(),
            ads: auctions(None),
            no_ads: NoAd::ALL.map(|why| auctions(Some(why))),
            latencies: Latencies::of(&METRICS.auction_seconds),
            revenue: METRICS.revenue.get(),
            commission: METRICS.commission.get(),
            dsps: roster.buyers.iter().map(|buyer| (buyer.id.clone(), DspSample::of(buyer))).collect(),
        }
    }

    fn requests_since(&self, earlier: &Self) -> u64 {
        let requests = |sample: &Self| sample.ads + sample.no_ads.iter().sum::<u64>();
        requests(self) - requests(earlier)
    }

    fn rate_since(&self, earlier: &Self) -> f64 {
        self.requests_since(earlier) as f64 * 1000.0
            / (self.unix_ms - earlier.unix_ms).max(SAMPLE_INTERVAL_MS / 2) as f64
    }

    fn fill_rate_since(&self, earlier: &Self) -> Option<f64> {
        share(self.ads - earlier.ads, self.requests_since(earlier))
    }
}

fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// Reasons with their counts since `earlier`, commonest first.
fn commonest(codes: &[&str], counts: &[u64], earlier: &[u64]) -> Vec<Value> {
    let mut counts: Vec<_> =
        codes.iter().zip(counts.iter().zip(earlier).map(|(now, then)| now.saturating_sub(*then))).collect();
    counts.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    counts
        .iter()
        .filter(|(_, count)| *count > 0)
        .map(|(reason, count)| json!({"reason": reason, "count": count}))
        .collect()
}

#[derive(Default)]
pub struct History(VecDeque<Sample>);

impl History {
    pub fn sample(&mut self, roster: &Roster) {
        if self.0.back().is_none_or(|last| last.unix_ms.abs_diff(unix_ms()) >= SAMPLE_INTERVAL_MS as u64) {
            self.0.push_back(Sample::take(roster));
            self.0.drain(..self.0.len().saturating_sub(SAMPLES));
        }
    }

    pub fn overview(&self, roster: &Roster) -> Value {
        let now = Sample::take(roster);
        let oldest = self.0.front().unwrap_or(&now);
        let point = |(earlier, later): (&Sample, &Sample)| {
            json!({
                "unix_ms": later.unix_ms,
                "requests_per_second": later.rate_since(earlier),
                "fill_rate": later.fill_rate_since(earlier),
                "latency_ms": later.latencies.summary_since(&earlier.latencies),
            })
        };
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "public_url": roster.public_url,
            "publishers": roster.publishers.iter().map(|publisher| &publisher.id).collect::<Vec<_>>(),
            "window_seconds": (now.unix_ms - oldest.unix_ms) / 1000,
            "requests": now.requests_since(oldest),
            "requests_per_second": now.rate_since(self.0.iter().nth_back(RATE_SAMPLES).unwrap_or(oldest)),
            "fill_rate": now.fill_rate_since(oldest),
            "no_ad": commonest(&NoAd::ALL.map(NoAd::code), &now.no_ads, &oldest.no_ads),
            "latency_ms": now.latencies.summary_since(&oldest.latencies),
            "revenue": now.revenue - oldest.revenue,
            "commission": now.commission - oldest.commission,
            "ledger_up": METRICS.ledger_up.get() == 1,
            "redis_degraded": METRICS.redis_degraded.get() > 0,
            "series": self.0.iter().zip(self.0.iter().skip(1)).map(point).collect::<Vec<_>>(),
            "dsps": roster.buyers.iter().map(|buyer| dsp_overview(buyer, &now, oldest)).collect::<Vec<_>>(),
        })
    }
}

fn dsp_overview(buyer: &Buyer, now: &Sample, oldest: &Sample) -> Value {
    let [now, then] = [now, oldest].map(|sample| sample.dsps.get(&buyer.id).copied().unwrap_or_default());
    let no_bids = |reasons: &[Reason]| {
        reasons
            .iter()
            .map(|reason| now.no_bids[*reason as usize].saturating_sub(then.no_bids[*reason as usize]))
            .sum::<u64>()
    };
    let (won, lost) = (now.won.saturating_sub(then.won), now.lost.saturating_sub(then.lost));
    let auctions = won + lost + no_bids(&Reason::ALL);
    let failure_rate =
        share(no_bids(&[Reason::Timeout, Reason::ConnectionError, Reason::HttpError]), auctions);
    let is_chat = buyer.settings.protocol == Protocol::Chat;
    // An OpenRTB DSP also gets this reason when it is not asked.
    let violations = no_bids(&VIOLATIONS) + if is_chat { no_bids(&[Reason::FormatNotOffered]) } else { 0 };
    let throttled_for: Vec<_> = buyer.gate.throttled_for().collect();
    let health = match failure_rate {
        _ if !throttled_for.is_empty() => "throttled",
        None => "idle",
        Some(0.1..) => "degraded",
        Some(_) if violations * 10 >= auctions => "breaks_rules",
        Some(_) => "healthy",
    };
    json!({
        "id": buyer.id,
        "protocol": if is_chat { "chat" } else { "openrtb" },
        "health": health,
        "throttled_for": throttled_for,
        "auctions": auctions,
        "bid_rate": share(won + lost, auctions),
        "win_rate": share(won, auctions),
        "failure_rate": failure_rate,
        "latency_ms": now.latencies.summary_since(&then.latencies),
        "reasons": commonest(&Reason::ALL.map(Reason::code), &now.no_bids, &then.no_bids),
    })
}
