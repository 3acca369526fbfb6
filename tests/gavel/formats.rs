//! What an earlier release stored opens whole. Tokens and cookies have such tests beside their code.

use serde_json::{Value, json};

use crate::prebid::bidders;
use crate::support::*;

async fn a_version_1_ledger_opens(postgres: Option<Service>) {
    let mock = Mock::start(|_| Action::status(200)).await;
    let dump = include_str!("../../fixtures/formats/ledger-v1.sql").replace("MOCK", &mock.url);
    let folder = tempfile::tempdir().unwrap();
    match &postgres {
        Some(postgres) => postgres.execute(&dump).await,
        None => rusqlite::Connection::open(folder.path().join("ledger.sqlite"))
            .unwrap()
            .execute_batch(&dump)
            .unwrap(),
    }
    let ledger = postgres.as_ref().map_or("[ledger]\n".into(), Service::config);
    let config = format!(
        "data_dir = '.'\n{ledger}retention_days = 36600\n{PUBLISHER}{}{}",
        mock.dsp("acme"),
        bidders(&mock, &["zenith"])
    );
    let gavel = Gavel::start_in(folder, &config);

    let rows = json!([
        {"dsp": "acme", "experiment_tag": "", "lost_bids": {"declined": 1}},
        {"dsp": "acme", "experiment_tag": "blue", "impressions": 1, "tile_clicks": {"1": 1}, "spend": 0.00425, "revenue": 0.0034},
        {"dsp": "zenith", "experiment_tag": "", "impressions": 1, "spend": 0.0035},
        {"dsp": "zenith", "experiment_tag": "blue", "lost_bids": {"outbid": 1}},
    ]);
    assert_matches(
        &gavel.report("group_by=dsp,experiment_tag").await,
        json!({"totals": {"requests": 2}, "rows": rows}),
    );
    assert_eq!(mock.wait_for("/bill", 1).await[0].query, "p=3.50");
    let tokens: Value = serde_json::from_str(include_str!("../../fixtures/formats/tokens-v1.json")).unwrap();
    assert_eq!(gavel.give_feedback(&json!({"bidId": tokens["bid_id"]})).await, 204);
    assert_eq!(mock.wait_for("/feedback", 1).await[0].body["bid_id"], "b-1");
}

#[tokio::test]
async fn a_version_1_ledger_opens_in_sqlite() {
    a_version_1_ledger_opens(None).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_version_1_ledger_opens_in_postgres() {
    a_version_1_ledger_opens(Some(Service::postgres().await)).await;
}

#[tokio::test]
async fn a_ledger_from_a_newer_release_is_left_alone() {
    let mut gavel = Gavel::start(PUBLISHER);
    gavel.kill();
    rusqlite::Connection::open(gavel.path("data/ledger.sqlite"))
        .unwrap()
        .execute_batch("INSERT INTO migrations VALUES (99, 0, '')")
        .unwrap();
    assert!(String::from_utf8_lossy(&gavel.run(&["serve"]).stderr).contains("schema version 99"));
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn version_1_redis_keys_are_read() {
    let (redis, mock) = (Service::redis().await, Mock::start(|_| bid(2.0)).await);
    let mut connection = redis.redis_connection();
    let uuid = "5f0c3c6e-7f0b-4f6e-9a53-0d4f3f1c2b7a";
    // The chat is "chat-12" of the publisher "app".
    let chat_key = "gavel:v1:chat:93dcb89b889152d2c1bf43a746009eb7";
    redis::cmd("HSET")
        .arg(&[chat_key, "requests", "7", "ads", "3", "last_ad", "6"])
        .exec(&mut connection)
        .unwrap();
    redis::cmd("SET").arg(format!("gavel:v1:bid:{uuid}")).arg("x<VAST/>").exec(&mut connection).unwrap();

    let gavel = Gavel::start(&format!(
        "{}redis_timeout_ms = 10000\n{PATIENT}{PUBLISHER}{}",
        redis.config(),
        mock.dsp("acme")
    ));
    let request = chat(json!({"/config": {"max_frequency": 3}}));
    assert_eq!(gavel.ask(&request).await["no_bid_reason"], "frequency_capped");
    gavel.ask(&request).await;
    assert_eq!(mock.calls("/bid")[0].body["nAdsBefore"], 3);
    assert_eq!(Reply::of(gavel.get(&format!("/cache?uuid={uuid}"))).await.text, "<VAST/>");
}
