//! `gavel check-dsp`: test requests to one DSP, through the same client and validator as an auction.

mod findings;

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use clap::Args;
use http::{HeaderMap, HeaderValue};
use serde_json::{Value, json};

use crate::auction::{Converter, Money};
use crate::bidder::{Call, Endpoint, FanOut, Payload, Pools, Reply};
use crate::chat::{self, AdFormat, AdRequest, Bid, Identity, Rules, Solicitation, Visitor};
use crate::config::{AdSettings, Config, Dsp, HttpUrl, HttpVersion, Protocol, Secret};
use crate::exchange::{Buyer, Entry, call_limits, honest_tmax, new_id, render_body};
use crate::openrtb::{NativeTerms, native_request};
use crate::telemetry::unix_ms;
use findings::{Finding, Findings, Timing};

#[derive(Args)]
#[command(
    after_help = "Exit status: 0 if all is well, 1 on a violation, 3 if the DSP never bid and so is unproven."
)]
pub struct Options {
    /// The DSP's bid endpoint
    #[arg(long, value_name = "URL")]
    bid_url: HttpUrl,
    /// Its render endpoint, if it bids without ad_data
    #[arg(long, value_name = "URL")]
    render_url: Option<HttpUrl>,
    /// Sent as a Bearer token
    #[arg(long, value_name = "KEY")]
    api_key: Option<String>,
    /// The protocol that it speaks
    #[arg(long, value_enum, default_value_t)]
    protocol: Protocol,
    /// What the user says in the test chats; choose something that the DSP bids on
    #[arg(long, value_name = "TEXT", default_value = "Which shoes would get me through a first marathon?")]
    message: String,
    /// Let it omit placement
    #[arg(long)]
    grandfathered: bool,
    /// Speak HTTP/2 without negotiating it
    #[arg(long)]
    http2: bool,
    /// A further certificate authority to trust, in PEM
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print JSON, for CI
    #[arg(long)]
    json: bool,
}

pub async fn run(options: Options) -> anyhow::Result<ExitCode> {
    ensure!(
        options.protocol == Protocol::Chat || options.render_url.is_none(),
        "--render-url is for chat DSPs; an OpenRTB DSP sends its creative in the bid"
    );
    ensure!(
        options.api_key.iter().all(|key| HeaderValue::from_str(key).is_ok()),
        "--api-key holds a character that cannot stand in a header"
    );
    let dsp = Dsp {
        render_url: options.render_url,
        api_key: options.api_key.map(Secret::new),
        grandfathered: options.grandfathered,
        http_version: if options.http2 { HttpVersion::Http2 } else { HttpVersion::Auto },
        ca_file: options.ca_file,
        ..Dsp::new("checked", options.protocol, options.bid_url)
    };
    let checker =
        Checker { buyer: Buyer::new(&dsp, None)?, pools: Pools::default(), config: Config::default() };
    let mut checks = Vec::new();
    for (name, body) in cases(&options.message) {
        checks.push(checker.check(name, &body).await?);
    }
    let findings = Findings::new(checks);
    super::print(&if options.json {
        serde_json::to_string_pretty(&findings)? + "\n"
    } else {
        findings.to_string()
    });
    Ok(findings.exit_code())
}

/// Each case as a publisher would ask for it.
fn cases(message: &str) -> [(&'static str, Value); 5] {
    let request = |changes: Value| {
        let mut body = json!({
            "userId": "check-dsp-user",
            "chatId": format!("check-dsp-{}", new_id(unix_ms())),
            "messages": [{"role": "user", "content": message}, {"role": "assistant", "content": "Here are a few things to weigh first."}],
            "production": false,
        });
        changes.as_object().into_iter().flatten().for_each(|(key, value)| body[key] = value.clone());
        body
    };
    [
        ("contextual", request(json!({}))),
        ("opener", request(json!({"request_type": "opener"}))),
        ("text-only", request(json!({"config": {"image_enabled": false}}))),
        ("short-headline", request(json!({"config": {"max_headline_chars": 30}}))),
        ("carousel", request(json!({"ad_formats": ["sponsored_carousel"]}))),
    ]
}

fn test_visitor() -> Visitor {
    let headers = [
        ("user-agent", "Mozilla/5.0 (X11; Linux x86_64) gavel-check-dsp"),
        ("x-user-country", "US"),
        ("x-user-region", "Oregon"),
        ("x-user-city", "Portland"),
        ("x-user-timezone", "America/Los_Angeles"),
    ];
    let headers: HeaderMap = headers
        .into_iter()
        .map(|(name, value)| (http::HeaderName::from_static(name), HeaderValue::from_static(value)))
        .collect();
    // An address that is set aside for documentation.
    Visitor::new(&headers, Ipv4Addr::new(203, 0, 113, 7).into(), |_| None)
}

struct Checker {
    buyer: Arc<Buyer>,
    pools: Pools,
    config: Config,
}

impl Checker {
    async fn check(&self, name: &'static str, body: &Value) -> anyhow::Result<Finding> {
        let text = body.to_string();
        let tree = crate::json::parse(text.as_bytes(), self.config.limits.nesting)
            .map_err(|problem| anyhow!(problem))?;
        let request = AdRequest::read(&tree, &AdSettings::default(), self.config.limits.messages)?;
        if self.buyer.settings.protocol == Protocol::OpenRtb && !request.formats.contains(&AdFormat::Message)
        {
            return Ok(Finding::skipped(name, "OpenRTB DSPs are not offered carousels"));
        }
        let timeouts = &self.config.timeouts_ms;
        let allowed = Duration::from_millis(if request.conversation.is_some() {
            timeouts.contextual
        } else {
            timeouts.opener
        });
        let reply = self.call(&self.buyer.bid, self.bid_body(&request, allowed), allowed).await?;
        let rules = Rules {
            grandfathered: self.buyer.settings.grandfathered,
            ..Rules::new(&request, &self.config, Money::ZERO, &[])
        };
        let mut entry = Entry::read(&self.buyer, &reply, allowed, rules, Converter::default());

        let mut render = None;
        if let (Ok(bid @ Bid { creative: None, .. }), Some(endpoint)) = (&entry.result, &self.buyer.render) {
            let allowed = Duration::from_millis(timeouts.render);
            let reply =
                self.call(endpoint, chat::render_request(&bid.dsp_bid_id, bid.price, false), allowed).await?;
            render = Some(Timing::new(reply.latency, allowed));
            if let Err(rejection) =
                render_body(&reply, allowed).and_then(|body| chat::read_render(body, &rules))
            {
                entry.reject(rejection);
            }
        }
        Ok(Finding::new(name, &entry, Timing::new(reply.latency, allowed), render))
    }

    fn bid_body(&self, request: &AdRequest<'_>, allowed: Duration) -> Vec<u8> {
        let request_id = format!("check-dsp-{}", new_id(unix_ms()));
        let identity = Identity {
            user_id: request.user_id.into(),
            chat_id: request.conversation.as_ref().map(|chat| chat.chat_id.into()),
            request_id: &request_id,
        };
        let offer =
            Solicitation { request, visitor: &test_visitor(), identity, ads_before: 0, mask_pii: false };
        let terms = NativeTerms {
            auction_id: &request_id,
            publisher_id: "check-dsp",
            exchange_domain: "gavel.example",
            floor: Money::ZERO,
            blocked_domains: &[],
            tmax: honest_tmax(&self.config, Instant::now() + allowed),
            is_anonymous: false,
        };
        match self.buyer.settings.protocol {
            Protocol::Chat => offer.chat_body(),
            Protocol::OpenRtb => native_request(&offer, &terms),
        }
    }

    async fn call(
        &self,
        endpoint: &Arc<Endpoint>,
        body: Vec<u8>,
        allowed: Duration,
    ) -> anyhow::Result<Reply> {
        let visitor = test_visitor();
        let permit = self.buyer.gate.admit_render(false).map_err(|closed| anyhow!(closed.detail()))?;
        let mut fan_out = FanOut::new(&self.pools, call_limits(&self.config, allowed), 1);
        fan_out.add(Call {
            endpoint,
            payload: Payload::new(body, Some(visitor.address), Some(visitor.user_agent)),
            permit,
        });
        Ok(fan_out.run(Instant::now() + allowed).await.swap_remove(0))
    }
}
