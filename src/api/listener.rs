//! Accepts connections, and hands each public one to the worker that has the fewest.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context as _;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Context, Port, connection};
use crate::background::spawn_loop;
use crate::exchange::Node;
use crate::telemetry::METRICS;

const BACKLOG: u32 = 4096;
/// Connections past the limit get a 503. Past this many of those, they are just closed.
const MAX_BEING_REFUSED: usize = 1024;
const MAX_ADMIN_CONNECTIONS: usize = 256;

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().with_context(|| format!("cannot listen on {address}"))
}

async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            // Most likely the process is out of files. Trying again at once would only spin.
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

struct Handover {
    socket: std::net::TcpStream,
    peer: SocketAddr,
    is_refused: bool,
    _counted: Counted,
}

/// Counts one connection for as long as it lives.
struct Counted(Arc<AtomicUsize>);

impl Counted {
    fn new(count: &Arc<AtomicUsize>) -> Self {
        count.fetch_add(1, Relaxed);
        METRICS.connections.inc();
        Self(count.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
        METRICS.connections.dec();
    }
}

struct WorkerHandle {
    /// Bounded by the limit on connections, which counts those that wait here.
    handovers: mpsc::UnboundedSender<Handover>,
    connections: Arc<AtomicUsize>,
    finished: oneshot::Receiver<()>,
}

/// The threads that serve the public port.
pub struct Workers {
    node: Arc<Node>,
    handles: Vec<WorkerHandle>,
    being_refused: Arc<AtomicUsize>,
}

impl Workers {
    /// Returns once every worker can take a request.
    pub async fn start(node: &Arc<Node>, count: usize) -> anyhow::Result<Self> {
        let (mut handles, mut starting) = (Vec::new(), Vec::new());
        for index in 0..count {
            let (handovers, queue) = mpsc::unbounded_channel();
            let ((started, is_started), (finish, finished)) = (oneshot::channel(), oneshot::channel());
            let node = node.clone();
            spawn_loop(&format!("worker-{index}"), move || async move {
                work(node, queue, started).await;
                let _ = finish.send(());
            })?;
            handles.push(WorkerHandle { handovers, connections: Arc::default(), finished });
            starting.push(is_started);
        }
        futures_util::future::try_join_all(starting).await.context("a worker did not start")?;
        Ok(Self { node: node.clone(), handles, being_refused: Arc::default() })
    }

    /// Runs until it is dropped.
    pub async fn accept_from(&self, listener: &TcpListener) {
        loop {
            let (socket, peer) = accept(listener).await;
            let load = |worker: &&WorkerHandle| worker.connections.load(Relaxed);
            let open: usize = self.handles.iter().map(|worker| load(&worker)).sum();
            let is_refused = open >= self.node.roster.load().config.limits.connections;
            if is_refused {
                METRICS.shed_for_connections.inc();
            }
            if let (Some(worker), Ok(socket)) = (self.handles.iter().min_by_key(load), socket.into_std())
                && (!is_refused || self.being_refused.load(Relaxed) < MAX_BEING_REFUSED)
            {
                let counted =
                    Counted::new(if is_refused { &self.being_refused } else { &worker.connections });
                let _ = worker.handovers.send(Handover { socket, peer, is_refused, _counted: counted });
            }
        }
    }

    /// Lets the requests under way finish, and closes every connection.
    pub async fn stop(self) {
        let finishing: Vec<_> = self.handles.into_iter().map(|worker| worker.finished).collect();
        futures_util::future::join_all(finishing).await;
    }
}

async fn work(node: Arc<Node>, mut queue: mpsc::UnboundedReceiver<Handover>, started: oneshot::Sender<()>) {
    let context = Context::start(node, Port::Public).await;
    let _ = started.send(());
    let (connections, closing) = (TaskTracker::new(), CancellationToken::new());
    while let Some(Handover { socket, peer, is_refused, _counted: counted }) = queue.recv().await {
        let Ok(socket) = TcpStream::from_std(socket) else { continue };
        let serving = connection::serve(context.clone(), socket, peer, is_refused, closing.clone());
        connections.spawn_local(async move {
            serving.await;
            drop(counted);
        });
    }
    closing.cancel();
    connections.close();
    connections.wait().await;
}

/// Serves the admin port on the calling thread, so that it answers however busy the workers are.
pub async fn serve_admin(node: Arc<Node>, listener: TcpListener) {
    let context = Context::start(node, Port::Admin).await;
    let connections = TaskTracker::new();
    loop {
        let (socket, peer) = accept(&listener).await;
        if connections.len() < 2 * MAX_ADMIN_CONNECTIONS {
            let is_refused = connections.len() >= MAX_ADMIN_CONNECTIONS;
            connections.spawn_local(connection::serve(
                context.clone(),
                socket,
                peer,
                is_refused,
                CancellationToken::new(),
            ));
        }
    }
}
