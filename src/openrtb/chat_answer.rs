//! Reads an OpenRTB DSP's native bids as chat cards, under the same rules as any other card.

use serde::Deserialize;

use super::answer::{Answer, BidView, short_id};
use super::chat_request::{IMP_ID, asset};
use crate::auction::{Converter, Money, Reason, Rejection, USD};
use crate::chat::{
    AdData, Bid, CardData, Creative, MAX_BID_ID_BYTES, MAX_URL_BYTES, Placement, Refusal, Rules,
};
use crate::json::{self, Json, excerpt};
use crate::web_address::is_http_url;

const MAX_VIEW_URLS: usize = 8;

pub struct NativeBid {
    pub result: Result<Bid, Refusal>,
    pub notices: Notices,
}

/// The URLs at which a bid wants to hear how it did, and the values for their macros.
#[derive(Default)]
pub struct Notices {
    pub win: Option<String>,
    pub loss: Option<String>,
    pub billing: Option<String>,
    pub response_bid_id: Option<String>,
    pub seat: Option<String>,
    pub ad_id: Option<String>,
    pub currency: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Markup<'a> {
    #[serde(borrow)]
    assets: Vec<Asset<'a>>,
    link: Option<Link<'a>>,
    imptrackers: Vec<&'a str>,
    eventtrackers: Vec<Tracker<'a>>,
}

#[derive(Deserialize)]
struct Asset<'a> {
    id: Option<u64>,
    #[serde(borrow)]
    title: Option<Title<'a>>,
    data: Option<Data<'a>>,
    img: Option<Image<'a>>,
}

#[derive(Deserialize)]
struct Title<'a> {
    text: Option<&'a str>,
}

#[derive(Deserialize)]
struct Data<'a> {
    value: Option<&'a str>,
}

#[derive(Deserialize)]
struct Image<'a> {
    url: Option<&'a str>,
}

#[derive(Deserialize)]
struct Link<'a> {
    url: Option<&'a str>,
    #[serde(default)]
    clicktrackers: Vec<&'a str>,
}

#[derive(Deserialize)]
struct Tracker<'a> {
    event: Option<u32>,
    method: Option<u32>,
    url: Option<&'a str>,
}

/// Every bid in the answer, valid or not. There is at least one.
pub fn read_native_bids(
    body: &[u8],
    rules: &Rules<'_>,
    converter: Converter<'_>,
) -> Result<Vec<NativeBid>, Rejection> {
    let answer = Answer::read(body, rules.max_nesting)?;
    let read = |(seat, tree): &(Option<String>, Json<'_>)| {
        let view = match BidView::read(tree) {
            Ok(view) => view,
            Err(rejection) => {
                return NativeBid { result: Err(rejection.into()), notices: Notices::default() };
            }
        };
        let usable = |url: Option<&str>| {
            url.filter(|url| url.len() <= MAX_URL_BYTES && is_http_url(url)).map(str::to_owned)
        };
        let notices = Notices {
            win: usable(view.nurl),
            loss: usable(view.lurl),
            billing: usable(view.burl),
            response_bid_id: answer.response_bid_id.clone(),
            seat: seat.clone(),
            ad_id: view.adid.map(short_id),
            currency: answer.currency.clone(),
        };
        let result =
            price(&view, &answer.currency, rules, converter).map_err(Refusal::from).and_then(|price| {
                priced_bid(&view, price, rules).map_err(|rejection| Refusal { rejection, price: Some(price) })
            });
        NativeBid { result, notices }
    };
    Ok(answer.bids.iter().map(read).collect())
}

fn price(
    bid: &BidView<'_>,
    currency: &str,
    rules: &Rules<'_>,
    converter: Converter<'_>,
) -> Result<Money, Rejection> {
    let sent = bid.price_text()?;
    let dollars = match Money::parse(sent) {
        Some(amount) if currency != USD => Some(
            converter
                .convert(amount, currency, USD)
                .ok_or_else(|| {
                    Reason::InvalidBid
                        .because(format!("cur is {currency}, which no currency rate converts; bid in USD"))
                })?
                .round_to_cents(),
        ),
        _ => Money::parse_cents(sent),
    };
    match rules.check_cap(dollars, "bid.price", sent)? {
        Money::ZERO => Err(Reason::Declined.because("bid.price is 0 at two decimals")),
        price => Ok(price),
    }
}

fn priced_bid(bid: &BidView<'_>, price: Money, rules: &Rules<'_>) -> Result<Bid, Rejection> {
    let invalid = |detail: String| Err(Reason::InvalidBid.because(detail));
    let id = BidView::required(bid.id, "id")?;
    if id.len() > MAX_BID_ID_BYTES {
        return invalid(format!("bid.id is longer than {MAX_BID_ID_BYTES} bytes"));
    }
    if bid.impid != Some(IMP_ID) {
        return invalid(format!(
            "bid.impid is \"{}\"; the only imp has the id \"{IMP_ID}\"",
            excerpt(bid.impid.unwrap_or_default())
        ));
    }
    for (field, url) in [("nurl", bid.nurl), ("burl", bid.burl), ("lurl", bid.lurl)] {
        if url.is_some_and(|url| !url.is_empty() && (url.len() > MAX_URL_BYTES || !is_http_url(url))) {
            return invalid(format!(
                "bid.{field} must be an absolute http(s) URL of at most {MAX_URL_BYTES} bytes"
            ));
        }
    }
    let Some(markup) = bid.adm.filter(|markup| !markup.is_empty()) else {
        let reason = if rules.is_opener { Reason::OpenerMissingAdData } else { Reason::RenderUnavailable };
        return Err(reason.because("bid.adm is required; markup is not fetched from nurl"));
    };
    let domains = bid.adomain.as_deref().unwrap_or_default();
    let creative = creative(markup, domains.first().copied(), rules)?;
    domains.iter().try_for_each(|domain| rules.check_advertiser(Some(domain), "bid", "adomain"))?;
    rules.check_floor(price)?;
    Ok(Bid { price, dsp_bid_id: id.to_owned(), creative: Some(creative) })
}

fn creative(text: &str, domain: Option<&str>, rules: &Rules<'_>) -> Result<Box<Creative>, Rejection> {
    let invalid = |detail: String| Reason::InvalidAdData.because(detail);
    let tree = json::parse(text.as_bytes(), rules.max_nesting)
        .map_err(|problem| invalid(format!("bid.adm {problem}")))?;
    let markup: Markup<'_> = json::read(tree.get("native").unwrap_or(&tree))
        .map_err(|error| invalid(error.within("bid.adm").to_string()))?;
    let find = |id| markup.assets.iter().find(|asset| asset.id == Some(id));
    let data = |id| find(id)?.data.as_ref()?.value;
    let image = |id| find(id)?.img.as_ref()?.url;
    let pixels = markup
        .eventtrackers
        .iter()
        .filter(|tracker| matches!(tracker.event, Some(1 | 2)) && tracker.method == Some(1));
    let mut view_urls = Vec::new();
    for url in pixels.filter_map(|tracker| tracker.url).chain(markup.imptrackers.iter().copied()) {
        if view_urls.len() < MAX_VIEW_URLS && !view_urls.contains(&url) {
            view_urls.push(url);
        }
    }
    let card = CardData {
        placement: find(asset::MAIN_IMAGE)
            .map(|_| Placement::Image)
            .or(find(asset::ICON).map(|_| Placement::Text)),
        headline: find(asset::TITLE).and_then(|asset| asset.title.as_ref()?.text),
        description: data(asset::DESCRIPTION),
        advertiser: data(asset::SPONSOR),
        image_url: image(asset::MAIN_IMAGE),
        logo_url: image(asset::ICON),
        cta_text: data(asset::CALL_TO_ACTION),
        url: markup.link.as_ref().and_then(|link| link.url),
        domain,
        view_url: view_urls.first().copied(),
        ..CardData::default()
    };
    let mut creative = rules.check(&AdData::Card(card), "card").map_err(in_native_terms)?;
    let is_usable = |url: &&str| url.len() <= MAX_URL_BYTES && is_http_url(url);
    creative.more_view_urls = view_urls.into_iter().skip(1).filter(is_usable).map(str::to_owned).collect();
    // They travel in the click URL, so only so many bytes of them can.
    let mut bytes = 0;
    let trackers = markup.link.iter().flat_map(|link| link.clicktrackers.iter().copied()).filter(is_usable);
    let fitting = trackers.take(MAX_VIEW_URLS).take_while(|url| {
        bytes += url.len();
        bytes <= MAX_URL_BYTES
    });
    creative.click_trackers = fitting.map(str::to_owned).collect();
    Ok(creative)
}

/// Tells the DSP which part of its markup a card's field came from.
fn in_native_terms(rejection: Rejection) -> Rejection {
    let field = rejection.detail.strip_prefix("card.").and_then(|rest| rest.split(' ').next());
    let source = match field.unwrap_or_default() {
        "headline" => "asset 1, title.text",
        "advertiser" => "asset 3, data.value",
        "image_url" => "asset 4, img.url",
        "logo_url" => "asset 5, img.url",
        "cta_text" => "asset 6, data.value",
        "placement" => "asset 4 for an image card, asset 5 alone for a text card",
        "url" => "link.url",
        "view_url" => "the impression tracker",
        "domain" => "bid.adomain",
        _ => return rejection,
    };
    rejection.reason.because(format!("{} (in native terms: {source})", rejection.detail))
}
