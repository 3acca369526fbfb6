//! With Redis, each test spreads its requests over two nodes. Without, one node has two workers.

use futures_util::future::join_all;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::prebid::bidders;
use crate::support::*;

fn nodes(redis: Option<&Service>, config: &str) -> Vec<Gavel> {
    let state = redis.map(|redis| redis.config() + "redis_timeout_ms = 10000\n").unwrap_or_default();
    (0..1 + usize::from(redis.is_some()))
        .map(|_| Gavel::start(&format!("workers = 2\n{state}{PATIENT}{config}")))
        .collect()
}

pub async fn ads_are_counted_for_each_publisher_and_chat(redis: Option<&Service>) {
    let mock =
        Mock::start(|call| if call.body["request_id"] == "decline" { Action::status(204) } else { bid(2.0) })
            .await;
    let nodes = nodes(
        redis,
        &format!("{PUBLISHER}[[publishers]]\nid = 'other'\napi_key = 'pk_other'\n{}", mock.dsp("acme")),
    );
    let steps = [
        ("pk_test", "a", "bid"),
        ("pk_test", "a", "decline"),
        ("pk_test", "a", "bid"),
        ("pk_test", "a", "bid"),
        ("pk_test", "b", "bid"),
        ("pk_other", "a", "bid"),
    ];
    for ((key, chat_id, request_id), node) in steps.into_iter().zip(nodes.iter().cycle()) {
        Reply::of(node.ad_request(key, &chat(json!({"/chatId": chat_id, "/request_id": request_id})))).await;
    }
    assert_eq!(
        mock.calls("/bid").iter().map(|call| call.body["nAdsBefore"].clone()).collect::<Vec<_>>(),
        [0, 1, 1, 2, 0, 0]
    );
}

pub async fn pacing_allows_one_ad_in_so_many_requests(redis: Option<&Service>) {
    let mock =
        Mock::start(|call| if call.body["request_id"] == "3" { Action::status(204) } else { bid(2.0) }).await;
    let nodes = nodes(redis, &format!("{PUBLISHER}config = {{ max_frequency = 3 }}\n{}", mock.dsp("acme")));
    let mut results = Vec::new();
    for (index, node) in (0..8).zip(nodes.iter().cycle()) {
        let data = node.ask(&chat(json!({"/request_id": index.to_string()}))).await;
        results.push(data["no_bid_reason"].as_str().unwrap_or("ad").to_owned());
    }
    // A request that finds no ad does not use up the slot.
    let capped = "frequency_capped";
    assert_eq!(results, ["ad", capped, capped, "no_fill", "ad", capped, capped, "ad"]);
    assert_eq!(mock.calls("/bid").len(), 4);
}

pub async fn pacing_holds_under_concurrent_requests(redis: Option<&Service>) {
    let release = CancellationToken::new();
    let held = bid(2.0).when(&release);
    let mock = Mock::start(move |_| held.clone()).await;
    let nodes = nodes(redis, &format!("{PUBLISHER}{}", mock.dsp("acme")));
    let request = chat(json!({"/config": {"max_frequency": 5}}));
    let (answers, ()) =
        tokio::join!(join_all(nodes.iter().cycle().take(20).map(|node| node.ask(&request))), async {
            // No auction ends until all have been decided.
            let capped = async || {
                join_all(nodes.iter().map(|node| node.metric("gavel_auctions_total")))
                    .await
                    .iter()
                    .sum::<f64>()
            };
            eventually("all requests were decided", async || {
                capped().await as usize + mock.calls("/bid").len() == 20
            })
            .await;
            release.cancel();
        });
    assert_eq!(answers.iter().filter(|data| data["bid"].is_object()).count(), 4);
}

pub async fn a_key_is_held_to_its_rate_limit(redis: Option<&Service>) {
    let nodes = nodes(redis, &format!("{PUBLISHER}rate_limit = 4\nstaging_key = 'pk_staging'\n"));
    let request = sample("chat_request");
    let burst = async |key| {
        join_all(nodes.iter().cycle().take(8).map(|node| Reply::of(node.ad_request(key, &request)))).await
    };
    // A burst that a slow machine spreads over two windows shows nothing, so it is tried again.
    eventually("a burst met the limit", async || {
        tokio::time::sleep(std::time::Duration::from_millis(1050)).await;
        let replies = burst("pk_test").await;
        let mut remaining: Vec<_> = replies.iter().filter(|reply| reply.status == 200).map(|reply| reply.headers["x-ratelimit-remaining"].as_str()).collect();
        remaining.sort();
        for refused in replies.iter().filter(|reply| reply.status != 200) {
            assert_matches(&refused.body, json!({"status": "error", "message": {"$contains": "rate_limit of 4"}}));
            assert_matches(&refused.headers, json!({"retry-after": "1", "x-ratelimit-limit": "4", "x-ratelimit-remaining": "0", "x-ratelimit-reset": {"$contains": "1"}}));
            assert_eq!(refused.status, 429);
        }
        remaining == ["0", "1", "2", "3"].map(Some)
    })
    .await;
    assert!(
        burst("pk_staging").await.iter().filter(|reply| reply.status == 200).count() >= 4,
        "the staging key has a limit of its own"
    );
}

pub async fn a_cached_bid_can_be_fetched(redis: Option<&Service>) {
    let mock = Mock::start(|_| Action::json(&sample("banner_answer"))).await;
    let nodes = nodes(redis, &bidders(&mock, &["acme"]));
    let response =
        Reply::of(nodes[0].post(
            "/openrtb2/auction",
            &edited("openrtb_request", json!({"/ext/prebid/cache": {"bids": {}}})),
        ))
        .await
        .body;
    let url = response["seatbid"][0]["bid"][0]["ext"]["prebid"]["cache"]["bids"]["url"].as_str().unwrap();
    assert_matches(
        &Reply::of(nodes.last().unwrap().get(url)).await.body,
        json!({"id": "o-1", "adm": "<p>An ad</p>"}),
    );
}
