//! Prometheus metrics. Labels come only from enums and configured ids, so their number is bounded.
//! Handles on the bid path are resolved once, here or when the config loads.

use std::sync::{LazyLock, OnceLock};

use prometheus::core::Collector;
use prometheus::{
    Counter, CounterVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge,
    IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::auction::{NoAd, Outcome, Reason, RequestType};

/// The edges just past common deadlines keep an auction that ends on one from reading as far later.
pub const LATENCY_BUCKETS: [f64; 30] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.21, 0.3, 0.315, 0.4, 0.5,
    0.525, 0.65, 0.8, 0.85, 1.0, 1.05, 1.25, 1.5, 1.55, 2.0, 2.05, 3.0, 5.0, 10.0,
];

/// Every status that Gavel sends, and 499 for a client that hung up first; any other would count under the last.
const STATUSES: [u16; 17] =
    [200, 204, 302, 400, 401, 403, 404, 405, 408, 410, 413, 422, 429, 451, 499, 503, 500];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Chat,
    OpenRtb,
    Tracking,
    Other,
}

const ROUTES: [&str; 4] = ["chat", "openrtb", "tracking", "other"];

pub static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);

pub struct Metrics {
    registry: Registry,
    responses: [[IntCounter; STATUSES.len()]; ROUTES.len()],
    /// For each request type: each way to get no ad, and last the filled auctions.
    auctions: [[IntCounter; NoAd::COUNT + 1]; RequestType::COUNT],
    pub auction_seconds: [Histogram; RequestType::COUNT],
    pub auctions_in_flight: IntGauge,
    pub connections: IntGauge,
    pub shed_for_cpu: IntCounter,
    pub shed_for_auctions: IntCounter,
    pub shed_for_connections: IntCounter,
    pub reloads: IntCounterVec,
    pub events: IntCounterVec,
    pub revenue: Counter,
    pub commission: Counter,
    pub ledger_up: IntGauge,
    pub ledger_commit_seconds: Histogram,
    pub outbox_pending: IntGauge,
    pub notices: IntCounterVec,
    pub redis_degraded: IntGauge,
    pub redis_fallbacks: IntCounter,
    dsp_seconds: HistogramVec,
    render_seconds: HistogramVec,
    dsp_outcomes: IntCounterVec,
    no_bids: IntCounterVec,
    dsp_connections: IntCounterVec,
    dsp_throttled: IntGaugeVec,
    dsp_in_flight: IntGaugeVec,
}

struct Builder(Registry);

impl Builder {
    fn add<C: Collector + Clone + 'static>(&self, metric: prometheus::Result<C>) -> C {
        let metric = metric.expect("metric names are constants");
        self.0.register(Box::new(metric.clone())).expect("metric names are distinct");
        metric
    }

    fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.add(IntCounterVec::new(Opts::new(name, help), labels))
    }

    /// Counters whose every series exists from the start, so that a rate over the first event is not lost.
    fn known_counters(&self, name: &str, help: &str, labels: &[(&str, &[&str])]) -> IntCounterVec {
        let counters = self.counters(name, help, &labels.iter().map(|(label, _)| *label).collect::<Vec<_>>());
        let combinations = labels.iter().fold(vec![Vec::new()], |prefixes: Vec<Vec<&str>>, (_, values)| {
            prefixes
                .iter()
                .flat_map(|prefix| values.iter().map(|value| [prefix.as_slice(), &[*value]].concat()))
                .collect()
        });
        combinations.iter().for_each(|values| counters.with_label_values(values).reset());
        counters
    }

    fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::new(name, help))
    }

    fn gauges(&self, name: &str, help: &str) -> IntGaugeVec {
        self.add(IntGaugeVec::new(Opts::new(name, help), &["dsp"]))
    }

    fn histograms(&self, name: &str, help: &str, labels: &[&str]) -> HistogramVec {
        self.add(HistogramVec::new(HistogramOpts::new(name, help).buckets(LATENCY_BUCKETS.into()), labels))
    }
}

impl Metrics {
    fn new() -> Self {
        let new = Builder(Registry::new());
        #[cfg(target_os = "linux")]
        let _ = new.0.register(Box::new(prometheus::process_collector::ProcessCollector::for_self()));
        let responses =
            new.counters("gavel_http_responses_total", "Responses on the public port.", &["route", "status"]);
        let auctions =
            new.counters("gavel_auctions_total", "Auctions, by how they ended.", &["request_type", "result"]);
        let seconds = new.histograms(
            "gavel_auction_duration_seconds",
            "Time from a request's arrival to its answer.",
            &["request_type"],
        );
        let shed = new.counters("gavel_shed_total", "Requests refused for lack of capacity.", &["cause"]);
        let dollars = new.add(CounterVec::new(
            Opts::new(
                "gavel_billed_dollars_total",
                "Money from recorded impressions. The ledger has the exact figures.",
            ),
            &["share"],
        ));
        Self {
            responses: ROUTES.map(|route| {
                STATUSES.map(|status| responses.with_label_values(&[route, &status.to_string()]))
            }),
            auctions: RequestType::ALL.map(|kind| {
                std::array::from_fn(|index| {
                    auctions.with_label_values(&[
                        kind.code(),
                        NoAd::ALL.get(index).map_or("filled", |why| why.code()),
                    ])
                })
            }),
            auction_seconds: RequestType::ALL.map(|kind| seconds.with_label_values(&[kind.code()])),
            auctions_in_flight: new.gauge("gavel_auctions_in_flight", "Auctions under way."),
            connections: new.gauge("gavel_connections", "Open connections on the public port."),
            shed_for_cpu: shed.with_label_values(&["cpu"]),
            shed_for_auctions: shed.with_label_values(&["auctions_in_flight"]),
            shed_for_connections: shed.with_label_values(&["connections"]),
            reloads: new.known_counters(
                "gavel_config_reloads_total",
                "Reloads of the configuration.",
                &[("result", &["ok", "failed"])],
            ),
            events: new.known_counters(
                "gavel_events_total",
                "Tracking events, by what became of them.",
                &[
                    ("kind", &["impression", "click", "feedback"]),
                    ("result", &["recorded", "duplicate", "expired", "rejected", "unavailable"]),
                ],
            ),
            revenue: dollars.with_label_values(&["publisher"]),
            commission: dollars.with_label_values(&["commission"]),
            ledger_up: new.gauge("gavel_ledger_up", "1 if the last ledger write succeeded."),
            ledger_commit_seconds: new
                .histograms(
                    "gavel_ledger_commit_duration_seconds",
                    "Time to commit one group of events.",
                    &[],
                )
                .with_label_values::<&str>(&[]),
            outbox_pending: new
                .gauge("gavel_outbox_pending", "Billing notices and feedback not yet delivered."),
            notices: new.known_counters(
                "gavel_notices_total",
                "Calls to URLs that DSPs supplied.",
                &[
                    ("kind", &["win", "loss", "click", "billing", "feedback"]),
                    ("result", &["delivered", "failed", "refused", "dropped"]),
                ],
            ),
            redis_degraded: new
                .gauge("gavel_redis_degraded", "Workers that use local state because Redis is slow or down."),
            redis_fallbacks: new
                .add(IntCounter::new("gavel_redis_fallbacks_total", "Operations that Redis did not serve.")),
            dsp_seconds: new.histograms(
                "gavel_dsp_duration_seconds",
                "Time to a DSP's answer, or to the deadline.",
                &["dsp", "request_type"],
            ),
            render_seconds: new.histograms(
                "gavel_render_duration_seconds",
                "Time that a render call took.",
                &["dsp"],
            ),
            dsp_outcomes: new.counters(
                "gavel_dsp_bids_total",
                "Valid bids, won or lost.",
                &["dsp", "outcome"],
            ),
            no_bids: new.counters(
                "gavel_no_bid_total",
                "Auctions in which a DSP had no valid bid.",
                &["dsp", "reason"],
            ),
            dsp_connections: new.counters(
                "gavel_dsp_connections_opened_total",
                "Connections opened to a DSP.",
                &["dsp"],
            ),
            dsp_throttled: new
                .gauges("gavel_dsp_throttled", "1 while a DSP is throttled for some request type."),
            dsp_in_flight: new
                .gauges("gavel_dsp_calls_in_flight", "Calls to a DSP that are under way or draining."),
            registry: new.0,
        }
    }

    pub fn count_response(&self, route: Route, status: u16) {
        let index = STATUSES.iter().position(|known| *known == status).unwrap_or(STATUSES.len() - 1);
        self.responses[route as usize][index].inc();
    }

    pub fn auctions(&self, kind: RequestType, no_ad: Option<NoAd>) -> &IntCounter {
        &self.auctions[kind as usize][no_ad.map_or(NoAd::COUNT, |why| why as usize)]
    }

    pub fn for_dsp(&self, dsp: &str) -> DspMetrics {
        DspMetrics {
            id: dsp.to_owned(),
            seconds: Default::default(),
            render_seconds: self.render_seconds.with_label_values(&[dsp]),
            won: self.dsp_outcomes.with_label_values(&[dsp, "won"]),
            lost: self.dsp_outcomes.with_label_values(&[dsp, "lost"]),
            no_bids: Reason::ALL.map(|reason| self.no_bids.with_label_values(&[dsp, reason.code()])),
            connections_opened: self.dsp_connections.with_label_values(&[dsp]),
            throttled: self.dsp_throttled.with_label_values(&[dsp]),
            in_flight: self.dsp_in_flight.with_label_values(&[dsp]),
        }
    }

    /// Drops the series of a DSP that has left the config.
    pub fn forget_dsp(&self, dsp: &str) {
        let _ = self.render_seconds.remove_label_values(&[dsp]);
        let _ = self.dsp_connections.remove_label_values(&[dsp]);
        let _ = self.dsp_throttled.remove_label_values(&[dsp]);
        let _ = self.dsp_in_flight.remove_label_values(&[dsp]);
        RequestType::ALL
            .iter()
            .for_each(|kind| drop(self.dsp_seconds.remove_label_values(&[dsp, kind.code()])));
        ["won", "lost"]
            .iter()
            .for_each(|outcome| drop(self.dsp_outcomes.remove_label_values(&[dsp, outcome])));
        Reason::ALL.iter().for_each(|reason| drop(self.no_bids.remove_label_values(&[dsp, reason.code()])));
    }

    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

pub struct DspMetrics {
    id: String,
    /// Made on first use: most DSPs never see all three request types.
    seconds: [OnceLock<Histogram>; RequestType::COUNT],
    pub render_seconds: Histogram,
    pub won: IntCounter,
    pub lost: IntCounter,
    pub no_bids: [IntCounter; Reason::COUNT],
    pub connections_opened: IntCounter,
    pub throttled: IntGauge,
    pub in_flight: IntGauge,
}

impl DspMetrics {
    pub fn seconds(&self, kind: RequestType) -> &Histogram {
        self.seconds[kind as usize]
            .get_or_init(|| METRICS.dsp_seconds.with_label_values(&[self.id.as_str(), kind.code()]))
    }

    pub fn histograms(&self) -> impl Iterator<Item = &Histogram> {
        self.seconds.iter().filter_map(OnceLock::get)
    }

    pub fn count(&self, outcome: &Outcome) {
        match outcome {
            Outcome::Won => self.won.inc(),
            Outcome::Lost => self.lost.inc(),
            Outcome::NoBid(rejection) => self.no_bids[rejection.reason as usize].inc(),
        }
    }
}
