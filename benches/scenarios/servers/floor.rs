//! The floor: what the fan-out costs in system calls alone.
//!
//! One epoll loop sends each request's body to every DSP, waits for all of them, and returns the last
//! answer. It parses no JSON and keeps no deadline, so no exchange that speaks HTTP/1.1 can do much less.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use anyhow::{Context, Result};
use http::Uri;
use mio::event::Event;
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Registry, Token};

use crate::load::requests::{USER_ADDRESS, USER_AGENT};
use crate::net::{self, Connection, Table, http1};

const LISTENER: Token = Token(0);

struct Dsp {
    address: SocketAddr,
    request_head: String,
    idle: Vec<Token>,
}

struct Publisher {
    connection: Connection,
    calls_awaited: usize,
}

struct Upstream {
    connection: Connection,
    dsp: usize,
    publisher: Option<Token>,
}

#[derive(Default)]
struct Relay {
    dsps: Vec<Dsp>,
    publishers: Table<Publisher>,
    upstreams: Table<Upstream>,
    last_token: usize,
    outgoing: Vec<u8>,
}

pub fn serve(dsp_urls: &[Uri]) -> Result<Infallible> {
    let mut relay = Relay { dsps: dsp_urls.iter().map(Dsp::at).collect::<Result<_>>()?, ..Relay::default() };
    let mut poll = Poll::new()?;
    let mut listener = TcpListener::from_std(net::listen(0)?);
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    println!("floor listening on http://{}", listener.local_addr()?);

    let mut events = Events::with_capacity(1024);
    loop {
        match poll.poll(&mut events, None) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            other => other?,
        }
        for event in &events {
            if event.token() == LISTENER {
                relay.accept(&listener, poll.registry())?;
            } else {
                relay.handle(event, poll.registry());
            }
        }
    }
}

impl Dsp {
    fn at(url: &Uri) -> Result<Self> {
        let address: SocketAddr = url.authority().context("a DSP's URL needs a host")?.as_str().parse()?;
        // The headers that a chat DSP must get.
        let request_head = format!(
            "POST {} HTTP/1.1\r\nhost: {address}\r\ncontent-type: application/json\r\n\
             authorization: Bearer sk_dsp0_0b6e2f41c9d87a35\r\n\
             x-forwarded-for: {USER_ADDRESS}\r\nuser-agent: {USER_AGENT}",
            url.path()
        );
        Ok(Self { address, request_head, idle: Vec::new() })
    }
}

impl Relay {
    fn accept(&mut self, listener: &TcpListener, registry: &Registry) -> Result<()> {
        for socket in net::accept_all(listener)? {
            self.last_token += 1;
            let connection = Connection::new(socket, None, registry, Token(self.last_token))?;
            self.publishers.insert(Token(self.last_token), Publisher { connection, calls_awaited: 0 });
        }
        Ok(())
    }

    /// Any failure closes the publisher's connection, which voids the run.
    fn handle(&mut self, event: &Event, registry: &Registry) {
        let token = event.token();
        if self.upstreams.contains_key(&token) {
            if self.collect(event).is_err()
                && let Some(upstream) = self.upstreams.remove(&token)
            {
                self.dsps[upstream.dsp].idle.retain(|&idle| idle != token);
                upstream.publisher.and_then(|publisher| self.publishers.remove(&publisher));
            }
        } else if self.fan_out(event, registry).is_err() {
            self.publishers.remove(&token);
        }
    }

    fn fan_out(&mut self, event: &Event, registry: &Registry) -> io::Result<()> {
        let Some(publisher) = self.publishers.get_mut(&event.token()) else { return Ok(()) };
        publisher.connection.advance(event)?;
        let Some(request) = http1::parse(&publisher.connection.received)? else { return Ok(()) };
        for (number, dsp) in self.dsps.iter_mut().enumerate() {
            let upstream = match dsp.idle.pop().and_then(|token| self.upstreams.get_mut(&token)) {
                Some(upstream) => upstream,
                None => {
                    self.last_token += 1;
                    let token = Token(self.last_token);
                    let connection =
                        Connection::new(TcpStream::connect(dsp.address)?, None, registry, token)?;
                    self.upstreams.entry(token).or_insert(Upstream {
                        connection,
                        dsp: number,
                        publisher: None,
                    })
                }
            };
            upstream.publisher = Some(event.token());
            http1::compose(&mut self.outgoing, &dsp.request_head, &request.body);
            upstream.connection.send(&self.outgoing)?;
        }
        publisher.calls_awaited = self.dsps.len();
        publisher.connection.received.clear();
        Ok(())
    }

    fn collect(&mut self, event: &Event) -> io::Result<()> {
        let Some(upstream) = self.upstreams.get_mut(&event.token()) else { return Ok(()) };
        upstream.connection.advance(event)?;
        let Some(answer) = http1::parse(&upstream.connection.received)? else { return Ok(()) };
        if answer.path_or_status != b"200" {
            return Err(ErrorKind::InvalidData.into());
        }
        if let Some(publisher) = upstream.publisher.and_then(|token| self.publishers.get_mut(&token)) {
            publisher.calls_awaited -= 1;
            if publisher.calls_awaited == 0 {
                publisher.connection.send(&upstream.connection.received)?;
            }
        }
        upstream.publisher = None;
        upstream.connection.received.clear();
        self.dsps[upstream.dsp].idle.push(event.token());
        Ok(())
    }
}
