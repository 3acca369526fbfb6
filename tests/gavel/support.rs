//! What the tests share.

mod matching;
mod mock;
mod server;
mod services;

use std::time::{Duration, Instant};

pub use matching::{assert_matches, build, mismatch, sample};
pub use mock::{Action, Call, Certificate, Mock, Transport};
pub use server::{Gavel, Reply, client, command};
pub use services::Service;

pub const PUBLISHER: &str = "[[publishers]]\nid = 'app'\napi_key = 'pk_test'\nallow_debug = true\n";
pub const SECRETS: &str = "[tracking]\nsecrets = ['a test secret of at least 32 characters']\n";
/// For tests in which nothing should time out, however slow the machine is.
pub const PATIENT: &str =
    "[timeouts_ms]\ncontextual = 20000\nopener = 20000\nrender = 20000\nopenrtb = 20000\n";

/// Waits for `condition`. The limit is only there to end a test that has failed.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let started = Instant::now();
    while !condition().await {
        assert!(started.elapsed() < Duration::from_secs(40), "it never happened that {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

/// The sample chat request, with JSON-pointer `changes`.
pub fn chat(changes: serde_json::Value) -> serde_json::Value {
    edited("chat_request", changes)
}

pub fn edited(name: &str, mut changes: serde_json::Value) -> serde_json::Value {
    changes["$sample"] = name.into();
    build(&changes)
}

pub fn bid(price: f64) -> Action {
    Action::json(&edited("image_bid", serde_json::json!({"/data/bid": price})))
}

/// Property tests run the same cases on every machine.
pub fn seeded(cases: u32) -> proptest::test_runner::TestRunner {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::TestRunner::new(proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 50,
        ..Default::default()
    })
}
