//! One connection to a DSP, of either HTTP version.

use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioIo, TokioTimer};

use super::endpoint::Stream;

/// Most servers allow at least this many streams; past it, another connection is opened.
const STREAMS_PER_CONNECTION: usize = 100;
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HEADER_BYTES: usize = 64 * 1024;

/// Runs hyper's background futures on the current worker thread.
#[derive(Clone, Copy)]
pub struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
    }
}

/// An HTTP/1.1 connection with no task of its own. The call that holds it drives it, which saves
/// several wake-ups for each call.
pub struct Http1 {
    pub sender: http1::SendRequest<Full<Bytes>>,
    /// `None` once the connection has closed.
    driver: Option<http1::Connection<TokioIo<Stream>, Full<Bytes>>>,
    pub idle_since: Instant,
}

impl Http1 {
    pub async fn start(stream: Stream) -> hyper::Result<Box<Self>> {
        let (sender, driver) =
            http1::Builder::new().max_buf_size(MAX_HEADER_BYTES).handshake(TokioIo::new(stream)).await?;
        Ok(Box::new(Self { sender, driver: Some(driver), idle_since: Instant::now() }))
    }

    fn advance(&mut self, context: &mut Context<'_>) {
        if self.driver.as_mut().is_some_and(|driver| Pin::new(driver).poll(context).is_ready()) {
            self.driver = None;
        }
    }

    /// Notices a close by the peer. It costs no system call unless the socket has news.
    pub fn is_usable(&mut self) -> bool {
        self.advance(&mut Context::from_waker(Waker::noop()));
        self.driver.is_some() && self.sender.is_ready()
    }

    pub fn is_open(&self) -> bool {
        self.driver.is_some()
    }

    /// Drives the connection until `exchange`, which reads from it, is done.
    pub async fn drive<T>(&mut self, exchange: impl Future<Output = T>) -> T {
        let mut exchange = pin!(exchange);
        poll_fn(|context| -> Poll<T> {
            self.advance(context);
            exchange.as_mut().poll(context)
        })
        .await
    }
}

/// A share of an HTTP/2 connection. The pool holds one and each call in flight another.
#[derive(Clone)]
pub struct Http2 {
    pub sender: http2::SendRequest<Full<Bytes>>,
    last_used: Rc<std::cell::Cell<Instant>>,
}

impl Http2 {
    pub async fn start(stream: Stream) -> hyper::Result<Self> {
        let (sender, driver) = http2::Builder::new(LocalExecutor)
            .timer(TokioTimer::new())
            // One dead connection would swallow every call, so look for that while calls wait.
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .handshake(TokioIo::new(stream))
            .await?;
        tokio::task::spawn_local(driver);
        Ok(Self { sender, last_used: Rc::new(Instant::now().into()) })
    }

    pub fn share(&self, now: Instant) -> Option<Self> {
        (Rc::strong_count(&self.last_used) <= STREAMS_PER_CONNECTION && !self.sender.is_closed()).then(|| {
            self.last_used.set(now);
            self.clone()
        })
    }

    pub fn last_used(&self) -> Instant {
        self.last_used.get()
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.last_used, &other.last_used)
    }
}

pub enum Connection {
    Http1(Box<Http1>),
    Http2(Http2),
}
