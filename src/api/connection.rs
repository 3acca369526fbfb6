//! Serves one connection, and closes it if it is idle or slow for too long.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{self, Poll};
use std::time::{Duration, Instant};

use http::{HeaderValue, StatusCode, header};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::inbound::Inbound;
use super::respond::Response;
use super::{Context, Port, admin, envelope, public};
use crate::bidder::LocalExecutor;

/// How long a connection past the limit may take to ask for its 503.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(1);
const MAX_STREAMS: u32 = 256;

/// What a connection is doing. hyper's own header timeout also runs between requests, so it could not
/// be both short for a slow client and long for a load balancer's idle connection.
struct Activity {
    requests: Cell<u32>,
    idle_since: Cell<Instant>,
    /// When the first byte of a head that is not yet whole arrived.
    head_since: Cell<Option<Instant>>,
}

/// One request being served.
struct Busy(Rc<Activity>);

impl Busy {
    fn new(activity: &Rc<Activity>) -> Self {
        activity.requests.update(|count| count + 1);
        activity.head_since.set(None);
        Self(activity.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.requests.update(|count| count - 1);
        self.0.idle_since.set(Instant::now());
    }
}

impl Activity {
    /// Ends when the connection should be closed.
    async fn overstays(&self, head_limit: Duration, idle_limit: Duration) {
        loop {
            let allowed_until =
                self.head_since.get().map_or(self.idle_since.get() + idle_limit, |since| since + head_limit);
            let left = if self.requests.get() > 0 {
                Duration::MAX
            } else {
                allowed_until.saturating_duration_since(Instant::now())
            };
            if left.is_zero() {
                return;
            }
            sleep(left.min(head_limit).min(idle_limit)).await;
        }
    }
}

/// A stream that notes when a request's head begins to arrive.
struct Watched<S> {
    stream: S,
    activity: Option<Rc<Activity>>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.stream).poll_read(context, buffer);
        if let Some(activity) =
            self.activity.as_ref().filter(|activity| result.is_ready() && activity.requests.get() == 0)
        {
            activity.head_since.update(|since| since.or_else(|| Some(Instant::now())));
        }
        result
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

pub async fn serve(
    context: Rc<Context>,
    socket: TcpStream,
    peer: SocketAddr,
    is_refused: bool,
    closing: CancellationToken,
) {
    let roster = context.worker.node.roster.load_full();
    let (limits, tls) =
        (roster.config.limits.clone(), roster.listener_tls.clone().filter(|_| context.port == Port::Public));
    drop(roster);
    let head_limit = if is_refused { REFUSAL_PATIENCE } else { Duration::from_millis(limits.header_read_ms) };
    let _ = socket.set_nodelay(true);
    let is_tls = tls.is_some();
    let (stream, is_http2) = match tls {
        None => (Either::Left(socket), false),
        Some(config) => {
            let Ok(Ok(stream)) =
                timeout(head_limit, Box::pin(tokio_rustls::TlsAcceptor::from(config).accept(socket))).await
            else {
                return;
            };
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            (Either::Right(Box::new(stream)), is_http2)
        }
    };
    let activity = Rc::new(Activity {
        requests: Cell::new(0),
        idle_since: Instant::now().into(),
        head_since: Some(Instant::now()).into(),
    });
    // HTTP/2 sends frames that are no request, so there only idleness can be judged.
    let stream = TokioIo::new(Watched { stream, activity: (!is_http2).then(|| activity.clone()) });
    let service = hyper::service::service_fn({
        let activity = activity.clone();
        move |request| {
            answer(context.clone(), Inbound::new(request, peer, is_tls), Busy::new(&activity), is_refused)
        }
    });
    let overstays = activity.overstays(head_limit, Duration::from_millis(limits.idle_connection_ms));
    if is_http2 {
        let mut builder = http2::Builder::new(LocalExecutor);
        builder.max_concurrent_streams(MAX_STREAMS).max_header_list_size(limits.header_bytes as u32);
        let connection = Box::pin(builder.serve_connection(stream, service));
        drive(connection, |connection| connection.graceful_shutdown(), closing, overstays).await;
    } else {
        let connection = Box::pin(
            http1::Builder::new().max_header_size(limits.header_bytes).serve_connection(stream, service),
        );
        drive(connection, |connection| connection.graceful_shutdown(), closing, overstays).await;
    }
}

async fn drive<C: Future>(
    mut connection: Pin<Box<C>>,
    shut_down: fn(Pin<&mut C>),
    closing: CancellationToken,
    overstays: impl Future<Output = ()>,
) {
    let mut overstays = pin!(overstays);
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = &mut overstays => return,
        () = closing.cancelled() => shut_down(connection.as_mut()),
    }
    tokio::select! {
        _ = connection => {}
        () = overstays => {}
    }
}

async fn answer(
    context: Rc<Context>,
    mut inbound: Inbound,
    busy: Busy,
    is_refused: bool,
) -> Result<Response, Infallible> {
    let response = match context.port {
        _ if is_refused => {
            let mut response = envelope::refusal(
                &inbound,
                StatusCode::SERVICE_UNAVAILABLE,
                "the server is at its limit of connections; try again shortly",
            );
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            response
        }
        Port::Public => public::route(&context, &mut inbound).await,
        Port::Admin => Box::pin(admin::route(&context, &mut inbound)).await,
    };
    if let Some(unread) = inbound.into_unread_body() {
        tokio::task::spawn_local(discard(unread, busy));
    }
    Ok(response)
}

/// Closing on a client that is still sending resets the connection, and the client may then never see
/// why it was refused. So the rest of its body is read and dropped, for a short while.
async fn discard(mut body: Incoming, _busy: Busy) {
    use http_body_util::BodyExt;
    let _ = timeout(Duration::from_secs(2), async { while let Some(Ok(_)) = body.frame().await {} }).await;
}
