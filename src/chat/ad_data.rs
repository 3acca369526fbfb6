//! A DSP's answers as they are sent. Reading into these types finds unknown fields and wrong types;
//! every field is optional here so that `validate` can give each absence its own reason.
//! The schemas that DSP authors download come from the same types.

use schemars::{JsonSchema, Schema};
use serde::Deserialize;
use serde_json::json;

use crate::json::{self, FieldError, Json, NumberText};

const URL: &str = r"^[Hh][Tt][Tt][Pp][Ss]?://[^/\s]";
const URL_OR_BLANK: &str = r"^([Hh][Tt][Tt][Pp][Ss]?://[^/\s]|\s*$)";

/// The answer of a chat DSP's bid endpoint.
#[derive(Deserialize, JsonSchema)]
pub struct BidAnswer<'a> {
    #[serde(borrow)]
    pub data: BidData<'a>,
}

/// Empty for no bid. Other fields are ignored.
#[derive(Deserialize, JsonSchema)]
#[schemars(extend("dependentRequired" = {"bidId": ["bid"], "ad_data": ["bid"]}))]
#[schemars(extend("if" = {"required": ["bid"], "properties": {"bid": {"type": "number", "exclusiveMinimum": 0}}}, "then" = {"required": ["bidId"]}))]
pub struct BidData<'a> {
    /// CPM in US dollars, rounded half to even to two decimals. 0 is no bid.
    #[schemars(with = "Option<f64>", range(min = 0))]
    #[serde(rename = "bid")]
    _bid: Option<NumberText<'a>>,
    /// The DSP's id for this bid. It comes back in the render call and with feedback.
    #[serde(rename = "bidId")]
    #[schemars(length(min = 1, max = 512))]
    pub bid_id: Option<&'a str>,
    /// Required on an opener, and of a DSP with no render endpoint.
    #[schemars(with = "Option<AdData>")]
    #[serde(rename = "ad_data")]
    _ad_data: Option<serde::de::IgnoredAny>,
}

/// The answer of a chat DSP's render endpoint.
#[derive(JsonSchema)]
pub struct RenderAnswer<'a> {
    #[schemars(rename = "data")]
    _data: AdData<'a>,
}

/// A creative. `ad_format` says which kind.
#[derive(JsonSchema)]
#[schemars(untagged)]
pub enum AdData<'a> {
    Card(CardData<'a>),
    Carousel(CarouselData<'a>),
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Placement {
    Image,
    Text,
}

/// A sponsored message: an image card or a text card.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = card_rules)]
pub struct CardData<'a> {
    #[schemars(extend("enum" = ["sponsored_message", null]))]
    #[serde(rename = "ad_format")]
    pub _format: Option<&'a str>,
    pub placement: Option<Placement>,
    /// At most `config.max_headline_chars` characters.
    pub headline: Option<&'a str>,
    pub description: Option<&'a str>,
    /// Where a click leads.
    pub url: Option<&'a str>,
    pub advertiser: Option<&'a str>,
    pub domain: Option<&'a str>,
    pub cta_text: Option<&'a str>,
    /// Required on an image card, ignored on a text card.
    pub image_url: Option<&'a str>,
    /// Required on a text card.
    #[schemars(pattern(URL_OR_BLANK))]
    pub logo_url: Option<&'a str>,
    /// A pixel that the publisher loads when the ad is seen.
    #[schemars(pattern(URL_OR_BLANK))]
    pub view_url: Option<&'a str>,
    /// Gets the user's thumbs up or down. Publishers never see it.
    #[schemars(pattern(URL_OR_BLANK))]
    pub feedback_url: Option<&'a str>,
}

/// Three tiles of one brand.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = carousel_rules)]
pub struct CarouselData<'a> {
    #[serde(rename = "ad_format")]
    #[schemars(extend("const" = "sponsored_carousel"))]
    _format: &'a str,
    pub advertiser: Option<&'a str>,
    pub domain: Option<&'a str>,
    #[schemars(pattern(URL_OR_BLANK))]
    pub logo_url: Option<&'a str>,
    /// Each with a `url` of its own.
    #[schemars(required, length(equal = 3))]
    pub items: Option<Vec<TileData<'a>>>,
    #[schemars(pattern(URL_OR_BLANK))]
    pub view_url: Option<&'a str>,
    #[schemars(pattern(URL_OR_BLANK))]
    pub feedback_url: Option<&'a str>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(transform = tile_rules)]
pub struct TileData<'a> {
    #[schemars(range(min = 0, max = 2))]
    pub tile_position: Option<i64>,
    pub product_id: Option<&'a str>,
    pub product_name: Option<&'a str>,
    pub headline: Option<&'a str>,
    pub description: Option<&'a str>,
    pub image_url: Option<&'a str>,
    pub url: Option<&'a str>,
    pub cta_text: Option<&'a str>,
}

impl<'a> AdData<'a> {
    pub fn read(tree: &'a Json<'a>) -> Result<Self, FieldError> {
        #[derive(Deserialize)]
        struct Head {
            ad_format: Option<super::AdFormat>,
        }
        if json::read::<Head>(tree)?.ad_format != Some(super::AdFormat::Carousel) {
            return json::read(tree).map(Self::Card);
        }
        let tiles = tree.get("items").and_then(Json::as_array).unwrap_or_default();
        for (index, tile) in tiles.iter().enumerate() {
            if let Some(field) = ["advertiser", "domain", "brand", "logo_url"]
                .into_iter()
                .find(|field| tile.get(field).is_some())
            {
                let problem = "is not allowed on a tile: a carousel has one brand, stated once beside items";
                return Err(FieldError::new(field, problem).within_item("items", index));
            }
        }
        json::read(tree).map(Self::Carousel)
    }
}

/// A schema that demands the text fields `texts` and the URL fields `urls`.
fn demanding(texts: &[&str], urls: &[&str]) -> serde_json::Value {
    let field =
        |name: &&str, pattern: &str| (name.to_string(), json!({"type": "string", "pattern": pattern}));
    let properties: serde_json::Map<_, _> = (texts.iter().map(|name| field(name, "\\S")))
        .chain(urls.iter().map(|name| field(name, URL)))
        .collect();
    json!({"required": properties.keys().collect::<Vec<_>>(), "properties": properties})
}

fn card_rules(schema: &mut Schema) {
    let placed = |placement, url| json!({"allOf": [{"required": ["placement"], "properties": {"placement": {"const": placement}}}, demanding(&[], &[url])]});
    let either = json!({"oneOf": [placed("image", "image_url"), placed("text", "logo_url")]});
    schema.insert(
        "allOf".into(),
        json!([demanding(&["headline", "advertiser", "cta_text"], &["url"]), either]),
    );
}

fn tile_rules(schema: &mut Schema) {
    schema.insert("allOf".into(), json!([demanding(&["headline"], &["image_url", "url"])]));
}

fn carousel_rules(schema: &mut Schema) {
    let absent = json!({"type": "null"});
    let plain_tile = json!({"properties": {"tile_position": absent, "product_id": absent, "product_name": absent, "cta_text": absent}});
    let product_tile = json!({"allOf": [{"required": ["tile_position"]}, demanding(&["product_id", "product_name", "cta_text"], &[])]});
    let all_tiles = |tile| json!({"properties": {"items": {"items": tile}}});
    schema.insert("anyOf".into(), json!([all_tiles(plain_tile), {"allOf": [all_tiles(product_tile), demanding(&["advertiser", "domain"], &[])]}]));
}
