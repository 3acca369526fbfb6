//! Win, loss and billing notices, and forwarded feedback.

use serde_json::{Value, json};

use crate::prebid::bidders;
use crate::support::*;

/// A native bid whose notices go to `base`.
pub fn native_bid(base: &str, price: f64) -> Value {
    edited(
        "native_answer/seatbid/0/bid/0",
        json!({
            "/price": price,
            "/adm/$json/link/clicktrackers": [format!("{base}/click?p=${{AUCTION_PRICE}}")],
            "/nurl": format!("{base}/win?p=${{AUCTION_PRICE}}&c=${{AUCTION_CURRENCY}}&a=${{AUCTION_ID}}&b=${{AUCTION_BID_ID}}&i=${{AUCTION_IMP_ID}}&s=${{AUCTION_SEAT_ID}}&d=${{AUCTION_AD_ID}}"),
            "/lurl": format!("{base}/loss?why=${{AUCTION_LOSS}}&min=${{AUCTION_MIN_TO_WIN}}"),
            "/burl": format!("{base}/bill?p=${{AUCTION_PRICE}}&a=${{AUCTION_ID}}"),
        }),
    )
}

/// An OpenRTB DSP that bids `price` with notices to itself, which `on_notice` answers.
pub async fn notified_dsp(price: f64, on_notice: impl Fn(&Call) -> Action + Send + Sync + 'static) -> Mock {
    Mock::start(move |call| match call.path.ends_with("/bid") {
        true => Action::json(&json!({"seatbid": [{"bid": [native_bid(&format!("http://{}", call.headers["host"].as_str().unwrap()), price)]}]})),
        false => on_notice(call),
    })
    .await
}

#[tokio::test]
async fn each_bid_hears_how_it_did_with_its_macros_filled() {
    let mock = Mock::start(|_| Action::status(204)).await;
    let url = mock.url.clone();
    mock.set_script(move |call| {
        let base = format!("{url}/{}", call.path.split('/').nth(1).unwrap());
        match call.path.as_str() {
            "/top/bid" => Action::json(&json!({"bidid": "answer&1", "seatbid": [{"seat": "s1", "bid": [native_bid(&base, 2.5), native_bid(&base, 4.0)]}]})),
            "/mid/bid" => Action::json(&json!({"seatbid": [{"bid": [native_bid(&base, 3.0)]}]})),
            "/low/bid" => Action::json(&json!({"seatbid": [{"bid": [native_bid(&base, 1.0)]}]})),
            // A notice that hangs must delay nothing.
            _ => Action::Hang,
        }
    });
    let gavel = Gavel::start(&format!(
        "[auction]\nfloor = 2\ncommission = 0.5\n{PATIENT}{PUBLISHER}{}",
        bidders(&mock, &["top", "mid", "low"])
    ));
    let ad = gavel.ask(&chat(json!({"/request_id": "not unique"}))).await["bid"].clone();
    let id = mock.calls("/top/bid")[0].body["id"].as_str().unwrap().to_owned();
    let found = Reply::of(gavel.admin(&format!("/api/auctions?request_id={id}"))).await.body;
    assert!(id != "not unique" && found["auctions"][0]["request_id"] == "not unique");
    for (path, query) in [
        ("/top/win", format!("p=4.00&c=USD&a={id}&b=answer%261&i=1&s=s1&d=ad-1").as_str()),
        ("/top/loss", "why=102&min=4.00"),
        ("/mid/loss", "why=102&min=4.00"),
        ("/low/loss", "why=100&min=4.00"),
    ] {
        assert_eq!(mock.wait_for(path, 1).await[0].query, query);
    }
    assert!(mock.calls("/bill").is_empty(), "nothing is billed before the impression");
    assert_eq!(gavel.visit(&ad["thrad_view_url"]).await, 200);
    assert_eq!(mock.wait_for("/top/bill", 1).await[0].query, format!("p=4.00&a={id}"));
    assert_eq!(gavel.visit(&ad["url"]).await, 302);
    assert_eq!(mock.wait_for("/top/click", 1).await[0].query, "p=4.00");
    assert_eq!(mock.calls("/win").len(), 1);
}

#[tokio::test]
async fn retries_are_bounded() {
    let mock = notified_dsp(3.0, |_| Action::status(500)).await;
    let gavel = Gavel::start(&format!(
        "[tracking]\nnotice_attempts = 2\n{PATIENT}{PUBLISHER}{}",
        bidders(&mock, &["acme"])
    ));
    gavel.visit(&gavel.ask(&sample("chat_request")).await["bid"]["thrad_view_url"]).await;
    gavel.wait_for_metric("gavel_notices_total{kind=\"billing\",result=\"dropped\"}", 1.0).await;
    assert_eq!((mock.calls("/bill").len(), mock.calls("/win").len()), (2, 1));
}

async fn feedback_to(mock: &Mock, gavel: &Gavel, url: String, request: Value, text: &str) {
    mock.set_script(move |call| match call.path.as_str() {
        "/acme/bid" => Action::json(&edited("image_bid", json!({"/data/ad_data/feedback_url": url}))),
        "/moved" => Action::Redirect("/elsewhere".into()),
        _ => Action::status(200),
    });
    let ad = gavel.ask(&request).await["bid"].clone();
    gavel.visit(&ad["thrad_view_url"]).await;
    let request = gavel.post(
        "/api/v1/tracking/feedback",
        &json!({"bid_id": ad["bidId"], "feedback_type": "negative", "feedback_text": text}),
    );
    assert_eq!(
        Reply::of(request.header("x-forwarded-for", "203.0.113.9").header("user-agent", "Browser"))
            .await
            .status,
        204
    );
}

#[tokio::test]
async fn feedback_reaches_the_dsp_under_its_auctions_privacy() {
    let mock = Mock::start(|_| Action::Hang).await;
    let gavel = Gavel::start(&format!("{PATIENT}{PUBLISHER}mask_pii = true\n{}", mock.dsp("acme")));
    feedback_to(
        &mock,
        &gavel,
        format!("{}/plain?bid=1", mock.url),
        sample("chat_request"),
        "Not for me\0, jo@mail.example",
    )
    .await;
    let call = &mock.wait_for("/plain", 1).await[0];
    let expected = json!({"bid_id": "b-1", "feedback_type": "negative", "feedback_text": "Not for me\0, [email]", "feedback_timestamp": {"$contains": "Z"}});
    assert_matches(&call.body, json!({"$exactly": expected}));
    assert_matches(
        &call.headers,
        json!({"x-forwarded-for": "203.0.113.9", "x-user-agent": "Browser", "content-type": "application/json"}),
    );

    feedback_to(
        &mock,
        &gavel,
        format!("{}/child", mock.url),
        edited("opener_request", json!({"/user_metadata": {"coppa": true}})),
        "I am 9",
    )
    .await;
    let call = &mock.wait_for("/child", 1).await[0];
    assert_eq!(
        (&call.body["feedback_text"], &call.headers["x-forwarded-for"]),
        (&Value::Null, &json!("203.0.113.0"))
    );
}

#[tokio::test]
async fn a_url_off_the_dsps_host_must_be_public_and_no_redirect_is_followed() {
    let mock = Mock::start(|_| Action::Hang).await;
    let by_name = |text: String| text.replace("127.0.0.1", "localhost");
    // Both spellings reach this mock, but in each run only one is the DSP's configured host.
    for (dsp, own, other) in [
        (mock.dsp("acme"), mock.url.clone(), by_name(mock.url.clone())),
        (by_name(mock.dsp("acme")), by_name(mock.url.clone()), mock.url.clone()),
    ] {
        let gavel = Gavel::start(&format!("{PATIENT}{PUBLISHER}{dsp}"));
        feedback_to(&mock, &gavel, format!("{other}/private"), sample("chat_request"), "").await;
        feedback_to(&mock, &gavel, format!("{own}/moved"), sample("chat_request"), "").await;
        gavel.wait_for_metric("gavel_notices_total{kind=\"feedback\",result=\"refused\"}", 1.0).await;
        gavel.wait_for_metric("gavel_notices_total{kind=\"feedback\",result=\"delivered\"}", 1.0).await;
    }
    assert_eq!(["/private", "/moved", "/elsewhere"].map(|path| mock.calls(path).len()), [0, 2, 0]);
}
