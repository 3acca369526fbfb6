//! TLS, HTTP/2, gzip and kept connections, toward DSPs and on the listener.

use futures_util::future::join_all;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use crate::prebid::{bidders, gzip};
use crate::support::*;

#[tokio::test]
async fn http2_shares_one_connection_by_alpn_or_prior_knowledge() {
    let certificate = Certificate::new();
    let trust = format!("ca_file = '{}'", certificate.path("cert.pem"));
    for (transport, setting) in [
        (Transport::Tls(&certificate, "h2"), trust.as_str()),
        (Transport::Http2 { streams: 200 }, "http_version = '2'"),
    ] {
        let mock = Mock::start_with(transport, |_| bid(2.0).after_ms(50)).await;
        let gavel = Gavel::start(&format!(
            "workers = 1\n{PATIENT}{PUBLISHER}{}warm_connections = 0\n{setting}",
            mock.dsp("acme")
        ));
        let request = sample("chat_request");
        assert!(
            join_all([0; 20].map(|_| gavel.ask(&request)))
                .await
                .iter()
                .all(|data| data["bid"]["dsp"] == "acme")
        );
        assert!(
            mock.calls("/acme/bid")
                .iter()
                .all(|call| call.version == http::Version::HTTP_2 && call.body["userId"] == "user-7")
        );
        assert_eq!(mock.connections(), 1);
    }
}

#[tokio::test]
async fn http2_opens_more_connections_at_the_dsps_limit_on_streams() {
    let release = CancellationToken::new();
    let held = bid(2.0).when(&release);
    let mock = Mock::start_with(Transport::Http2 { streams: 4 }, move |_| held.clone()).await;
    let gavel =
        Gavel::start(&format!("workers = 1\n{PATIENT}{PUBLISHER}{}http_version = '2'", mock.dsp("acme")));
    let request = sample("chat_request");
    let (answers, ()) = tokio::join!(join_all([0; 24].map(|_| gavel.ask(&request))), async {
        mock.wait_for("/acme/bid", 24).await;
        release.cancel();
    });
    assert!(answers.iter().all(|data| data["bid"]["dsp"] == "acme"));
    assert_eq!((mock.calls("/acme/bid").len(), mock.connections()), (24, 6));
}

#[tokio::test]
async fn a_call_whose_handshake_outlasts_its_auction_is_not_sent() {
    let certificate = Certificate::new();
    let mock = Mock::start_with(Transport::Tls(&certificate, "http/1.1"), |_| bid(2.0)).await;
    let (front, behind) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), mock.url.replace("https://", ""));
    let gavel = Gavel::start(&format!(
        "workers = 1\n{PUBLISHER}[[dsps]]\nid = 'acme'\nbid_url = 'https://{}/bid'\nca_file = '{}'\n\
         warm_connections = 0\n[dsp_calls]\ndrain_ms = 30000",
        front.local_addr().unwrap(),
        certificate.path("cert.pem")
    ));
    assert_eq!(gavel.ask(&sample("chat_request")).await["dsps"][0]["no_bid_reason"], "timeout");
    let (mut outer, mut inner) = (front.accept().await.unwrap().0, TcpStream::connect(behind).await.unwrap());
    tokio::spawn(async move { tokio::io::copy_bidirectional(&mut outer, &mut inner).await });
    eventually("the call ended", async || gavel.metric("gavel_dsp_calls_in_flight").await == 0.0).await;
    // Only the first connection is passed through, so this bid shows that it was kept.
    assert_eq!(gavel.ask(&sample("chat_request")).await["bid"]["dsp"], "acme");
    assert_eq!(mock.calls("/bid").len(), 1);
}

#[tokio::test]
async fn an_answer_that_ends_with_a_bare_close_counts_over_tls() {
    let (certificate, listener) = (Certificate::new(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let gavel = Gavel::start(&format!(
        "{PATIENT}{PUBLISHER}[[dsps]]\nid = 'acme'\nbid_url = 'https://{}/'\nca_file = '{}'\nwarm_connections = 0",
        listener.local_addr().unwrap(),
        certificate.path("cert.pem")
    ));
    let (request, body) = (sample("chat_request"), sample("image_bid").to_string());
    for (sent, reason) in [(&body[..], json!(null)), (&body[..body.len() - 1], json!("invalid_response"))] {
        let (data, ()) = tokio::join!(gavel.ask(&request), async {
            let socket = listener.accept().await.unwrap().0;
            let mut stream = certificate.acceptor("http/1.1").accept(socket).await.unwrap();
            assert!(stream.read(&mut [0; 8192]).await.unwrap() > 0);
            stream.write_all(format!("HTTP/1.0 200 OK\r\n\r\n{sent}").as_bytes()).await.unwrap();
            stream.flush().await.unwrap();
        });
        assert_eq!(data["dsps"][0]["no_bid_reason"], reason);
    }
}

#[tokio::test]
async fn https_by_name_keeps_its_connection_and_resumes_its_session() {
    let certificate = Certificate::new();
    let mock = Mock::start_with(Transport::Tls(&certificate, "http/1.1"), |_| bid(2.0)).await;
    let dsp = format!(
        "{}ca_file = '{}'\nwarm_connections = 0",
        mock.dsp("acme").replace("127.0.0.1", "localhost"),
        certificate.path("cert.pem")
    );
    let gavel = Gavel::start(&format!("workers = 1\n{PATIENT}{PUBLISHER}{dsp}"));
    for _ in 0..2 {
        for _ in 0..5 {
            assert_eq!(gavel.ask(&sample("chat_request")).await["bid"]["dsp"], "acme");
        }
        mock.close_connections().await;
    }
    assert_eq!((mock.connections(), mock.resumed_sessions()), (2, 1));
}

#[tokio::test]
async fn warm_connections_are_open_before_the_first_auction() {
    let mock = Mock::start(|_| bid(2.0).after_ms(50)).await;
    let gavel =
        Gavel::start(&format!("workers = 1\n{PATIENT}{PUBLISHER}{}warm_connections = 3", mock.dsp("acme")));
    gavel.wait_for_metric("gavel_dsp_connections_opened_total", 3.0).await;
    assert_eq!(gavel.ask(&sample("chat_request")).await["bid"]["dsp"], "acme");
    mock.close_connections().await;
    eventually("closed ones were replaced", async || mock.connections() >= 6).await;
}

#[tokio::test]
async fn gzip_is_used_only_for_the_dsp_that_asks() {
    let mock = Mock::start(|call| match call.headers.get("accept-encoding") {
        Some(_) => Action::Answer(200, gzip(sample("image_bid").to_string().as_bytes()).into()),
        None => bid(1.0),
    })
    .await;
    let gavel = Gavel::start(&format!(
        "{PATIENT}{PUBLISHER}{}gzip = true\n{}",
        mock.dsp("zipped"),
        mock.dsp("plain")
    ));
    assert_eq!(gavel.ask(&sample("chat_request")).await["bid"]["dsp"], "zipped");
    let (zipped, plain) = (&mock.calls("/zipped/bid")[0], &mock.calls("/plain/bid")[0]);
    assert_eq!(
        (&zipped.headers["content-encoding"], plain.headers.get("content-encoding"), &zipped.body),
        (&json!("gzip"), None, &plain.body)
    );
}

#[tokio::test]
async fn the_listener_speaks_tls_in_both_http_versions() {
    let (certificate, mock) = (Certificate::new(), Mock::start(|_| Action::status(204)).await);
    let tls = format!(
        "tls_cert = '{}'\ntls_key = '{}'\n",
        certificate.path("cert.pem"),
        certificate.path("key.pem")
    );
    let mut gavel = Gavel::start(&format!("{tls}{PATIENT}{}", bidders(&mock, &["acme"])));
    gavel.http = client()
        .tls_certs_only([reqwest::Certificate::from_der(&certificate.der()).unwrap()])
        .build()
        .unwrap();
    assert_eq!(Reply::of(gavel.post("/openrtb2/auction", &sample("openrtb_request"))).await.status, 200);
    assert_eq!(mock.calls("/bid")[0].body["imp"][0]["secure"], 1);

    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.der()).unwrap();
    let mut config =
        rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".into()];
    let socket = TcpStream::connect(gavel.url.strip_prefix("https://").unwrap()).await.unwrap();
    let stream = tokio_rustls::TlsConnector::from(std::sync::Arc::new(config))
        .connect("localhost".try_into().unwrap(), socket)
        .await
        .unwrap();
    let (mut sender, connection) = h2::client::handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let (response, mut body) = sender
        .send_request(http::Request::post("https://localhost/openrtb2/auction").body(()).unwrap(), false)
        .unwrap();
    body.send_data(sample("openrtb_request").to_string().into(), true).unwrap();
    assert_eq!(response.await.unwrap().status(), 200);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_untrusted_postgres_is_used_only_if_tls_is_not_required() {
    let mut postgres = Service::postgres().await;
    postgres.turn_on_tls().await;
    for (option, is_up) in [("", 1.0), ("?sslmode=require", 0.0)] {
        let gavel =
            Gavel::start(&format!("[ledger]\npostgres_url = '{}{option}'\n{PUBLISHER}", postgres.url()));
        assert_eq!(gavel.metric("gavel_ledger_up").await, is_up, "{option}");
    }
}
