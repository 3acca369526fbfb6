//! Reads an OpenRTB bid response, and judges its bids for `/openrtb2/auction`.

use serde::Deserialize;

use super::response::NonBid;
use super::seats::Seat;
use super::slot::{Floor, Slot};
use crate::auction::{Converter, Money, Ratio, Reason, Rejection, USD};
use crate::config::{Dsp, MediaType};
use crate::json::{self, Json, NumberText, Object, excerpt};

const MAX_BIDS: usize = 1000;

/// A bid response whose outer shape is right.
pub struct Answer<'a> {
    pub currency: String,
    pub response_bid_id: Option<String>,
    /// Each bid, with its `seatbid.seat`.
    pub bids: Vec<(Option<String>, Json<'a>)>,
}

/// The fields of a bid that Gavel reads or checks.
#[derive(Deserialize)]
pub struct BidView<'a> {
    pub id: Option<&'a str>,
    pub impid: Option<&'a str>,
    pub price: Option<NumberText<'a>>,
    pub crid: Option<&'a str>,
    pub adid: Option<&'a str>,
    pub dealid: Option<&'a str>,
    pub adm: Option<&'a str>,
    pub nurl: Option<&'a str>,
    pub burl: Option<&'a str>,
    pub lurl: Option<&'a str>,
    pub adomain: Option<Vec<&'a str>>,
    pub w: Option<u32>,
    pub h: Option<u32>,
    pub mtype: Option<u8>,
    #[expect(dead_code, reason = "read only so that its type is checked")]
    ext: Option<super::view::Opaque>,
}

impl<'a> Answer<'a> {
    pub fn read(body: &'a [u8], max_nesting: usize) -> Result<Self, Rejection> {
        #[derive(Deserialize)]
        struct Outer<'a> {
            cur: Option<&'a str>,
            bidid: Option<&'a str>,
            seatbid: Option<Vec<SeatBid>>,
        }
        #[derive(Deserialize)]
        struct SeatBid {
            bid: Option<Vec<super::view::Opaque>>,
        }
        let invalid = |detail: String| Reason::InvalidResponse.because(detail);
        if body.is_empty() {
            return Err(Reason::Declined.because("the body is empty"));
        }
        let tree =
            json::parse(body, max_nesting).map_err(|problem| invalid(format!("the body {problem}")))?;
        let outer: Outer<'_> = json::read(&tree).map_err(|error| invalid(error.to_string()))?;
        match outer.seatbid.iter().flatten().map(|seat| seat.bid.as_ref().map_or(0, Vec::len)).sum() {
            0 => return Err(Reason::Declined.because("seatbid holds no bid")),
            1..=MAX_BIDS => {}
            count => return Err(invalid(format!("seatbid holds {count} bids; the limit is {MAX_BIDS}"))),
        }
        let currency = excerpt(outer.cur.filter(|code| !code.is_empty()).unwrap_or(USD)).to_ascii_uppercase();
        let response_bid_id = outer.bidid.map(short_id);
        let mut bids = Vec::new();
        let seats = tree.into_object().and_then(|mut root| root.remove("seatbid")?.into_array());
        for mut seat in seats.into_iter().flatten().filter_map(Json::into_object) {
            let name = seat.text("seat").map(short_id);
            bids.extend(
                seat.remove("bid")
                    .and_then(Json::into_array)
                    .into_iter()
                    .flatten()
                    .map(|bid| (name.clone(), bid)),
            );
        }
        Ok(Self { currency, response_bid_id, bids })
    }
}

/// These ids are copied for each bid and into notice URLs, so their length is bounded.
pub fn short_id(id: &str) -> String {
    id[..id.floor_char_boundary(crate::chat::MAX_BID_ID_BYTES)].to_owned()
}

impl<'a> BidView<'a> {
    pub fn read(bid: &'a Json<'a>) -> Result<Self, Rejection> {
        json::read(bid).map_err(|error| Reason::InvalidBid.because(error.within("bid").to_string()))
    }

    pub fn required(value: Option<&'a str>, field: &str) -> Result<&'a str, Rejection> {
        value.filter(|text| !text.is_empty()).ok_or_else(|| {
            Reason::InvalidBid.because(format!("bid.{field} is required and must not be empty"))
        })
    }

    pub fn price_text(&self) -> Result<&'a str, Rejection> {
        Self::required(self.price.map(|price| price.0), "price")
    }
}

/// A bid that may compete, with its price adjusted and in the response's currency.
pub struct ValidBid<'a> {
    pub slot: usize,
    pub price: Money,
    pub original_price: Money,
    pub media: MediaType,
    pub size: Option<(u32, u32)>,
    pub deal: Option<String>,
    pub body: Object<'a>,
    /// Targeting keys and cache details, for `ext.prebid`.
    pub prebid: Object<'a>,
}

/// The terms on which one seat's bids are judged.
pub struct Pricing<'a> {
    pub slots: &'a [Slot],
    pub seat: &'a Seat<'a>,
    pub dsp: &'a Dsp,
    pub converter: Converter<'a>,
    pub currency: &'a str,
}

impl Pricing<'_> {
    pub fn judge<'b>(&self, bid: Json<'b>, bid_currency: &str) -> Result<ValidBid<'b>, NonBid> {
        let impid = bid.get("impid").and_then(Json::as_str);
        let slot = self
            .seat
            .imps
            .iter()
            .map(|(index, _)| *index)
            .find(|index| Some(self.slots[*index].id.as_str()) == impid);
        let mut price = None;
        match self.check(&bid, slot, bid_currency, &mut price) {
            Ok(valid) => Ok(ValidBid { body: bid.into_object().unwrap_or_default(), ..valid }),
            Err(rejection) => Err(NonBid { slot, rejection, price }),
        }
    }

    fn check(
        &self,
        tree: &Json<'_>,
        slot: Option<usize>,
        currency: &str,
        priced: &mut Option<Money>,
    ) -> Result<ValidBid<'static>, Rejection> {
        let invalid = |detail: String| Reason::InvalidBid.because(detail);
        let bid = BidView::read(tree)?;
        BidView::required(bid.id, "id")?;
        let impid = BidView::required(bid.impid, "impid")?;
        let index = slot.ok_or_else(|| {
            invalid(format!(
                "bid.impid is \"{}\", which is not an imp that this bidder was offered",
                excerpt(impid)
            ))
        })?;
        let slot = &self.slots[index];
        BidView::required(bid.crid, "crid")?;
        let deal = bid.dealid.filter(|id| !id.is_empty());
        let sent = bid.price_text()?;
        let original_price =
            Money::parse(sent).filter(|price| *price > Money::ZERO || deal.is_some()).ok_or_else(|| {
                invalid(format!(
                    "bid.price is {}; it must be above 0, or 0 with a dealid, and at most a billion",
                    excerpt(sent)
                ))
            })?;
        let media = media_of(&bid, tree, &slot.media)
            .filter(|media| slot.media.contains(media) && self.dsp.buys(*media))
            .ok_or_else(|| {
                invalid(format!("bid.mtype is not a media type that imp \"{}\" offered", excerpt(impid)))
            })?;
        let adjusted = original_price
            .scaled(self.seat.adjustment, Ratio::ONE)
            .ok_or_else(|| invalid("bid.price is too large once adjusted".into()))?;
        let price = self.convert(adjusted, currency, "bid")?;
        *priced = Some(price);

        let deal_floor = slot.deals.iter().find(|(id, _)| Some(id.as_str()) == deal).map(|(_, floor)| floor);
        if slot.is_private && deal_floor.is_none() {
            return Err(invalid(format!(
                "bid.dealid must name one of pmp.deals, since imp \"{}\" is a private auction",
                excerpt(impid)
            )));
        }
        self.check_floor(price, &slot.floor, "imp.bidfloor")?;
        deal_floor.map_or(Ok(()), |floor| self.check_floor(price, floor, "the deal's bidfloor"))?;
        let size = bid.w.zip(bid.h).filter(|(width, height)| *width > 0 && *height > 0);
        Ok(ValidBid {
            slot: index,
            price,
            original_price,
            media,
            size,
            deal: deal.map(str::to_owned),
            body: Object::new(),
            prebid: Object::new(),
        })
    }

    fn convert(&self, amount: Money, from: &str, what: &str) -> Result<Money, Rejection> {
        self.converter.convert(amount, from, self.currency).ok_or_else(|| {
            Reason::InvalidBid.because(format!(
                "no currency rate converts the {what} from {} to {}; add one in ext.prebid.currency.rates",
                excerpt(from),
                self.currency
            ))
        })
    }

    fn check_floor(&self, price: Money, floor: &Floor, name: &str) -> Result<(), Rejection> {
        let floor = if floor.price == Money::ZERO {
            Money::ZERO
        } else {
            self.convert(floor.price, &floor.currency, "floor")?
        };
        if price < floor {
            return Err(Reason::BelowFloor
                .because(format!("the bid of {price} {} is under {name} of {floor}", self.currency)));
        }
        Ok(())
    }
}

/// A 2.5 bid has no `mtype`, so its type may have to be told from its markup.
fn media_of(bid: &BidView<'_>, tree: &Json<'_>, offered: &[MediaType]) -> Option<MediaType> {
    if let Some(mtype) = bid.mtype.filter(|mtype| *mtype > 0) {
        return MediaType::ALL.get(usize::from(mtype) - 1).copied();
    }
    if let [only] = offered {
        return Some(*only);
    }
    let stated = tree.at(&["ext", "prebid", "type"]).and_then(Json::as_str);
    let markup = bid.adm.unwrap_or_default().trim_start();
    let likely: &[MediaType] = if markup.starts_with('{') {
        &[MediaType::Native]
    } else if markup.starts_with("<?xml") || markup.starts_with("<VAST") {
        &[MediaType::Video, MediaType::Audio]
    } else {
        &MediaType::ALL
    };
    let by_name = MediaType::ALL.into_iter().find(|media| Some(media.name()) == stated);
    by_name.or_else(|| likely.iter().copied().find(|media| offered.contains(media)))
}
