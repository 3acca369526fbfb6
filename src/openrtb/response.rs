//! Builds the bid response of `/openrtb2/auction`.

use std::time::Duration;

use super::answer::{Answer, Pricing, ValidBid};
use super::plan::Plan;
use super::seats::Seat;
use crate::auction::{Money, Outcome, Reason, Rejection};
use crate::json::{Json, Object};

/// Members of a bidder's `ext` that clients look for at the top.
const KEPT_ON_TOP: [&str; 3] = ["dsa", "dchain", "skadn"];
const MAX_MESSAGES_PER_SEAT: usize = 20;

/// Everything that came of asking one seat.
pub struct SeatResult<'a> {
    pub seat: &'a Seat<'a>,
    pub latency: Option<Duration>,
    pub bid_currency: String,
    pub bids: Vec<ValidBid<'a>>,
    pub non_bids: Vec<NonBid>,
    /// Errors that are not about one answer or bid.
    pub errors: Vec<Message>,
    /// The status was 400, which makes an HTTP error the request's fault.
    pub blames_request: bool,
    pub has_won: bool,
    pub http_call: Option<Object<'a>>,
}

/// A rejected bid or, with no slot, a seat's whole answer.
pub struct NonBid {
    pub slot: Option<usize>,
    pub rejection: Rejection,
    pub price: Option<Money>,
}

pub struct Message {
    code: u64,
    text: String,
}

impl Message {
    const TIMEOUT: u64 = 1;
    const BAD_INPUT: u64 = 2;
    const BAD_SERVER_RESPONSE: u64 = 3;
    const UNKNOWN: u64 = 999;
    const WARNING: u64 = 10999;

    pub fn bad_input(text: String) -> Self {
        Self { code: Self::BAD_INPUT, text }
    }

    fn into_json(self) -> Json<'static> {
        Object::new().with("code", self.code).with("message", self.text).into()
    }
}

impl<'a> SeatResult<'a> {
    pub fn new(seat: &'a Seat<'a>) -> Self {
        Self {
            seat,
            latency: None,
            bid_currency: String::new(),
            bids: Vec::new(),
            non_bids: Vec::new(),
            errors: Vec::new(),
            blames_request: false,
            has_won: false,
            http_call: None,
        }
    }

    pub fn take_bids(&mut self, answer: Answer<'a>, pricing: &Pricing<'_>) {
        for (_, bid) in answer.bids {
            match pricing.judge(bid, &answer.currency) {
                Ok(bid) => self.bids.push(bid),
                Err(non_bid) => self.non_bids.push(non_bid),
            }
        }
        self.bid_currency = answer.currency;
    }

    pub fn reject(&mut self, rejection: Rejection) {
        self.non_bids.push(NonBid { slot: None, rejection, price: None });
    }

    /// The seat's one outcome for metrics and reports, and its best price.
    pub fn outcome(&self) -> (Outcome, Option<Money>) {
        match (self.bids.iter().map(|bid| bid.price).max(), self.non_bids.first()) {
            (Some(best), _) => (if self.has_won { Outcome::Won } else { Outcome::Lost }, Some(best)),
            (None, Some(first)) => (Outcome::NoBid(first.rejection.clone()), first.price),
            (None, None) => (Outcome::NoBid(Reason::Declined.because("there was no bid")), None),
        }
    }

    fn take_messages(&mut self) -> Vec<Message> {
        let mut messages = std::mem::take(&mut self.errors);
        messages.extend(self.non_bids.iter().filter_map(|NonBid { rejection, .. }| {
            let code = match rejection.reason {
                Reason::Declined | Reason::FormatNotOffered => return None,
                Reason::Timeout => Message::TIMEOUT,
                Reason::HttpError if self.blames_request => Message::BAD_INPUT,
                Reason::HttpError | Reason::InvalidResponse | Reason::InvalidBid => {
                    Message::BAD_SERVER_RESPONSE
                }
                Reason::BelowFloor | Reason::PrivacyBlocked => Message::WARNING,
                _ => Message::UNKNOWN,
            };
            Some(Message { code, text: format!("{}: {}", rejection.reason.code(), rejection.detail) })
        }));
        messages.truncate(MAX_MESSAGES_PER_SEAT);
        messages
    }

    /// One entry for each rejected bid, and one for each imp that got nothing at all.
    fn seat_non_bid(&self, plan: &'a Plan<'_>) -> Option<Json<'a>> {
        let entry = |slot: usize, non_bid: Option<&NonBid>| -> Json<'a> {
            let price = non_bid
                .and_then(|non_bid| non_bid.price)
                .map(|price| Object::new().with("price", Json::number(price)));
            Object::new()
                .with("impid", plan.terms.slots[slot].id.as_str())
                .with("statuscode", non_bid.map_or(0, |non_bid| status_code(non_bid.rejection.reason)))
                .with_some(
                    "ext",
                    price.map(|bid| Object::new().with("prebid", Object::new().with("bid", bid))),
                )
                .into()
        };
        let general = self.non_bids.iter().find(|non_bid| non_bid.slot.is_none());
        let mut entries = Vec::new();
        for &(slot, _) in &self.seat.imps {
            let before = entries.len();
            entries.extend(
                self.non_bids
                    .iter()
                    .filter(|non_bid| non_bid.slot == Some(slot))
                    .map(|non_bid| entry(slot, Some(non_bid))),
            );
            if entries.len() == before && !self.bids.iter().any(|bid| bid.slot == slot) {
                entries.push(entry(slot, general));
            }
        }
        (!entries.is_empty())
            .then(|| Object::new().with("seat", self.seat.name.as_str()).with("nonbid", entries).into())
    }
}

/// The IAB's non-bid status codes.
fn status_code(reason: Reason) -> u64 {
    match reason {
        Reason::Declined => 0,
        Reason::Timeout => 101,
        Reason::InvalidResponse | Reason::InvalidBid => 102,
        Reason::Throttled => 200,
        Reason::FormatNotOffered => 202,
        Reason::PrivacyBlocked => 204,
        Reason::BelowFloor => 301,
        _ => 100,
    }
}

pub struct Response<'a> {
    pub plan: &'a Plan<'a>,
    pub currency: &'a str,
    pub tmax: u64,
    pub unix_ms: u64,
}

impl<'a> Response<'a> {
    pub fn write(&self, results: Vec<SeatResult<'a>>) -> Vec<u8> {
        let terms = &self.plan.terms;
        let (mut seat_bids, mut non_bids) = (Vec::new(), Vec::new());
        let [mut times, mut errors, mut warnings, mut http_calls] = std::array::from_fn(|_| Object::new());
        for mut result in results {
            let name = result.seat.name.as_str();
            if terms.return_all_bid_status {
                non_bids.extend(result.seat_non_bid(self.plan));
            }
            let (notes, faults): (Vec<_>, Vec<_>) =
                result.take_messages().into_iter().partition(|message| message.code == Message::WARNING);
            set_messages(&mut warnings, name, notes);
            set_messages(&mut errors, name, faults);
            if let Some(latency) = result.latency {
                times.set(name, latency.as_millis() as u64);
            }
            if let Some(call) = result.http_call {
                http_calls.set(name, vec![call.into()]);
            }
            if !result.bids.is_empty() {
                let bids: Vec<_> =
                    result.bids.into_iter().map(|bid| finish_bid(bid, &result.bid_currency)).collect();
                seat_bids.push(Object::new().with("seat", name).with("bid", bids).into());
            }
        }
        let general =
            self.plan.warnings.iter().map(|text| Message { code: Message::WARNING, text: text.clone() });
        set_messages(&mut warnings, "general", general.collect());
        let debug =
            self.plan.resolved.clone().map(|resolved| {
                Object::new().with("httpcalls", http_calls).with("resolvedrequest", resolved)
            });
        let ext = Object::new()
            .with("responsetimemillis", times)
            .with("tmaxrequest", self.tmax)
            .with_some("errors", (!errors.is_empty()).then_some(errors))
            .with_some("warnings", (!warnings.is_empty()).then_some(warnings))
            .with_some("seatnonbid", (!non_bids.is_empty()).then_some(non_bids))
            .with_some("debug", debug)
            .with("prebid", Object::new().with("auctiontimestamp", self.unix_ms));
        let mut out = Vec::with_capacity(512 + 1024 * seat_bids.len());
        let seat_bids = (!seat_bids.is_empty()).then_some(seat_bids);
        Object::new()
            .with("id", terms.id.as_str())
            .with_some("seatbid", seat_bids)
            .with("cur", self.currency)
            .with("ext", ext)
            .write(&mut out);
        out
    }
}

fn set_messages<'a>(by_seat: &mut Object<'a>, name: &'a str, messages: Vec<Message>) {
    if !messages.is_empty() {
        by_seat.set(name, messages.into_iter().map(Message::into_json).collect::<Vec<_>>());
    }
}

fn finish_bid<'a>(bid: ValidBid<'a>, bid_currency: &str) -> Json<'a> {
    let ValidBid { mut body, prebid, .. } = bid;
    let mut ext = Object::new();
    if let Some(own) = body.remove("ext") {
        for key in KEPT_ON_TOP {
            ext = ext.with_some(key, own.get(key).cloned());
        }
        ext.set("bidder", own);
    }
    let ext = ext
        .with("origbidcpm", Json::number(bid.original_price))
        .with("origbidcur", bid_currency.to_owned())
        .with("prebid", prebid.with("type", bid.media.name()));
    body.with("price", Json::number(bid.price)).with("ext", ext).into()
}
