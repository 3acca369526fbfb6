//! The publisher's side: kept connections with one request at a time on each, and more when all are busy.

use std::io;
use std::ops::Range;
use std::time::Instant;

use mio::event::Event;
use mio::net::TcpStream;
use mio::{Registry, Token};
use rustls::ClientConnection;

use super::Endpoint;
use super::check::Fault;
use super::outcome::Answers;
use super::schedule::Schedule;
use crate::net::{Connection, Table, http1};
use crate::template::{self, Template};
use crate::workload::Workload;

const MAX_IN_FLIGHT: usize = 4096;
/// Catching up after a stall must leave time to read answers.
const MAX_BURST: usize = 4;

#[derive(Clone, Copy)]
struct Request {
    serial: u64,
    due: Instant,
}

pub struct Client<'a> {
    endpoint: &'a Endpoint,
    workload: Workload,
    /// Only requests due in this span are counted.
    window: Range<Instant>,
    template: Template,
    next_serial: u64,
    connections: Table<Connection>,
    last_token: usize,
    idle: Vec<Token>,
    awaited: Table<Request>,
    answers: Answers,
}

impl<'a> Client<'a> {
    pub fn new(endpoint: &'a Endpoint, workload: Workload, window: Range<Instant>) -> Self {
        Self {
            endpoint,
            workload,
            window,
            template: Template::new(endpoint.request.clone()),
            next_serial: template::first_serial(),
            connections: Table::default(),
            last_token: 0,
            idle: Vec::new(),
            awaited: Table::default(),
            answers: Answers::default(),
        }
    }

    pub fn in_flight(&self) -> usize {
        self.awaited.len()
    }

    /// Says whether anything was due.
    pub fn send_due(&mut self, schedule: &mut Schedule, registry: &Registry) -> bool {
        for sent in 0..MAX_BURST {
            let now = Instant::now();
            let Some(due) = schedule.take(now, self.in_flight()) else { return sent > 0 };
            let request = Request { serial: self.next_serial, due };
            self.next_serial += 1;
            // Flat out there is no schedule to lag behind.
            if self.window.contains(&due) && due < now {
                self.answers.send_lag.record(now - due);
            }
            if let Err(error) = self.send(request, registry) {
                self.lose(request, &error);
            }
        }
        true
    }

    pub fn handle(&mut self, event: &Event) {
        let token = event.token();
        let Some(connection) = self.connections.get_mut(&token) else { return };
        let mut health = connection.advance(event);
        match http1::parse(&connection.received) {
            Ok(Some(response)) => {
                let arrived = Instant::now();
                let request = self.awaited.remove(&token);
                if let Some(Request { serial, due }) = request.filter(|sent| self.window.contains(&sent.due))
                {
                    match self.endpoint.check.judge(&self.workload, serial, &response) {
                        Ok(()) => self.answers.count_right(&self.workload, serial, arrived - due),
                        Err(fault) => self.answers.count_fault(fault),
                    }
                }
                if response.closes || request.is_none() {
                    health = Err(io::ErrorKind::ConnectionAborted.into());
                }
                connection.received.clear();
                self.idle.push(token);
            }
            Ok(None) => {}
            Err(error) => health = Err(error),
        }
        if let Err(error) = health {
            self.connections.remove(&token);
            self.idle.retain(|&idle| idle != token);
            if let Some(request) = self.awaited.remove(&token) {
                self.lose(request, &error);
            }
        }
    }

    pub fn finish(mut self) -> Answers {
        for request in std::mem::take(&mut self.awaited).into_values() {
            self.lose(request, &io::ErrorKind::TimedOut.into());
        }
        self.answers
    }

    fn send(&mut self, request: Request, registry: &Registry) -> io::Result<()> {
        if self.in_flight() >= MAX_IN_FLIGHT {
            return Err(io::Error::other(format!("{MAX_IN_FLIGHT} requests were waiting already")));
        }
        let kept = self.idle.pop().and_then(|token| self.connections.remove_entry(&token));
        let (token, mut connection) = kept.map_or_else(|| self.connect(registry), Ok)?;
        connection.send(self.template.fill(request.serial))?;
        self.connections.insert(token, connection);
        self.awaited.insert(token, request);
        Ok(())
    }

    fn connect(&mut self, registry: &Registry) -> io::Result<(Token, Connection)> {
        self.last_token += 1;
        let token = Token(self.last_token);
        let tls = self.endpoint.tls.clone().map(|(config, name)| ClientConnection::new(config, name));
        let tls = tls.transpose().map_err(io::Error::other)?;
        Ok((token, Connection::new(TcpStream::connect(self.endpoint.address)?, tls, registry, token)?))
    }

    fn lose(&mut self, request: Request, error: &io::Error) {
        if self.window.contains(&request.due) {
            self.answers.count_fault(Fault::Lost(error.to_string()));
        }
    }
}
