//! HTTP/2 connections to a DSP.

use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioIo, TokioTimer};

use super::endpoint::Stream;

/// Most servers allow at least this many streams; past it, another connection is opened.
const STREAMS_PER_CONNECTION: usize = 100;
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(3);

/// Runs hyper's background futures on the current worker thread.
#[derive(Clone, Copy)]
pub struct LocalExecutor;

impl<F: Future + 'static> hyper::rt::Executor<F> for LocalExecutor {
    fn execute(&self, future: F) {
        tokio::task::spawn_local(future);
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
