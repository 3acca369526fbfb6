//! One worker's kept connections to each endpoint.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Uri;
use http::header::{self, HeaderMap, HeaderValue};

use super::connection::{Connection, Http1, Http2};
use super::{Endpoint, Failure};
use crate::config::Protocol;

const WARM_UP_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Pools(RefCell<BTreeMap<u64, Rc<Pool>>>);

impl Pools {
    pub(super) fn of(&self, endpoint: &Arc<Endpoint>) -> Rc<Pool> {
        self.0.borrow_mut().entry(endpoint.id).or_insert_with(|| Rc::new(Pool::new(endpoint.clone()))).clone()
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
        self.0.replace(current);
    }
}

pub(super) struct Pool {
    pub endpoint: Arc<Endpoint>,
    /// This worker's own copies, so that cloning them touches no count that other cores share.
    pub path: Uri,
    pub absolute_uri: Uri,
    pub host: HeaderValue,
    pub headers: Vec<(header::HeaderName, HeaderValue)>,
    /// Most recently used last. Taking from the end lets the surplus grow old and expire.
    #[expect(clippy::vec_box, reason = "a connection is large, and moves in and out on every call")]
    idle: RefCell<Vec<Box<Http1>>>,
    multiplexed: RefCell<Vec<Http2>>,
    /// Held while opening a connection that every waiting call may be able to share.
    opening: tokio::sync::Mutex<()>,
    expects_http2: Cell<bool>,
    /// How long the DSP says that it keeps an idle connection, less a margin.
    announced_idle_limit: Cell<Duration>,
    is_warming: Cell<bool>,
}

impl Pool {
    fn new(endpoint: Arc<Endpoint>) -> Self {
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
            announced_idle_limit: Cell::new(Duration::MAX),
            is_warming: Cell::new(false),
            endpoint,
        }
    }

    pub fn take_kept(&self, now: Instant) -> Option<Connection> {
        if let Some(shared) = self.multiplexed.borrow().iter().find_map(|connection| connection.share(now)) {
            return Some(Connection::Http2(shared));
        }
        let mut idle = self.idle.borrow_mut();
        while let Some(mut connection) = idle.pop() {
            if now.saturating_duration_since(connection.idle_since) < self.announced_idle_limit.get()
                && connection.is_usable()
            {
                return Some(Connection::Http1(connection));
            }
        }
        None
    }

    /// Opens a connection, unless one that can be shared appears first.
    pub async fn open(&self) -> Result<Connection, Failure> {
        let mut turn = None;
        if self.expects_http2.get() {
            turn = Some(self.opening.lock().await).filter(|_| self.expects_http2.get());
            if let Some(kept) = self.take_kept(Instant::now()) {
                return Ok(kept);
            }
        }
        let connection = self.connect().await;
        drop(turn);
        connection
    }

    async fn connect(&self) -> Result<Connection, Failure> {
        let (stream, is_http2) = self.endpoint.connect().await.map_err(|error| Failure::broken(&error))?;
        self.expects_http2.set(is_http2);
        if !is_http2 {
            return Http1::start(stream)
                .await
                .map(Connection::Http1)
                .map_err(|error| Failure::broken(&error));
        }
        let connection = Http2::start(stream).await.map_err(|error| Failure::broken(&error))?;
        let mut multiplexed = self.multiplexed.borrow_mut();
        multiplexed.retain(|connection| !connection.sender.is_closed());
        multiplexed.push(connection.clone());
        Ok(Connection::Http2(connection))
    }

    pub fn keep(&self, mut connection: Box<Http1>, now: Instant) {
        if connection.is_open() {
            connection.idle_since = now;
            self.idle.borrow_mut().push(connection);
        }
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
        self.idle
            .borrow_mut()
            .retain_mut(|connection| connection.idle_since.elapsed() < limit && connection.is_usable());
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
                Ok(Ok(Connection::Http1(connection))) => self.keep(connection, Instant::now()),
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
