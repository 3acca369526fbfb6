//! The simulated chat DSPs. Each bids more the better the conversation fits what it sells.

use serde_json::{Value, json};

use super::catalog::{self, Topic, fit};
use super::{Persona, think};

/// What a request lets a creative be.
#[derive(Clone, Copy)]
struct Room {
    headline_chars: usize,
    images: bool,
}

pub async fn bid(base: &str, persona: Persona, request: &Value) -> Value {
    let room = Room {
        headline_chars: request["config"]["max_headline_chars"].as_u64().unwrap_or(100) as usize,
        images: request["config"]["image_enabled"] != false,
    };
    let offers = |format: &str| {
        request["ad_formats"].as_array().is_some_and(|formats| formats.contains(&format.into()))
    };
    let messages = request["messages"].as_array().map_or(&[][..], Vec::as_slice);
    let said: Vec<_> = messages
        .iter()
        .filter(|message| message["role"] == "user")
        .filter_map(|message| message["content"].as_str())
        .collect();
    let is_opener = request["request_type"] == "opener";
    // The latest turn that is about anything decides. An opener has only the user's id to go by.
    let interest = said.iter().rev().find_map(|text| catalog::best_match(text));
    let stranger =
        is_opener.then(|| (catalog::for_stranger(request["userId"].as_str().unwrap_or_default()), 0));

    match persona {
        // Like a language model, it takes longer over a longer conversation.
        Persona::Slow => {
            let reading = 2 * messages
                .iter()
                .filter_map(|message| message["content"].as_str())
                .map(str::len)
                .sum::<usize>()
                .min(300) as u64;
            think(260 + reading..380 + reading).await;
        }
        _ => think(15..90).await,
    }
    let format = if persona == Persona::Carousel { "sponsored_carousel" } else { "sponsored_message" };
    let Some((topic, hits)) = interest.or(stranger).filter(|_| offers(format)) else {
        return json!({"data": {}});
    };
    let (base_cents, favorite, ad_data) = match persona {
        Persona::Inline => {
            (340, "coffee", card(base, topic, Room { images: room.images && topic.id != "coding", ..room }))
        }
        Persona::RenderStep if is_opener => return json!({"data": {}}),
        Persona::RenderStep => (310, "running", Value::Null),
        Persona::Carousel => (290, "travel", carousel(base, topic, room)),
        Persona::Slow => (220, "", card(base, topic, Room { images: false, ..room })),
        Persona::RuleBreaker | Persona::OpenRtb => (900, "", broken_card(base, topic, room)),
    };
    let cents = base_cents + 85 * hits.min(5) + if topic.id == favorite { 160 } else { 0 };
    // The render call brings only the id back, so the id holds all that it will need.
    let bid_id =
        format!("{}.{}.{}.{:08x}", topic.id, room.headline_chars, room.images, rand::random::<u32>());
    json!({"data": {"bid": cents as f64 / 100.0, "bidId": bid_id, "ad_data": ad_data}})
}

pub async fn render(base: &str, request: &Value) -> Value {
    think(60..160).await;
    let creative = || {
        let mut parts = request["bidId"].as_str()?.split('.');
        let topic = catalog::find(parts.next()?)?;
        Some(card(
            base,
            topic,
            Room { headline_chars: parts.next()?.parse().ok()?, images: parts.next()?.parse().ok()? },
        ))
    };
    json!({"data": creative()})
}

fn branded(base: &str, topic: &Topic, mut creative: Value) -> Value {
    creative["advertiser"] = topic.brand.into();
    creative["domain"] = format!("{}.example", topic.brand.to_lowercase()).into();
    creative["logo_url"] = format!("{base}/images/{}/logo.svg", topic.id).into();
    creative["view_url"] = format!("{base}/events/view").into();
    creative["feedback_url"] = format!("{base}/events/feedback").into();
    creative
}

fn card(base: &str, topic: &Topic, room: Room) -> Value {
    let [_, headline, description] = topic.products[0];
    let card = json!({
        "placement": if room.images { "image" } else { "text" },
        "headline": fit(headline, room.headline_chars),
        "description": description,
        "cta_text": "Learn more",
        "url": format!("{base}/shop/{}", topic.id),
        "image_url": room.images.then(|| format!("{base}/images/{}/0.svg", topic.id)),
    });
    branded(base, topic, card)
}

fn carousel(base: &str, topic: &Topic, room: Room) -> Value {
    let tiles = topic.products.iter().enumerate().map(|(index, [name, headline, _])| {
        json!({
            "tile_position": index,
            "product_id": format!("{}-{index}", topic.id),
            "product_name": name,
            "headline": fit(headline, room.headline_chars),
            "image_url": format!("{base}/images/{}/{index}.svg", topic.id),
            "url": format!("{base}/shop/{}/{index}", topic.id),
            "cta_text": "See more",
        })
    });
    branded(base, topic, json!({"ad_format": "sponsored_carousel", "items": tiles.collect::<Vec<_>>()}))
}

/// A different mistake for each topic.
fn broken_card(base: &str, topic: &Topic, room: Room) -> Value {
    let mut card = card(base, topic, room);
    match topic.id {
        "running" => card["placement"] = Value::Null,
        "travel" => card["headline"] = "Unmissable! ".repeat(room.headline_chars.min(1000) / 12 + 1).into(),
        "coffee" => card["autoplay_video"] = true.into(),
        _ => card["url"] = "javascript:alert(1)".into(),
    }
    card
}
