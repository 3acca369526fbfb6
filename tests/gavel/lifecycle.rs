//! Reloading and stopping.

use std::cell::Cell;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::prebid::bidders;
use crate::support::*;

#[tokio::test]
async fn a_reload_drops_no_request_and_a_bad_file_changes_nothing() {
    let mock = Mock::start(|call| bid(if call.path == "/new/bid" { 5.0 } else { 2.0 }).after_ms(5)).await;
    let config = |dsps: &[&str]| {
        format!("workers = 1\n{PATIENT}{PUBLISHER}{}", dsps.iter().map(|id| mock.dsp(id)).collect::<String>())
    };
    let gavel = Gavel::start(&config(&["kept", "leaving"]));
    let (request, is_done) = (sample("chat_request"), Cell::new(false));
    let traffic = async {
        while !is_done.get() {
            assert!(gavel.ask(&request).await["bid"].is_object());
        }
    };
    tokio::join!(traffic, async {
        mock.wait_for("/leaving/bid", 2).await;
        assert!(
            gavel
                .reload(
                    &(config(&["kept", "new"]) + "[[publishers]]\nid = 'second'\napi_key = 'pk_second'\n")
                )
                .await
        );
        assert!(!gavel.reload("this is not TOML").await);
        mock.wait_for("/new/bid", 2).await;
        is_done.set(true);
    });
    assert_eq!(Reply::of(gavel.ad_request("pk_second", &request)).await.body["data"]["bid"]["dsp"], "new");
    assert_eq!(gavel.metric("gavel_dsp_connections_opened_total{dsp=\"kept\"}").await, 1.0);
    assert!(!Reply::of(gavel.admin("/metrics")).await.text.contains("leaving"));
    eventually("the fault was logged", async || gavel.logs().contains("gavel.toml:4: not valid TOML")).await;

    assert!(gavel.reload(&config(&["kept"]).replace("workers = 1", "workers = 3")).await);
    eventually("the fixed setting was named", async || {
        gavel.logs().contains("only after a restart settings=\"server.workers\"")
    })
    .await;
    assert_eq!(Reply::of(gavel.ad_request("pk_second", &request)).await.status, 401);
}

#[tokio::test]
async fn a_reload_reads_stored_requests_again() {
    let mock = Mock::start(|_| Action::status(204)).await;
    let config = format!("[openrtb]\nstored_requests_dir = '.'\n{PATIENT}{}", bidders(&mock, &["acme"]));
    let gavel = Gavel::start(&config);
    let status = async || {
        Reply::of(
            gavel.post("/openrtb2/auction", &json!({"ext": {"prebid": {"storedrequest": {"id": "page"}}}})),
        )
        .await
        .status
    };
    assert_eq!(status().await, 400);
    std::fs::write(
        gavel.path("page.json"),
        format!("\u{feff}{:#}", sample("openrtb_request")).replace('\n', "\r\n"),
    )
    .unwrap();
    assert!(gavel.reload(&config).await);
    assert_eq!(status().await, 200);
    std::fs::write(gavel.path("page.json"), "{").unwrap();
    assert!(!gavel.reload(&config).await);
    assert_eq!(status().await, 200);
}

#[tokio::test]
async fn sigterm_fails_readiness_finishes_auctions_flushes_and_exits_0() {
    let release = CancellationToken::new();
    let held = bid(2.0).when(&release);
    let mock = Mock::start(move |_| held.clone()).await;
    let mut gavel =
        Gavel::start(&format!("[ledger]\nflush_ms = 3600000\n{PATIENT}{PUBLISHER}{}", mock.dsp("acme")));
    let request = sample("chat_request");
    let (data, ()) = tokio::join!(gavel.ask(&request), async {
        mock.wait_for("/bid", 1).await;
        // This leaves an idle connection open, which must not hold up the exit.
        assert_eq!(Reply::of(gavel.get("/readyz")).await.status, 200);
        gavel.signal(libc::SIGTERM);
        eventually("it was not ready", async || Reply::of(gavel.admin("/readyz")).await.status == 503).await;
        assert_eq!(Reply::of(gavel.admin("/healthz")).await.status, 200);
        release.cancel();
    });
    assert_eq!(data["bid"]["dsp"], "acme");
    assert_eq!(gavel.exit_status().await.code(), Some(0));
    // A backup copies only the one file.
    for side_file in ["data/ledger.sqlite-wal", "data/ledger.sqlite-shm"] {
        let _ = std::fs::remove_file(gavel.path(side_file));
    }
    assert_matches(
        &serde_json::from_slice::<Value>(&gavel.run(&["report"]).stdout).unwrap(),
        json!({"totals": {"requests": 1, "ads": 1}}),
    );
}

#[tokio::test]
async fn during_the_shutdown_delay_auctions_are_still_served() {
    let gavel = Gavel::start(&format!("shutdown_delay_ms = 600000\n{PUBLISHER}"));
    gavel.signal(libc::SIGTERM);
    eventually("it was not ready", async || Reply::of(gavel.get("/readyz")).await.status == 503).await;
    assert_eq!(gavel.ask(&sample("chat_request")).await["no_bid_reason"], "no_eligible_dsp");
}
