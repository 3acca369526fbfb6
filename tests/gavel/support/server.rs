//! A Gavel process of the test's own, in a folder of its own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use super::eventually;

pub fn command() -> Command {
    Command::new(env!("CARGO_BIN_EXE_gavel"))
}

pub fn client() -> reqwest::ClientBuilder {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .tls_certs_only([])
        .timeout(std::time::Duration::from_secs(60))
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: Value,
    /// The body as JSON, or as a JSON string if it is something else.
    pub body: Value,
    pub text: String,
}

impl Reply {
    pub async fn of(request: RequestBuilder) -> Self {
        Self::attempt(request).await.unwrap()
    }

    pub async fn attempt(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        let status = response.status().as_u16();
        let headers = response
            .headers()
            .iter()
            .map(|(name, value)| (name.to_string(), json!(value.to_str().unwrap())))
            .collect();
        let text = String::from_utf8_lossy(&response.bytes().await?).into_owned();
        Ok(Self {
            status,
            headers,
            body: serde_json::from_str(&text).unwrap_or_else(|_| text.clone().into()),
            text,
        })
    }
}

pub struct Gavel {
    pub url: String,
    pub admin_url: String,
    pub http: reqwest::Client,
    folder: tempfile::TempDir,
    process: Child,
}

impl Gavel {
    /// `config` continues the `[server]` table, which has free ports.
    pub fn start(config: &str) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), config)
    }

    pub fn start_in(folder: tempfile::TempDir, config: &str) -> Self {
        write_config(&folder, config);
        let (process, url, admin_url) = spawn(&folder);
        Self { url, admin_url, http: client().build().unwrap(), folder, process }
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    pub fn logs(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the id is that of our own child, which has not been waited for.
        assert_eq!(unsafe { libc::kill(self.process.id() as i32, signal) }, 0);
    }

    pub async fn exit_status(&mut self) -> ExitStatus {
        eventually("the server exited", async || self.process.try_wait().unwrap().is_some()).await;
        self.process.wait().unwrap()
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
        self.process.wait().unwrap();
    }

    /// Kills it, and starts it again on the same data, at new ports.
    pub fn restart(&mut self) {
        self.kill();
        (self.process, self.url, self.admin_url) = spawn(&self.folder);
    }

    pub fn rewrite_config(&self, config: &str) {
        write_config(&self.folder, config);
    }

    /// Gives whether the new config was taken.
    pub async fn reload(&self, config: &str) -> bool {
        let (before, ok_before) = (
            self.metric("gavel_config_reloads_total").await,
            self.metric("gavel_config_reloads_total{result=\"ok\"").await,
        );
        self.rewrite_config(config);
        self.signal(libc::SIGHUP);
        eventually("the reload ended", async || self.metric("gavel_config_reloads_total").await > before)
            .await;
        self.metric("gavel_config_reloads_total{result=\"ok\"").await > ok_before
    }

    /// Runs another command of the binary on this config.
    pub fn run(&self, arguments: &[&str]) -> std::process::Output {
        command().args(arguments).arg("--config").arg(self.path("gavel.toml")).output().unwrap()
    }

    /// `target` is a path, or a URL that any node gave out, which is sent to this one.
    pub fn get(&self, target: &str) -> RequestBuilder {
        let path = target.strip_prefix("http://").map_or(target, |rest| &rest[rest.find('/').unwrap()..]);
        self.http.get(format!("{}{path}", self.url))
    }

    pub fn post(&self, path: &str, body: &Value) -> RequestBuilder {
        self.http.post(format!("{}{path}", self.url)).body(body.to_string())
    }

    pub fn admin(&self, path: &str) -> RequestBuilder {
        self.http.get(format!("{}{path}", self.admin_url))
    }

    pub fn ad_request(&self, key: &str, body: &Value) -> RequestBuilder {
        self.post("/api/v1/ssp/bid-request", body).header("thrad-api-key", key)
    }

    /// Runs a chat auction, and gives the answer's `data`.
    pub async fn ask(&self, body: &Value) -> Value {
        let reply = Reply::of(self.ad_request("pk_test", body)).await;
        assert_eq!(reply.status, 200, "{}", reply.text);
        reply.body["data"].clone()
    }

    /// Gives the status of a GET of one of an ad's URLs.
    pub async fn visit(&self, url: &Value) -> u16 {
        Reply::of(self.get(url.as_str().unwrap())).await.status
    }

    pub async fn give_feedback(&self, ad: &Value) -> u16 {
        Reply::of(
            self.post(
                "/api/v1/tracking/feedback",
                &json!({"bid_id": ad["bidId"], "feedback_type": "positive"}),
            ),
        )
        .await
        .status
    }

    /// The `data` of the operator's report.
    pub async fn report(&self, query: &str) -> Value {
        let reply = Reply::of(self.admin(&format!("/api/v1/report?{query}"))).await;
        assert_eq!(reply.status, 200, "{}", reply.text);
        reply.body["data"].clone()
    }

    /// The sum of the series that start with `prefix`.
    pub async fn metric(&self, prefix: &str) -> f64 {
        let text = Reply::of(self.admin("/metrics")).await.text;
        text.lines()
            .filter(|line| line.starts_with(prefix))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    pub async fn wait_for_metric(&self, prefix: &str, value: f64) {
        eventually(&format!("{prefix} became {value}"), async || self.metric(prefix).await == value).await;
    }
}

fn write_config(folder: &tempfile::TempDir, config: &str) {
    // A busy machine must not make the server shed load, unless the test asks for that.
    const NO_SHEDDING: &str = "[limits]\nlag_percent = 0\n";
    let config = match (config.contains("lag_percent"), config.contains("[limits]\n")) {
        (true, _) => config.to_owned(),
        (false, true) => config.replace("[limits]\n", NO_SHEDDING),
        (false, false) => format!("{config}\n{NO_SHEDDING}"),
    };
    fs::write(
        folder.path().join("gavel.toml"),
        format!("[server]\nlisten = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'\n{config}"),
    )
    .unwrap();
}

fn spawn(folder: &tempfile::TempDir) -> (Child, String, String) {
    let log = folder.path().join("log");
    let mut process = command()
        .args(["serve", "--config"])
        .arg(folder.path().join("gavel.toml"))
        .stdout(Stdio::piped())
        .stderr(File::options().create(true).append(true).open(&log).unwrap())
        .spawn()
        .unwrap();
    let line = BufReader::new(process.stdout.take().unwrap())
        .lines()
        .next()
        .and_then(Result::ok)
        .unwrap_or_default();
    let urls: Vec<_> =
        line.split([' ', ')']).filter(|word| word.starts_with("http")).map(str::to_owned).collect();
    let Ok([url, admin_url]) = <[String; 2]>::try_from(urls) else {
        panic!("the server ended with {}: {}", process.wait().unwrap(), fs::read_to_string(log).unwrap());
    };
    (process, url, admin_url)
}

impl Drop for Gavel {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("server log:\n{}", self.logs());
        } else {
            assert!(!self.logs().contains("panicked"), "{}", self.logs());
        }
    }
}
