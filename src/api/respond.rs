//! Plain responses.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use http::StatusCode;
use http::header::{self, HeaderName, HeaderValue};
use http_body_util::Full;
use serde::Serialize;

use super::inbound::Refusal;
use crate::exchange::Node;

pub type Response = http::Response<Full<Bytes>>;

pub const JSON: &str = "application/json";
pub const HTML: &str = "text/html; charset=utf-8";
pub const TEXT: &str = "text/plain; charset=utf-8";

/// One transparent pixel.
const PIXEL: &[u8] =
    b"GIF89a\x01\0\x01\0\x80\0\0\0\0\0\0\0\0!\xf9\x04\x01\0\0\0\0,\0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";

pub trait WithHeader {
    fn with(self, name: HeaderName, value: &'static str) -> Self;
    /// Leaves the header out if `value` cannot stand in one.
    fn with_text(self, name: HeaderName, value: &str) -> Self;
}

impl WithHeader for Response {
    fn with(mut self, name: HeaderName, value: &'static str) -> Self {
        self.headers_mut().insert(name, HeaderValue::from_static(value));
        self
    }

    fn with_text(mut self, name: HeaderName, value: &str) -> Self {
        if let Ok(value) = HeaderValue::from_str(value) {
            self.headers_mut().insert(name, value);
        }
        self
    }
}

pub fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub fn body(status: StatusCode, content_type: &'static str, bytes: impl Into<Bytes>) -> Response {
    let response = empty(status).map(|_| Full::new(bytes.into())).with(header::CONTENT_TYPE, content_type);
    match status {
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
            response.with(header::RETRY_AFTER, "1")
        }
        _ => response,
    }
}

pub fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let mut bytes = Vec::with_capacity(4096);
    serde_json::to_writer(&mut bytes, value).expect("response types always serialize");
    body(status, JSON, bytes)
}

pub fn text(status: StatusCode, line: &str) -> Response {
    body(status, TEXT, [line, "\n"].concat()).with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
}

pub fn plain_refusal(refusal: Refusal) -> Response {
    text(refusal.status, &refusal.message)
}

pub fn pixel() -> Response {
    body(StatusCode::OK, "image/gif", PIXEL).with(header::CACHE_CONTROL, "no-store")
}

/// `/healthz` and `/readyz`, which answer on both ports. Redis and the ledger do not count, since
/// auctions go on without them.
pub fn probe(node: &Node, path: &str) -> Option<Response> {
    match path {
        "/readyz" if !node.is_ready.load(Ordering::Relaxed) => {
            Some(text(StatusCode::SERVICE_UNAVAILABLE, "shutting down"))
        }
        "/healthz" | "/readyz" => Some(text(StatusCode::OK, "ok")),
        _ => None,
    }
}
