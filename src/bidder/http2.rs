//! HTTP/2 connections to a DSP.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioIo, TokioTimer};

use super::endpoint::Stream;

/// Past this many calls, or the DSP's own limit, another connection is opened.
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

type Driver = http2::Connection<TokioIo<Stream>, Full<Bytes>, LocalExecutor>;

/// A share of an HTTP/2 connection. The pool holds one and each call in flight another.
#[derive(Clone)]
pub struct Http2 {
    pub sender: http2::SendRequest<Full<Bytes>>,
    last_used: Rc<Cell<Instant>>,
    /// Owned by its task. Only it knows the DSP's limit on streams.
    driver: Weak<RefCell<Driver>>,
}

impl Http2 {
    /// Calls past the DSP's limit on streams would be refused or queued. So unless an earlier connection
    /// has shown that limit, this waits the round trip until the DSP states it.
    pub async fn start(stream: Stream, known_limit: Option<usize>) -> hyper::Result<Self> {
        let (sender, driver) = http2::Builder::new(LocalExecutor)
            .timer(TokioTimer::new())
            .initial_max_send_streams(known_limit.unwrap_or(0))
            // One dead connection would swallow every call, so look for that while calls wait.
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .handshake(TokioIo::new(stream))
            .await?;
        let owned = Rc::new(RefCell::new(driver));
        let driver = Rc::downgrade(&owned);
        tokio::task::spawn_local(poll_fn(move |context| Pin::new(&mut *owned.borrow_mut()).poll(context)));
        let connection = Self { sender, last_used: Rc::new(Instant::now().into()), driver };
        // hyper has no signal for this.
        while connection.stream_limit() == Some(0) {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        Ok(connection)
    }

    /// `None` once it is closed.
    pub fn stream_limit(&self) -> Option<usize> {
        let driver = self.driver.upgrade().filter(|_| !self.sender.is_closed())?;
        Some(driver.borrow().current_max_send_streams().min(STREAMS_PER_CONNECTION))
    }

    pub fn share(&self, now: Instant) -> Option<Self> {
        (Rc::strong_count(&self.last_used) <= self.stream_limit()?.max(1)).then(|| {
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
