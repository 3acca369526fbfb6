//! Reads a chat DSP's bid and render answers.

use super::{BidAnswer, Creative, MAX_BID_ID_BYTES, Rules};
use crate::auction::{Money, Reason, Rejection};
use crate::json::{self, Json};

/// A valid bid. With no creative, it needs the render step to win.
#[derive(Debug)]
pub struct Bid {
    pub price: Money,
    pub dsp_bid_id: String,
    pub creative: Option<Box<Creative>>,
}

/// A rejected answer, with its price if it got far enough to have one.
#[derive(Debug)]
pub struct Refusal {
    pub rejection: Rejection,
    pub price: Option<Money>,
}

impl From<Rejection> for Refusal {
    fn from(rejection: Rejection) -> Self {
        Self { rejection, price: None }
    }
}

/// Reads the body of a 200 answer.
pub fn read_bid(body: &[u8], rules: &Rules<'_>) -> Result<Bid, Refusal> {
    let tree = parse(body, rules).map_err(|detail| Reason::InvalidResponse.because(detail))?;
    let data = data_of(&tree).map_err(|detail| Reason::InvalidResponse.because(detail))?;
    let ad_data = data.get("ad_data");
    let price = match data.get("bid") {
        None if ad_data.is_none() && data.get("bidId").is_none() => {
            return Err(Reason::Declined.because("data holds no bid").into());
        }
        None => {
            return Err(Reason::InvalidBid
                .because("data.bid is required; to decline, send {\"data\": {}}")
                .into());
        }
        Some(Json::Number(text)) => rules.check_cap(Money::parse_cents(text), "data.bid", text)?,
        Some(other) => {
            return Err(Reason::InvalidBid
                .because(format!("data.bid must be a number, not {}", other.kind()))
                .into());
        }
    };
    if price == Money::ZERO {
        return Err(Reason::Declined.because("data.bid is 0 at two decimals").into());
    }
    priced_bid(&tree, ad_data, price, rules).map_err(|rejection| Refusal { rejection, price: Some(price) })
}

fn priced_bid(
    tree: &Json<'_>,
    ad_data: Option<&Json<'_>>,
    price: Money,
    rules: &Rules<'_>,
) -> Result<Bid, Rejection> {
    let answer: BidAnswer<'_> =
        json::read(tree).map_err(|error| Reason::InvalidBid.because(error.to_string()))?;
    let dsp_bid_id = match answer.data.bid_id.filter(|id| !id.trim_start().is_empty()) {
        None => return Err(Reason::InvalidBid.because("data.bidId is required and must not be empty")),
        Some(id) if id.len() > MAX_BID_ID_BYTES => {
            return Err(
                Reason::InvalidBid.because(format!("data.bidId is longer than {MAX_BID_ID_BYTES} bytes"))
            );
        }
        Some(id) => id.to_owned(),
    };
    let creative = match ad_data {
        Some(ad_data) => Some(rules.creative(ad_data, "ad_data")?),
        None if rules.is_opener => {
            return Err(Reason::OpenerMissingAdData
                .because("data.ad_data is required on an opener, which has no render step"));
        }
        None if !rules.can_render => {
            return Err(Reason::RenderUnavailable
                .because("data.ad_data is required, because this DSP has no render_url"));
        }
        None => None,
    };
    rules.check_floor(price)?;
    Ok(Bid { price, dsp_bid_id, creative })
}

pub fn read_render(body: &[u8], rules: &Rules<'_>) -> Result<Box<Creative>, Rejection> {
    let failed = |detail| Reason::RenderFailed.because(format!("render: {detail}"));
    let tree = parse(body, rules).map_err(failed)?;
    let data = data_of(&tree).map_err(failed)?;
    if data.as_object().is_some_and(json::Object::is_empty) {
        return Err(failed("data is empty; it must be the creative".into()));
    }
    rules.creative(data, "data")
}

fn parse<'a>(body: &'a [u8], rules: &Rules<'_>) -> Result<Json<'a>, String> {
    json::parse(body, rules.max_nesting).map_err(|problem| format!("the body {problem}"))
}

fn data_of<'a>(tree: &'a Json<'a>) -> Result<&'a Json<'a>, String> {
    match tree.get("data") {
        Some(data @ Json::Object(_)) => Ok(data),
        Some(other) => Err(format!("data must be an object, not {}", other.kind())),
        None => Err("the body has no data object".into()),
    }
}
