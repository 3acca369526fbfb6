//! The Prebid Server endpoints: what a single fixture case cannot show, and Prebid's own samples.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::fixtures::response_schemas;
use crate::support::*;

const AUCTION: &str = "/openrtb2/auction";

pub fn bidders(mock: &Mock, ids: &[&str]) -> String {
    ids.iter().map(|id| mock.dsp(id) + "protocol = 'openrtb'\n").collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn gzip_works_by_header_and_by_query_with_credentials() {
    let mock = Mock::start(|_| Action::json(&sample("banner_answer"))).await;
    let gavel = Gavel::start(&format!("{PATIENT}{}", bidders(&mock, &["acme"])));
    let body = gzip(sample("openrtb_request").to_string().as_bytes());
    for request in [
        gavel.post(AUCTION, &Value::Null).header("content-encoding", "gzip"),
        gavel.post("/openrtb2/auction?gzip=1", &Value::Null),
    ] {
        let reply = Reply::of(
            request
                .header("origin", "https://news.example")
                .header("content-type", "text/plain")
                .body(body.clone()),
        )
        .await;
        assert_matches(&reply.body, json!({"seatbid": [{"seat": "acme"}]}));
        assert_matches(
            &reply.headers,
            json!({"access-control-allow-origin": "https://news.example", "access-control-allow-credentials": "true"}),
        );
    }
    let cut = Reply::of(gavel.post(AUCTION, &Value::Null).body(body[..body.len() / 2].to_vec())).await;
    assert_eq!((cut.status, cut.text.as_str()), (400, "Invalid request: the body is damaged gzip\n"));
}

#[tokio::test]
async fn a_bidder_that_uses_all_of_its_tmax_still_counts() {
    let mock = Mock::start(|call| {
        Action::json(&sample("banner_answer")).after_ms(call.body["tmax"].as_u64().unwrap())
    })
    .await;
    let gavel =
        Gavel::start(&format!("[timeouts_ms]\nnetwork_allowance = 700\n{}", bidders(&mock, &["acme"])));
    let reply = Reply::of(gavel.post(AUCTION, &edited("openrtb_request", json!({"/tmax": 2500})))).await;
    assert_matches(&mock.calls("/bid")[0].body, json!({"tmax": {"$between": [1, 1800]}}));
    assert_matches(&reply.body, json!({"seatbid": [{"seat": "acme"}], "ext": {"errors": "$absent"}}));
}

#[tokio::test]
async fn bids_and_vast_are_cached_until_they_expire() {
    let mock = Mock::start(|call| {
        let markup = if call.path == "/acme/bid" {
            json!({"/adm": "<VAST>own</VAST>", "/price": 3})
        } else {
            json!({"/adm": "$absent", "/nurl": "http://127.0.0.1:1/]]>"})
        };
        Action::json(&json!({"seatbid": [{"bid": [edited("banner_answer/seatbid/0/bid/0", markup)]}]}))
    })
    .await;
    let gavel = Gavel::start(&format!(
        "public_url = 'https://ads.example/gavel/'\n{PATIENT}{}",
        bidders(&mock, &["acme", "zenith"])
    ));
    let auction = async |cache: Value| {
        let request = edited(
            "openrtb_request",
            json!({"/imp/0/banner": "$absent", "/imp/0/video": {"mimes": ["video/mp4"]}, "/ext/prebid/cache": cache}),
        );
        let seats = Reply::of(gavel.post(AUCTION, &request)).await.body["seatbid"].clone();
        [0, 1].map(|seat| seats[seat]["bid"][0]["ext"]["prebid"]["targeting"].clone())
    };
    let fetch =
        async |uuid: &Value| Reply::of(gavel.get(&format!("/cache?uuid={}", uuid.as_str().unwrap()))).await;

    let [winner, loser] = auction(json!({"bids": {}, "vastxml": {}})).await;
    assert_matches(
        &winner,
        json!({"hb_cache_host": "ads.example", "hb_cache_path": "/gavel/cache", "hb_cache_id_acme": winner["hb_cache_id"], "hb_uuid_acme": winner["hb_uuid"]}),
    );
    assert_matches(&loser, json!({"hb_cache_id": "$absent", "hb_uuid": "$absent"}));
    assert_matches(
        &fetch(&winner["hb_cache_id"]).await.body,
        json!({"id": "o-1", "price": 3, "adm": "<VAST>own</VAST>"}),
    );
    let vast = fetch(&winner["hb_uuid"]).await;
    assert_eq!(
        (vast.text.as_str(), &vast.headers["content-type"]),
        ("<VAST>own</VAST>", &json!("application/xml"))
    );
    assert!(fetch(&loser["hb_uuid_zenith"]).await.text.contains("<![CDATA[http://127.0.0.1:1/]]%3E]]>"));
    assert_eq!(fetch(&json!("no-such-entry")).await.status, 404);
    assert_eq!(fetch(&json!("")).await.status, 400);

    let [brief, _] = auction(json!({"bids": {"ttlseconds": 1}})).await;
    eventually("the entry expired", async || fetch(&brief["hb_cache_id"]).await.status == 404).await;
}

fn syncing_node(mock: &Mock) -> Gavel {
    let acme = "gvl_id = 10\nsync_url = 'https://acme.example/sync?gdpr={{gdpr}}&to={{redirect_url}}'\n";
    let zenith =
        "gvl_id = 20\nsync_url = 'https://zenith.example/frame?c={{.GDPRConsent}}'\nsync_type = 'iframe'\n";
    Gavel::start(&format!(
        "[privacy]\nenforce_tcf = true\n{PATIENT}{}{acme}{}{zenith}",
        bidders(mock, &["acme"]),
        bidders(mock, &["zenith"])
    ))
}

#[tokio::test]
async fn a_synced_id_reaches_its_own_bidder_only() {
    let mock = Mock::start(|_| Action::status(204)).await;
    let gavel = syncing_node(&mock);
    let syncs =
        Reply::of(gavel.post("/cookie_sync", &json!({"bidders": ["ACME", "zenith", "ghost"], "gdpr": 0})))
            .await
            .body;
    assert!(response_schemas(&gavel, "/cookie_sync", "post").await[&200].as_ref().unwrap().is_valid(&syncs));
    let status = |bidder, kind| json!({"bidder": bidder, "no_cookie": true, "usersync": {"type": kind}});
    assert_matches(
        &syncs,
        json!({"status": "no_cookie", "bidder_status": [status("ACME", "redirect"), status("zenith", "iframe")]}),
    );

    let sync_url = url::Url::parse(syncs["bidder_status"][0]["usersync"]["url"].as_str().unwrap()).unwrap();
    let way_back =
        sync_url.query_pairs().find(|(name, _)| name == "to").unwrap().1.replace("$UID", "id%3B%0D%0A1");
    let stored = Reply::of(gavel.get(&way_back).header("x-forwarded-proto", "https")).await;
    assert_matches(
        &stored.headers,
        json!({"content-type": "image/gif", "set-cookie": {"$contains": "SameSite=None; Secure"}}),
    );
    let cookie = stored.headers["set-cookie"].as_str().unwrap().split(';').next().unwrap();

    Reply::of(gavel.post(AUCTION, &sample("openrtb_request")).header("cookie", cookie)).await;
    assert_matches(&mock.calls("/acme/bid")[0].body, json!({"user": {"buyeruid": "id;\r\n1"}}));
    assert_matches(&mock.calls("/zenith/bid")[0].body, json!({"user": "$absent"}));
    let again = Reply::of(gavel.post("/cookie_sync", &json!({})).header("cookie", cookie)).await.body;
    assert_matches(&again, json!({"status": "ok", "bidder_status": [{"bidder": "zenith"}]}));
}

#[tokio::test]
async fn syncs_obey_consent_filters_and_opt_outs() {
    let gavel = syncing_node(&Mock::start(|_| Action::status(204)).await);
    let consents = sample("consents");
    for (request, bidders) in [
        (json!({"gdpr": 1, "gdpr_consent": consents["vendor_10"]}), json!([{"bidder": "acme"}])),
        (json!({"gdpr": 1, "gdpr_consent": consents["vendor_10_without_storage"]}), json!([])),
        (json!({"gdpr": 1, "gdpr_consent": "malformed"}), json!([])),
        (json!({"us_privacy": "1YYN"}), json!([])),
        (json!({"coppa": 1}), json!([])),
        (
            json!({"filterSettings": {"iframe": {"bidders": "*", "filter": "exclude"}}}),
            json!([{"bidder": "acme"}]),
        ),
        (json!({"limit": 1}), json!([{}])),
    ] {
        assert_matches(&Reply::of(gavel.post("/cookie_sync", &request)).await.body["bidder_status"], bidders);
    }
    let with_consent =
        |bidder| format!("bidder={bidder}&gdpr=1&gdpr_consent={}", consents["vendor_10"].as_str().unwrap());
    for (query, status) in [
        (with_consent("acme"), 200),
        (with_consent("zenith"), 451),
        ("bidder=acme&gdpr=1".into(), 451),
        ("bidder=ghost".into(), 400),
        ("bidder=acme&gdpr=x".into(), 400),
    ] {
        let reply = Reply::of(gavel.get(&format!("/setuid?uid=1&{query}"))).await;
        assert_eq!(
            (reply.status, reply.headers.get("set-cookie").is_some()),
            (status, status == 200),
            "{query}"
        );
    }
    // The cookie is {"optout":true}.
    assert_eq!(
        Reply::of(gavel.get("/setuid?uid=1&bidder=acme").header("cookie", "uids=eyJvcHRvdXQiOnRydWV9"))
            .await
            .status,
        401
    );
}

/// Each is explained in `docs/openrtb.md`.
const DIFFERENCES: [(&str, u16); 5] = [
    ("imp-info-invalid", 400),
    ("assets-with-dup-ids", 200),
    ("assets-with-partial-ids", 200),
    ("targeting-optional-all-false", 400),
    ("imp-with-stored-bid-resp-non-existing-bidder-name", 400),
];

fn json_files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| if path.is_dir() { json_files(&path) } else { vec![path] })
        .filter(|path| path.extension() == Some("json".as_ref()))
        .collect()
}

#[tokio::test]
#[ignore = "needs PREBID_SAMPLES, a folder of Prebid Server's sample requests"]
async fn prebid_samples_get_their_expected_status() {
    let samples = json_files(Path::new(&std::env::var("PREBID_SAMPLES").expect("PREBID_SAMPLES is not set")));
    assert!(!samples.is_empty());
    let mock = Mock::start(|_| Action::status(204)).await;
    let dsps = bidders(&mock, &["appnexus", "rubicon", "pubmatic", "adform", "telaria", "amx"]);
    let gavel = Gavel::start(&dsps);
    let mut failures = Vec::new();
    for path in &samples {
        let sample: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let differs = DIFFERENCES
            .iter()
            .find(|(name, _)| path.file_stem() == Some(name.as_ref()))
            .map(|(_, status)| u64::from(*status));
        let reply = Reply::of(gavel.post(AUCTION, &sample["mockBidRequest"])).await;
        if Some(reply.status.into()) != differs.or(sample["expectedReturnCode"].as_u64()) {
            failures.push(format!("{}: {} {}", path.display(), reply.status, reply.text));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
