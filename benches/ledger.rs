//! Durable events a second, with group commit and with one commit for each event, and report time as
//! the ledger grows. It drives the release binary over loopback, and then its ledger with no HTTP in front.
//!
//! `cargo bench --bench ledger -- [--data-dir DIR]`

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::Parser;
use futures_util::future::try_join_all;
use gavel::internals::{BareLedger, Tokens};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use serde_json::Value;

#[cfg(any(target_os = "linux", target_os = "macos"))]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

const SECRET: &str = "a secret that only this benchmark uses";
const SENDERS: usize = 64;
const ROUNDS: usize = 5;
const GROSS: u64 = 5_000_000;
const NET: u64 = 4_250_000;

#[derive(Parser)]
struct Options {
    /// Where SQLite is kept. The disk's sync time decides the baseline
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    data_dir: PathBuf,
    /// Leave out the report times, which take a few minutes
    #[arg(long)]
    events_only: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

struct Node {
    process: Child,
    public: String,
    admin: String,
    config_file: PathBuf,
}

impl Node {
    fn start(folder: &Path, ledger_settings: &str) -> Result<Self> {
        std::fs::create_dir_all(folder)?;
        let path = folder.join("gavel.toml");
        std::fs::write(
            &path,
            format!(
                "[server]\nlisten = '127.0.0.1:0'\nadmin_listen = '127.0.0.1:0'\nworkers = 1\n[log]\nlevel = 'warn'\n\
             [tracking]\nsecrets = ['{SECRET}']\n[ledger]\n{ledger_settings}\n[[publishers]]\nid = 'app-0'\napi_key = 'key'\n"
            ),
        )?;
        let mut process = Command::new(env!("CARGO_BIN_EXE_gavel"))
            .arg("serve")
            .arg("--config")
            .arg(&path)
            .stdout(Stdio::piped())
            .spawn()?;
        let line = BufReader::new(process.stdout.take().context("no output")?)
            .lines()
            .next()
            .context("the server did not start")??;
        let mut addresses =
            line.split([' ', ')']).filter_map(|word| word.strip_prefix("http://")).map(str::to_owned);
        Ok(Self {
            public: addresses.next().context("no address")?,
            admin: addresses.next().context("no admin address")?,
            process,
            config_file: path,
        })
    }

    /// Sends `count` new impressions over 10 publishers and 8 DSPs. Gives the rate, once the report confirms them.
    async fn send(&self, count: usize) -> Result<f64> {
        let tokens = Tokens::new(SECRET);
        // Sealed ahead of time, as auctions would have, so that the senders leave the cores to the server.
        let path = |index: usize| {
            let (publisher, dsp) = parties(index);
            let token = tokens.view(&publisher, &dsp, GROSS, NET);
            format!("/api/v1/tracking/view?token={token}")
        };
        let paths: Vec<_> = (0..count).map(path).collect();
        let before = self.report().await?.0;
        let started = Instant::now();
        try_join_all((0..SENDERS).map(async |sender| {
            let mut connection = connect(&self.public).await?;
            for path in paths.iter().skip(sender).step_by(SENDERS) {
                get(&mut connection, path).await?;
            }
            anyhow::Ok(())
        }))
        .await?;
        let rate = count as f64 / started.elapsed().as_secs_f64();
        ensure!(self.report().await?.0 == before + count, "the ledger does not hold what it acknowledged");
        Ok(rate)
    }

    /// The same, straight into this node's ledger.
    async fn record_directly(&self, count: usize) -> Result<f64> {
        let ledger = BareLedger::start(&self.config_file).await?;
        let before = self.report().await?.0;
        let started = Instant::now();
        try_join_all((0..SENDERS).map(async |sender| {
            for index in (sender..count).step_by(SENDERS) {
                let (publisher, dsp) = parties(index);
                ensure!(ledger.record(&publisher, &dsp, GROSS, NET).await, "an event was not recorded");
            }
            Ok(())
        }))
        .await?;
        let rate = count as f64 / started.elapsed().as_secs_f64();
        ensure!(self.report().await?.0 == before + count, "the ledger does not hold what it acknowledged");
        Ok(rate)
    }

    /// The impressions in the ledger, and how long its most detailed report took.
    async fn report(&self) -> Result<(usize, Duration)> {
        let mut connection = connect(&self.admin).await?;
        let started = Instant::now();
        let body =
            get(&mut connection, "/api/v1/report?group_by=day,publisher,dsp,request_type,experiment_tag")
                .await?;
        let took = started.elapsed();
        let impressions = serde_json::from_slice::<Value>(&body)?["data"]["totals"]["impressions"]
            .as_u64()
            .context("no totals")?;
        Ok((impressions as usize, took))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn parties(index: usize) -> (String, String) {
    (format!("app-{}", index % 10), format!("dsp-{}", index / 10 % 8))
}

async fn connect(address: &str) -> Result<SendRequest<Empty<Bytes>>> {
    let socket = tokio::net::TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let (sender, connection) = handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection);
    Ok(sender)
}

async fn get(connection: &mut SendRequest<Empty<Bytes>>, path: &str) -> Result<Bytes> {
    connection.ready().await?;
    let response = connection
        .send_request(http::Request::get(path).header("host", "127.0.0.1").body(Empty::new())?)
        .await?;
    ensure!(response.status() == 200, "the status is {}", response.status());
    Ok(response.into_body().collect().await?.to_bytes())
}

/// The median, the least and the greatest.
fn spread(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [values[values.len() / 2], values[0], values[values.len() - 1]]
}

async fn event_rates(folder: &Path) -> Result<()> {
    let grouped = Node::start(&folder.join("grouped"), "")?;
    let single = Node::start(&folder.join("single"), "events_per_commit = 1")?;
    println!("Durable events a second with {SENDERS} senders; median (range) of {ROUNDS} interleaved rounds");
    println!("Over HTTP");
    compare(&single, &grouped, Node::send).await?;
    println!("The ledger alone");
    compare(&single, &grouped, Node::record_directly).await
}

async fn compare(
    single: &Node,
    grouped: &Node,
    rate: impl AsyncFn(&Node, usize) -> Result<f64>,
) -> Result<()> {
    let (mut grouped_rates, mut single_rates) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        single_rates.push(rate(single, 4_000).await?);
        grouped_rates.push(rate(grouped, 50_000).await?);
    }
    let ratios = grouped_rates.iter().zip(&single_rates).map(|(grouped, single)| grouped / single).collect();
    for (name, values, decimals) in [
        ("one commit each", single_rates, 0),
        ("group commit", grouped_rates, 0),
        ("ratio (target 10)", ratios, 1),
    ] {
        let [median, least, greatest] = spread(values);
        println!("  {name:<18} {median:.decimals$} ({least:.decimals$} to {greatest:.decimals$})");
    }
    Ok(())
}

async fn report_times(folder: &Path) -> Result<()> {
    let node = Node::start(&folder.join("reports"), "")?;
    println!("Report by every dimension; median (range) of 21 requests");
    for size in [100_000usize, 1_000_000] {
        node.send(size.saturating_sub(node.report().await?.0)).await?;
        let mut times = Vec::new();
        for _ in 0..21 {
            times.push(node.report().await?.1.as_secs_f64() * 1000.0);
        }
        let [median, least, greatest] = spread(times);
        println!("  {:>9} impressions  {median:.2} ms ({least:.2} to {greatest:.2})", node.report().await?.0);
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let folder = tempfile::tempdir_in(&options.data_dir)?;
    event_rates(folder.path()).await?;
    if !options.events_only {
        report_times(folder.path()).await?;
    }
    Ok(())
}
