//! Simulated DSPs and a simulated chat app, for the demo and for tests. All brands are made up.

mod catalog;
mod chat_app;
mod chat_dsps;
mod openrtb_dsp;
mod pictures;

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::rc::Rc;

use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::Value;

pub use chat_app::ChatApp;

use crate::background::spawn_loop;
use crate::body::read_bounded;

const MAX_REQUEST_BYTES: usize = 8 * 1024 * 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Persona {
    Inline,
    RenderStep,
    Carousel,
    Slow,
    RuleBreaker,
    OpenRtb,
}

impl Persona {
    pub const ALL: [Self; 6] =
        [Self::Inline, Self::RenderStep, Self::Carousel, Self::Slow, Self::RuleBreaker, Self::OpenRtb];

    pub fn name(self) -> &'static str {
        match self {
            Self::Inline => "inline",
            Self::RenderStep => "render-step",
            Self::Carousel => "carousel",
            Self::Slow => "slow",
            Self::RuleBreaker => "rule-breaker",
            Self::OpenRtb => "openrtb",
        }
    }
}

/// Starts the DSPs on a thread of their own, and gives their base URL.
pub fn start() -> anyhow::Result<String> {
    let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    listener.set_nonblocking(true)?;
    let url = format!("http://{}", listener.local_addr()?);
    let base = url.clone();
    spawn_loop("simulated-dsps", move || async move {
        let Ok(listener) = tokio::net::TcpListener::from_std(listener) else { return };
        let base: Rc<str> = base.into();
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                tokio::time::sleep(std::time::Duration::from_millis(50)).await;
                continue;
            };
            let _ = socket.set_nodelay(true);
            let base = base.clone();
            let service = hyper::service::service_fn(move |request| answer(base.clone(), request));
            tokio::task::spawn_local(
                hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(socket), service),
            );
        }
    })?;
    Ok(url)
}

async fn answer(base: Rc<str>, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, mut body) = request.into_parts();
    let body = read_bounded(&mut body, MAX_REQUEST_BYTES).await.unwrap_or_default();
    let request: Value = serde_json::from_slice(&body).unwrap_or_default();
    let json = |answer: Value| Some(("application/json", answer.to_string()));
    let steps: Vec<_> = head.uri.path().split('/').skip(1).collect();
    let persona = Persona::ALL.into_iter().find(|persona| steps.first() == Some(&persona.name()));
    let mut response = Response::builder();
    let content = match (persona, steps.as_slice()) {
        (Some(Persona::OpenRtb), [_, "bid"]) => json(openrtb_dsp::bid(&base, &request).await),
        (Some(Persona::OpenRtb), [_, "sync"]) => {
            let target = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes())
                .next()
                .unwrap_or_default()
                .1;
            response = response
                .status(StatusCode::FOUND)
                .header(header::LOCATION, target.replace("$UID", "demo-user"));
            Some(("text/plain", String::new()))
        }
        (Some(persona), [_, "bid"]) => json(chat_dsps::bid(&base, persona, &request).await),
        (Some(Persona::RenderStep), [_, "render-ad"]) => json(chat_dsps::render(&base, &request).await),
        (None, ["images", topic, file]) => pictures::draw(topic, file).map(|svg| ("image/svg+xml", svg)),
        (None, ["shop", topic, ..]) => {
            pictures::shop_page(topic).map(|page| ("text/html; charset=utf-8", page))
        }
        (None, ["events", ..]) => Some(("text/plain", String::new())),
        _ => None,
    };
    let response = match content {
        Some((content_type, text)) => response.header(header::CONTENT_TYPE, content_type).body(text.into()),
        None => response.status(StatusCode::NOT_FOUND).body(Full::default()),
    };
    Ok(response.unwrap_or_default())
}

/// Waits a random time in `milliseconds`, as a real DSP's work would take.
async fn think(milliseconds: std::ops::Range<u64>) {
    tokio::time::sleep(std::time::Duration::from_millis(rand::random_range(milliseconds))).await;
}
