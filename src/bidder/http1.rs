//! HTTP/1.1 through hyper, with hyper's state kept apart from the socket.
//!
//! A hyper connection holds about 30 KB of buffers, and a DSP may think for a second. With one on every
//! socket, a node's memory and cache would be spent on calls that are only waiting. So a waiting call
//! holds just its socket, and borrows one of the worker's few hyper connections, here called codecs, to
//! write its request and again to read its answer.
//!
//! hyper alternates strictly: a request, then a response. Any codec that has written a POST can read any
//! call's answer, so requests and answers mostly pair up by themselves. When a burst brings many of one
//! kind in a row, a codec is turned around with a placeholder that touches no socket.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::{Method, Request, Response, Version};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::either::Either;

use super::endpoint::Stream;

const MAX_HEAD_BYTES: usize = 64 * 1024;
/// Of each kind. Enough for a few auctions, and few enough to stay in the processor's cache.
const KEPT_CODECS: usize = 16;
const PLACEHOLDER_ANSWER: &[u8] = b"HTTP/1.1 204 No Content\r\n\r\n";

/// One worker's codecs.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a codec is large, and moves in and out on every call")]
pub struct Codecs {
    writers: RefCell<Vec<Box<Codec>>>,
    readers: RefCell<Vec<(Box<Codec>, PendingAnswer)>>,
}

type PendingAnswer = Pin<Box<dyn Future<Output = hyper::Result<Response<Incoming>>>>>;

impl Codecs {
    /// The bytes of `request`.
    pub fn encode(&self, request: Request<Full<Bytes>>) -> io::Result<Vec<u8>> {
        let mut codec = self.writer()?;
        let (bytes, answer) = codec.encode(request);
        self.readers.borrow_mut().push((codec, answer));
        Ok(bytes)
    }

    fn writer(&self) -> io::Result<Box<Codec>> {
        let mut readers = self.readers.borrow_mut();
        if readers.len() >= KEPT_CODECS
            && let Some((mut codec, _answer)) = readers.pop()
        {
            codec.wire.borrow_mut().source = Source::Placeholder;
            codec.advance();
            if codec.is_clean() {
                return Ok(codec);
            }
        }
        self.writers.borrow_mut().pop().map_or_else(Codec::new, Ok)
    }

    fn reader(&self) -> io::Result<(Box<Codec>, PendingAnswer)> {
        if let Some(reader) = self.readers.borrow_mut().pop() {
            return Ok(reader);
        }
        let mut placeholder = Request::default();
        *placeholder.method_mut() = Method::POST;
        let mut codec = self.writer()?;
        let (_, answer) = codec.encode(placeholder);
        Ok((codec, answer))
    }

    /// Waits for the answer on `stream`, and has `read` take it. Gives the stream back if it can be used again.
    pub async fn receive<T>(
        &self,
        mut stream: Stream,
        read: impl AsyncFnOnce(Response<Incoming>) -> hyper::Result<T>,
    ) -> io::Result<(T, Option<Stream>)> {
        poll_fn(|context| match &mut stream {
            Either::Left(socket) => socket.poll_read_ready(context),
            // Session tickets make the socket readable long before the answer comes.
            Either::Right(tls) => Pin::new(&mut **tls).poll_fill_buf(context).map_ok(|_| ()),
        })
        .await?;

        let (mut codec, answer) = self.reader()?;
        codec.wire.borrow_mut().source = Source::Socket(stream);
        let reading = Box::pin(async {
            let response = answer.await?;
            // hyper would go on in an older version with whichever DSP came next.
            let is_current = response.version() == Version::HTTP_11;
            Ok::<_, hyper::Error>((read(response).await?, is_current))
        });
        let (taken, is_current) = codec.drive(reading).await.map_err(io::Error::other)?;
        let source = std::mem::take(&mut codec.wire.borrow_mut().source);
        let (Source::Socket(stream), true) = (source, codec.is_clean()) else { return Ok((taken, None)) };
        let mut writers = self.writers.borrow_mut();
        if is_current && writers.len() < KEPT_CODECS {
            writers.push(codec);
        }
        Ok((taken, Some(stream)))
    }
}

/// Whether a kept connection is still open and silent. It costs no system call unless the socket has news.
pub fn is_quiet(stream: &mut Stream) -> bool {
    match stream {
        Either::Left(socket) => {
            socket.try_read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        }
        Either::Right(tls) => {
            poll_once(|context| Pin::new(&mut **tls).poll_fill_buf(context).map(drop)).is_pending()
        }
    }
}

/// Polls outside tokio's budget for the task, under which work that is ready can seem not to be.
fn poll_once<T>(poll: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
    pin!(tokio::task::coop::unconstrained(poll_fn(poll))).poll(&mut Context::from_waker(Waker::noop()))
}

struct Codec {
    sender: SendRequest<Full<Bytes>>,
    /// `None` once hyper has closed it.
    driver: Option<Connection<TokioIo<SharedWire>, Full<Bytes>>>,
    wire: Rc<RefCell<Wire>>,
}

impl Codec {
    fn new() -> io::Result<Box<Self>> {
        let wire = Rc::<RefCell<Wire>>::default();
        let mut handshake = pin!(
            Builder::new().max_buf_size(MAX_HEAD_BYTES).handshake(TokioIo::new(SharedWire(wire.clone())))
        );
        match poll_once(|context| handshake.as_mut().poll(context)) {
            Poll::Ready(Ok((sender, driver))) => Ok(Box::new(Self { sender, driver: Some(driver), wire })),
            _ => Err(io::Error::other("hyper could not start a connection")),
        }
    }

    fn poll_driver(&mut self, context: &mut Context<'_>) {
        if self.driver.as_mut().is_some_and(|driver| Pin::new(driver).poll(context).is_ready()) {
            self.driver = None;
        }
    }

    /// Lets hyper do all that it can without waiting.
    fn advance(&mut self) {
        let _ = poll_once(|context| {
            self.poll_driver(context);
            Poll::Ready(())
        });
    }

    /// Whether it can take another call. hyper closes a connection that has any byte left over after its
    /// response, so nothing of one DSP's answer can reach another's.
    fn is_clean(&mut self) -> bool {
        self.advance();
        self.driver.is_some() && self.sender.is_ready()
    }

    fn encode(&mut self, request: Request<Full<Bytes>>) -> (Vec<u8>, PendingAnswer) {
        let answer = Box::pin(self.sender.send_request(request));
        self.advance();
        (std::mem::take(&mut self.wire.borrow_mut().written), answer)
    }

    async fn drive<T>(&mut self, mut reading: impl Future<Output = T> + Unpin) -> T {
        poll_fn(|context| {
            self.poll_driver(context);
            Pin::new(&mut reading).poll(context)
        })
        .await
    }
}

/// What a codec takes for its socket.
#[derive(Default)]
struct Wire {
    written: Vec<u8>,
    source: Source,
}

#[derive(Default)]
enum Source {
    #[default]
    Nothing,
    Placeholder,
    Socket(Stream),
}

struct SharedWire(Rc<RefCell<Wire>>);

impl AsyncRead for SharedWire {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let source = &mut self.0.borrow_mut().source;
        match source {
            // No waker is needed: whoever gives the wire a source polls the codec next.
            Source::Nothing => Poll::Pending,
            Source::Socket(stream) => match ready!(Pin::new(stream).poll_read(context, buffer)) {
                // Many servers close without TLS's farewell. hyper, or else the JSON parser, notices a cut answer.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
                result => Poll::Ready(result),
            },
            Source::Placeholder => {
                *source = Source::Nothing;
                let mut answer = PLACEHOLDER_ANSWER;
                Pin::new(&mut answer).poll_read(context, buffer)
            }
        }
    }
}

impl AsyncWrite for SharedWire {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(io::Write::write_vectored(&mut self.0.borrow_mut().written, pieces))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
