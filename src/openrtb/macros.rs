//! OpenRTB's `${AUCTION_…}` substitution macros.

use crate::auction::Money;
use crate::web_address::push_encoded;

#[derive(Clone, Copy, Default)]
pub struct MacroValues<'a> {
    pub auction_id: &'a str,
    pub response_bid_id: Option<&'a str>,
    pub seat: Option<&'a str>,
    pub ad_id: Option<&'a str>,
    pub currency: &'a str,
    /// The clearing price, in the bid's currency.
    pub price: Option<Money>,
    pub min_to_win: Option<Money>,
    pub loss: u16,
}

impl MacroValues<'_> {
    /// A macro with no value becomes empty, as the specification asks.
    pub fn fill(&self, url: &str) -> String {
        let mut filled = String::with_capacity(url.len());
        let mut rest = url;
        while let Some((before, after)) = rest.split_once("${AUCTION_")
            && let Some((name, after)) = after.split_once('}')
        {
            filled.push_str(before);
            // A short URL full of macros must not grow without end.
            if filled.len() < crate::chat::MAX_URL_BYTES {
                push_encoded(&mut filled, &self.value(name).unwrap_or_default());
            }
            rest = after;
        }
        filled + rest
    }

    fn value(&self, name: &str) -> Option<String> {
        match name {
            "ID" => Some(self.auction_id.into()),
            "BID_ID" => self.response_bid_id.map(Into::into),
            "IMP_ID" => Some(super::chat_request::IMP_ID.into()),
            "SEAT_ID" => self.seat.map(Into::into),
            "AD_ID" => self.ad_id.map(Into::into),
            "PRICE" => self.price.map(Money::to_text),
            "MIN_TO_WIN" => self.min_to_win.map(Money::to_text),
            "CURRENCY" => Some(self.currency.into()),
            // In a first-price auction the winner pays its bid.
            "MBR" => (self.loss == 0).then(|| "1".into()),
            "LOSS" => Some(self.loss.to_string()),
            _ => None,
        }
    }
}
