//! The creative rules, in the order in which they give their reasons. `docs/dsps.md` lists them.

use super::AdRequest;
use super::ad_data::{AdData, CardData, CarouselData, Placement, TileData};
use super::creative::{AdFormat, Card, Creative, Layout, Product, Tile};
use crate::auction::{Money, Reason, Rejection};
use crate::config::Config;
use crate::json::{FieldError, Json, excerpt};
use crate::web_address::{domain_of, is_http_url, is_within};

/// URLs and bid ids travel inside tracking URLs, which must fit in a request line.
pub const MAX_URL_BYTES: usize = 4096;
pub const MAX_BID_ID_BYTES: usize = 512;

/// What one DSP's answer is held to in one auction.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub is_opener: bool,
    pub formats: &'a [AdFormat],
    pub max_headline_chars: u32,
    pub image_enabled: bool,
    pub blocked_domains: &'a [String],
    pub floor: Money,
    pub max_bid: Money,
    pub max_nesting: usize,
    pub grandfathered: bool,
    pub can_render: bool,
}

impl<'a> Rules<'a> {
    /// The rules for a DSP that is not grandfathered and has no render endpoint.
    pub fn new(
        request: &'a AdRequest<'_>,
        config: &Config,
        floor: Money,
        blocked_domains: &'a [String],
    ) -> Self {
        Self {
            is_opener: request.conversation.is_none(),
            formats: &request.formats,
            max_headline_chars: request.max_headline_chars,
            image_enabled: request.image_enabled,
            blocked_domains,
            floor,
            max_bid: config.auction.max_bid,
            max_nesting: config.limits.nesting,
            grandfathered: false,
            can_render: false,
        }
    }

    /// Reads and checks the creative in the field named `at`.
    pub fn creative(&self, tree: &Json<'_>, at: &str) -> Result<Box<Creative>, Rejection> {
        let data = AdData::read(tree).map_err(|error| invalid(error, at))?;
        self.check(&data, at)
    }

    pub fn check(&self, data: &AdData<'_>, at: &str) -> Result<Box<Creative>, Rejection> {
        let format = if matches!(data, AdData::Card(_)) { AdFormat::Message } else { AdFormat::Carousel };
        if !self.formats.contains(&format) {
            let detail = format!(
                "{at}.ad_format is \"{}\", which the request's ad_formats did not offer",
                format.name()
            );
            return Err(Reason::FormatNotOffered.because(detail));
        }
        let mut creative = match data {
            AdData::Card(data) => card(data, self.placement(data, at)?),
            AdData::Carousel(data) => carousel(data),
        }
        .map_err(|error| invalid(error, at))?;
        self.check_publisher_limits(&creative, at)?;
        if !self.blocked_domains.is_empty() {
            // The field is free text, and may hold more than one name.
            let names = creative.domain.iter().flat_map(|text| text.split([' ', ',', ';', '(', ')']));
            names.take(16).try_for_each(|name| self.check_advertiser(Some(name), at, "domain"))?;
            for (_, url) in creative.click_urls() {
                self.check_advertiser(Some(url), at, "url")?;
            }
        }
        Ok(creative)
    }

    pub fn check_advertiser(
        &self,
        domain_or_url: Option<&str>,
        at: &str,
        field: &str,
    ) -> Result<(), Rejection> {
        let domain = domain_or_url.filter(|_| !self.blocked_domains.is_empty()).and_then(domain_of);
        match domain.filter(|domain| self.blocked_domains.iter().any(|blocked| is_within(domain, blocked))) {
            Some(domain) => Err(Reason::BlockedAdvertiser
                .because(format!("{at}.{field} names {}, which this publisher blocks", excerpt(&domain)))),
            None => Ok(()),
        }
    }

    pub fn check_floor(&self, price: Money) -> Result<(), Rejection> {
        if price < self.floor {
            return Err(Reason::BelowFloor
                .because(format!("the bid of {price} is under the floor of {}", self.floor)));
        }
        Ok(())
    }

    pub fn check_cap(&self, price: Option<Money>, field: &str, sent: &str) -> Result<Money, Rejection> {
        price.filter(|price| *price <= self.max_bid).ok_or_else(|| {
            Reason::InvalidBid.because(format!(
                "{field} is {}; it must be CPM dollars from 0 to {}",
                excerpt(sent),
                self.max_bid
            ))
        })
    }

    fn placement(&self, data: &CardData<'_>, at: &str) -> Result<Placement, Rejection> {
        let (has_image, has_logo) = (present(data.image_url).is_some(), present(data.logo_url).is_some());
        match data.placement {
            Some(Placement::Image) if !has_image => Err(Reason::InvalidImageBid
                .because(format!("{at}.image_url is required when placement is \"image\""))),
            Some(Placement::Text) if !has_logo => Err(Reason::InvalidTextBid
                .because(format!("{at}.logo_url is required when placement is \"text\""))),
            Some(placement) => Ok(placement),
            None if self.grandfathered && has_image && self.image_enabled => Ok(Placement::Image),
            None if self.grandfathered && has_logo => Ok(Placement::Text),
            None => Err(Reason::MissingPlacement.because(format!(
                "{at}.placement is required: \"image\" with image_url, or \"text\" with logo_url"
            ))),
        }
    }

    fn check_publisher_limits(&self, creative: &Creative, at: &str) -> Result<(), Rejection> {
        let limit = self.max_headline_chars as usize;
        let check_headline = |headline: &str, tile: Option<usize>| match headline.chars().count() {
            length if length > limit => {
                let tile = tile.map(|index| format!("items[{index}].")).unwrap_or_default();
                let detail = format!(
                    "{at}.{tile}headline has {length} characters; config.max_headline_chars is {limit}"
                );
                Err(Reason::HeadlineTooLong.because(detail))
            }
            _ => Ok(()),
        };
        match &creative.layout {
            Layout::Image { .. } if !self.image_enabled => Err(Reason::ImageDisabled.because(format!(
                "{at}.placement is \"image\" but config.image_enabled is false; send \"text\" with logo_url"
            ))),
            Layout::Image { card, .. } | Layout::Text { card, .. } => check_headline(&card.headline, None),
            Layout::Carousel { tiles, .. } => tiles
                .iter()
                .enumerate()
                .try_for_each(|(index, tile)| check_headline(&tile.headline, Some(index))),
        }
    }
}

fn invalid(error: FieldError, at: &str) -> Rejection {
    Reason::InvalidAdData.because(error.within(at).to_string())
}

fn present(text: Option<&str>) -> Option<&str> {
    let is_invisible = |c: char| {
        c.is_whitespace() || c.is_control() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
    };
    text.filter(|text| !text.chars().all(is_invisible))
}

fn optional(text: Option<&str>) -> Option<String> {
    present(text).map(str::to_owned)
}

fn required(text: Option<&str>, field: &str) -> Result<String, FieldError> {
    optional(text).ok_or_else(|| FieldError::new(field, "is required and must not be blank"))
}

fn required_url(text: Option<&str>, field: &str) -> Result<String, FieldError> {
    match required(text, field)? {
        url if url.len() > MAX_URL_BYTES => {
            Err(FieldError::new(field, format!("is longer than {MAX_URL_BYTES} bytes")))
        }
        url if !is_http_url(&url) => {
            Err(FieldError::new(field, "must be an absolute URL that starts with https:// or http://"))
        }
        url => Ok(url),
    }
}

fn optional_url(text: Option<&str>, field: &str) -> Result<Option<String>, FieldError> {
    present(text).map(|text| required_url(Some(text), field)).transpose()
}

fn card(data: &CardData<'_>, placement: Placement) -> Result<Box<Creative>, FieldError> {
    let card = Card {
        headline: required(data.headline, "headline")?,
        description: optional(data.description),
        url: required_url(data.url, "url")?,
        advertiser: required(data.advertiser, "advertiser")?,
        cta_text: required(data.cta_text, "cta_text")?,
    };
    let layout = match placement {
        Placement::Image => Layout::Image {
            card,
            image_url: required_url(data.image_url, "image_url")?,
            logo_url: optional_url(data.logo_url, "logo_url")?,
        },
        Placement::Text => Layout::Text { card, logo_url: required_url(data.logo_url, "logo_url")? },
    };
    creative(layout, data.domain, data.view_url, data.feedback_url)
}

fn creative(
    layout: Layout,
    domain: Option<&str>,
    view_url: Option<&str>,
    feedback_url: Option<&str>,
) -> Result<Box<Creative>, FieldError> {
    Ok(Box::new(Creative {
        layout,
        domain: optional(domain),
        view_url: optional_url(view_url, "view_url")?,
        more_view_urls: Vec::new(),
        click_trackers: Vec::new(),
        feedback_url: optional_url(feedback_url, "feedback_url")?,
    }))
}

fn carousel(data: &CarouselData<'_>) -> Result<Box<Creative>, FieldError> {
    let items = data.items.as_deref().unwrap_or_default();
    let [first, second, third] = items else {
        return Err(FieldError::new("items", format!("must hold exactly 3 tiles, not {}", items.len())));
    };
    let has_products = items.iter().any(|item| {
        item.tile_position.is_some()
            || item.product_id.is_some()
            || item.product_name.is_some()
            || item.cta_text.is_some()
    });
    let read = |index, item| tile(item, has_products).map_err(|error| error.within_item("items", index));
    let mut tiles = Box::new([read(0, first)?, read(1, second)?, read(2, third)?]);
    let position = |tile: &Tile| tile.product.as_ref().map(|product| product.tile_position);
    for (earlier, later) in [(0, 1), (0, 2), (1, 2)] {
        let repeats = |field, rule| {
            FieldError::new(field, format!("is the same as in items[{earlier}]; {rule}"))
                .within_item("items", later)
        };
        if tiles[earlier].url == tiles[later].url {
            return Err(repeats("url", "each tile needs its own, so that clicks can be told apart"));
        }
        if has_products && position(&tiles[earlier]) == position(&tiles[later]) {
            return Err(repeats("tile_position", "0, 1 and 2 must each appear once"));
        }
    }
    if has_products {
        for (value, field) in [(data.advertiser, "advertiser"), (data.domain, "domain")] {
            present(value)
                .ok_or_else(|| FieldError::new(field, "is required when the tiles have product fields"))?;
        }
    }
    // Publishers show tiles in list order, so the list must agree with the positions.
    tiles.sort_by_key(position);
    let layout = Layout::Carousel {
        advertiser: optional(data.advertiser),
        logo_url: optional_url(data.logo_url, "logo_url")?,
        tiles,
    };
    creative(layout, data.domain, data.view_url, data.feedback_url)
}

fn tile(data: &TileData<'_>, has_products: bool) -> Result<Tile, FieldError> {
    let missing = |field| {
        FieldError::new(
            field,
            "is required: if any tile has tile_position, product_id, product_name or cta_text, every tile needs all four",
        )
    };
    let product = || {
        Ok(Product {
            tile_position: match data.tile_position.ok_or_else(|| missing("tile_position"))? {
                position @ 0..=2 => position as u8,
                other => {
                    return Err(FieldError::new("tile_position", format!("must be 0, 1 or 2, not {other}")));
                }
            },
            product_id: optional(data.product_id).ok_or_else(|| missing("product_id"))?,
            product_name: optional(data.product_name).ok_or_else(|| missing("product_name"))?,
            cta_text: optional(data.cta_text).ok_or_else(|| missing("cta_text"))?,
        })
    };
    Ok(Tile {
        product: has_products.then(product).transpose()?,
        headline: required(data.headline, "headline")?,
        description: optional(data.description),
        image_url: required_url(data.image_url, "image_url")?,
        url: required_url(data.url, "url")?,
    })
}
