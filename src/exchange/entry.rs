//! One DSP's part in one chat auction, whichever protocol it speaks.

use std::sync::Arc;
use std::time::Duration;

use super::Buyer;
use super::reply::bid_body;
use crate::auction::{Converter, Money, Reason, Rejection};
use crate::bidder::Reply;
use crate::chat::{self, Bid, Refusal, Rules};
use crate::config::Protocol;
use crate::openrtb::{NativeBid, Notices, read_native_bids};

/// A DSP that sends many bids hears about only its best few.
const MAX_OTHER_BIDS: usize = 8;

pub struct Entry<'a> {
    pub buyer: &'a Arc<Buyer>,
    pub result: Result<Bid, Refusal>,
    /// `None` if the DSP was not asked.
    pub latency: Option<Duration>,
    /// When the render call began, and how long it took.
    pub render: Option<(Duration, Duration)>,
    pub notices: Option<Box<Notices>>,
    /// An OpenRTB DSP's further bids, which are owed a loss notice.
    pub other_bids: Vec<NativeBid>,
}

impl<'a> Entry<'a> {
    pub fn not_asked(buyer: &'a Arc<Buyer>, why: Rejection) -> Self {
        Self {
            buyer,
            result: Err(why.into()),
            latency: None,
            render: None,
            notices: None,
            other_bids: Vec::new(),
        }
    }

    pub fn read(
        buyer: &'a Arc<Buyer>,
        reply: &Reply,
        allowed: Duration,
        rules: Rules<'_>,
        converter: Converter<'_>,
    ) -> Self {
        let rules = Rules {
            grandfathered: buyer.settings.grandfathered,
            can_render: buyer.render.is_some(),
            ..rules
        };
        let (mut notices, mut other_bids) = (None, Vec::new());
        let result =
            bid_body(reply, allowed).map_err(Refusal::from).and_then(|body| match buyer.settings.protocol {
                Protocol::Chat => chat::read_bid(body, &rules),
                Protocol::OpenRtb => {
                    let mut bids = read_native_bids(body, &rules, converter)?;
                    // The highest valid bid enters. With none, the highest invalid one gives the reason.
                    bids.sort_by_key(|bid| std::cmp::Reverse((bid.result.is_ok(), price_of(&bid.result))));
                    let mut bids = bids.into_iter();
                    let best = bids.next().ok_or_else(|| Reason::Declined.because("seatbid holds no bid"))?;
                    (notices, other_bids) =
                        (Some(Box::new(best.notices)), bids.take(MAX_OTHER_BIDS).collect());
                    best.result
                }
            });
        let is_unheard_probe =
            result.as_ref().is_err_and(|refusal| refusal.rejection.reason == Reason::Throttled);
        Self {
            buyer,
            result,
            latency: (!is_unheard_probe).then_some(reply.latency),
            render: None,
            notices,
            other_bids,
        }
    }

    pub fn price(&self) -> Option<Money> {
        price_of(&self.result)
    }

    pub fn reject(&mut self, rejection: Rejection) {
        self.result = Err(Refusal { rejection, price: self.price() });
    }
}

fn price_of(result: &Result<Bid, Refusal>) -> Option<Money> {
    result.as_ref().map_or_else(|refusal| refusal.price, |bid| Some(bid.price))
}
