//! `gavel demo`: the real server and simulated DSPs, on loopback, with nothing left behind.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::print;
use super::server::Server;
use crate::sim::{self, Persona};
use crate::{api, config, telemetry};

const API_KEY: &str = "pk_demo";
const SAMPLE_QUESTION: &str = "I need running shoes for my first marathon";
const SAMPLE_REPLY: &str =
    "Look for good cushioning, and try them on late in the day, when your feet are at their largest.";

#[derive(Args)]
pub struct Options {
    /// The public port, or 0 for any [default: 8080 if it is free]
    #[arg(long)]
    port: Option<u16>,
    /// The admin port, or 0 for any [default: 9090 if it is free]
    #[arg(long)]
    admin_port: Option<u16>,
    /// Also simulate this many chats a second, so that the console has figures to show
    #[arg(long, value_name = "RATE", default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=1000))]
    traffic: u32,
}

fn bind(chosen: Option<u16>, usual: u16) -> anyhow::Result<TcpListener> {
    let at = |port| api::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    chosen.map_or_else(|| at(usual).or_else(|_| at(0)), at)
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let listeners = (bind(options.port, 8080)?, bind(options.admin_port, 9090)?);
    let dsp_url = sim::start()?;
    let folder =
        tempfile::Builder::new().prefix("gavel-demo-").tempdir().context("cannot make a temporary folder")?;
    let path = folder.path().join("gavel.toml");
    std::fs::write(&path, config_text(listeners.0.local_addr()?, listeners.1.local_addr()?, &dsp_url))?;
    let config = config::load(&path)?;
    let _flushes_logs = telemetry::start_logging(&config.log);
    let server = Server::start(config, &path, listeners).await?;

    let (url, admin_url) = (server.url(), server.admin_url());
    let chat_app = sim::ChatApp::new(&url, API_KEY)?;
    tokio::task::spawn_local(async move {
        let sample = chat_app.ask(&chat("sample-chat")).await;
        print(&sample.map_or_else(
            |error| format!("The sample auction failed: {error:#}\n"),
            |answer| describe(&answer),
        ));
        print(&format!(
            "\nTry it:\n\n  curl -s {url}/api/v1/ssp/bid-request -H 'thrad-api-key: {API_KEY}' -d '{}'\n\n\
             Exchange  {url}\nConsole   {admin_url}/\nDSPs      {dsp_url}/NAME/bid\nConfig    {}\n\nServing until Ctrl-C.\n",
            chat("chat-1"),
            path.display()
        ));
        if options.traffic > 0 {
            chat_app.keep_chatting(Duration::from_secs(1) / options.traffic).await;
        }
    });
    server.run().await;
    Ok(())
}

fn config_text(listen: SocketAddr, admin_listen: SocketAddr, dsp_url: &str) -> String {
    let mut text = format!(
        "[server]\nlisten = \"{listen}\"\nadmin_listen = \"{admin_listen}\"\n\n[log]\nlevel = \"error\"\n\n\
         [auction]\nfloor = 1.0\ncommission = 0.15\n\n[timeouts_ms]\ncontextual = 500\nopener = 400\nrender = 400\n\n\
         [[publishers]]\nid = \"demo-chat\"\napi_key = \"{API_KEY}\"\nallow_debug = true\n"
    );
    for persona in Persona::ALL {
        let base = format!("{dsp_url}/{}", persona.name());
        let _ = write!(text, "\n[[dsps]]\nid = \"{}\"\nbid_url = \"{base}/bid\"\n", persona.name());
        let _ = match persona {
            Persona::RenderStep => writeln!(text, "render_url = \"{base}/render-ad\""),
            Persona::OpenRtb => {
                writeln!(text, "protocol = \"openrtb\"\nsync_url = \"{base}/sync?to={{{{redirect_url}}}}\"")
            }
            _ => Ok(()),
        };
    }
    text
}

fn chat(chat_id: &str) -> Value {
    json!({
        "userId": "user-1",
        "chatId": chat_id,
        "messages": [{"role": "user", "content": SAMPLE_QUESTION}, {"role": "assistant", "content": SAMPLE_REPLY}],
        "ad_formats": ["sponsored_message", "sponsored_carousel"],
        "debug": true,
    })
}

fn describe(answer: &Value) -> String {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let mut lines = format!("A sample auction for \"{SAMPLE_QUESTION}\":\n\n");
    for dsp in answer["data"]["dsps"].as_array().into_iter().flatten() {
        let price = dsp["price"].as_f64().map(|price| format!("${price:.2}")).unwrap_or_default();
        let note = match (dsp["no_bid_reason"].as_str(), dsp["render_ms"].as_f64()) {
            (Some(reason), _) => format!("{reason}: {}", text(&dsp["detail"])),
            (None, Some(render_ms)) => format!("rendered in {render_ms:.0} ms"),
            (None, None) => String::new(),
        };
        let line = format!(
            "  {:<13} {:<7} {price:>6} {:>4.0} ms  {note}",
            text(&dsp["dsp"]),
            text(&dsp["outcome"]),
            dsp["latency_ms"].as_f64().unwrap_or(0.0)
        );
        lines.extend([line.trim_end(), "\n"]);
    }
    let ad = &answer["data"]["bid"];
    let headline = ad["headline"].as_str().or(ad["items"][0]["headline"].as_str());
    let _ = match headline {
        Some(headline) => writeln!(
            lines,
            "\n  The ad: \"{headline}\" from {}. The publisher earns ${} CPM.",
            text(&ad["advertiser"]),
            ad["price"]
        ),
        None => writeln!(lines, "\n  No ad: {}.", text(&answer["data"]["no_bid_reason"])),
    };
    lines
}
