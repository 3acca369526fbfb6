//! Entry points to the parsers and the ledger, for this repository's benchmarks, fuzz targets and tests. Not a stable API.
//!
//! Each parser takes outside bytes as far as the server would, and gives what the server would send on.

use std::net::Ipv4Addr;
use std::sync::LazyLock;

use crate::auction::{self, Converter, Money, NoAd, Reason, RequestType};
use crate::chat::{self, AdFormat, AdRequest, Identity, Rules, Solicitation, Visitor};
use crate::config::{AdSettings, Config, Dsp, Protocol, Secret};
use crate::ledger::{Event, Ledger, Location, Recorded, Sale};
use crate::openrtb::{
    self, Answer, Budget, CacheTarget, HttpFacts, Outbound, Plan, Pricing, Response, SeatResult, Setting,
    Targeter, Uids,
};
use crate::privacy::{Policy, Purpose, Signals};
use crate::tracking::{Claim, Sealer};
use crate::{exchange, json, telemetry};

/// Two OpenRTB DSPs, `acme` and `zenith`, that are never called.
static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let dsp =
        |id| Dsp::new(id, Protocol::OpenRtb, "http://127.0.0.1/".parse().expect("the URL is a constant"));
    Config { dsps: vec![dsp("acme"), dsp("zenith")], ..Config::default() }
});

pub fn dsp_reason_codes() -> Vec<&'static str> {
    Reason::ALL.map(Reason::code).into()
}

pub fn no_ad_codes() -> Vec<&'static str> {
    NoAd::ALL.map(NoAd::code).into()
}

/// A publisher's request to the body that chat DSPs get.
pub fn chat_request(body: &[u8], mask_pii: bool) -> Option<Vec<u8>> {
    let tree = json::parse(body, CONFIG.limits.nesting).ok()?;
    let request = AdRequest::read(&tree, &AdSettings::default(), CONFIG.limits.messages).ok()?;
    let visitor = Visitor::new(&http::HeaderMap::new(), Ipv4Addr::LOCALHOST.into(), |_| None);
    let chat_id = request.conversation.as_ref().map(|chat| chat.chat_id.into());
    let identity = Identity { user_id: request.user_id.into(), chat_id, request_id: "request" };
    Some(Solicitation { request: &request, visitor: &visitor, identity, ads_before: 0, mask_pii }.chat_body())
}

fn rules(blocked_domains: &[String]) -> Rules<'_> {
    Rules {
        is_opener: false,
        formats: &[AdFormat::Message, AdFormat::Carousel],
        max_headline_chars: 100,
        image_enabled: true,
        blocked_domains,
        floor: Money::ZERO,
        max_bid: CONFIG.auction.max_bid,
        max_nesting: CONFIG.limits.nesting,
        grandfathered: false,
        can_render: true,
    }
}

/// A chat DSP's answer to its price in micros, or its reason.
pub fn chat_answer(body: &[u8], blocked_domains: &[String]) -> Result<u64, &'static str> {
    chat::read_bid(body, &rules(blocked_domains))
        .map(|bid| bid.price.micros())
        .map_err(|refusal| refusal.rejection.reason.code())
}

pub fn is_valid_render_answer(body: &[u8]) -> bool {
    chat::read_render(body, &rules(&[])).is_ok()
}

/// An OpenRTB DSP's answer in a chat auction to the prices of its valid bids.
pub fn native_answer(body: &[u8]) -> Vec<u64> {
    let bids = openrtb::read_native_bids(body, &rules(&[]), Converter::default()).unwrap_or_default();
    bids.into_iter().filter_map(|bid| Some(bid.result.ok()?.price.micros())).collect()
}

/// An OpenRTB auction in which every bidder gives `answer`. Gives each bidder's request, and last the response.
pub fn openrtb_auction(request: &[u8], answer: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (config, stored) = (&*CONFIG, Default::default());
    let mut tree = json::parse(request, config.limits.nesting).ok()?;
    let facts = HttpFacts {
        address: Ipv4Addr::LOCALHOST.into(),
        user_agent: Some("agent"),
        referer: None,
        is_https: true,
        has_gpc: false,
    };
    let plan = Plan::new(&mut tree, &facts, &Setting { config, stored: &stored }).ok()?;
    let mut outbound = Outbound::new(
        tree.into_object()?,
        &plan,
        "gavel.example",
        Budget { request_bytes: request.len(), bytes_left: config.limits.request_bytes },
    );
    let (terms, mut bodies, mut results) = (&plan.terms, Vec::new(), Vec::new());
    let (converter, currency) = (Converter([Some(&terms.rates), None]), terms.currencies.first()?);
    for seat in &plan.seats {
        let (dsp, mut result) = (&config.dsps[seat.dsp], SeatResult::new(seat));
        bodies.push(outbound.body_for(seat, dsp, &Uids::default(), 500).ok()?);
        match Answer::read(answer, config.limits.nesting) {
            Ok(answer) => {
                result.take_bids(answer, &Pricing { slots: &terms.slots, seat, dsp, converter, currency })
            }
            Err(why) => result.reject(why),
        }
        results.push(result);
    }
    let cache = CacheTarget { url: "https://gavel.example/cache", host: "gavel.example", path: "/cache" };
    Targeter { terms, cache, store: |_| Some("uuid".into()) }.decide(&mut results);
    bodies.push(Response { plan: &plan, currency, tmax: 500, unix_ms: 0 }.write(results));
    Some(bodies)
}

pub fn rank(prices: &mut [u64]) {
    auction::rank(prices, |micros| Money::from_micros(*micros));
}

/// A `Cookie` header to the `Set-Cookie` header that adds `acme`'s id to it.
pub fn cookie(header: &[u8], uid: &str) -> String {
    let mut uids = Uids::read([header].into_iter(), 0);
    uids.set("acme", uid, 0);
    uids.into_header(true)
}

/// Reads `text` as every kind of privacy string. Gives whether `vendor` may be called, and whether ids are removed.
pub fn consent(text: &str, vendor: u16) -> (bool, bool) {
    let policy = |signals| Policy::new(Signals { gdpr: Some(true), ..signals }, true);
    let tcf = policy(Signals { tcf_consent: Some(text), us_privacy: Some(text), ..Signals::default() });
    let gpp = policy(Signals { gpp: Some(text), ..Signals::default() });
    (
        [&tcf, &gpp].iter().any(|policy| policy.allows(Some(vendor), Purpose::BasicAds)),
        tcf.anonymous || gpp.anonymous,
    )
}

pub struct Tokens(Sealer);

impl Tokens {
    pub fn new(secret: &str) -> Self {
        Self(Sealer::new(&[Secret::new(secret)]))
    }

    pub fn opens(&self, token: &str) -> bool {
        self.0.open(token).is_some()
    }

    /// The view token of a new ad, as an auction would seal it.
    pub fn view(&self, publisher: &str, dsp: &str, gross_micros: u64, net_micros: u64) -> String {
        let sale = new_sale(publisher, dsp);
        let mut token = String::new();
        self.0.seal(
            &Claim::View { sale, gross_micros, net_micros, billing_url: None, feedback: None },
            &mut token,
        );
        token
    }
}

fn new_sale(publisher: &str, dsp: &str) -> Sale {
    let now = telemetry::unix_ms();
    Sale {
        bid_id: exchange::new_id(now).into_bytes(),
        expires_ms: now + 3_600_000,
        publisher: publisher.into(),
        dsp: dsp.into(),
        request_type: RequestType::Contextual,
        tag: String::new(),
        billable: true,
    }
}

/// The ledger of a config file, with no HTTP in front of it.
pub struct BareLedger(Ledger);

impl BareLedger {
    pub async fn start(config_file: &std::path::Path) -> anyhow::Result<Self> {
        let config = crate::config::load(config_file)?;
        Ledger::start(Location::of(&config), config.ledger).await.map(Self)
    }

    /// Records the impression of a new ad, and gives whether it is durable.
    pub async fn record(&self, publisher: &str, dsp: &str, gross_micros: u64, net_micros: u64) -> bool {
        let (gross, net) = (Money::from_micros(gross_micros), Money::from_micros(net_micros));
        let event = Event::Impression {
            sale: new_sale(publisher, dsp),
            gross,
            net,
            feedback_route: String::new(),
            billing_notice: None,
        };
        self.0.record(event).await.is_ok_and(|recorded| recorded == Recorded::New)
    }
}
