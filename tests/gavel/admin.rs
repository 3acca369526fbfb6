//! The admin port: who may use it, and the console's data.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn nothing_of_the_admin_port_is_on_the_public_one() {
    let gavel = Gavel::start(PUBLISHER);
    for path in ["/", "/metrics", "/api/overview", "/api/auctions"] {
        assert_eq!(
            (Reply::of(gavel.get(path)).await.status, Reply::of(gavel.admin(path)).await.status),
            (404, 200),
            "{path}"
        );
    }
}

#[tokio::test]
async fn with_a_token_everything_but_the_probes_needs_it() {
    let gavel = Gavel::start(&format!("admin_token = 'operator-token'\n{PUBLISHER}"));
    for path in ["/", "/metrics", "/api/v1/report", "/api/auctions"] {
        let callers = [
            gavel.admin(path),
            gavel.admin(path).bearer_auth("pk_test"),
            gavel.admin(path).bearer_auth("operator-token"),
            gavel.admin(path).basic_auth("any", Some("operator-token")),
        ];
        let replies = futures_util::future::join_all(callers.map(Reply::of)).await;
        assert_eq!(
            replies.iter().map(|reply| reply.status).collect::<Vec<_>>(),
            [401, 401, 200, 200],
            "{path}"
        );
    }
    assert_eq!(Reply::of(gavel.admin("/readyz")).await.status, 200);
}

#[tokio::test]
async fn pages_on_other_sites_cannot_drive_it() {
    let gavel = Gavel::start(PUBLISHER);
    let playground = |content_type| {
        gavel
            .http
            .post(format!("{}/api/playground", gavel.admin_url))
            .header("content-type", content_type)
            .body(sample("chat_request").to_string())
    };
    for (request, status) in [
        (playground("application/json").header("origin", &gavel.admin_url), 200),
        (playground("application/json").header("origin", "https://other.example"), 403),
        (playground("application/json").header("sec-fetch-site", "same-site"), 403),
        (playground("text/plain"), 403),
        (gavel.admin("/api/auctions").header("sec-fetch-site", "cross-site"), 403),
        (gavel.admin("/api/auctions").header("host", "rebound.example:9090"), 403),
        (gavel.admin("/").header("sec-fetch-site", "cross-site"), 200),
    ] {
        let reply = Reply::of(request).await;
        assert_eq!(reply.status, status, "{}", reply.text);
        assert_matches(
            &reply.headers,
            json!({"access-control-allow-origin": "$absent", "x-frame-options": "DENY"}),
        );
    }
}

#[tokio::test]
async fn the_playground_is_unbilled_and_its_auctions_can_be_found() {
    let mock =
        Mock::start(|call| if call.path == "/good/bid" { bid(2.0) } else { Action::status(500) }).await;
    let gavel = Gavel::start(&format!(
        "{PATIENT}[[publishers]]\nid = 'app'\napi_key = 'pk_test'\n{}{}",
        mock.dsp("good"),
        mock.dsp("bad")
    ));
    Reply::of(gavel.admin("/api/overview")).await;
    let request = gavel
        .http
        .post(format!("{}/api/playground?publisher=app", gavel.admin_url))
        .header("content-type", "application/json");
    let data =
        Reply::of(request.body(chat(json!({"/request_id": "find-me", "/production": true})).to_string()))
            .await
            .body["data"]
            .clone();
    assert_matches(&data["dsps"], json!([{"outcome": "won"}, {"no_bid_reason": "http_error"}]));
    gavel.visit(&data["bid"]["thrad_view_url"]).await;
    gavel.ask(&sample("opener_request")).await;

    assert_matches(&gavel.report("").await["totals"], json!({"requests": 1, "impressions": 0, "spend": 0}));
    let found = json!({"auctions": [{"request_id": "find-me", "test": true, "publisher": "app", "dsps": data["dsps"]}]});
    assert_matches(&Reply::of(gavel.admin("/api/auctions?request_id=find-me")).await.body, found);
    let dsps = json!([{"id": "good", "health": "healthy", "win_rate": 1}, {"health": "degraded", "reasons": [{"reason": "http_error", "count": 2}]}]);
    assert_matches(
        &Reply::of(gavel.admin("/api/overview")).await.body,
        json!({"requests": 2, "fill_rate": 1, "dsps": dsps}),
    );
}
