//! A non-blocking connection that costs one write and one read for each exchange.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use mio::event::Event;
use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use rustls::{ClientConnection, StreamOwned};
use socket2::{Domain, SockRef, Socket, Type};

thread_local! {
    static READ_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 64 * 1024]);
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub struct Connection {
    stream: Box<dyn Stream>,
    encrypted: bool,
    unsent: Vec<u8>,
    /// Nothing here pipelines, so the owner clears this after each whole message.
    pub received: Vec<u8>,
}

impl Connection {
    pub fn new(
        mut socket: TcpStream,
        tls: Option<ClientConnection>,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        // Closing with a reset leaves no TIME_WAIT sockets to slow the next run's connects.
        SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
        registry.register(&mut socket, token, Interest::READABLE | Interest::WRITABLE)?;
        let encrypted = tls.is_some();
        let stream: Box<dyn Stream> = match tls {
            Some(session) => Box::new(StreamOwned::new(session, socket)),
            None => Box::new(socket),
        };
        Ok(Self { stream, encrypted, unsent: Vec::new(), received: Vec::new() })
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        let written = self.write_some(bytes)?;
        self.unsent.extend_from_slice(&bytes[written..]);
        Ok(())
    }

    /// Writes what is waiting and reads what has come. After an error, `received` may still hold a last
    /// whole message.
    pub fn advance(&mut self, event: &Event) -> io::Result<()> {
        if !self.unsent.is_empty() || self.encrypted {
            let unsent = std::mem::take(&mut self.unsent);
            self.send(&unsent)?;
        }
        if !event.is_readable() && !event.is_error() {
            return Ok(());
        }
        // A short read has emptied a plain socket, which saves the call that would only say so.
        let trust_short_read = !self.encrypted && !event.is_read_closed();
        READ_BUFFER.with_borrow_mut(|buffer| {
            while let Some(count) = unless_blocked(self.stream.read(buffer))? {
                if count == 0 {
                    return Err(io::Error::new(ErrorKind::UnexpectedEof, "the connection was closed"));
                }
                self.received.extend_from_slice(&buffer[..count]);
                if trust_short_read && count < buffer.len() {
                    break;
                }
            }
            Ok(())
        })
    }

    fn write_some(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut written = 0;
        while written < bytes.len() {
            match unless_blocked(self.stream.write(&bytes[written..]))? {
                Some(0) | None => break,
                Some(count) => written += count,
            }
        }
        unless_blocked(self.stream.flush())?;
        Ok(written)
    }
}

fn unless_blocked<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

/// A loopback listener with a deep backlog: a dropped SYN would show up as a second of latency.
pub fn listen(port: u16) -> Result<std::net::TcpListener> {
    let address = SocketAddr::from(([127, 0, 0, 1], port));
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into()).with_context(|| format!("cannot listen on {address}"))?;
    socket.listen(8192)?;
    Ok(socket.into())
}

pub fn accept_all(listener: &TcpListener) -> Result<Vec<TcpStream>> {
    let mut sockets = Vec::new();
    while let Some((socket, _)) = unless_blocked(listener.accept())
        .context("cannot accept a connection; is `ulimit -Hn` 16384 or more?")?
    {
        sockets.push(socket);
    }
    Ok(sockets)
}
