//! One URL of one DSP, and how to connect to it. Shared by all workers.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Context;
use prometheus::IntCounter;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::resolver::Resolver;
use crate::config::{Dsp, HttpUrl, HttpVersion};
use crate::tls::client_tls;

/// How long an address gets before the next one of the same name is tried.
const ADDRESS_PATIENCE: Duration = Duration::from_millis(400);

pub type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub struct Endpoint {
    /// Unique for the life of the process; keys each worker's pool.
    pub(super) id: u64,
    pub(super) url: HttpUrl,
    pub(super) dsp: Dsp,
    pub(super) warm_connections: usize,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    resolver: Arc<Resolver>,
    connections_opened: IntCounter,
}

impl Endpoint {
    pub fn new(
        url: &HttpUrl,
        dsp: &Dsp,
        roots: &[CertificateDer<'static>],
        connections_opened: IntCounter,
    ) -> anyhow::Result<Arc<Self>> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let host = url.host_str().context("the URL has no host")?.trim_matches(['[', ']']).to_owned();
        let tls = if url.scheme() == "https" {
            let mut config = client_tls(roots)?;
            config.alpn_protocols = match dsp.http_version {
                HttpVersion::Auto => vec![b"h2".into(), b"http/1.1".into()],
                HttpVersion::Http1 => vec![b"http/1.1".into()],
                HttpVersion::Http2 => vec![b"h2".into()],
            };
            Some((
                Arc::new(config).into(),
                ServerName::try_from(host.clone()).context("the host is not a valid TLS name")?,
            ))
        } else {
            None
        };
        Ok(Arc::new(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            url: url.clone(),
            dsp: dsp.clone(),
            // A TLS handshake is worth paying for ahead of time; a plain connection hardly is.
            warm_connections: dsp.warm_connections.unwrap_or(tls.is_some().into()),
            tls,
            resolver: Arc::new(Resolver::new(
                host,
                url.port_or_known_default().context("the URL has no port")?,
            )),
            connections_opened,
        }))
    }

    pub(super) fn may_speak_http2(&self) -> bool {
        self.dsp.http_version == HttpVersion::Http2
            || (self.dsp.http_version == HttpVersion::Auto && self.tls.is_some())
    }

    /// Gives the stream, and whether it speaks HTTP/2.
    pub(super) async fn connect(&self) -> io::Result<(Stream, bool)> {
        let socket = self.open_socket().await?;
        socket.set_nodelay(true)?;
        self.connections_opened.inc();
        let by_prior_knowledge = self.dsp.http_version == HttpVersion::Http2;
        let Some((connector, name)) = &self.tls else {
            return Ok((Either::Left(socket), by_prior_knowledge));
        };
        let stream = connector.connect(name.clone(), socket).await?;
        let by_alpn = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((Either::Right(Box::new(stream)), by_prior_knowledge || by_alpn))
    }

    async fn open_socket(&self) -> io::Result<TcpStream> {
        let addresses = self.resolver.addresses().await?;
        let mut failure = io::Error::other("the name has no address");
        for (index, &address) in addresses.iter().enumerate() {
            let attempt = TcpStream::connect(address);
            let result = if index + 1 < addresses.len() {
                tokio::time::timeout(ADDRESS_PATIENCE, attempt).await.unwrap_or_else(|late| Err(late.into()))
            } else {
                attempt.await
            };
            match result {
                Ok(socket) => return Ok(socket),
                Err(error) => failure = error,
            }
            self.resolver.report_failure(address);
        }
        Err(failure)
    }
}
