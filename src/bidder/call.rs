//! One POST to a DSP, from a kept connection to a bounded answer.

use std::cell::OnceCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{self, HeaderName, HeaderValue};
use http::{Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use tokio::io::AsyncWriteExt;

use super::endpoint::Stream;
use super::http2::Http2;
use super::pool::{Connection, Pool};
use crate::body::{BodyError, read_bounded};
use crate::gzip::{self, InflateError};
use crate::telemetry::describe;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
/// Tries on connections that turn out to be closing.
const MAX_ATTEMPTS: usize = 3;

/// A body and the user's headers. DSPs that get the same bytes share one payload.
pub struct Payload {
    body: Bytes,
    compressed: OnceCell<Bytes>,
    forwarded_for: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
}

impl Payload {
    pub fn new(body: Vec<u8>, address: Option<IpAddr>, user_agent: Option<HeaderValue>) -> Rc<Self> {
        let forwarded_for = address.and_then(|address| address.to_string().try_into().ok());
        Rc::new(Self { body: body.into(), compressed: OnceCell::new(), forwarded_for, user_agent })
    }

    /// Another body for the same user.
    pub fn with_body(&self, body: Vec<u8>) -> Rc<Self> {
        Rc::new(Self {
            body: body.into(),
            compressed: OnceCell::new(),
            forwarded_for: self.forwarded_for.clone(),
            user_agent: self.user_agent.clone(),
        })
    }

    pub fn body(&self) -> &[u8] {
        &self.body
    }
}

pub struct Reply {
    pub latency: Duration,
    /// The call only tested a throttled DSP, and the auction did not wait for it.
    pub is_probe: bool,
    pub result: Result<Answer, Failure>,
}

pub struct Answer {
    pub status: StatusCode,
    pub body: Result<Bytes, InflateError>,
}

#[derive(Debug)]
pub enum Failure {
    TimedOut,
    Connection(String),
}

impl Failure {
    pub(super) fn broken(error: &(dyn std::error::Error + 'static)) -> Self {
        Self::Connection(describe(error))
    }
}

/// What went wrong with one try, and whether the DSP is sure not to have acted on it.
struct Setback {
    failure: Failure,
    can_resend: bool,
}

impl Setback {
    fn new(error: &(dyn std::error::Error + 'static), can_resend: bool) -> Self {
        Self { failure: Failure::broken(error), can_resend }
    }
}

/// Gives `TimedOut`, and sends nothing, if nobody wants the answer by the time that there is a connection.
pub(super) async fn post(
    pool: &Pool,
    payload: &Payload,
    max_answer_bytes: usize,
    now: Instant,
    is_wanted: impl Fn() -> bool,
) -> Result<Answer, Failure> {
    let mut attempts_left = MAX_ATTEMPTS;
    loop {
        let connection = match pool.take_kept(now) {
            Some(connection) => connection,
            // Boxed, so that the handshake's state does not swell every call.
            None => Box::pin(pool.open(&is_wanted)).await?,
        };
        if !is_wanted() {
            if let Connection::Http1(stream) = connection {
                pool.keep(stream, Instant::now());
            }
            return Err(Failure::TimedOut);
        }
        let result = match connection {
            Connection::Http1(stream) => post_http1(pool, stream, payload, max_answer_bytes).await,
            Connection::Http2(connection) => {
                Box::pin(post_http2(pool, connection, payload, max_answer_bytes)).await
            }
        };
        attempts_left -= 1;
        match result {
            Ok(answer) => return Ok(answer),
            Err(setback) if setback.can_resend && attempts_left > 0 => {}
            Err(setback) => return Err(setback.failure),
        }
    }
}

async fn post_http1(
    pool: &Pool,
    mut stream: Stream,
    payload: &Payload,
    limit: usize,
) -> Result<Answer, Setback> {
    let bytes =
        pool.codecs.encode(request(pool, payload, false)).map_err(|error| Setback::new(&error, false))?;
    // A write that fails has not delivered the whole request.
    stream.write_all(&bytes).await.map_err(|error| Setback::new(&error, true))?;
    stream.flush().await.map_err(|error| Setback::new(&error, true))?;
    drop(bytes);
    let received =
        pool.codecs.receive(stream, async |response| read_answer(pool, response, limit).await).await;
    let (answer, stream) = received.map_err(|error| Setback::new(&error, false))?;
    if let Some(stream) = stream {
        pool.keep(stream, Instant::now());
    }
    Ok(answer)
}

async fn post_http2(
    pool: &Pool,
    mut connection: Http2,
    payload: &Payload,
    limit: usize,
) -> Result<Answer, Setback> {
    let sent = connection.sender.send_request(request(pool, payload, true)).await;
    let response = sent.map_err(|error| http2_setback(pool, &connection, &error))?;
    read_answer(pool, response, limit).await.map_err(|error| Setback::new(&error, false))
}

/// HTTP/2 says when a stream was turned away unprocessed, and hyper cancels only what it never sent.
fn http2_setback(pool: &Pool, connection: &Http2, error: &hyper::Error) -> Setback {
    let from_dsp = std::error::Error::source(error)
        .and_then(|cause| cause.downcast_ref::<h2::Error>())
        .filter(|cause| cause.is_remote());
    let is_going_away = error.is_canceled() || from_dsp.is_some_and(h2::Error::is_go_away);
    if is_going_away {
        pool.retire(connection);
    }
    let is_refused = from_dsp.and_then(h2::Error::reason) == Some(h2::Reason::REFUSED_STREAM);
    Setback::new(error, is_going_away || is_refused)
}

fn request(pool: &Pool, payload: &Payload, is_http2: bool) -> Request<Full<Bytes>> {
    let body = if pool.endpoint.dsp.gzip {
        payload.compressed.get_or_init(|| gzip::deflate(&payload.body).into())
    } else {
        &payload.body
    };
    let mut request = Request::new(Full::new(body.clone()));
    *request.method_mut() = Method::POST;
    *request.uri_mut() = if is_http2 { &pool.absolute_uri } else { &pool.path }.clone();
    let headers = request.headers_mut();
    headers.reserve(pool.headers.len() + 4);
    if !is_http2 {
        headers.insert(header::HOST, pool.host.clone());
    }
    for (name, value) in &pool.headers {
        headers.insert(name, value.clone());
    }
    if let Some(address) = &payload.forwarded_for {
        headers.insert(X_FORWARDED_FOR, address.clone());
    }
    if let Some(user_agent) = &payload.user_agent {
        headers.insert(header::USER_AGENT, user_agent.clone());
    }
    request
}

async fn read_answer(pool: &Pool, response: Response<Incoming>, limit: usize) -> hyper::Result<Answer> {
    pool.note_keep_alive(response.headers());
    let status = response.status();
    let body = match read_bounded(&mut response.into_body(), limit).await {
        Ok(bytes) if gzip::is_gzip(&bytes) => gzip::inflate(&bytes, limit).map(Bytes::from),
        // Copied, so that an answer which waits for the auction's close does not hold hyper's whole buffer.
        Ok(bytes) => Ok(Bytes::copy_from_slice(&bytes)),
        Err(BodyError::TooLarge) => Err(InflateError::TooLarge),
        Err(BodyError::Broken(error)) => return Err(error),
    };
    Ok(Answer { status, body })
}
