//! Past a limit, the refusal is clear and nothing leaks.

use std::cell::OnceCell;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use crate::prebid::{bidders, gzip};
use crate::support::*;

const HEAD: &str = "POST /api/v1/ssp/bid-request HTTP/1.1\r\nhost: gavel\r\nthrad-api-key: pk_test\r\n";

async fn send(gavel: &Gavel, bytes: &str) -> TcpStream {
    let mut socket = TcpStream::connect(gavel.url.strip_prefix("http://").unwrap()).await.unwrap();
    socket.write_all(bytes.as_bytes()).await.unwrap();
    socket
}

/// All that the server says before it closes the connection.
async fn until_closed(mut socket: TcpStream) -> String {
    let mut bytes = Vec::new();
    let _ = tokio::time::timeout(Duration::from_secs(30), socket.read_to_end(&mut bytes))
        .await
        .expect("the connection stayed open");
    String::from_utf8(bytes).unwrap()
}

#[tokio::test]
async fn a_refusal_at_the_door_shows_the_rate_limit_and_takes_nothing_from_it() {
    let gavel =
        Gavel::start(&format!("{PUBLISHER}rate_limit = 5\nallowed_origins = ['https://chat.example']"));
    for (origin, status, remaining) in
        [("https://other.example", 403, "5"), ("https://chat.example", 200, "4")]
    {
        let reply =
            Reply::of(gavel.ad_request("pk_test", &sample("chat_request")).header("origin", origin)).await;
        assert_eq!(reply.status, status);
        assert_matches(&reply.headers, json!({"x-ratelimit-limit": "5", "x-ratelimit-remaining": remaining}));
    }
}

#[tokio::test]
async fn a_body_past_the_limit_gets_413_however_it_comes() {
    let gavel = Gavel::start(&format!("[limits]\nrequest_bytes = 10000\nheader_bytes = 8192\n{PUBLISHER}"));
    for (body, note) in [(vec![b' '; 8_000_000], "10000 bytes"), (gzip(&[b' '; 1_000_000]), "once inflated")]
    {
        let reply = Reply::of(gavel.ad_request("pk_test", &Value::Null).body(body)).await;
        assert_eq!(reply.status, 413);
        assert_matches(&reply.body, json!({"message": {"$contains": note}}));
    }
    let chunks = format!("2000\r\n{}\r\n", " ".repeat(0x2000)).repeat(2);
    assert!(
        until_closed(send(&gavel, &format!("{HEAD}transfer-encoding: chunked\r\n\r\n{chunks}")).await)
            .await
            .starts_with("HTTP/1.1 413")
    );
    assert!(
        until_closed(send(&gavel, &format!("{HEAD}x-padding: {}\r\n\r\n", "x".repeat(9000))).await)
            .await
            .starts_with("HTTP/1.1 431")
    );
}

#[tokio::test]
async fn a_request_cannot_be_multiplied_without_bound() {
    let mock = Mock::start(|_| Action::status(204)).await;
    let gavel = Gavel::start(&format!("[limits]\nrequest_bytes = 20000\n{}", bidders(&mock, &["acme"])));
    let named = |value: Value| (0..100).map(|index| (format!("a{index}"), value.clone())).collect::<Value>();
    let request = edited(
        "openrtb_request",
        json!({"/imp/0/ext/prebid/bidder": named(json!({})), "/ext/prebid/aliases": named(json!("acme")), "/padding": "x".repeat(10_000)}),
    );
    let reply = Reply::of(gavel.post("/openrtb2/auction", &request)).await;
    assert!(reply.status == 400 && reply.text.contains("too large to copy"), "{}", reply.text);
    assert!(mock.calls("/bid").is_empty());
}

#[tokio::test]
async fn slow_and_idle_clients_are_let_go() {
    let gavel = Gavel::start(&format!(
        "[limits]\nheader_read_ms = 500\nbody_read_ms = 500\nidle_connection_ms = 2500\n{PUBLISHER}"
    ));
    let (silent, half_head, half_body) = (
        send(&gavel, "").await,
        send(&gavel, HEAD).await,
        send(&gavel, &format!("{HEAD}content-length: 99\r\n\r\n{{")).await,
    );
    let probe = "GET /healthz HTTP/1.1\r\nhost: gavel\r\n\r\n";
    let mut kept = send(&gavel, probe).await;
    assert_eq!((until_closed(silent).await, until_closed(half_head).await), (String::new(), String::new()));
    assert!(until_closed(half_body).await.starts_with("HTTP/1.1 408"));
    // An idle connection outlives the header timeout, but not its own.
    kept.write_all(probe.as_bytes()).await.unwrap();
    assert_eq!(until_closed(kept).await.matches("HTTP/1.1 200").count(), 2);
    gavel.wait_for_metric("gavel_connections", 0.0).await;
}

#[tokio::test]
async fn an_upload_that_outlasts_the_deadline_is_not_held_against_dsps() {
    let mock = Mock::start(|_| bid(2.0)).await;
    let gavel = Gavel::start(&format!("[timeouts_ms]\nopener = 50\n{PUBLISHER}{}", mock.dsp("acme")));
    let body = sample("opener_request").to_string();
    let mut socket =
        send(&gavel, &format!("{HEAD}connection: close\r\ncontent-length: {}\r\n\r\n", body.len())).await;
    gavel.wait_for_metric("gavel_auctions_in_flight", 1.0).await;
    tokio::time::sleep(Duration::from_millis(60)).await;
    socket.write_all(body.as_bytes()).await.unwrap();
    assert!(until_closed(socket).await.starts_with("HTTP/1.1 408") && mock.calls("/bid").is_empty());
}

#[tokio::test]
async fn past_the_connection_limit_the_answer_is_503() {
    let gavel = Gavel::start(&format!("[limits]\nconnections = 2\nheader_read_ms = 60000\n{PUBLISHER}"));
    let held = (send(&gavel, "").await, send(&gavel, "").await);
    gavel.wait_for_metric("gavel_connections", 2.0).await;
    let refused = Reply::of(gavel.get("/healthz")).await;
    assert_matches(&refused.body, json!({"message": {"$contains": "limit of connections"}}));
    assert_eq!((refused.status, &refused.headers["retry-after"]), (503, &json!("1")));
    drop(held);
    gavel.wait_for_metric("gavel_connections", 0.0).await;
    assert_eq!(Reply::of(gavel.get("/healthz")).await.status, 200);
}

#[tokio::test]
async fn past_capacity_new_auctions_get_503_and_admitted_ones_finish() {
    let release = CancellationToken::new();
    let held = bid(2.0).when(&release);
    let mock = Mock::start(move |_| held.clone()).await;
    let gavel =
        Gavel::start(&format!("[limits]\nauctions_in_flight = 2\n{PATIENT}{PUBLISHER}{}", mock.dsp("acme")));
    let request = sample("chat_request");
    let (first, second, ()) = tokio::join!(gavel.ask(&request), gavel.ask(&request), async {
        mock.wait_for("/bid", 2).await;
        for refused in [
            gavel.ad_request("pk_test", &request),
            gavel.post("/openrtb2/auction", &sample("openrtb_request")),
        ] {
            let reply = Reply::of(refused).await;
            assert_eq!((reply.status, &reply.headers["retry-after"]), (503, &json!("1")));
        }
        release.cancel();
    });
    assert!(
        first["bid"].is_object() && second["bid"].is_object() && gavel.ask(&request).await["bid"].is_object()
    );
    assert_eq!(gavel.metric("gavel_shed_total{cause=\"auctions_in_flight\"}").await, 2.0);
}

#[tokio::test]
async fn a_worker_that_stays_behind_sheds_auctions_and_then_recovers() {
    let mock = Mock::start(|_| bid(2.0).after_ms(100)).await;
    let gavel = Gavel::start(&format!(
        "workers = 1\n[limits]\nlag_percent = 1\n[timeouts_ms]\ncontextual = 10000\n{PUBLISHER}{}",
        mock.dsp("acme")
    ));
    let (request, refusal) = (sample("chat_request"), OnceCell::new());
    let publisher = async || {
        while refusal.get().is_none() {
            match Reply::of(gavel.ad_request("pk_test", &request)).await {
                reply if reply.status == 503 => drop(refusal.set(reply)),
                reply => assert!(reply.body["data"]["bid"].is_object(), "{}", reply.text),
            }
        }
    };
    // To the worker, a pause is the same as a turn of its loop with too much to do.
    let pauses = eventually("an auction was shed", async || {
        for _ in 0..5 {
            gavel.signal(libc::SIGSTOP);
            tokio::time::sleep(Duration::from_millis(150)).await;
            gavel.signal(libc::SIGCONT);
            tokio::time::sleep(Duration::from_millis(4)).await;
        }
        refusal.get().is_some()
    });
    tokio::join!(join_all([0; 40].map(|_| publisher())), pauses);
    let refusal = refusal.get().unwrap();
    assert_matches(&refusal.body, json!({"status": "error", "message": {"$contains": "past its capacity"}}));
    assert_eq!(refusal.headers["retry-after"], "1");
    assert!(gavel.metric("gavel_shed_total{cause=\"cpu\"}").await >= 1.0);

    eventually("a whole burst was served", async || {
        let burst = join_all([0; 40].map(|_| Reply::of(gavel.ad_request("pk_test", &request)))).await;
        burst.iter().all(|reply| reply.status == 200)
    })
    .await;
}

#[tokio::test]
async fn a_publisher_that_hangs_up_leaks_nothing() {
    let release = CancellationToken::new();
    let held = bid(2.0).when(&release);
    let mock = Mock::start(move |_| held.clone()).await;
    let gavel = Gavel::start(&format!(
        "workers = 1\n{PATIENT}{PUBLISHER}config = {{ max_frequency = 5 }}\n{}",
        mock.dsp("acme")
    ));
    let body = sample("chat_request").to_string();
    let socket = send(&gavel, &format!("{HEAD}content-length: {}\r\n\r\n{body}", body.len())).await;
    mock.wait_for("/bid", 1).await;
    drop(socket);
    gavel.wait_for_metric("gavel_auctions_in_flight", 0.0).await;
    release.cancel();
    gavel.wait_for_metric("gavel_dsp_calls_in_flight", 0.0).await;

    assert_eq!(gavel.metric("gavel_http_responses_total{route=\"chat\",status=\"499\"}").await, 1.0);
    // Its ad slot is free again, no ad was counted, and the DSP's connection is still good.
    assert!(gavel.ask(&sample("chat_request")).await["bid"].is_object());
    assert_eq!((&mock.calls("/bid")[1].body["nAdsBefore"], mock.connections()), (&json!(0), 1));
}
