//! A DSP that does what a test tells it to, and remembers what it was sent.

use std::io::Read;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::PrivateKeyDer;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Debug)]
pub struct Call {
    pub path: String,
    pub query: String,
    pub headers: Value,
    pub body: Value,
    pub version: http::Version,
}

#[derive(Clone)]
pub enum Action {
    Answer(u16, Bytes),
    Redirect(String),
    After(Duration, Box<Action>),
    When(CancellationToken, Box<Action>),
    Hang,
    Reset,
}

impl Action {
    pub fn status(status: u16) -> Self {
        Self::Answer(status, Bytes::new())
    }

    /// A fixture's answer: plain JSON, or the `$` keys that stand for something else.
    pub fn json(value: &Value) -> Self {
        match (value["$status"].as_u64(), value["$text"].as_str()) {
            _ if value["$hang"] == true => Self::Hang,
            _ if value["$reset"] == true => Self::Reset,
            (None, None) => Self::Answer(200, value.to_string().into()),
            (status, text) => {
                Self::Answer(status.unwrap_or(200) as u16, text.unwrap_or_default().to_owned().into())
            }
        }
    }

    pub fn after_ms(self, delay: u64) -> Self {
        Self::After(Duration::from_millis(delay), Box::new(self))
    }

    /// Holds the answer until the test cancels `release`.
    pub fn when(self, release: &CancellationToken) -> Self {
        Self::When(release.clone(), Box::new(self))
    }
}

/// Self-signed, for `localhost` and 127.0.0.1.
pub struct Certificate {
    pub folder: tempfile::TempDir,
    pair: rcgen::CertifiedKey<rcgen::KeyPair>,
}

impl Certificate {
    pub fn new() -> Self {
        let (folder, pair) = (
            tempfile::tempdir().unwrap(),
            rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap(),
        );
        std::fs::write(folder.path().join("cert.pem"), pair.cert.pem()).unwrap();
        std::fs::write(folder.path().join("key.pem"), pair.signing_key.serialize_pem()).unwrap();
        Self { folder, pair }
    }

    pub fn path(&self, file: &str) -> String {
        self.folder.path().join(file).display().to_string()
    }

    pub fn der(&self) -> rustls::pki_types::CertificateDer<'static> {
        self.pair.cert.der().clone()
    }

    pub fn acceptor(&self, protocol: &str) -> tokio_rustls::TlsAcceptor {
        let key = PrivateKeyDer::Pkcs8(self.pair.signing_key.serialize_der().into());
        let mut config =
            rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(vec![self.der()], key)
                .unwrap();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config).into()
    }
}

pub enum Transport<'a> {
    Http1,
    Http2 {
        streams: u32,
    },
    /// With the one protocol that ALPN offers.
    Tls(&'a Certificate, &'a str),
}

type Script = Arc<dyn Fn(&Call) -> Action + Send + Sync>;

struct Shared {
    script: Mutex<Script>,
    calls: Mutex<Vec<Call>>,
    connections: AtomicUsize,
    resumed_sessions: AtomicUsize,
    closing: Mutex<CancellationToken>,
}

pub struct Mock {
    pub url: String,
    shared: Arc<Shared>,
    _accepting: AbortOnDropHandle<()>,
}

impl Mock {
    pub async fn start(script: impl Fn(&Call) -> Action + Send + Sync + 'static) -> Self {
        Self::start_with(Transport::Http1, script).await
    }

    pub async fn start_with(
        transport: Transport<'_>,
        script: impl Fn(&Call) -> Action + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (tls, streams) = match transport {
            Transport::Http1 => (None, None),
            Transport::Http2 { streams } => (None, Some(streams)),
            Transport::Tls(certificate, protocol) => {
                (Some(certificate.acceptor(protocol)), (protocol == "h2").then_some(200))
            }
        };
        let url =
            format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let shared = Arc::new(Shared {
            script: Mutex::new(Arc::new(script)),
            calls: Mutex::default(),
            connections: 0.into(),
            resumed_sessions: 0.into(),
            closing: Mutex::default(),
        });
        let state = shared.clone();
        let accepting = tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                state.connections.fetch_add(1, SeqCst);
                tokio::spawn(serve(state.clone(), socket, tls.clone(), streams));
            }
        });
        Self { url, shared, _accepting: AbortOnDropHandle::new(accepting) }
    }

    /// A config entry for a DSP at `/{id}/bid`.
    pub fn dsp(&self, id: &str) -> String {
        format!("[[dsps]]\nid = '{id}'\nbid_url = '{}/{id}/bid'\n", self.url)
    }

    pub fn set_script(&self, script: impl Fn(&Call) -> Action + Send + Sync + 'static) {
        *self.shared.script.lock().unwrap() = Arc::new(script);
    }

    pub fn calls(&self, path_end: &str) -> Vec<Call> {
        self.shared
            .calls
            .lock()
            .unwrap()
            .iter()
            .filter(|call| call.path.ends_with(path_end))
            .cloned()
            .collect()
    }

    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.shared.calls.lock().unwrap())
    }

    pub async fn wait_for(&self, path_end: &str, count: usize) -> Vec<Call> {
        super::eventually(&format!("{path_end} was called {count} times"), async || {
            self.calls(path_end).len() >= count
        })
        .await;
        self.calls(path_end)
    }

    pub fn connections(&self) -> usize {
        self.shared.connections.load(SeqCst)
    }

    pub fn resumed_sessions(&self) -> usize {
        self.shared.resumed_sessions.load(SeqCst)
    }

    /// Closes every open connection, as a server does with idle ones.
    pub async fn close_connections(&self) {
        std::mem::take(&mut *self.shared.closing.lock().unwrap()).cancel();
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn serve(
    shared: Arc<Shared>,
    socket: TcpStream,
    tls: Option<tokio_rustls::TlsAcceptor>,
    http2_streams: Option<u32>,
) {
    socket.set_nodelay(true).unwrap();
    let same_socket = socket2::SockRef::from(&socket).try_clone().unwrap();
    let closing = shared.closing.lock().unwrap().clone();
    let stream = match tls {
        None => Either::Left(socket),
        Some(acceptor) => {
            let Ok(stream) = acceptor.accept(socket).await else { return };
            let is_resumed = stream.get_ref().1.handshake_kind() == Some(rustls::HandshakeKind::Resumed);
            shared.resumed_sessions.fetch_add(is_resumed.into(), SeqCst);
            Either::Right(stream)
        }
    };
    let service = hyper::service::service_fn(|request| answer(shared.clone(), request));
    if let Some(streams) = http2_streams {
        closing
            .run_until_cancelled(
                http2::Builder::new(TokioExecutor::new())
                    .max_concurrent_streams(streams)
                    .serve_connection(TokioIo::new(stream), service),
            )
            .await;
    } else {
        closing
            .run_until_cancelled(http1::Builder::new().serve_connection(TokioIo::new(stream), service))
            .await;
    }
    // Dropping it is not enough: a process that another test is just starting holds a copy.
    let _ = same_socket.shutdown(std::net::Shutdown::Both);
}

async fn answer(
    shared: Arc<Shared>,
    request: http::Request<Incoming>,
) -> anyhow::Result<http::Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let mut body = body.collect().await?.to_bytes().to_vec();
    if head.headers.contains_key("content-encoding") {
        flate2::read::GzDecoder::new(std::mem::take(&mut body).as_slice()).read_to_end(&mut body)?;
    }
    let call = Call {
        path: head.uri.path().into(),
        query: head.uri.query().unwrap_or_default().into(),
        headers: head
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), json!(String::from_utf8_lossy(value.as_bytes()))))
            .collect(),
        body: serde_json::from_slice(&body).unwrap_or_default(),
        version: head.version,
    };
    let script = shared.script.lock().unwrap().clone();
    let mut action = script(&call);
    shared.calls.lock().unwrap().push(call);
    loop {
        action = match action {
            Action::Answer(status, body) => {
                return Ok(http::Response::builder().status(status).body(body.into())?);
            }
            Action::Redirect(url) => {
                return Ok(http::Response::builder()
                    .status(302)
                    .header("location", url)
                    .body(Full::default())?);
            }
            Action::After(delay, next) => {
                tokio::time::sleep(delay).await;
                *next
            }
            Action::When(release, next) => {
                release.cancelled().await;
                *next
            }
            Action::Hang => std::future::pending().await,
            Action::Reset => anyhow::bail!("the test asked for a reset"),
        }
    }
}
