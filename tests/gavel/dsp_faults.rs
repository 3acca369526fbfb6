//! DSPs that misbehave cost the good bid nothing.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use crate::prebid::bidders;
use crate::support::*;

/// A DSP that reads a request and then has the socket to itself.
async fn raw_dsp<F: Future<Output = std::io::Result<()>> + Send + 'static>(
    id: &str,
    misbehave: impl Fn(TcpStream) -> F + Copy + Send + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let entry = format!("[[dsps]]\nid = '{id}'\nbid_url = 'http://{}/'\n", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            tokio::spawn(async move {
                let _request_bytes = socket.read(&mut [0; 8192]).await?;
                misbehave(socket).await
            });
        }
    });
    entry
}

async fn repeat(mut socket: TcpStream, head: &str, piece: &[u8], pause: Duration) -> std::io::Result<()> {
    socket.write_all(head.as_bytes()).await?;
    loop {
        socket.write_all(piece).await?;
        tokio::time::sleep(pause).await;
    }
}

#[tokio::test]
async fn no_kind_of_broken_dsp_loses_the_good_bid() {
    const CHUNKED: &str = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n";
    let good = Mock::start(|call| match call.path.as_str() {
        "/hangs/bid" => Action::Hang,
        "/bomb/bid" => Action::Answer(200, crate::prebid::gzip(&[b' '; 1_000_000]).into()),
        _ => bid(2.0),
    })
    .await;
    let certificate = Certificate::new();
    let untrusted = Mock::start_with(Transport::Tls(&certificate, "h2"), |_| bid(9.0)).await;
    let faults = [
        (good.dsp("hangs"), "timeout", "deadline"),
        (good.dsp("bomb"), "invalid_response", "size limit"),
        (untrusted.dsp("untrusted"), "connection_error", "certificate"),
        ("[[dsps]]\nid = 'down'\nbid_url = 'http://127.0.0.1:1/'\n".into(), "connection_error", "refused"),
        (
            raw_dsp("resets", async |socket: TcpStream| socket.set_zero_linger()).await,
            "connection_error",
            "reset",
        ),
        (
            raw_dsp("babbles", async |mut socket: TcpStream| {
                socket.write_all(b"SSH-2.0-not-http\r\n\r\n").await
            })
            .await,
            "connection_error",
            "HTTP",
        ),
        (
            raw_dsp("cuts", async |mut socket: TcpStream| {
                socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{").await
            })
            .await,
            "connection_error",
            "body",
        ),
        (
            raw_dsp("trickles", |socket| repeat(socket, CHUNKED, b"1\r\n \r\n", Duration::from_millis(50)))
                .await,
            "timeout",
            "deadline",
        ),
        (
            raw_dsp("trickles-head", |socket| {
                repeat(socket, "HTTP/1.1 200 OK\r\nx: ", b"y", Duration::from_millis(50))
            })
            .await,
            "timeout",
            "deadline",
        ),
        (
            raw_dsp("endless", |socket| {
                repeat(socket, "HTTP/1.1 200 OK\r\n\r\n", &[b' '; 16384], Duration::ZERO)
            })
            .await,
            "invalid_response",
            "size limit",
        ),
    ];
    let dsps: String = faults.iter().map(|(entry, ..)| entry.as_str()).collect();
    let gavel = Gavel::start(&format!(
        "[limits]\ndsp_answer_bytes = 65536\n[dsp_calls]\ndrain_ms = 100\n{PUBLISHER}{dsps}{}",
        good.dsp("good")
    ));
    let mut expected: Vec<Value> = faults
        .iter()
        .map(|(_, reason, detail)| json!({"no_bid_reason": reason, "detail": {"$contains": detail}}))
        .collect();
    expected.push(json!({"outcome": "won"}));
    for _ in 0..2 {
        assert_matches(
            &gavel.ask(&sample("chat_request")).await,
            json!({"bid": {"dsp": "good"}, "dsps": expected}),
        );
    }
    assert!(untrusted.calls("/bid").is_empty());
    gavel.wait_for_metric("gavel_dsp_calls_in_flight", 0.0).await;
}

#[tokio::test]
async fn one_dsps_odd_framing_never_touches_anothers_call() {
    fn framed(head: &str, price: f64) -> String {
        let body = edited("image_bid", json!({"/data/bid": price})).to_string();
        format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
    }
    async fn say(mut socket: TcpStream, text: String) -> std::io::Result<()> {
        socket.write_all(text.as_bytes()).await?;
        // It keeps the connection, and gives any further request the same answer.
        while socket.read(&mut [0; 8192]).await? > 0 {
            socket.write_all(text.as_bytes()).await?;
        }
        Ok(())
    }
    const OK: &str = "HTTP/1.1 200 OK";
    let dsps = [
        raw_dsp("answers-twice", |socket| say(socket, framed(OK, 1.0) + &framed(OK, 99.0))).await,
        raw_dsp("old", |socket| say(socket, framed("HTTP/1.0 200 OK\r\nconnection: keep-alive", 1.1))).await,
        raw_dsp("closes", |socket| say(socket, framed("HTTP/1.1 200 OK\r\nconnection: close", 1.2))).await,
        raw_dsp("continues", |socket| {
            say(socket, framed("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK", 1.3))
        })
        .await,
    ];
    let good = Mock::start(|call| bid(if call.version == http::Version::HTTP_11 { 2.0 } else { 0.5 })).await;
    let gavel =
        Gavel::start(&format!("workers = 1\n{PATIENT}{PUBLISHER}{}{}", dsps.concat(), good.dsp("good")));
    let (request, prices) =
        (sample("chat_request"), [1.0, 1.1, 1.2, 1.3, 2.0].map(|price| json!({"price": price})));
    for at_once in [1, 1, 1, 30, 30] {
        for data in join_all((0..at_once).map(|_| gavel.ask(&request))).await {
            assert_matches(&data["dsps"], json!(prices));
        }
    }
}

#[tokio::test]
async fn each_answer_reaches_its_own_auction_however_calls_interleave() {
    let mock = Mock::start(|call| {
        let number: u64 = call.body["request_id"].as_str().unwrap().parse().unwrap();
        let echo = call.body["messages"][0]["content"].clone();
        Action::json(&edited("image_bid", json!({"/data/bid": number, "/data/ad_data/description": echo})))
            .after_ms(number * 37 % 60)
    })
    .await;
    let gavel = Gavel::start(&format!("workers = 1\n{PATIENT}{PUBLISHER}{}{}", mock.dsp("a"), mock.dsp("b")));
    join_all((1..=100).map(async |number: usize| {
        // A few are far larger than any one buffer, in both directions.
        let text = number.to_string().repeat(if number.is_multiple_of(25) { 200_000 } else { 1 });
        let data =
            gavel.ask(&chat(json!({"/request_id": number.to_string(), "/messages/0/content": text}))).await;
        assert_matches(&data["dsps"], json!([{"price": number}, {"price": number}]));
        assert!(data["bid"]["description"] == text);
    }))
    .await;
}

#[tokio::test]
async fn a_dsp_that_closes_idle_connections_loses_no_bid_and_gets_none_twice() {
    for (transport, setting) in
        [(Transport::Http1, ""), (Transport::Http2 { streams: 200 }, "http_version = '2'")]
    {
        let mock = Mock::start_with(transport, |_| bid(2.0)).await;
        let gavel = Gavel::start(&format!("workers = 1\n{PATIENT}{PUBLISHER}{}{setting}", mock.dsp("acme")));
        for _ in 0..5 {
            let data = gavel.ask(&sample("chat_request")).await;
            assert_eq!(data["bid"]["dsp"], "acme", "{setting} {data}");
            mock.close_connections().await;
        }
        assert_eq!((mock.calls("/bid").len(), mock.connections()), (5, 5));
    }
}

#[tokio::test]
async fn a_late_answer_is_drained_and_its_connection_kept() {
    let release = CancellationToken::new();
    let late = bid(9.0).when(&release);
    let mock = Mock::start(move |_| late.clone()).await;
    let gavel = Gavel::start(&format!(
        "workers = 1\n[timeouts_ms]\nopener = 300\ncontextual = 20000\n[dsp_calls]\ndrain_ms = 60000\n{PUBLISHER}{}",
        mock.dsp("acme")
    ));
    assert_eq!(gavel.ask(&sample("opener_request")).await["dsps"][0]["no_bid_reason"], "timeout");
    release.cancel();
    gavel.wait_for_metric("gavel_dsp_calls_in_flight", 0.0).await;
    mock.set_script(|_| bid(2.0));
    assert_eq!(gavel.ask(&sample("chat_request")).await["bid"]["price"], 2.0);
    assert_eq!(mock.connections(), 1);
}

#[tokio::test]
async fn a_failing_dsp_is_throttled_probed_and_taken_back() {
    let mock = Mock::start(|call| match call.path.as_str() {
        "/flaky/bid" => Action::status(500),
        "/declines/bid" => Action::status(204),
        _ => Action::json(&edited("image_bid", json!({"/data/ad_data/url": "nowhere"}))),
    })
    .await;
    let gavel = Gavel::start(&format!(
        "[timeouts_ms]\ncontextual = 60000\n{PUBLISHER}{}{}{}",
        mock.dsp("flaky"),
        mock.dsp("declines"),
        mock.dsp("invalid")
    ));
    let reasons = async |request| {
        gavel.ask(&sample(request)).await["dsps"]
            .as_array()
            .unwrap()
            .iter()
            .map(|dsp| dsp["no_bid_reason"].clone())
            .collect::<Vec<_>>()
    };
    for _ in 0..20 {
        assert_eq!(reasons("chat_request").await, ["http_error", "declined", "invalid_ad_data"]);
    }
    assert_eq!(reasons("opener_request").await[0], "http_error", "each request type is judged apart");

    // No auction waits for a probe: one that did would outlast the test.
    mock.set_script(|call| if call.path == "/flaky/bid" { Action::Hang } else { Action::status(204) });
    eventually("it was probed", async || {
        assert_eq!(reasons("chat_request").await, ["throttled", "declined", "declined"]);
        mock.calls("/flaky/bid").len() > 22
    })
    .await;
    assert_eq!(gavel.metric("gavel_dsp_throttled").await, 1.0);

    mock.set_script(|_| bid(2.0));
    eventually("it was taken back", async || {
        reasons("chat_request").await[0].is_null() && gavel.metric("gavel_dsp_throttled").await == 0.0
    })
    .await;
}

#[tokio::test]
async fn a_dsp_that_keeps_timing_out_is_throttled() {
    let mock = Mock::start(|_| Action::Hang).await;
    let gavel = Gavel::start(&format!("[timeouts_ms]\nopener = 200\n{PUBLISHER}{}", mock.dsp("acme")));
    let request = sample("opener_request");
    join_all([0; 25].map(|_| gavel.ask(&request))).await;
    gavel.wait_for_metric("gavel_dsp_throttled", 1.0).await;
    assert_matches(
        &gavel.ask(&request).await,
        json!({"no_bid_reason": "no_eligible_dsp", "dsps": [{"no_bid_reason": "throttled", "latency_ms": null}]}),
    );
}

#[tokio::test]
async fn one_publishers_short_deadline_or_refused_chats_throttle_nobody() {
    let mock =
        Mock::start(
            |call| if call.path == "/slow/bid" { bid(2.0).after_ms(250) } else { Action::status(413) },
        )
        .await;
    let hasty = "[[publishers]]\nid = 'hasty'\napi_key = 'pk_hasty'\ntimeouts_ms = { contextual = 200 }\n";
    let gavel =
        Gavel::start(&format!("{PATIENT}{PUBLISHER}{hasty}{}{}", mock.dsp("slow"), mock.dsp("picky")));
    let request = sample("chat_request");
    join_all([0; 30].map(|_| Reply::of(gavel.ad_request("pk_hasty", &request)))).await;
    gavel.wait_for_metric("gavel_dsp_calls_in_flight", 0.0).await;
    assert_matches(
        &gavel.ask(&request).await["dsps"],
        json!([{"outcome": "won"}, {"no_bid_reason": "http_error"}]),
    );
}

#[tokio::test]
async fn a_render_endpoint_that_hangs_stops_starving_the_runner_up() {
    let script = |top_render: Action| {
        move |call: &Call| match call.path.as_str() {
            "/top/render" => top_render.clone(),
            "/next/render" => Action::json(&json!({"data": sample("text_bid/data/ad_data")})),
            path => Action::json(&edited(
                "bare_bid",
                json!({"/data/bid": if path == "/top/bid" { 9 } else { 3 }}),
            )),
        }
    };
    let mock = Mock::start(script(Action::Hang)).await;
    let dsps = ["top", "next"]
        .map(|id| format!("{}render_url = '{}/{id}/render'\n", mock.dsp(id), mock.url))
        .concat();
    let gavel = Gavel::start(&format!("[timeouts_ms]\ncontextual = 20000\nrender = 700\n{PUBLISHER}{dsps}"));
    let request = sample("chat_request");
    join_all([0; 25].map(|_| gavel.ask(&request))).await;
    gavel.wait_for_metric("gavel_dsp_throttled", 1.0).await;
    eventually("the runner-up won", async || {
        let expected =
            json!([{"no_bid_reason": "throttled", "detail": {"$contains": "render"}}, {"outcome": "won"}]);
        mismatch(Some(&gavel.ask(&request).await["dsps"]), &expected, "").is_none()
    })
    .await;
    mock.set_script(script(Action::json(&json!({"data": sample("text_bid/data/ad_data")}))));
    eventually("it was taken back", async || gavel.ask(&request).await["bid"]["dsp"] == "top").await;
}

#[tokio::test]
async fn a_callers_short_tmax_or_bad_params_throttle_nobody() {
    let mock =
        Mock::start(|call| Action::status(if call.path == "/acme/bid" { 204 } else { 400 }).after_ms(60))
            .await;
    let gavel = Gavel::start(&format!("{PATIENT}{}", bidders(&mock, &["acme", "zenith"])));
    // A call that has no connection by the close is never sent, so it may take more than 30 auctions.
    eventually("each bidder was late 30 times", async || {
        Reply::of(gavel.post("/openrtb2/auction", &edited("openrtb_request", json!({"/tmax": 20})))).await;
        ["/acme/bid", "/zenith/bid"].iter().all(|path| mock.calls(path).len() >= 30)
    })
    .await;
    gavel.wait_for_metric("gavel_dsp_calls_in_flight", 0.0).await;
    assert_eq!(gavel.metric("gavel_dsp_throttled").await, 0.0);
    assert!(!gavel.logs().contains("throttled"));
}

#[tokio::test]
async fn a_dsp_gets_no_more_than_its_requests_a_second() {
    let mock = Mock::start(|_| bid(2.0)).await;
    let gavel = Gavel::start(&format!("{PATIENT}{PUBLISHER}{}max_qps = 3\n", mock.dsp("acme")));
    let (request, started) = (sample("chat_request"), std::time::Instant::now());
    let answers = join_all([0; 30].map(|_| gavel.ask(&request))).await;
    let calls = mock.calls("/bid").len();
    assert!((3..=3 * (started.elapsed().as_secs() as usize + 1)).contains(&calls));
    assert_eq!(
        answers.iter().filter(|data| data["dsps"][0]["no_bid_reason"] == "throttled").count(),
        30 - calls
    );
}
