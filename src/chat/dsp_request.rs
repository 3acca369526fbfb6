//! What chat DSPs are sent.

use std::borrow::Cow;

use super::{AdRequest, Visitor};
use crate::auction::Money;
use crate::json::{Json, Object};
use crate::privacy::mask_personal_data;

/// The ids that DSPs see: the publisher's, or one-time values where privacy removes them.
pub struct Identity<'a> {
    pub user_id: Cow<'a, str>,
    pub chat_id: Option<Cow<'a, str>>,
    pub request_id: &'a str,
}

/// One impression as it is offered to buyers of either protocol.
pub struct Solicitation<'a> {
    pub request: &'a AdRequest<'a>,
    pub visitor: &'a Visitor,
    pub identity: Identity<'a>,
    pub ads_before: u32,
    pub mask_pii: bool,
}

impl Solicitation<'_> {
    /// The one body that every chat DSP gets.
    pub fn chat_body(&self) -> Vec<u8> {
        let (request, place) = (self.request, &self.visitor.place);
        let mut body =
            Object::new().with("userId", &*self.identity.user_id).with("request_type", request.kind().code());
        if let Some(conversation) = &request.conversation {
            let messages = conversation.messages.iter().map(|message| {
                let content = if self.mask_pii {
                    mask_personal_data(&message.content)
                } else {
                    Cow::Borrowed(&*message.content)
                };
                Object::new()
                    .with("role", if message.from_user { "user" } else { "assistant" })
                    .with("content", content)
                    .with_some("timestamp", message.timestamp.as_deref())
                    .into()
            });
            body = body
                .with_some("chatId", self.identity.chat_id.as_deref())
                .with("nAdsBefore", u64::from(self.ads_before))
                .with("messages", messages.collect::<Vec<Json<'_>>>());
        }
        let limits = Object::new()
            .with("max_headline_chars", u64::from(request.max_headline_chars))
            .with("image_enabled", request.image_enabled);
        body.with(
            "ad_formats",
            request.formats.iter().map(|format| format.name().into()).collect::<Vec<Json<'_>>>(),
        )
        .with("prefetched", request.prefetched)
        .with("request_id", self.identity.request_id)
        // Only test traffic is marked, so that a production request has exactly the protocol's fields.
        .with_some("production", (!request.production).then_some(false))
        .with("country_code", place.country.map_or("ZZ", |(alpha2, _)| alpha2))
        .with_some("region", place.region.as_deref())
        .with_some("city", place.city.as_deref())
        .with("device", self.visitor.device.name())
        .with("timezone", place.timezone.unwrap_or("UTC"))
        .with("config", limits)
        .to_bytes()
    }
}

pub fn render_request(dsp_bid_id: &str, price: Money, production: bool) -> Vec<u8> {
    Object::new()
        .with("bidId", dsp_bid_id)
        .with("realizedPrice", Json::number(price))
        .with("production", production)
        .to_bytes()
}
