//! An incoming request, and what can be read from it.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{self, AsHeaderName, HeaderName};
use http::{HeaderMap, Method, Request, StatusCode, Uri};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use crate::body::{BodyError, read_bounded};
use crate::config::Limits;
use crate::gzip::{self, InflateError};
use crate::telemetry::unix_ms;

static SEC_GPC: HeaderName = HeaderName::from_static("sec-gpc");
static API_KEY: HeaderName = HeaderName::from_static("thrad-api-key");
static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub struct Inbound {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    /// Deadlines count from here.
    pub arrived: Instant,
    pub unix_ms: i64,
    body: Option<Incoming>,
    peer: IpAddr,
    is_tls: bool,
}

/// Why a request is not served.
pub struct Refusal {
    pub status: StatusCode,
    pub message: String,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    pub fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

impl Inbound {
    pub fn new(request: Request<Incoming>, peer: SocketAddr, is_tls: bool) -> Self {
        let (head, body) = request.into_parts();
        let (method, uri, headers) = (head.method, head.uri, head.headers);
        Self {
            method,
            uri,
            headers,
            arrived: Instant::now(),
            unix_ms: unix_ms(),
            body: Some(body),
            peer: peer.ip(),
            is_tls,
        }
    }

    pub fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        std::str::from_utf8(self.headers.get(name)?.as_bytes())
            .ok()
            .map(str::trim)
            .filter(|text| !text.is_empty())
    }

    pub fn query(&self) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
        form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes())
    }

    pub fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        self.query().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// What follows `scheme` in the `Authorization` header.
    pub fn credentials(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.header(header::AUTHORIZATION)?.split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then_some(credentials.trim_start())
    }

    pub fn api_key(&self) -> Option<&str> {
        self.header(&API_KEY).or_else(|| self.credentials("bearer"))
    }

    /// The first hop of `X-Forwarded-For`, which some proxies write with a port, or else the peer.
    pub fn user_address(&self) -> IpAddr {
        let first_hop = self.header(&FORWARDED_FOR).and_then(|hops| hops.split(',').next()).map(str::trim);
        let parse = |hop: &str| {
            hop.trim_matches(['[', ']'])
                .parse()
                .or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip()))
                .ok()
        };
        first_hop.and_then(parse).unwrap_or(self.peer).to_canonical()
    }

    pub fn is_https(&self) -> bool {
        let forwarded = self.header(&FORWARDED_PROTO).and_then(|schemes| schemes.split(',').next());
        self.is_tls || forwarded.is_some_and(|scheme| scheme.trim().eq_ignore_ascii_case("https"))
    }

    /// Whether the browser sends Global Privacy Control.
    pub fn has_gpc(&self) -> bool {
        self.header(&SEC_GPC) == Some("1")
    }

    /// The whole body, inflated if it is gzip.
    pub async fn body(&mut self, limits: &Limits) -> Result<Bytes, Refusal> {
        let Some(body) = &mut self.body else { return Ok(Bytes::new()) };
        let too_large = |what| {
            Refusal::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is larger than the limit of {} bytes{what}", limits.request_bytes),
            )
        };
        let deadline = self.arrived + Duration::from_millis(limits.body_read_ms);
        let bytes =
            match tokio::time::timeout_at(deadline.into(), read_bounded(body, limits.request_bytes)).await {
                Ok(Err(BodyError::TooLarge)) => return Err(too_large("")),
                Ok(Ok(bytes)) => Ok(bytes),
                Ok(Err(BodyError::Broken(error))) => {
                    Err(Refusal::bad_request(format!("the body could not be read: {error}")))
                }
                Err(_) => Err(Refusal::new(
                    StatusCode::REQUEST_TIMEOUT,
                    format!("the body did not arrive within {} ms", limits.body_read_ms),
                )),
            };
        self.body = None;
        let bytes = bytes?;
        // The bytes decide, not the header or `?gzip=1`: a proxy may have inflated the body already.
        if gzip::is_gzip(&bytes) {
            return gzip::inflate(&bytes, limits.request_bytes).map(Bytes::from).map_err(
                |error| match error {
                    InflateError::TooLarge => too_large(" once inflated"),
                    InflateError::Corrupt => Refusal::bad_request("the body is damaged gzip"),
                },
            );
        }
        match self.header(header::CONTENT_ENCODING) {
            Some(name) if !bytes.trim_ascii_start().starts_with(b"{") && name != "identity" => {
                Err(Refusal::bad_request(
                    "Content-Encoding is set, but the body is not gzip, the only encoding supported",
                ))
            }
            _ => Ok(bytes),
        }
    }

    /// The body, if the client is still sending it.
    pub fn into_unread_body(self) -> Option<Incoming> {
        // A small body has usually arrived with its head, and is dropped here at little cost.
        let mut body = self.body?;
        while !body.is_end_stream() {
            match body.frame().now_or_never() {
                Some(Some(Ok(_))) => {}
                Some(_) => break,
                None => return Some(body),
            }
        }
        None
    }
}
