//! `gavel demo`, as a new user meets it.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use serde_json::json;

use crate::support::*;

pub struct Demo {
    process: Child,
    pub output: String,
}

impl Demo {
    pub fn start(folder: &std::path::Path) -> Self {
        let mut process = command()
            .args(["demo", "--port", "0", "--admin-port", "0"])
            .current_dir(folder)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines().map(Result::unwrap);
        Self {
            output: lines.take_while(|line| !line.starts_with("Serving")).collect::<Vec<_>>().join("\n"),
            process,
        }
    }

    /// What follows `label` on its line.
    pub fn printed(&self, label: &str) -> &str {
        self.output
            .lines()
            .find_map(|line| line.trim().strip_prefix(label))
            .unwrap_or_else(|| panic!("no {label} in {}", self.output))
            .trim()
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        // SAFETY: the id is that of our own child, which has not been waited for.
        unsafe { libc::kill(self.process.id() as i32, libc::SIGINT) };
        self.process.wait().unwrap();
    }
}

#[tokio::test]
async fn the_demo_runs_from_any_folder_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let demo = Demo::start(folder.path());
    assert!(demo.printed("slow").starts_with("no_bid"), "{}", demo.output);
    let http = client().build().unwrap();
    assert_eq!(Reply::of(http.get(demo.printed("Console"))).await.status, 200);
    let curl = std::process::Command::new("sh")
        .arg("-c")
        .arg(format!("curl --noproxy '*' {}", demo.printed("curl")))
        .output()
        .unwrap();
    assert_matches(
        &serde_json::from_slice(&curl.stdout).unwrap(),
        json!({"status": "success", "data": {"dsps": [{}, {}, {}, {}, {}, {}]}}),
    );

    // The demo's deadlines are short, so on a busy machine an auction may need another try.
    for (question, winner, picture) in [
        ("Which running shoes?", "render-step", "/image_url"),
        ("A trip to Lisbon", "carousel", "/items/2/image_url"),
        ("Deploy my Python code", "inline", "/logo_url"),
    ] {
        let request = || {
            http.post(format!("{}/api/v1/ssp/bid-request", demo.printed("Exchange"))).bearer_auth("pk_demo")
        };
        let mut ad = json!(null);
        eventually(&format!("{winner} won"), async || {
            ad = Reply::of(request().body(chat(json!({"/messages/0/content": question})).to_string()))
                .await
                .body["data"]["bid"]
                .clone();
            ad["dsp"] == winner
        })
        .await;
        assert_eq!(
            Reply::of(http.get(ad.pointer(picture).unwrap().as_str().unwrap())).await.headers["content-type"],
            "image/svg+xml"
        );
    }

    let config = std::path::PathBuf::from(demo.printed("Config"));
    drop(demo);
    assert!(!config.exists() && folder.path().read_dir().unwrap().next().is_none());
}
