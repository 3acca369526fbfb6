//! Chat auctions: what a single fixture case cannot show.

use futures_util::future::join_all;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::support::*;

#[tokio::test]
async fn dsps_are_asked_at_once_and_the_auction_closes_with_the_last_answer() {
    let release = CancellationToken::new();
    let held = bid(2.0).when(&release);
    let mock = Mock::start(move |_| held.clone()).await;
    // The deadline is past the client's own, so an auction that waited for it would fail the test.
    let mut gavel = Gavel::start(&format!(
        "[timeouts_ms]\ncontextual = 60000\n{PUBLISHER}{}{}{}",
        mock.dsp("a"),
        mock.dsp("b"),
        mock.dsp("c")
    ));
    gavel.http = client().timeout(std::time::Duration::from_secs(45)).build().unwrap();
    let request = sample("chat_request");
    let (data, calls) = tokio::join!(gavel.ask(&request), async {
        let calls = mock.wait_for("/bid", 3).await;
        release.cancel();
        calls
    });
    assert_eq!(data["bid"]["price"], 2.0);
    assert!(calls.iter().all(|call| call.body == calls[0].body));
}

#[tokio::test]
async fn ties_go_to_each_dsp_and_bid_ids_never_repeat() {
    let mock = Mock::start(|_| bid(2.0)).await;
    let gavel = Gavel::start(&format!("{PATIENT}{PUBLISHER}{}{}", mock.dsp("a"), mock.dsp("b")));
    let (mut winners, mut ids) = (std::collections::HashSet::new(), std::collections::HashSet::new());
    for _ in 0..40 {
        let ad = gavel.ask(&sample("opener_request")).await["bid"].clone();
        winners.insert(ad["dsp"].clone());
        ids.insert(ad["bidId"].clone());
    }
    assert_eq!((winners.len(), ids.len()), (2, 40));
}

#[tokio::test]
async fn a_publisher_has_its_own_floor_commission_and_dsps() {
    let mock = Mock::start(|call| bid(if call.path == "/a/bid" { 9.0 } else { 4.0 })).await;
    let own = "floor = 4\ncommission = 0.25\ndsps = ['B']\ntimeouts_ms = { opener = 15000 }\n";
    let gavel =
        Gavel::start(&format!("[auction]\nfloor = 5\n{PUBLISHER}{own}{}{}", mock.dsp("a"), mock.dsp("b")));
    assert_matches(
        &gavel.ask(&sample("opener_request")).await,
        json!({"bid": {"dsp": "b", "price": 3}, "dsps": [{"dsp": "b"}], "deadline_ms": 15000}),
    );
}

#[tokio::test]
async fn a_preflight_needs_no_key() {
    let gavel = Gavel::start(&format!("{PUBLISHER}allowed_origins = ['https://chat.example']"));
    let request = gavel.http.request(http::Method::OPTIONS, format!("{}/api/v1/ssp/bid-request", gavel.url));
    let reply = Reply::of(
        request
            .header("origin", "https://chat.example")
            .header("access-control-request-headers", "thrad-api-key, x-user-city"),
    )
    .await;
    assert_eq!(reply.status, 204);
    assert_matches(
        &reply.headers,
        json!({
            "access-control-allow-origin": "https://chat.example",
            "access-control-allow-methods": {"$contains": "POST"},
            "access-control-allow-headers": "thrad-api-key, x-user-city",
        }),
    );
    assert_matches(&Reply::of(gavel.get("/api/v1/ssp/bid-request")).await.headers, json!({"allow": "POST"}));
}

#[tokio::test]
async fn metrics_count_each_request_type_dsp_and_reason() {
    let mock = Mock::start(|call| if call.path == "/a/bid" { bid(2.0) } else { Action::status(500) }).await;
    let gavel = Gavel::start(&format!("{PATIENT}{PUBLISHER}{}{}", mock.dsp("a"), mock.dsp("b")));
    join_all(
        ["chat_request", "chat_request", "opener_request"].map(async |name| gavel.ask(&sample(name)).await),
    )
    .await;
    for (series, expected) in [
        ("gavel_auctions_total{request_type=\"contextual\",result=\"filled\"}", 2.0),
        ("gavel_auction_duration_seconds_count{request_type=\"opener\"}", 1.0),
        ("gavel_dsp_duration_seconds_count{dsp=\"a\",request_type=\"contextual\"}", 2.0),
        ("gavel_dsp_bids_total{dsp=\"a\",outcome=\"won\"}", 3.0),
        ("gavel_no_bid_total{dsp=\"b\",reason=\"http_error\"}", 3.0),
        ("gavel_http_responses_total{route=\"chat\",status=\"200\"}", 3.0),
    ] {
        assert_eq!(gavel.metric(series).await, expected, "{series}");
    }
}

#[tokio::test]
async fn logs_have_the_request_id_but_no_key_or_chat_text_reaches_them_or_the_disk() {
    let mock = Mock::start(|call| {
        if call.path == "/a/bid" { bid(2.0) } else { Action::Answer(500, call.body.to_string().into()) }
    })
    .await;
    let dsps = format!("{}api_key = 'dsp-secret'\n{}", mock.dsp("a"), mock.dsp("echo"));
    let mut gavel =
        Gavel::start(&format!("[log]\nformat = 'json'\nlevel = 'trace'\n{PATIENT}{PUBLISHER}{dsps}"));
    let ad = gavel
        .ask(&chat(json!({"/request_id": "trace-\"me\"\n", "/messages/0/content": "private words"})))
        .await["bid"]
        .clone();
    assert_eq!(gavel.visit(&ad["thrad_view_url"]).await, 200);
    assert_eq!(
        Reply::of(gavel.ad_request("pk_test", &chat(json!({"/messages/0/role": "private words"}))))
            .await
            .status,
        400
    );
    assert_eq!(Reply::of(gavel.ad_request("pk_test_mistyped", &json!({}))).await.status, 401);
    let recent = Reply::of(gavel.admin("/api/auctions")).await.text;
    gavel.signal(libc::SIGTERM);
    gavel.exit_status().await;

    let lines: Vec<serde_json::Value> =
        gavel.logs().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let auction = lines.iter().find(|line| line["message"] == "auction").unwrap();
    assert_matches(
        auction,
        json!({"request_id": "trace-\"me\"\n", "result": "filled", "dsps": "a=won echo=http_error"}),
    );
    let stored = std::fs::read_dir(gavel.path("data"))
        .unwrap()
        .map(|file| String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap()).into_owned());
    for text in stored.chain([gavel.logs(), recent]) {
        for secret in ["private words", "pk_test", "dsp-secret", "user-7", "chat-12"] {
            assert!(!text.contains(secret), "{secret} was kept");
        }
    }
}

/// A MaxMind database of one node, which puts 128.0.0.0/1 in Lyon.
fn geoip_database() -> Vec<u8> {
    fn encode(value: &serde_json::Value) -> Vec<u8> {
        match value {
            serde_json::Value::String(text) => [&[0x40 | text.len() as u8], text.as_bytes()].concat(),
            serde_json::Value::Array(items) => [vec![items.len() as u8, 4]]
                .into_iter()
                .chain(items.iter().map(encode))
                .collect::<Vec<_>>()
                .concat(),
            serde_json::Value::Object(members) => {
                let pairs = members.iter().flat_map(|(key, value)| {
                    let number = value.as_u64().map(|number| number as u8);
                    let value = match key.as_str() {
                        "node_count" => vec![0xc1, number.unwrap()],
                        "build_epoch" => vec![0x01, 2, number.unwrap()],
                        _ => number.map_or_else(|| encode(value), |number| vec![0xa1, number]),
                    };
                    [encode(&key.as_str().into()), value].concat()
                });
                [0xe0 | members.len() as u8].into_iter().chain(pairs).collect()
            }
            other => panic!("cannot encode {other}"),
        }
    }
    let record = json!({"country": {"iso_code": "FR"}, "subdivisions": [{"names": {"en": "Rhône"}}], "city": {"names": {"en": "Lyon"}}, "location": {"time_zone": "Europe/Paris"}});
    let metadata = json!({
        "binary_format_major_version": 2, "binary_format_minor_version": 0, "build_epoch": 1, "database_type": "Test",
        "description": {"en": "Test"}, "ip_version": 4, "languages": ["en"], "node_count": 1, "record_size": 24,
    });
    [&[0, 0, 1, 0, 0, 17][..], &[0; 16], &encode(&record), b"\xab\xcd\xefMaxMind.com", &encode(&metadata)]
        .concat()
}

#[tokio::test]
async fn the_geoip_database_fills_in_what_headers_leave_out() {
    let mock = Mock::start(|_| Action::status(204)).await;
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("places.mmdb"), geoip_database()).unwrap();
    let gavel = Gavel::start_in(
        folder,
        &format!("geoip_database = 'places.mmdb'\n{PATIENT}{PUBLISHER}{}", mock.dsp("a")),
    );
    for (address, header, expected) in [
        (
            "203.0.113.9",
            ("x-user-city", "Vienne"),
            json!({"country_code": "FR", "region": "Rhône", "city": "Vienne", "timezone": "Europe/Paris"}),
        ),
        (
            "203.0.113.9",
            ("x-user-country", "JP"),
            json!({"country_code": "JP", "city": "$absent", "timezone": "UTC"}),
        ),
        ("10.0.0.1", ("x-user-device", "mobile"), json!({"country_code": "ZZ"})),
        ("2001:db8::1", ("x-user-device", "mobile"), json!({"country_code": "ZZ"})),
    ] {
        Reply::of(
            gavel
                .ad_request("pk_test", &sample("opener_request"))
                .header("x-forwarded-for", address)
                .header(header.0, header.1),
        )
        .await;
        assert_matches(&mock.take_calls()[0].body, expected);
    }
}
