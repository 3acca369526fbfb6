//! What the publisher gets back.

use schemars::JsonSchema;
use serde::Serialize;

use super::creative::{AdFormat, Card, Creative, Layout, Tile};
use crate::auction::{Money, Reason};

/// The winning ad.
#[derive(Debug, Serialize, JsonSchema)]
pub struct ServedAd {
    pub ad_format: AdFormat,
    #[serde(flatten)]
    pub body: AdBody,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advertiser: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub domain: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logo_url: Option<String>,
    /// The DSP's pixel. Load it once the ad has been half visible for a second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub view_url: Option<String>,
    /// Further pixels of an OpenRTB DSP, to load at the same moment.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub more_view_urls: Vec<String>,
    /// Gavel's pixel, to load at the same moment. It records the impression that you are paid for.
    pub thrad_view_url: String,
    /// CPM in US dollars, net of commission.
    pub price: Money,
    pub dsp: String,
    /// Gavel's id for this ad. Feedback names it.
    #[serde(rename = "bidId")]
    pub bid_id: String,
    #[serde(rename = "dspBidId")]
    pub dsp_bid_id: String,
}

#[derive(Debug, Serialize, JsonSchema)]
#[serde(untagged)]
pub enum AdBody {
    Card {
        #[schemars(extend("enum" = ["image", "text"]))]
        placement: &'static str,
        headline: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        description: Option<String>,
        cta_text: String,
        /// Records the click and leads on to the advertiser.
        url: String,
        /// Only on an image card.
        #[serde(skip_serializing_if = "Option::is_none")]
        image_url: Option<String>,
    },
    Carousel {
        items: Box<[Tile; 3]>,
    },
}

impl ServedAd {
    /// The creative's `feedback_url` stays behind.
    pub fn new(
        creative: Creative,
        thrad_view_url: String,
        price: Money,
        dsp: &str,
        bid_id: String,
        dsp_bid_id: String,
    ) -> Self {
        let message = |card: Card, placement, image_url, logo_url| {
            let Card { headline, description, url, advertiser, cta_text } = card;
            let body = AdBody::Card { placement, headline, description, cta_text, url, image_url };
            (AdFormat::Message, body, Some(advertiser), logo_url)
        };
        let (ad_format, body, advertiser, logo_url) = match creative.layout {
            Layout::Image { card, image_url, logo_url } => message(card, "image", Some(image_url), logo_url),
            Layout::Text { card, logo_url } => message(card, "text", None, Some(logo_url)),
            Layout::Carousel { advertiser, logo_url, tiles } => {
                (AdFormat::Carousel, AdBody::Carousel { items: tiles }, advertiser, logo_url)
            }
        };
        let Creative { domain, view_url, more_view_urls, .. } = creative;
        Self {
            ad_format,
            body,
            advertiser,
            domain,
            logo_url,
            view_url,
            more_view_urls,
            thrad_view_url,
            price,
            dsp: dsp.into(),
            bid_id,
            dsp_bid_id,
        }
    }
}

/// How the auction ended for one DSP.
#[derive(Debug, Serialize, JsonSchema)]
pub struct DspReport<'a> {
    pub dsp: &'a str,
    #[schemars(extend("enum" = ["won", "lost", "no_bid"]))]
    pub outcome: &'static str,
    pub no_bid_reason: Option<Reason>,
    /// The field and the rule behind `no_bid_reason`.
    pub detail: Option<&'a str>,
    /// The gross bid.
    pub price: Option<Money>,
    /// Null if the DSP was not asked.
    pub latency_ms: Option<f64>,
    /// When the render call began, counted from the start of the auction.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub render_start_ms: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub render_ms: Option<f64>,
}
