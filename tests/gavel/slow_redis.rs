//! One node is far from Redis and the other near, so a write that an answer did not wait for is overtaken.

use std::time::Duration;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::prebid::bidders;
use crate::support::*;

const DELAY: Duration = Duration::from_millis(40);

/// Gives the port of a relay that holds back what it sends to `port`. It has a thread of its own, since
/// starting a node blocks the test's.
fn delaying_relay(port: u16) -> u16 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let own_port = listener.local_addr().unwrap().port();
    let accepting = async move {
        let listener = TcpListener::from_std(listener).unwrap();
        while let Ok((node, _)) = listener.accept().await {
            tokio::spawn(relay(node, port));
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::spawn(move || runtime.block_on(accepting));
    own_port
}

async fn relay(mut node: TcpStream, port: u16) -> std::io::Result<()> {
    let mut redis = TcpStream::connect(("127.0.0.1", port)).await?;
    let (mut command, mut answer) = ([0; 16384], [0; 16384]);
    loop {
        tokio::select! {
            Ok(count @ 1..) = node.read(&mut command) => {
                tokio::time::sleep(DELAY).await;
                redis.write_all(&command[..count]).await?;
            }
            Ok(count @ 1..) = redis.read(&mut answer) => node.write_all(&answer[..count]).await?,
            else => return Ok(()),
        }
    }
}

fn node(redis_port: u16, config: &str) -> Gavel {
    Gavel::start(&format!(
        "workers = 1\n[state]\nredis_url = 'redis://127.0.0.1:{redis_port}/'\nredis_timeout_ms = 10000\n{config}"
    ))
}

/// Whether `near` sees the ad that `far` has just returned. A machine that stalls can push the write past
/// the deadline, so each try has a chat of its own.
async fn is_counted_at_once(far: &Gavel, near: &Gavel, witness: &Mock) -> bool {
    let request = chat(json!({"/chatId": rand::random::<u64>().to_string()}));
    let has_ad = far.ask(&request).await["bid"].is_object();
    near.ask(&request).await;
    witness.take_calls()[0].body["nAdsBefore"] == 1 && has_ad
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn an_unused_slot_is_back_before_the_answer() {
    let (redis, mock) = (Service::redis().await, Mock::start(|_| Action::status(204)).await);
    let config = format!("{PATIENT}{PUBLISHER}config = {{ max_frequency = 3 }}\n{}", mock.dsp("acme"));
    let (far, near) = (node(delaying_relay(redis.port), &config), node(redis.port, &config));
    assert_eq!(far.ask(&sample("chat_request")).await["no_bid_reason"], "no_fill");
    assert_eq!(near.ask(&sample("chat_request")).await["no_bid_reason"], "no_fill");
    assert_eq!(far.metric("gavel_redis_fallbacks_total").await, 0.0);
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn an_ad_is_counted_before_the_answer_though_a_dsp_hangs() {
    let (redis, witness) = (Service::redis().await, Mock::start(|_| Action::status(204)).await);
    let mock = Mock::start(|call| if call.path == "/acme/bid" { bid(2.0) } else { Action::Hang }).await;
    let dsps = format!("[dsp_calls]\nthrottle = false\n{}{}", mock.dsp("acme"), mock.dsp("hanging"));
    let far = node(delaying_relay(redis.port), &format!("{PUBLISHER}{dsps}"));
    let near = node(redis.port, &format!("{PATIENT}{PUBLISHER}{}", witness.dsp("acme")));
    eventually("the ad was counted", async || is_counted_at_once(&far, &near, &witness).await).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn an_ad_is_counted_before_the_answer_though_it_is_rendered_after_the_bid_deadline() {
    let (redis, witness) = (Service::redis().await, Mock::start(|_| Action::status(204)).await);
    let mock = Mock::start(|call| match call.path.as_str() {
        "/render" => Action::json(&json!({"data": sample("image_bid")["data"]["ad_data"]})).after_ms(1000),
        _ => Action::json(&sample("bare_bid")),
    })
    .await;
    let config = format!(
        "[timeouts_ms]\ncontextual = 1000\nrender = 20000\n{PUBLISHER}{}render_url = '{}/render'\n",
        mock.dsp("acme"),
        mock.url
    );
    let far = node(delaying_relay(redis.port), &config);
    let near = node(redis.port, &format!("{PATIENT}{PUBLISHER}{}", witness.dsp("acme")));
    eventually("the ad was counted", async || is_counted_at_once(&far, &near, &witness).await).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_bid_is_cached_before_the_answer_though_a_bidder_hangs() {
    let redis = Service::redis().await;
    let mock = Mock::start(|call| match call.path.as_str() {
        "/acme/bid" => Action::json(&sample("banner_answer")),
        _ => Action::Hang,
    })
    .await;
    let config = format!("[dsp_calls]\nthrottle = false\n{}", bidders(&mock, &["acme", "hanging"]));
    let (far, near) = (node(delaying_relay(redis.port), &config), node(redis.port, &config));
    let request = edited(
        "openrtb_request",
        json!({"/tmax": 2000, "/imp/0/ext/prebid/bidder/hanging": {}, "/ext/prebid/cache": {"bids": {}}}),
    );
    eventually("the bid was fetched", async || {
        let response = Reply::of(far.post("/openrtb2/auction", &request)).await.body;
        let url = &response["seatbid"][0]["bid"][0]["ext"]["prebid"]["cache"]["bids"]["url"];
        url.is_string() && near.visit(url).await == 200
    })
    .await;
    assert!(!mock.calls("/hanging/bid").is_empty());
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_publisher_that_hangs_up_while_redis_is_asked_leaves_the_slot_free() {
    let (redis, mock) = (Service::redis().await, Mock::start(|_| bid(2.0)).await);
    let config = format!("{PATIENT}{PUBLISHER}config = {{ max_frequency = 3 }}\n{}", mock.dsp("acme"));
    let gavel = node(redis.port, &config);
    // Once both ports answer, their threads have connected.
    assert_eq!(
        (gavel.visit(&json!("/readyz")).await, gavel.metric("gavel_redis_degraded").await),
        (200, 0.0)
    );
    let mut connection = redis.redis_connection();
    redis::cmd("CLIENT").arg(&["PAUSE", "60000", "WRITE"]).exec(&mut connection).unwrap();
    let auction = tokio::spawn(gavel.ad_request("pk_test", &sample("chat_request")).send());
    eventually("Redis was asked", async || {
        let clients: String = redis::cmd("INFO").arg("clients").query(&mut connection).unwrap();
        clients.contains("blocked_clients:1")
    })
    .await;
    auction.abort();
    gavel.wait_for_metric("gavel_http_responses_total{route=\"chat\",status=\"499\"", 1.0).await;
    redis::cmd("CLIENT").arg("UNPAUSE").exec(&mut connection).unwrap();

    eventually("the slot was given back", async || {
        let keys: Vec<String> = redis::cmd("KEYS").arg("gavel:v1:chat:*").query(&mut connection).unwrap();
        keys.iter().any(|key| redis::cmd("HGET").arg(key).arg("last_ad").query(&mut connection) == Ok(0))
    })
    .await;
    assert!(gavel.ask(&sample("chat_request")).await["bid"].is_object());
}
