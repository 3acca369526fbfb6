//! The simulated OpenRTB DSP. It buys banners, video and native, which includes chat ads.

use serde_json::{Value, json};

use super::catalog::{self, Topic, fit};
use super::think;

pub async fn bid(base: &str, request: &Value) -> Value {
    think(10..60).await;
    // It never sees chat text, so it goes by the page's address or by the user.
    let page = catalog::best_match(request["site"]["page"].as_str().unwrap_or_default());
    let topic = page.map_or_else(
        || catalog::for_stranger(request["user"]["id"].as_str().unwrap_or_default()),
        |(topic, _)| topic,
    );
    let bids: Vec<_> =
        request["imp"].as_array().into_iter().flatten().filter_map(|imp| bid_on(base, topic, imp)).collect();
    json!({"id": request["id"], "cur": "USD", "seatbid": [{"seat": "demo", "bid": bids}]})
}

fn bid_on(base: &str, topic: &Topic, imp: &Value) -> Option<Value> {
    let mut bid = json!({
        "id": format!("{:08x}", rand::random::<u32>()),
        "impid": imp["id"],
        // Each ad that a chat has shown already makes the next one worth less.
        "price": (250 - 50 * imp["ext"]["thrad"]["n_ads_before"].as_u64().unwrap_or(0).min(4)) as f64 / 100.0,
        "crid": topic.id,
        "adomain": [format!("{}.example", topic.brand.to_lowercase())],
        "nurl": format!("{base}/events/win?price=${{AUCTION_PRICE}}"),
        "lurl": format!("{base}/events/loss?reason=${{AUCTION_LOSS}}"),
        "burl": format!("{base}/events/billing?price=${{AUCTION_PRICE}}"),
    });
    let (mtype, markup) = if let Some(banner) = imp.get("banner") {
        let size = banner["format"].get(0).unwrap_or(banner);
        let (width, height) = (size["w"].as_u64().unwrap_or(300), size["h"].as_u64().unwrap_or(250));
        (bid["w"], bid["h"]) = (width.into(), height.into());
        let Topic { id, brand, .. } = topic;
        (
            1,
            format!(
                r#"<a href="{base}/shop/{id}" target="_blank"><img src="{base}/images/{id}/0.svg" width="{width}" height="{height}" style="object-fit: cover" alt="{brand}"></a>"#
            ),
        )
    } else if imp.get("video").is_some() {
        (
            2,
            format!(
                r#"<VAST version="3.0"><Ad><InLine><AdSystem>Gavel demo</AdSystem><AdTitle>{}</AdTitle><Impression>{base}/events/view</Impression><Creatives/></InLine></Ad></VAST>"#,
                topic.brand
            ),
        )
    } else {
        (4, native(base, topic, &serde_json::from_str(imp["native"]["request"].as_str()?).ok()?).to_string())
    };
    (bid["mtype"], bid["adm"]) = (mtype.into(), markup.into());
    Some(bid)
}

fn native(base: &str, topic: &Topic, request: &Value) -> Value {
    let [_, headline, description] = topic.products[1];
    let fill = |asset: &Value| {
        let (kind, content) = if let Some(length) = asset["title"]["len"].as_u64() {
            ("title", json!({"text": fit(headline, length as usize)}))
        } else if let Some(image) = asset.get("img") {
            (
                "img",
                json!({"url": format!("{base}/images/{}/{}.svg", topic.id, if image["type"] == 1 { "logo" } else { "1" })}),
            )
        } else {
            let value = match asset["data"]["type"].as_u64()? {
                1 => topic.brand,
                12 => "Shop now",
                _ => description,
            };
            ("data", json!({"value": value}))
        };
        Some(json!({"id": asset["id"], kind: content}))
    };
    json!({
        "ver": "1.2",
        "assets": request["assets"].as_array().into_iter().flatten().filter_map(fill).collect::<Vec<_>>(),
        "link": {"url": format!("{base}/shop/{}", topic.id)},
        "eventtrackers": [{"event": 1, "method": 1, "url": format!("{base}/events/view")}],
    })
}
