//! A chat impression as an OpenRTB 2.6 request with Native 1.2. It holds no message text.

use aws_lc_rs::digest;

use super::supply_chain;
use crate::auction::{Money, USD};
use crate::chat::{Device, Solicitation};
use crate::json::{Json, Object};

pub const IMP_ID: &str = "1";

pub mod asset {
    pub const TITLE: u64 = 1;
    pub const DESCRIPTION: u64 = 2;
    pub const SPONSOR: u64 = 3;
    pub const MAIN_IMAGE: u64 = 4;
    pub const ICON: u64 = 5;
    pub const CALL_TO_ACTION: u64 = 6;
}

pub struct NativeTerms<'a> {
    pub auction_id: &'a str,
    pub publisher_id: &'a str,
    pub exchange_domain: &'a str,
    pub floor: Money,
    pub blocked_domains: &'a [String],
    pub tmax: u64,
    pub is_anonymous: bool,
}

/// The one body that every OpenRTB DSP gets.
pub fn native_request(offer: &Solicitation<'_>, terms: &NativeTerms<'_>) -> Vec<u8> {
    let signals = offer.request.signals();
    let request_id = terms.auction_id;
    let hashed_id = (!terms.is_anonymous).then(|| hashed(terms.publisher_id, &offer.identity.user_id));
    let user = Object::new().with_some("id", hashed_id).with_some("consent", signals.tcf_consent);
    let sections: Vec<_> = signals.gpp_sections.iter().map(Json::number).collect();
    let regs = Object::new()
        .with("coppa", u64::from(signals.coppa))
        .with_some("gdpr", signals.gdpr.map(u64::from))
        .with_some("us_privacy", signals.us_privacy)
        .with_some("gpp", signals.gpp)
        .with_some("gpp_sid", (!sections.is_empty()).then_some(sections))
        .with_some("ext", signals.gpc.then(|| Object::new().with("gpc", "1")));
    let mut source = Object::new();
    supply_chain::extend(
        &mut source,
        supply_chain::node(terms.exchange_domain, terms.publisher_id, request_id),
    );
    let blocked: Vec<Json<'_>> = terms.blocked_domains.iter().map(|domain| domain.as_str().into()).collect();
    Object::new()
        .with("id", request_id)
        .with("at", 1)
        .with("tmax", terms.tmax)
        .with("cur", vec![USD.into()])
        .with_some("test", (!offer.request.production).then_some(1))
        .with("imp", vec![imp(offer, terms.floor).into()])
        .with(
            "site",
            Object::new()
                .with("id", terms.publisher_id)
                .with("publisher", Object::new().with("id", terms.publisher_id)),
        )
        .with("device", device(offer, signals.limit_ad_tracking))
        .with("user", user)
        .with("regs", regs)
        .with("source", source)
        .with_some("badv", (!blocked.is_empty()).then_some(blocked))
        .to_bytes()
}

/// Scoped to the publisher, so that one id at two publishers cannot be linked.
fn hashed(publisher_id: &str, user_id: &str) -> String {
    let hash = digest::digest(&digest::SHA256, [publisher_id, ":", user_id].concat().as_bytes());
    hash.as_ref()
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

fn imp<'a>(offer: &'a Solicitation<'_>, floor: Money) -> Object<'a> {
    let request = offer.request;
    let is_opener = request.conversation.is_none();
    let tag = match (is_opener, request.image_enabled) {
        (false, true) => "sponsored_message_image_v1",
        (false, false) => "sponsored_message_text_v1",
        (true, true) => "opener_image_v1",
        (true, false) => "opener_text_v1",
    };
    let chat = Object::new()
        .with_some("chat_id", offer.identity.chat_id.as_deref())
        .with_some("n_ads_before", (!is_opener).then_some(u64::from(offer.ads_before)));
    Object::new()
        .with("id", IMP_ID)
        .with("tagid", tag)
        .with("secure", 1)
        .with("bidfloor", Json::number(floor))
        .with("bidfloorcur", USD)
        .with(
            "native",
            Object::new()
                .with("ver", "1.2")
                .with("request", assets(request.max_headline_chars, request.image_enabled)),
        )
        .with("ext", Object::new().with("thrad", chat))
}

fn assets(max_headline_chars: u32, image_enabled: bool) -> String {
    let asset = |id: u64, is_required: bool, kind: &'static str, key: &'static str, value: u64| -> Json<'_> {
        Object::new()
            .with("id", id)
            .with("required", u64::from(is_required))
            .with(kind, Object::new().with(key, value))
            .into()
    };
    let mut assets = vec![
        asset(asset::TITLE, true, "title", "len", max_headline_chars.into()),
        asset(asset::DESCRIPTION, false, "data", "type", 2),
        asset(asset::SPONSOR, true, "data", "type", 1),
    ];
    assets.extend(image_enabled.then(|| asset(asset::MAIN_IMAGE, false, "img", "type", 3)));
    assets.extend([
        asset(asset::ICON, !image_enabled, "img", "type", 1),
        asset(asset::CALL_TO_ACTION, true, "data", "type", 12),
    ]);
    let impression_pixel = Object::new().with("event", 1).with("methods", vec![1.into()]);
    // Social context, chat subtype, in-feed placement.
    let request = Object::new()
        .with("ver", "1.2")
        .with("context", 2)
        .with("contextsubtype", 22)
        .with("plcmttype", 1)
        .with("plcmtcnt", 1);
    Json::from(request.with("assets", assets).with("eventtrackers", vec![impression_pixel.into()])).to_text()
}

fn device<'a>(offer: &'a Solicitation<'_>, limit_ad_tracking: bool) -> Object<'a> {
    let (visitor, place) = (offer.visitor, &offer.visitor.place);
    let geo = Object::new()
        .with_some("country", place.country.map(|(_, alpha3)| alpha3))
        .with_some("region", place.region.as_deref())
        .with_some("city", place.city.as_deref());
    let device_type = match visitor.device {
        Device::Desktop => 2,
        Device::Mobile => 4,
        Device::Tablet => 5,
    };
    Object::new()
        .with("ua", String::from_utf8_lossy(visitor.user_agent.as_bytes()))
        .with(if visitor.address.is_ipv4() { "ip" } else { "ipv6" }, visitor.address.to_string())
        .with("devicetype", device_type)
        .with_some("lmt", limit_ad_tracking.then_some(1))
        .with("geo", geo)
}
