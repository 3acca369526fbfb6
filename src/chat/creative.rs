//! A creative that has passed every rule. Each layout holds exactly what it needs to be shown.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum AdFormat {
    #[serde(rename = "sponsored_message")]
    Message,
    #[serde(rename = "sponsored_carousel")]
    Carousel,
}

impl AdFormat {
    pub fn name(self) -> &'static str {
        match self {
            Self::Message => "sponsored_message",
            Self::Carousel => "sponsored_carousel",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Message, Self::Carousel].into_iter().find(|format| format.name() == name)
    }
}

#[derive(Debug)]
pub struct Creative {
    pub layout: Layout,
    pub domain: Option<String>,
    pub view_url: Option<String>,
    /// An OpenRTB DSP may list several impression pixels.
    pub more_view_urls: Vec<String>,
    /// An OpenRTB DSP's URLs that Gavel calls on a click.
    pub click_trackers: Vec<String>,
    pub feedback_url: Option<String>,
}

#[derive(Debug)]
pub enum Layout {
    Image { card: Card, image_url: String, logo_url: Option<String> },
    Text { card: Card, logo_url: String },
    Carousel { advertiser: Option<String>, logo_url: Option<String>, tiles: Box<[Tile; 3]> },
}

#[derive(Debug)]
pub struct Card {
    pub headline: String,
    pub description: Option<String>,
    pub url: String,
    pub advertiser: String,
    pub cta_text: String,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Tile {
    #[serde(flatten)]
    pub product: Option<Product>,
    pub headline: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    pub image_url: String,
    pub url: String,
}

/// The fields that come all together or not at all.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Product {
    pub tile_position: u8,
    pub product_id: String,
    pub product_name: String,
    pub cta_text: String,
}

impl Creative {
    /// Each click URL, with its tile's index in a carousel.
    pub fn click_urls(&mut self) -> Vec<(Option<u8>, &mut String)> {
        match &mut self.layout {
            Layout::Image { card, .. } | Layout::Text { card, .. } => vec![(None, &mut card.url)],
            Layout::Carousel { tiles, .. } => {
                (0..).map(Some).zip(tiles.iter_mut().map(|tile| &mut tile.url)).collect()
            }
        }
    }
}
