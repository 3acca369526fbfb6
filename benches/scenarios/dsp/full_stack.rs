//! DSPs on hyper and rustls, for comparing transports. Each speaks only the version under test.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio_rustls::TlsAcceptor;

use super::answers::Answers;
use super::{Certificates, Traffic, Transport};
use crate::net;
use crate::workload::Workload;

pub struct FullStackDsps {
    shared: Arc<Shared>,
    /// Dropping it closes every socket.
    _runtime: Runtime,
}

struct Shared {
    transport: Transport,
    tls: TlsAcceptor,
    answers: Mutex<Answers>,
    connections: AtomicU64,
    calls: AtomicU64,
}

impl FullStackDsps {
    pub fn start(
        workload: Workload,
        base_port: u16,
        transport: Transport,
        certificates: &Certificates,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            transport,
            tls: certificates.server.clone().into(),
            answers: Mutex::new(Answers::new(workload, |body| body)),
            connections: AtomicU64::new(0),
            calls: AtomicU64::new(0),
        });
        // The worker inherits this thread's core.
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        for dsp in 0..workload.dsps {
            let _context = runtime.enter();
            let listener = TcpListener::from_std(net::listen(base_port + dsp as u16)?)?;
            let shared = shared.clone();
            runtime.spawn(async move {
                while let Ok((socket, _)) = listener.accept().await {
                    tokio::spawn(serve(shared.clone(), dsp, socket));
                }
            });
        }
        Ok(Self { shared, _runtime: runtime })
    }

    pub fn traffic(&self) -> Traffic {
        Traffic {
            connections: self.shared.connections.load(Ordering::Relaxed),
            calls: self.shared.calls.load(Ordering::Relaxed),
        }
    }
}

/// An error here reaches the report as a missing bid.
async fn serve(shared: Arc<Shared>, dsp: usize, socket: TcpStream) -> Result<()> {
    shared.connections.fetch_add(1, Ordering::Relaxed);
    socket.set_nodelay(true)?;
    let service = service_fn(|request| answer(shared.clone(), dsp, request));
    if !shared.transport.is_encrypted() {
        return Ok(http1::Builder::new().serve_connection(TokioIo::new(socket), service).await?);
    }
    let stream = TokioIo::new(shared.tls.accept(socket).await?);
    if shared.transport == Transport::Https2 {
        Ok(http2::Builder::new(TokioExecutor::new()).serve_connection(stream, service).await?)
    } else {
        Ok(http1::Builder::new().serve_connection(stream, service).await?)
    }
}

async fn answer(
    shared: Arc<Shared>,
    dsp: usize,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await?.to_bytes();
    let mut answers = shared.answers.lock().expect("only one thread answers");
    let Some(call) = answers.understand(dsp, head.uri.path().as_bytes(), &body) else {
        return Ok(Response::builder().status(StatusCode::BAD_REQUEST).body(Full::default())?);
    };
    shared.calls.fetch_add(1, Ordering::Relaxed);
    let body = Full::new(Bytes::copy_from_slice(answers.to(call)));
    Ok(Response::builder().header(header::CONTENT_TYPE, "application/json").body(body)?)
}
