//! Tokens, clicks, feedback and who may read reports. The ledger itself is tested in `back_ends`.

use serde_json::{Value, json};

use crate::fixtures::response_schemas;
use crate::support::*;

async fn serving(answer: Value, config: &str) -> (Mock, Gavel) {
    let mock = Mock::start(move |_| Action::json(&answer)).await;
    let gavel = Gavel::start(&format!("{PATIENT}{config}{}report_key = 'rk_acme'\n", mock.dsp("acme")));
    (mock, gavel)
}

fn parameter(url: &Value, name: &str) -> String {
    url::Url::parse(url.as_str().unwrap())
        .unwrap()
        .query_pairs()
        .find(|(key, _)| key == name)
        .unwrap()
        .1
        .into()
}

#[tokio::test]
async fn a_click_leads_only_to_the_sealed_address() {
    let (_mock, gavel) = serving(
        edited("image_bid", json!({"/data/ad_data/url": "https://bücher.example/a b?x=1&y=2"})),
        PUBLISHER,
    )
    .await;
    let ad = gavel.ask(&sample("chat_request")).await["bid"].clone();
    assert_eq!(ad["view_url"], parameter(&ad["url"], "view_url"));
    assert_eq!(ad["thrad_view_url"], parameter(&ad["url"], "thrad_view_url"));
    let token = parameter(&ad["url"], "token");
    let reply = Reply::of(gavel.get(&format!(
        "/api/v1/tracking/redirect?token={token}&url=https://evil.example&view_url=https://evil.example"
    )))
    .await;
    assert_eq!(
        (reply.status, &reply.headers["location"]),
        (302, &json!("https://xn--bcher-kva.example/a%20b?x=1&y=2"))
    );

    use base64::Engine;
    let sealed = base64::engine::general_purpose::URL_SAFE_NO_PAD.decode(token).unwrap();
    assert!(!String::from_utf8_lossy(&sealed).contains("example"), "the token can be read");
}

#[tokio::test]
async fn an_altered_or_misplaced_token_records_nothing() {
    let (_mock, gavel) = serving(sample("image_bid"), PUBLISHER).await;
    let ad = gavel.ask(&sample("chat_request")).await["bid"].clone();
    let (click, view) = (parameter(&ad["url"], "token"), parameter(&ad["thrad_view_url"], "token"));
    for (path, own, other) in [("redirect", &click, &view), ("view", &view, &click)] {
        let flipped = format!("{}{}{}", &own[..60], if &own[60..61] == "A" { "B" } else { "A" }, &own[61..]);
        for token in [&flipped, &own[..own.len() - 1], other, ""] {
            assert_eq!(
                Reply::of(gavel.get(&format!("/api/v1/tracking/{path}?token={token}"))).await.status,
                400
            );
        }
        assert_eq!(
            Reply::of(gavel.http.head(format!("{}/api/v1/tracking/{path}?token={own}", gavel.url)))
                .await
                .status,
            405
        );
    }
    assert_matches(&gavel.report("").await["totals"], json!({"ads": 1, "impressions": 0, "clicks": 0}));
}

#[tokio::test]
async fn an_expired_click_still_reaches_the_advertiser_uncounted() {
    let (_mock, gavel) =
        serving(sample("image_bid"), &format!("[tracking]\ntoken_ttl_seconds = 1\n{PUBLISHER}")).await;
    let ad = gavel.ask(&sample("chat_request")).await["bid"].clone();
    tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    assert_eq!(
        Reply::of(gavel.get(ad["url"].as_str().unwrap())).await.headers["location"],
        "https://pinecrest.example/tent"
    );
    assert_eq!(gavel.visit(&ad["thrad_view_url"]).await, 410);
    assert_matches(&gavel.report("").await["totals"], json!({"impressions": 0, "clicks": 0}));
}

#[tokio::test]
async fn secrets_rotate_and_the_generated_one_survives_a_restart() {
    let (mock, mut gavel) = serving(sample("image_bid"), PUBLISHER).await;
    let view =
        async |gavel: &Gavel| gavel.ask(&sample("chat_request")).await["bid"]["thrad_view_url"].clone();
    let old = view(&gavel).await;
    gavel.restart();
    assert_eq!(gavel.visit(&old).await, 200);

    let generated = std::fs::read_to_string(gavel.path("data/tracking.secret"))
        .unwrap()
        .lines()
        .last()
        .unwrap()
        .to_owned();
    let with_secrets = |secrets: &[&str]| {
        format!("[tracking]\nsecrets = {secrets:?}\n{PATIENT}{PUBLISHER}{}", mock.dsp("acme"))
    };
    let next = "the next secret, of at least 32 characters";
    assert!(gavel.reload(&with_secrets(&[next])).await);
    assert_eq!(gavel.visit(&old).await, 200, "the first configured secret voids nothing");
    std::fs::remove_file(gavel.path("data/tracking.secret")).unwrap();
    assert!(gavel.reload(&with_secrets(&[next, &generated])).await);
    let new = view(&gavel).await;
    assert_eq!(gavel.visit(&old).await, 200);
    assert!(gavel.reload(&with_secrets(&[next])).await);
    assert_eq!((gavel.visit(&old).await, gavel.visit(&new).await), (400, 200));
}

#[tokio::test]
async fn malformed_feedback_names_its_field() {
    let gavel = Gavel::start(PUBLISHER);
    let schemas = response_schemas(&gavel, "/api/v1/tracking/feedback", "post").await;
    for (body, status, message) in [
        (json!({"feedback_type": "positive"}), 422, "bid_id is required"),
        (json!({"bid_id": "x", "feedback_type": "meh"}), 422, "feedback_type must be one of"),
        (
            json!({"bid_id": "x", "feedback_type": "negative", "feedback_text": "é".repeat(1001)}),
            422,
            "feedback_text has 1001 characters",
        ),
        (json!("text"), 422, "must be an object"),
        (
            json!({"bid_id": "'; DROP TABLE events; --", "feedback_type": "negative", "feedback_text": "é".repeat(1000)}),
            404,
            "no impression",
        ),
    ] {
        let reply = Reply::of(gavel.post("/api/v1/tracking/feedback", &body)).await;
        assert_eq!(reply.status, status);
        assert_matches(&reply.body, json!({"message": {"$contains": message}}));
        assert!(schemas[&status].as_ref().unwrap().is_valid(&reply.body));
    }
}

#[tokio::test]
async fn each_key_reads_only_its_own_figures() {
    let web = "[[publishers]]\nid = 'web'\napi_key = 'pk_web'\nreport_key = 'rk_web'\nallowed_origins = ['https://chat.example']\n";
    let other_dsp = "[[dsps]]\nid = 'down'\nbid_url = 'http://127.0.0.1:1/'\nreport_key = 'rk_down'\n";
    let (_mock, gavel) = serving(
        sample("image_bid"),
        &format!("[auction]\ncommission = 0.2\n{PUBLISHER}staging_key = 'pk_staging'\n{web}{other_dsp}"),
    )
    .await;
    for key in ["pk_test", "pk_web", "pk_web"] {
        let ad = Reply::of(gavel.ad_request(key, &sample("chat_request"))).await.body["data"]["bid"].clone();
        assert_eq!(gavel.visit(&ad["thrad_view_url"]).await, 200);
    }
    let schemas = response_schemas(&gavel, "/api/v1/report", "get").await;
    let totals = |figures: Value| json!({"data": {"totals": figures}});
    for (key, query, status, expected) in [
        (
            "pk_test",
            "",
            200,
            totals(json!({"requests": 1, "ads": 1, "impressions": 1, "clicks": 0, "revenue": 0.0034})),
        ),
        (
            "pk_test",
            "publisher=web",
            200,
            json!({"data": {"totals": {"requests": 0, "revenue": 0}, "rows": []}}),
        ),
        (
            "rk_web",
            "group_by=publisher",
            200,
            json!({"data": {"rows": [{"publisher": "web", "impressions": 2}]}}),
        ),
        (
            "rk_acme",
            "group_by=dsp",
            200,
            json!({"data": {"rows": [{"dsp": "acme", "requests": 3, "wins": 3, "spend": 0.01275, "revenue": "$absent", "commission": "$absent"}]}}),
        ),
        (
            "rk_down",
            "",
            200,
            totals(
                json!({"requests": 3, "impressions": 0, "lost_bids": {"$exactly": {"connection_error": 3}}}),
            ),
        ),
        ("rk_down", "dsp=acme", 200, totals(json!({"requests": 0, "spend": 0}))),
        ("rk_acme", "group_by=experiment_tag", 400, json!({"message": {"$contains": "experiment_tag"}})),
        ("pk_test", "from=yesterday", 400, json!({"message": {"$contains": "from must be a date"}})),
        ("pk_test", "group_by=day;DROP", 400, json!({"message": {"$contains": "group_by has"}})),
        ("pk_web", "", 403, json!({"message": {"$contains": "report_key"}})),
        ("pk_staging", "", 403, json!({"status": "error"})),
        ("nobody", "", 401, json!({"status": "error"})),
    ] {
        let reply = Reply::of(gavel.get(&format!("/api/v1/report?{query}")).bearer_auth(key)).await;
        assert_eq!(reply.status, status, "{key} {query}");
        assert_matches(&reply.body, expected);
        schemas[&status].as_ref().unwrap().validate(&reply.body).unwrap();
    }
    assert_eq!(Reply::of(gavel.ad_request("rk_web", &sample("chat_request"))).await.status, 401);
}
