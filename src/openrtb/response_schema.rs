//! The shape of what `response` writes, for the OpenAPI document. That module passes bidders' own
//! fields through, so it has no types to derive this from. A test holds real responses against it.
#![expect(dead_code, reason = "these types exist only for their schema")]

use std::collections::BTreeMap;

use schemars::JsonSchema;

/// An OpenRTB bid response with Prebid Server's extensions.
#[derive(JsonSchema)]
pub struct BidResponse {
    id: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    seatbid: Vec<SeatBid>,
    cur: String,
    ext: ResponseExt,
}

#[derive(JsonSchema)]
struct SeatBid {
    seat: String,
    bid: Vec<Bid>,
}

/// The bidder's other fields come through unchanged.
#[derive(JsonSchema)]
struct Bid {
    id: String,
    impid: String,
    crid: String,
    /// Adjusted, and in the response's currency.
    price: f64,
    ext: BidExt,
}

#[derive(JsonSchema)]
struct BidExt {
    origbidcpm: f64,
    origbidcur: String,
    prebid: BidPrebid,
}

#[derive(JsonSchema)]
struct BidPrebid {
    #[schemars(rename = "type", extend("enum" = ["banner", "video", "audio", "native"]))]
    media: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    targeting: BTreeMap<String, String>,
}

#[derive(JsonSchema)]
struct ResponseExt {
    responsetimemillis: BTreeMap<String, u64>,
    tmaxrequest: u64,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    errors: BTreeMap<String, Vec<BidderMessage>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    warnings: BTreeMap<String, Vec<BidderMessage>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    seatnonbid: Vec<SeatNonBid>,
}

#[derive(JsonSchema)]
struct BidderMessage {
    code: u64,
    message: String,
}

#[derive(JsonSchema)]
struct SeatNonBid {
    seat: String,
    nonbid: Vec<NonBid>,
}

#[derive(JsonSchema)]
struct NonBid {
    impid: String,
    statuscode: u64,
}
