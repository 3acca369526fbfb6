//! One worker's kept connections to each endpoint.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Uri;
use http::header::{self, HeaderMap, HeaderValue};

use tokio::sync::{Notify, Semaphore};

use super::endpoint::Stream;
use super::http1::{Codecs, is_quiet};
use super::http2::Http2;
use super::turnover::{Turnover, WAIT_FOR_FREED};
use super::{Endpoint, Failure};
use crate::config::Protocol;

const HANDSHAKES_AT_ONCE: usize = 16;
const HANDSHAKE_SLOT_TIME: Duration = Duration::from_millis(5);
const WARM_UP_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Pools {
    by_endpoint: RefCell<BTreeMap<u64, Rc<Pool>>>,
    codecs: Rc<Codecs>,
}

pub(super) enum Connection {
    Http1(Stream),
    Http2(Http2),
}

impl Pools {
    pub(super) fn of(&self, endpoint: &Arc<Endpoint>) -> Rc<Pool> {
        self.by_endpoint
            .borrow_mut()
            .entry(endpoint.id)
            .or_insert_with(|| Rc::new(Pool::new(endpoint.clone(), self.codecs.clone())))
            .clone()
    }

    /// Closes idle connections and the pools of endpoints that are gone. With `warm`, it also opens
    /// connections ahead of need.
    pub fn maintain<'a>(
        &self,
        endpoints: impl Iterator<Item = &'a Arc<Endpoint>>,
        idle_timeout: Duration,
        warm: bool,
    ) {
        let current: BTreeMap<_, _> = endpoints.map(|endpoint| (endpoint.id, self.of(endpoint))).collect();
        for pool in current.values() {
            pool.close_idle(idle_timeout);
            if warm && pool.is_cold() && !pool.is_warming.replace(true) {
                tokio::task::spawn_local(pool.clone().warm_up());
            }
        }
        self.by_endpoint.replace(current);
    }
}

pub(super) struct Pool {
    pub endpoint: Arc<Endpoint>,
    pub codecs: Rc<Codecs>,
    /// This worker's own copies, so that cloning them touches no count that other cores share.
    pub path: Uri,
    pub absolute_uri: Uri,
    pub host: HeaderValue,
    pub headers: Vec<(header::HeaderName, HeaderValue)>,
    /// Most recently used last. Taking from the end lets the surplus grow old and expire.
    idle: RefCell<Vec<(Stream, Instant)>>,
    multiplexed: RefCell<Vec<Http2>>,
    /// Held while opening a connection that every waiting call may be able to share.
    opening: tokio::sync::Mutex<()>,
    expects_http2: Cell<bool>,
    /// What the DSP last allowed on one HTTP/2 connection.
    stream_limit: Cell<Option<usize>>,
    handshakes: Semaphore,
    /// Signalled when a connection goes back into `idle`.
    freed: Notify,
    turnover: Turnover,
    /// How long the DSP says that it keeps an idle connection, less a margin.
    announced_idle_limit: Cell<Duration>,
    is_warming: Cell<bool>,
}

impl Pool {
    fn new(endpoint: Arc<Endpoint>, codecs: Rc<Codecs>) -> Self {
        use url::Position::{AfterPort, AfterQuery, BeforeHost, BeforePath};
        // The config check has made sure that all of these are valid.
        let uri = |text: &str| Uri::try_from(text).unwrap_or_default();
        let (url, dsp) = (&*endpoint.url, &endpoint.dsp);
        let mut headers = vec![(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))];
        if let Some(Ok(bearer)) =
            dsp.api_key.as_ref().map(|key| format!("Bearer {}", key.expose()).try_into())
        {
            headers.push((header::AUTHORIZATION, bearer));
        }
        if dsp.protocol == Protocol::OpenRtb {
            headers.push((
                header::HeaderName::from_static("x-openrtb-version"),
                HeaderValue::from_static("2.6"),
            ));
        }
        if dsp.gzip {
            headers.extend(
                [header::CONTENT_ENCODING, header::ACCEPT_ENCODING]
                    .map(|name| (name, HeaderValue::from_static("gzip"))),
            );
        }
        Self {
            path: uri(&url[BeforePath..AfterQuery]),
            absolute_uri: uri(&url[..AfterQuery]),
            host: HeaderValue::from_str(&url[BeforeHost..AfterPort]).unwrap_or(HeaderValue::from_static("")),
            headers,
            idle: RefCell::default(),
            multiplexed: RefCell::default(),
            opening: tokio::sync::Mutex::default(),
            expects_http2: Cell::new(endpoint.may_speak_http2()),
            stream_limit: Cell::new(None),
            announced_idle_limit: Cell::new(Duration::MAX),
            handshakes: Semaphore::new(HANDSHAKES_AT_ONCE),
            freed: Notify::new(),
            turnover: Turnover::default(),
            is_warming: Cell::new(false),
            endpoint,
            codecs,
        }
    }

    pub fn take_kept(&self, now: Instant) -> Option<Connection> {
        if let Some(shared) = self.multiplexed.borrow().iter().find_map(|connection| connection.share(now)) {
            return Some(Connection::Http2(shared));
        }
        let mut idle = self.idle.borrow_mut();
        while let Some((mut stream, since)) = idle.pop() {
            if now.saturating_duration_since(since) < self.announced_idle_limit.get() && is_quiet(&mut stream)
            {
                return Some(Connection::Http1(stream));
            }
        }
        None
    }

    /// Opens a connection, unless another call's comes free or can be shared first.
    ///
    /// Handshakes start only a few at a time. After a stall, every waiting call would otherwise open its
    /// own, and the handshakes would cause the next stall.
    pub async fn open(&self, is_wanted: &impl Fn() -> bool) -> Result<Connection, Failure> {
        let mut turn = None;
        if self.expects_http2.get() {
            turn = Some(self.opening.lock().await).filter(|_| self.expects_http2.get());
        }
        if self.turnover.note_shortage(Instant::now())
            && let Ok(kept) = tokio::time::timeout(WAIT_FOR_FREED, self.next_freed()).await
        {
            return Ok(kept);
        }
        let slot = tokio::select! {
            biased;
            kept = self.next_freed() => return Ok(kept),
            slot = self.handshakes.acquire() => slot,
        };
        if !is_wanted() {
            return Err(Failure::TimedOut);
        }
        let mut connecting = pin!(self.connect());
        // A handshake that waits on the network costs no CPU, so it makes way for the next.
        if let Ok(connection) = tokio::time::timeout(HANDSHAKE_SLOT_TIME, &mut connecting).await {
            return connection;
        }
        drop(slot);
        let connection = connecting.await;
        drop(turn);
        connection
    }

    async fn next_freed(&self) -> Connection {
        loop {
            if let Some(kept) = self.take_kept(Instant::now()) {
                return kept;
            }
            self.freed.notified().await;
        }
    }

    async fn connect(&self) -> Result<Connection, Failure> {
        let (stream, is_http2) = self.endpoint.connect().await.map_err(|error| Failure::broken(&error))?;
        self.expects_http2.set(is_http2);
        if !is_http2 {
            return Ok(Connection::Http1(stream));
        }
        let connection =
            Http2::start(stream, self.stream_limit.get()).await.map_err(|error| Failure::broken(&error))?;
        let mut multiplexed = self.multiplexed.borrow_mut();
        multiplexed.retain(|connection| !connection.sender.is_closed());
        multiplexed.push(connection.clone());
        self.stream_limit.set(multiplexed[0].stream_limit());
        Ok(Connection::Http2(connection))
    }

    pub fn keep(&self, stream: Stream, now: Instant) {
        self.idle.borrow_mut().push((stream, now));
        self.turnover.note_freed(now);
        self.freed.notify_one();
    }

    /// Gives no new calls to a connection that is going away.
    pub fn retire(&self, going: &Http2) {
        self.multiplexed.borrow_mut().retain(|connection| !connection.is_same(going));
    }

    /// Heeds `Keep-Alive: timeout=5`, so that a call never meets the DSP's close on its way.
    pub fn note_keep_alive(&self, headers: &HeaderMap) {
        const KEEP_ALIVE: header::HeaderName = header::HeaderName::from_static("keep-alive");
        let seconds = headers.get(KEEP_ALIVE).and_then(|value| {
            value
                .to_str()
                .ok()?
                .split(',')
                .find_map(|part| part.trim().strip_prefix("timeout=")?.parse::<u32>().ok())
        });
        if let Some(seconds) = seconds {
            self.announced_idle_limit.set(Duration::from_secs(seconds.into()) * 3 / 4);
        }
    }

    fn close_idle(&self, idle_timeout: Duration) {
        let limit = idle_timeout.min(self.announced_idle_limit.get());
        self.idle.borrow_mut().retain_mut(|(stream, since)| since.elapsed() < limit && is_quiet(stream));
        self.multiplexed.borrow_mut().retain(|connection| {
            !connection.sender.is_closed() && connection.last_used().elapsed() < idle_timeout
        });
    }

    fn is_cold(&self) -> bool {
        self.multiplexed.borrow().is_empty() && self.idle.borrow().len() < self.endpoint.warm_connections
    }

    async fn warm_up(self: Rc<Self>) {
        for _ in 0..self.endpoint.warm_connections {
            if !self.is_cold() {
                break;
            }
            match tokio::time::timeout(WARM_UP_TIMEOUT, self.connect()).await {
                Ok(Ok(Connection::Http1(stream))) => self.keep(stream, Instant::now()),
                Ok(Ok(Connection::Http2(_))) => {}
                // Do not hammer a DSP that is down.
                Ok(Err(_)) | Err(_) => {
                    tokio::time::sleep(WARM_UP_TIMEOUT).await;
                    break;
                }
            }
        }
        self.is_warming.set(false);
    }
}
