//! Whether an answer is the right one. A fast wrong answer must not count.

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::net::http1::Message;
use crate::template;
use crate::workload::{Protocol, Workload, dsp_number};

#[derive(Clone, Copy)]
pub enum Check {
    /// The winner and the price, and for OpenRTB every seat.
    Auction,
    /// A DSP's own answer to this very request.
    Relayed,
    /// Only a 200 with JSON: the bids of real DSPs are unknown.
    Status,
}

pub enum Fault {
    /// 503.
    Refused,
    /// No answer at all.
    Lost(String),
    /// A sound answer, but without a bid that was sent in time.
    MissedBid(String),
    Wrong(String),
}

impl Check {
    pub fn judge(self, workload: &Workload, serial: u64, response: &Message) -> Result<(), Fault> {
        let body = &*response.body;
        match response.path_or_status {
            b"200" => {}
            b"503" => return Err(Fault::Refused),
            status => return Err(wrong(&format!("status {}", status.escape_ascii()), body)),
        }
        match (self, workload.protocol) {
            (Self::Auction, Protocol::Chat) => judge_chat(workload, serial, body),
            (Self::Auction, Protocol::Openrtb) => judge_openrtb(workload, serial, body),
            (Self::Relayed, _) if template::find_serial(body) == Some(serial) => Ok(()),
            (Self::Relayed, _) => Err(wrong("another auction's answer", body)),
            (Self::Status, _) => parse::<IgnoredAny>(body).map(drop),
        }
    }
}

#[derive(Deserialize)]
struct ChatAnswer<'a> {
    #[serde(borrow)]
    data: ChatData<'a>,
}

#[derive(Deserialize)]
struct ChatData<'a> {
    #[serde(borrow)]
    bid: Option<ChatBid<'a>>,
}

#[derive(Deserialize)]
struct ChatBid<'a> {
    dsp: &'a str,
    price: f64,
    #[serde(rename = "dspBidId")]
    dsp_bid_id: &'a str,
    headline: Option<IgnoredAny>,
    url: Option<IgnoredAny>,
}

fn judge_chat(workload: &Workload, serial: u64, body: &[u8]) -> Result<(), Fault> {
    let Some(bid) = parse::<ChatAnswer>(body)?.data.bid else { return Err(missed("no ad", body)) };
    let dsp = bidder(workload, serial, bid.dsp, bid.dsp_bid_id, bid.price);
    if dsp.is_none() {
        Err(wrong("a bid that no DSP made in this auction", body))
    } else if bid.headline.is_none() || bid.url.is_none() {
        Err(wrong("no creative", body))
    } else if dsp != workload.winner(serial) {
        Err(missed(&format!("{} should not have won", bid.dsp), body))
    } else {
        Ok(())
    }
}

#[derive(Deserialize)]
struct OpenrtbAnswer<'a> {
    #[serde(borrow, default)]
    seatbid: Vec<Seat<'a>>,
}

#[derive(Deserialize)]
struct Seat<'a> {
    seat: &'a str,
    bid: [OpenrtbBid<'a>; 1],
}

#[derive(Deserialize)]
struct OpenrtbBid<'a> {
    id: &'a str,
    price: f64,
    adm: Option<IgnoredAny>,
    ext: BidExt<'a>,
}

#[derive(Deserialize)]
struct BidExt<'a> {
    #[serde(borrow)]
    prebid: Prebid<'a>,
}

#[derive(Deserialize)]
struct Prebid<'a> {
    #[serde(borrow, default)]
    targeting: Targeting<'a>,
}

#[derive(Deserialize, Default)]
struct Targeting<'a> {
    hb_bidder: Option<&'a str>,
}

fn judge_openrtb(workload: &Workload, serial: u64, body: &[u8]) -> Result<(), Fault> {
    let (mut seats_seen, mut winner) = (0u128, None);
    for Seat { seat, bid: [bid] } in parse::<OpenrtbAnswer>(body)?.seatbid {
        let dsp = bidder(workload, serial, seat, bid.id, bid.price).filter(|_| bid.adm.is_some());
        let dsp = dsp.ok_or_else(|| wrong("a bid that no DSP made in this auction", body))?;
        seats_seen |= 1 << dsp;
        if bid.ext.prebid.targeting.hb_bidder == Some(seat) && winner.replace(dsp).is_some() {
            return Err(wrong("two winners", body));
        }
    }
    if (seats_seen.count_ones() as usize) < workload.dsps {
        Err(missed(&format!("{} seats of {}", seats_seen.count_ones(), workload.dsps), body))
    } else if winner != workload.winner(serial) {
        Err(wrong("hb_bidder does not name the highest bidder", body))
    } else {
        Ok(())
    }
}

/// The DSP's number, if it did bid this price in this auction.
fn bidder(workload: &Workload, serial: u64, name: &str, bid_id: &str, price: f64) -> Option<usize> {
    dsp_number(name).filter(|&dsp| {
        dsp < workload.dsps
            && template::find_serial(bid_id.as_bytes()) == Some(serial)
            && (price * 100.0 - workload.price_cents(serial, dsp) as f64).abs() < 1e-6
    })
}

fn parse<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<T, Fault> {
    serde_json::from_slice(body).map_err(|error| wrong(&error.to_string(), body))
}

fn wrong(what: &str, body: &[u8]) -> Fault {
    Fault::Wrong(with_excerpt(what, body))
}

fn missed(what: &str, body: &[u8]) -> Fault {
    Fault::MissedBid(with_excerpt(what, body))
}

fn with_excerpt(what: &str, body: &[u8]) -> String {
    format!("{what}: {}", String::from_utf8_lossy(&body[..body.len().min(300)]).trim())
}
