//! `gavel check-dsp`.

use serde_json::{Value, json};

use crate::support::*;

/// Gives the exit status and the output.
pub async fn check(arguments: &[&str]) -> (i32, String) {
    let output =
        tokio::process::Command::from(command()).arg("check-dsp").args(arguments).output().await.unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

async fn check_json(arguments: &[&str]) -> (i32, Value) {
    let (status, text) = check(&[arguments, &["--json"]].concat()).await;
    (status, serde_json::from_str(&text).unwrap())
}

#[tokio::test]
async fn a_good_dsp_passes_on_requests_that_are_marked_as_tests() {
    let mock = Mock::start(|call| match (call.path.as_str(), &call.body) {
        ("/render", _) => Action::json(&json!({"data": sample("text_bid/data/ad_data")})),
        (_, body) if body["ad_formats"][0] == "sponsored_carousel" => Action::json(&sample("carousel_bid")),
        (_, body) => {
            Action::json(&sample(if body["request_type"] == "opener" { "image_bid" } else { "bare_bid" }))
        }
    })
    .await;
    let (status, found) = check_json(&[
        "--bid-url",
        &format!("{}/bid", mock.url),
        "--render-url",
        &format!("{}/render", mock.url),
        "--api-key",
        "k-1",
    ])
    .await;
    assert_eq!(status, 0);
    let passed = |name, deadline| json!({"name": name, "result": "pass", "price": 4.25, "deadline_ms": deadline, "latency_ms": {"$between": [0, deadline]}});
    let checks = [
        passed("contextual", 2000),
        passed("opener", 800),
        passed("text-only", 2000),
        passed("short-headline", 2000),
        passed("carousel", 2000),
    ];
    assert_matches(&found, json!({"verdict": "pass", "checks": checks}));
    assert_eq!(mock.calls("/render").len(), 3);
    assert!(
        mock.take_calls()
            .iter()
            .all(|call| call.body["production"] == false && call.headers["authorization"] == "Bearer k-1")
    );
}

#[tokio::test]
async fn each_violation_comes_with_its_reason_and_fix() {
    let mock = Mock::start(|_| {
        Action::json(&edited("image_bid", json!({"/data/ad_data/headline": "x".repeat(31)})))
    })
    .await;
    let (status, found) = check_json(&["--bid-url", &mock.url]).await;
    let reasons: Vec<_> =
        found["checks"].as_array().unwrap().iter().map(|check| check["no_bid_reason"].as_str()).collect();
    assert_eq!(
        (status, reasons),
        (1, vec![None, None, Some("image_disabled"), Some("headline_too_long"), Some("format_not_offered")])
    );
    let (_, text) = check(&["--bid-url", &mock.url]).await;
    assert!(
        text.contains("headline_too_long: ad_data.headline has 31 characters")
            && text.matches("fix: ").count() == 3,
        "{text}"
    );
    assert_eq!(check(&["--bid-url", "http://127.0.0.1:1/"]).await.0, 1);
}

#[tokio::test]
async fn a_dsp_that_never_bids_is_unproven() {
    let mock = Mock::start(|_| Action::status(204)).await;
    let (status, found) = check_json(&["--bid-url", &mock.url]).await;
    assert_eq!((status, &found["verdict"]), (3, &json!("unproven")));
}

#[tokio::test]
async fn an_openrtb_dsp_is_checked_by_native() {
    let mock = Mock::start(|_| {
        Action::json(&edited("native_answer", json!({"/seatbid/0/bid/0/adm/$json/assets/3": "$absent"})))
    })
    .await;
    let (status, found) = check_json(&["--bid-url", &mock.url, "--protocol", "openrtb"]).await;
    assert_eq!((status, &found["checks"][4]["result"]), (0, &json!("skipped")));
    assert_eq!(mock.take_calls().iter().map(|call| call.body["test"].clone()).collect::<Vec<_>>(), [1; 4]);
}
