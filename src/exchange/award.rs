//! What follows a chat auction's result: the winner's tracking links, and win and loss notices.

use super::{ChatAuction, Entry, new_id};
use crate::auction::{Converter, Money, Reason, USD};
use crate::chat::{Bid, Refusal, ServedAd};
use crate::ledger::{Sale, Traffic};
use crate::openrtb::{MacroValues, Notices};
use crate::privacy::Policy;
use crate::tracking::{FeedbackRoute, Links, Notice, NoticeKind};

pub struct Award<'a> {
    pub auction: &'a ChatAuction<'a>,
    pub traffic: &'a Traffic,
    pub privacy: &'a Policy,
}

impl Award<'_> {
    /// Takes the creative out of the winning entry.
    pub fn serve(&self, winner: &mut Entry<'_>) -> Option<ServedAd> {
        let ChatAuction { roster, publisher, unix_ms, .. } = *self.auction;
        let bid = winner.result.as_mut().ok()?;
        let mut creative = bid.creative.take()?;
        let billing_url = winner.notices.as_deref().and_then(|notices| {
            let values = self.macro_values(notices, Some(bid.price), 0);
            creative.click_urls().into_iter().for_each(|(_, url)| *url = values.fill(url));
            creative
                .view_url
                .iter_mut()
                .chain(&mut creative.more_view_urls)
                .chain(&mut creative.click_trackers)
                .for_each(|url| *url = values.fill(url));
            notices.billing.as_deref().map(|url| values.fill(url))
        });
        let feedback = creative.feedback_url.take().map(|url| FeedbackRoute {
            url,
            dsp_bid_id: bid.dsp_bid_id.clone(),
            is_anonymous: self.privacy.anonymous,
            withholds_text: self.privacy.coppa,
            masks_text: publisher.mask_pii,
        });
        let bid_id = new_id(unix_ms);
        let sale = Sale {
            bid_id: bid_id.into_bytes(),
            expires_ms: unix_ms + roster.config.tracking.token_ttl_seconds as i64 * 1000,
            publisher: publisher.id.to_string(),
            dsp: winner.buyer.id.to_string(),
            request_type: self.traffic.request_type,
            tag: self.traffic.tag.clone(),
            billable: self.traffic.billable,
        };
        let (gross, net) = (bid.price, bid.price.net_of(publisher.commission));
        let links = Links {
            sealer: &roster.sealer,
            public_url: &roster.public_url,
            sale,
            gross,
            net,
            billing_url,
            feedback,
        };
        let our_pixel = links.attach(&mut creative);
        Some(ServedAd::new(
            *creative,
            our_pixel,
            net,
            &winner.buyer.id,
            bid_id.to_string(),
            bid.dsp_bid_id.clone(),
        ))
    }

    pub fn notify(&self, entries: &[Entry<'_>], winner: Option<usize>) {
        let clearing_price = winner.and_then(|index| entries[index].price());
        for (index, entry) in entries.iter().enumerate() {
            let Some(notices) = entry.notices.as_deref() else { continue };
            let best = (notices, if winner == Some(index) { 0 } else { loss_code(&entry.result) });
            for (notices, loss) in [best]
                .into_iter()
                .chain(entry.other_bids.iter().map(|bid| (&bid.notices, loss_code(&bid.result))))
            {
                let (kind, url) = if loss == 0 {
                    (NoticeKind::Win, &notices.win)
                } else {
                    (NoticeKind::Loss, &notices.loss)
                };
                if let Some(url) = url {
                    let url = self.macro_values(notices, clearing_price, loss).fill(url);
                    self.auction.worker.node.notifier.send(entry.buyer.id.clone(), Notice::get(kind, url));
                }
            }
        }
    }

    fn macro_values<'v>(
        &'v self,
        notices: &'v Notices,
        clearing_price: Option<Money>,
        loss: u16,
    ) -> MacroValues<'v> {
        let converter = Converter([None, Some(&self.auction.roster.config.currency.rates)]);
        let in_bid_currency = |dollars| converter.convert(dollars, USD, &notices.currency);
        MacroValues {
            auction_id: self.auction.auction_id,
            response_bid_id: notices.response_bid_id.as_deref(),
            seat: notices.seat.as_deref(),
            ad_id: notices.ad_id.as_deref(),
            currency: &notices.currency,
            price: clearing_price.and_then(in_bid_currency),
            min_to_win: in_bid_currency(clearing_price.unwrap_or(self.auction.publisher.floor))
                .filter(|_| loss != 0),
            loss,
        }
    }
}

/// OpenRTB's loss reason codes.
fn loss_code(result: &Result<Bid, Refusal>) -> u16 {
    match result.as_ref().map_err(|refusal| refusal.rejection.reason) {
        Ok(_) => 102,
        Err(Reason::BelowFloor) => 100,
        Err(Reason::BlockedAdvertiser) => 205,
        Err(Reason::Declined | Reason::InvalidBid) => 3,
        Err(Reason::OpenerMissingAdData | Reason::RenderUnavailable) => 7,
        Err(_) => 200,
    }
}
