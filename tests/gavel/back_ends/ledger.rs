use std::cell::Cell;
use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use proptest::strategy::{Strategy, ValueTree};
use serde_json::{Value, json};

use crate::notices::notified_dsp;
use crate::prebid::bidders;
use crate::support::*;

fn node(postgres: Option<&Service>, config: &str) -> Gavel {
    Gavel::start(&format!("{}{PATIENT}{config}", postgres.map(Service::config).unwrap_or_default()))
}

pub async fn each_event_counts_once(postgres: Option<&Service>) {
    let mock = Mock::start(|call| {
        let feedback_url = format!("http://{}/feedback", call.headers["host"].as_str().unwrap());
        Action::json(&edited(
            "carousel_bid",
            json!({"/data/ad_data/feedback_url": feedback_url, "/data/bidId": "with\0null"}),
        ))
    })
    .await;
    let gavel = node(postgres, &format!("{PUBLISHER}{}", mock.dsp("acme")));
    let ad = gavel.ask(&sample("chat_request")).await["bid"].clone();
    assert_eq!(gavel.give_feedback(&ad).await, 404);
    assert_eq!(join_all([0; 10].map(|_| gavel.visit(&ad["thrad_view_url"]))).await, [200; 10]);
    assert_eq!(join_all([0; 5].map(|_| gavel.give_feedback(&ad))).await, [204; 5]);
    for tile in [2, 0, 2] {
        let reply = Reply::of(gavel.get(ad["items"][tile]["url"].as_str().unwrap())).await;
        assert_eq!(reply.headers["location"], format!("https://pinecrest.example/{tile}"));
    }
    let change_of_mind = json!({"bid_id": ad["bidId"], "feedback_type": "negative"});
    assert_eq!(Reply::of(gavel.post("/api/v1/tracking/feedback", &change_of_mind)).await.status, 204);
    assert_matches(
        &gavel.report("").await["totals"],
        json!({
            "impressions": 1, "clicks": 2, "spend": 0.00425, "tile_clicks": {"$exactly": {"0": 1, "2": 1}}, "feedback": {"$exactly": {"positive": 1}},
        }),
    );
    assert_eq!(mock.wait_for("/feedback", 1).await[0].body["bid_id"], "with\0null");
    assert_eq!(gavel.metric("gavel_events_total{kind=\"feedback\",result=\"recorded\"}").await, 1.0);
}

pub async fn test_traffic_is_never_billed(postgres: Option<&Service>) {
    let mock = notified_dsp(3.0, |_| Action::status(204)).await;
    let gavel =
        node(postgres, &format!("{PUBLISHER}staging_key = 'pk_staging'\n{}", bidders(&mock, &["acme"])));
    // The chat is paced, and tests must not use up its live slot.
    for (key, production, max_frequency) in
        [("pk_staging", true, 0), ("pk_test", false, 0), ("pk_test", true, 9)]
    {
        let ad = Reply::of(gavel.ad_request(
            key,
            &chat(json!({"/production": production, "/config": {"max_frequency": max_frequency}})),
        ))
        .await
        .body["data"]["bid"]
            .clone();
        assert_eq!((gavel.visit(&ad["thrad_view_url"]).await, gavel.visit(&ad["url"]).await), (200, 302));
    }
    assert_matches(
        &gavel.report("").await["totals"],
        json!({"requests": 1, "impressions": 1, "clicks": 1, "spend": 0.003}),
    );
    assert_matches(
        &gavel.report("traffic=test").await["totals"],
        json!({"requests": 2, "impressions": 2, "clicks": 2, "spend": 0, "revenue": 0}),
    );
    assert_eq!(
        mock.wait_for("/bill", 1).await.iter().map(|call| call.query.as_str()).collect::<Vec<_>>(),
        [format!("p=3.00&a={}", mock.calls("/bid")[2].body["id"].as_str().unwrap())]
    );
}

/// Billionths of a dollar, read from the digits.
fn nanos(dollars: &str) -> u64 {
    let (whole, fraction) = dollars.split_once('.').unwrap_or((dollars, ""));
    format!("{whole}{fraction:0<9}").parse().unwrap()
}

fn csv_rows(text: &[u8]) -> Vec<std::collections::HashMap<String, String>> {
    csv::Reader::from_reader(text).deserialize().map(Result::unwrap).collect()
}

pub async fn revenue_and_commission_add_up_to_spend(postgres: Option<&Service>) {
    let cases = (
        proptest::collection::vec(0..=1_000_000u32, 6),
        proptest::collection::vec((0..6usize, 1..99_999u64), 120),
    );
    let (commissions, sales) = cases.new_tree(&mut seeded(1)).unwrap().current();
    let mock =
        Mock::start(|call| bid(call.body["request_id"].as_str().unwrap().parse::<f64>().unwrap() / 100.0))
            .await;
    let publishers = commissions.iter().enumerate().map(|(index, millionths)| {
        format!(
            "[[publishers]]\nid = 'p{index}'\napi_key = 'k{index}'\ncommission = {:.6}\n",
            f64::from(*millionths) / 1e6
        )
    });
    let gavel = node(postgres, &format!("{}{}", publishers.collect::<String>(), mock.dsp("acme")));
    let (mut spend, mut promised) = ([0; 6], [0; 6]);
    for (publisher, cents) in sales {
        let ad = Reply::of(
            gavel.ad_request(&format!("k{publisher}"), &chat(json!({"/request_id": cents.to_string()}))),
        )
        .await
        .body["data"]["bid"]
            .clone();
        assert_eq!(gavel.visit(&ad["thrad_view_url"]).await, 200);
        spend[publisher] += cents * 10_000;
        promised[publisher] += nanos(&format!("{:.6}", ad["price"].as_f64().unwrap())) / 1000;
    }
    let rows = csv_rows(
        Reply::of(gavel.admin("/api/v1/report?group_by=publisher&format=csv")).await.text.as_bytes(),
    );
    assert_eq!(rows.len(), 6);
    for (index, row) in rows.iter().enumerate() {
        assert_eq!(nanos(&row["revenue"]) + nanos(&row["commission"]), spend[index]);
        assert_eq!((nanos(&row["spend"]), nanos(&row["revenue"])), (spend[index], promised[index]));
    }
}

pub async fn reports_group_filter_and_export(postgres: Option<&Service>) {
    let mock = Mock::start(|call| match (call.path.as_str(), call.body["request_type"] == "opener") {
        ("/high/bid", false) => bid(5.0),
        ("/low/bid", false) => bid(2.0),
        _ => Action::status(204),
    })
    .await;
    let gavel = node(
        postgres,
        &format!("[auction]\ncommission = 0.1\n{PUBLISHER}{}{}", mock.dsp("high"), mock.dsp("low")),
    );
    let odd_tag = "=1+1,\"'); DROP TABLE totals; --";
    for tag in ["blue", "blue", odd_tag] {
        gavel
            .visit(
                &gavel.ask(&chat(json!({"/config": {"experiment_tag": tag}}))).await["bid"]["thrad_view_url"],
            )
            .await;
    }
    gavel.ask(&sample("opener_request")).await;

    let totals = json!({"requests": 4, "ads": 3, "fill_rate": 0.75, "bids": 6, "wins": 3, "spend": 0.015, "revenue": 0.0135, "commission": 0.0015, "no_ad": {"no_fill": 1}});
    let by_dsp = json!([{"dsp": "high", "requests": 4, "wins": 3}, {"dsp": "low", "impressions": 0, "lost_bids": {"$exactly": {"outbid": 3, "declined": 1}}}]);
    assert_matches(&gavel.report("group_by=dsp").await, json!({"totals": totals, "rows": by_dsp}));
    assert_matches(
        &gavel.report("group_by=request_type").await["rows"],
        json!([{"request_type": "contextual", "ads": 3}, {"request_type": "opener", "ads": 0}]),
    );
    assert_matches(
        &gavel.report("experiment_tag=blue&from=2020-01-01").await["totals"],
        json!({"requests": 2, "impressions": 2}),
    );
    assert_matches(
        &gavel.report("to=2020-01-01").await,
        json!({"totals": {"requests": 0, "fill_rate": 0}, "rows": []}),
    );

    assert_matches(
        &serde_json::from_slice::<Value>(&gavel.run(&["report"]).stdout).unwrap()["totals"],
        totals,
    );
    let rows = csv_rows(
        &gavel
            .run(&[
                "report",
                "--format",
                "csv",
                "--group-by",
                "experiment_tag",
                "--request-type",
                "contextual",
            ])
            .stdout,
    );
    let cells: Vec<_> =
        rows.iter().map(|row| (row["experiment_tag"].clone(), row["lost_outbid"].as_str())).collect();
    assert_eq!(cells, [(format!("'{odd_tag}"), "1"), ("blue".into(), "2")]);
}

pub async fn a_billing_notice_is_retried_until_it_arrives(postgres: Option<&Service>) {
    let attempts = AtomicUsize::new(0);
    let mock = notified_dsp(3.0, move |call| {
        if call.path == "/bill" && attempts.fetch_add(1, SeqCst) == 0 {
            Action::Reset
        } else {
            Action::status(200)
        }
    })
    .await;
    let gavel = node(postgres, &format!("{PUBLISHER}{}", bidders(&mock, &["acme"])));
    let view = gavel.ask(&sample("chat_request")).await["bid"]["thrad_view_url"].clone();
    gavel.visit(&view).await;
    gavel.wait_for_metric("gavel_notices_total{kind=\"billing\",result=\"delivered\"}", 1.0).await;
    gavel.visit(&view).await;
    gavel.wait_for_metric("gavel_outbox_pending", 0.0).await;
    assert_eq!(mock.calls("/bill").len(), 2);
}

pub async fn sigkill_loses_no_acknowledged_impression_or_notice(postgres: Option<&Service>) {
    const ADS: usize = 240;
    let mock = notified_dsp(2.0, |_| Action::status(200).after_ms(20)).await;
    let mut gavel = node(postgres, &format!("{PUBLISHER}{}", bidders(&mock, &["acme"])));
    let mut unacknowledged = Vec::new();
    for _ in 0..ADS {
        let ad = gavel.ask(&sample("chat_request")).await["bid"].clone();
        unacknowledged.push(ad["thrad_view_url"].as_str().unwrap().to_owned());
    }
    let all = unacknowledged.clone();
    for _ in 0..4 {
        let acknowledged = Cell::new(0);
        let sent = stream::iter(unacknowledged).map(async |url| {
            let is_acknowledged =
                Reply::attempt(gavel.get(&url)).await.is_ok_and(|reply| reply.status == 200);
            acknowledged.update(|count| count + usize::from(is_acknowledged));
            if is_acknowledged && acknowledged.get() == 25 {
                gavel.signal(libc::SIGKILL);
            }
            (!is_acknowledged).then_some(url)
        });
        unacknowledged = sent.buffer_unordered(16).collect::<Vec<_>>().await.into_iter().flatten().collect();
        assert!(!unacknowledged.is_empty(), "the kill came too late to test anything");
        gavel.restart();
    }
    // What was acknowledged is not sent again yet, so it is there only if it survived.
    let billed = || mock.calls("/bill").into_iter().map(|call| call.query).collect::<HashSet<_>>().len();
    for urls in [unacknowledged, all] {
        assert!(
            join_all(urls.iter().map(|url| Reply::of(gavel.get(url))))
                .await
                .iter()
                .all(|reply| reply.status == 200)
        );
        assert_matches(&gavel.report("").await["totals"], json!({"impressions": ADS, "spend": 0.48}));
        eventually("every billing notice arrived", async || billed() == ADS).await;
    }
}

pub async fn old_events_roll_up_into_unchanged_totals(postgres: Option<&Service>) {
    let mock =
        Mock::start(|_| Action::json(&edited("image_bid", json!({"/data/ad_data/feedback_url": "$absent"}))))
            .await;
    let mut gavel = node(postgres, &format!("{PUBLISHER}{}", mock.dsp("acme")));
    let mut ads = Vec::new();
    for _ in 0..3 {
        ads.push(gavel.ask(&sample("chat_request")).await["bid"].clone());
        gavel.visit(&ads.last().unwrap()["thrad_view_url"]).await;
    }
    let before = gavel.report("").await;
    // The first is old and expired, the second old with a token that still works, and the third recent.
    let id = |index: usize| ads[index]["bidId"].as_str().unwrap();
    let age = format!(
        "UPDATE events SET at_ms = 1 WHERE bid_id <> '{}'; UPDATE events SET expires_ms = 2 WHERE bid_id <> '{}'",
        id(2),
        id(1)
    );
    match postgres {
        Some(postgres) => postgres.execute(&age).await,
        None => {
            rusqlite::Connection::open(gavel.path("data/ledger.sqlite")).unwrap().execute_batch(&age).unwrap()
        }
    }
    gavel.restart();
    eventually("the old event was rolled up", async || gavel.give_feedback(&ads[0]).await == 404).await;
    assert_eq!(
        (gavel.visit(&ads[1]["thrad_view_url"]).await, gavel.give_feedback(&ads[2]).await),
        (200, 204)
    );
    for figure in ["impressions", "spend", "revenue"] {
        assert_eq!(gavel.report("").await["totals"][figure], before["totals"][figure]);
    }
}
