//! Stores and nodes that fail and come back.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::notices::notified_dsp;
use crate::prebid::bidders;
use crate::support::*;

async fn new_ad(gavel: &Gavel) -> Value {
    let ad = gavel.ask(&sample("chat_request")).await["bid"].clone();
    assert!(ad.is_object(), "a good bid was lost");
    ad
}

#[tokio::test]
async fn while_sqlite_cannot_be_written_events_get_503_and_auctions_go_on() {
    let mock = Mock::start(|_| bid(2.0)).await;
    let gavel = Gavel::start(&format!("{PATIENT}{PUBLISHER}{}", mock.dsp("acme")));
    let blocker = rusqlite::Connection::open(gavel.path("data/ledger.sqlite")).unwrap();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    let ad = new_ad(&gavel).await;
    let [view, click] =
        join_all([&ad["thrad_view_url"], &ad["url"]].map(|url| Reply::of(gavel.get(url.as_str().unwrap()))))
            .await
            .try_into()
            .unwrap();
    assert_eq!((view.status, &view.headers["retry-after"]), (503, &json!("1")));
    assert_eq!(
        (click.status, &click.headers["refresh"]),
        (503, &json!("0; url=https://pinecrest.example/tent"))
    );
    new_ad(&gavel).await;
    gavel.wait_for_metric("gavel_ledger_up", 0.0).await;

    drop(blocker);
    assert_eq!(gavel.visit(&ad["thrad_view_url"]).await, 200);
    assert_matches(&gavel.report("").await["totals"], json!({"requests": 2, "impressions": 1}));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn postgres_can_crash_and_come_back() {
    let (mut postgres, mock) = (Service::postgres().await, notified_dsp(2.0, |_| Action::status(200)).await);
    let config = format!(
        "{}flush_ms = 50\n{SECRETS}{PATIENT}{PUBLISHER}{}",
        postgres.config(),
        bidders(&mock, &["acme"])
    );
    let first = Gavel::start(&config);
    assert_eq!(first.visit(&new_ad(&first).await["thrad_view_url"]).await, 200);

    postgres.stop();
    let started_meanwhile = Gavel::start(&config);
    let mut refused = Vec::new();
    for node in [&first, &started_meanwhile] {
        refused.push(new_ad(node).await["thrad_view_url"].clone());
        assert_eq!(node.visit(refused.last().unwrap()).await, 503);
        assert_eq!((node.metric("gavel_ledger_up").await, node.visit(&json!("/readyz")).await), (0.0, 200));
    }

    postgres.start().await;
    for (node, view) in [&started_meanwhile, &first].into_iter().zip(&refused) {
        assert_eq!(node.visit(view).await, 200);
    }
    started_meanwhile.report("").await;
    assert_matches(
        &first.report("").await["totals"],
        json!({"requests": 3, "impressions": 3, "spend": 0.006}),
    );
    mock.wait_for("/bill", 3).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn auctions_go_on_while_redis_is_frozen_or_down() {
    let (mut redis, mock) = (Service::redis().await, Mock::start(|_| bid(2.0)).await);
    let config = format!(
        "workers = 1\n{}redis_timeout_ms = 500\n{PATIENT}{PUBLISHER}rate_limit = 1000\n{}",
        redis.config(),
        mock.dsp("acme")
    );
    let gavel = Gavel::start(&config);
    new_ad(&gavel).await;

    redis.signal(libc::SIGSTOP);
    new_ad(&gavel).await;
    assert_eq!(gavel.metric("gavel_redis_degraded").await, 1.0);
    redis.signal(libc::SIGCONT);
    gavel.wait_for_metric("gavel_redis_degraded", 0.0).await;

    redis.stop();
    new_ad(&gavel).await;
    assert!(
        gavel.metric("gavel_redis_degraded").await == 1.0
            && gavel.metric("gavel_redis_fallbacks_total").await >= 2.0
    );
    let started_meanwhile = Gavel::start(&config);
    redis.start().await;
    for node in [&gavel, &started_meanwhile] {
        node.wait_for_metric("gavel_redis_degraded", 0.0).await;
    }
    new_ad(&gavel).await;
    assert_eq!(
        mock.take_calls().iter().map(|call| call.body["nAdsBefore"].clone()).collect::<Vec<_>>(),
        [0, 1, 2, 3]
    );

    // The nodes share counts again.
    for node in [&gavel, &started_meanwhile] {
        node.ask(&chat(json!({"/chatId": "after"}))).await;
    }
    assert_eq!(mock.take_calls()[1].body["nAdsBefore"], 1);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn one_round_trip_comes_before_the_fan_out_and_every_key_expires() {
    let (redis, mock) = (Service::redis().await, Mock::start(|_| Action::Hang).await);
    let limits = "rate_limit = 1000\nconfig = { max_frequency = 3 }\n";
    let gavel = Gavel::start(&format!(
        "{}redis_timeout_ms = 10000\n{PATIENT}{PUBLISHER}{limits}{}",
        redis.config(),
        mock.dsp("acme")
    ));
    // Once the admin port answers, its thread has connected too.
    assert_eq!(gavel.metric("gavel_redis_degraded").await, 0.0);
    let mut connection = redis.redis_connection();
    redis::cmd("CONFIG").arg("RESETSTAT").exec(&mut connection).unwrap();
    let _auction = tokio::spawn(gavel.ad_request("pk_test", &sample("chat_request")).send());
    mock.wait_for("/bid", 1).await;
    let stats: String = redis::cmd("INFO").arg("stats").query(&mut connection).unwrap();
    // One read is this very INFO command.
    assert!(stats.contains("total_reads_processed:2\r"), "{stats}");
    let keys: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut connection).unwrap();
    assert!(keys.iter().any(|key| key.starts_with("gavel:v1:chat:")));
    assert!(keys.iter().all(|key| !key.contains("chat-12")
        && redis::cmd("PTTL").arg(key).query::<i64>(&mut connection).unwrap() != -1));
}

#[tokio::test]
#[ignore = "needs Redis and PostgreSQL"]
async fn one_of_two_nodes_can_be_killed() {
    let (redis, postgres, mock) =
        (Service::redis().await, Service::postgres().await, notified_dsp(2.0, |_| Action::Hang).await);
    let config = format!(
        "{}redis_timeout_ms = 10000\n{}{SECRETS}{PATIENT}{PUBLISHER}{}",
        redis.config(),
        postgres.config(),
        bidders(&mock, &["acme"])
    );
    let (mut doomed, survivor) = (Gavel::start(&config), Gavel::start(&config));
    let mut views = Vec::new();
    for _ in 0..20 {
        views.push(new_ad(&doomed).await["thrad_view_url"].clone());
    }
    // Both nodes get the first half at once. Its notices are still unanswered when one node dies.
    let statuses = join_all(
        views[..10]
            .iter()
            .map(|view| doomed.visit(view))
            .chain(views[..10].iter().rev().map(|view| survivor.visit(view))),
    )
    .await;
    assert_eq!(statuses, [200; 20]);
    mock.wait_for("/bill", 10).await;
    doomed.kill();

    new_ad(&survivor).await;
    assert_eq!(mock.calls("/bid")[20].body["imp"][0]["ext"]["thrad"]["n_ads_before"], 20);
    mock.set_script(|_| Action::status(200));
    assert_eq!(join_all(views[10..].iter().map(|view| survivor.visit(view))).await, [200; 10]);
    assert_matches(&survivor.report("").await["totals"], json!({"impressions": 20, "spend": 0.04}));
    survivor.wait_for_metric("gavel_notices_total{kind=\"billing\",result=\"delivered\"}", 20.0).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn sqlite_ledgers_move_into_postgres_once_and_whole() {
    let (postgres, mock) = (Service::postgres().await, notified_dsp(2.0, |_| Action::status(503)).await);
    let config = format!("{SECRETS}{PATIENT}{PUBLISHER}{}", bidders(&mock, &["acme"]));
    let mut nodes = [Gavel::start(&config), Gavel::start(&config)];
    let (own, shared) = (new_ad(&nodes[0]).await, new_ad(&nodes[1]).await);
    for (node, url) in [
        (0, &own["thrad_view_url"]),
        (0, &own["url"]),
        (0, &shared["thrad_view_url"]),
        (1, &shared["thrad_view_url"]),
    ] {
        nodes[node].visit(url).await;
    }
    for node in &mut nodes {
        node.signal(libc::SIGTERM);
        node.exit_status().await;
        node.rewrite_config(&(postgres.config() + &config));
        assert!(node.run(&["migrate-ledger"]).status.success());
        assert!(String::from_utf8_lossy(&node.run(&["migrate-ledger"]).stderr).contains("imported already"));
    }
    mock.set_script(|_| Action::status(200));
    let [gavel, _] = &mut nodes;
    gavel.restart();
    assert_eq!((gavel.visit(&own["thrad_view_url"]).await, gavel.give_feedback(&shared).await), (200, 204));
    assert_matches(
        &gavel.report("").await["totals"],
        json!({"requests": 2, "impressions": 2, "clicks": 1, "spend": 0.004}),
    );
    gavel.wait_for_metric("gavel_notices_total{kind=\"billing\",result=\"delivered\"}", 2.0).await;
}
