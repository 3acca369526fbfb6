//! DSPs inside the load's event loop, so that the two never wait for the scheduler to swap them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

use anyhow::Result;
use mio::event::Event;
use mio::net::TcpListener;
use mio::{Interest, Registry, Token};

use super::Traffic;
use super::answers::{Answers, Call};
use crate::net::{self, Connection, Table, http1};
use crate::workload::Workload;

/// Lower tokens belong to the load. Listeners come first, then connections.
const FIRST_TOKEN: usize = usize::MAX / 2;
const BAD_REQUEST: &[u8] = b"HTTP/1.1 400 Bad Request\r\ncontent-length: 0\r\n\r\n";

pub struct LeanDsps {
    listeners: Vec<TcpListener>,
    connections: Table<(usize, Connection)>,
    answers: Answers,
    delayed: BinaryHeap<Reverse<(Instant, Token, Call)>>,
    pub traffic: Traffic,
}

impl LeanDsps {
    pub fn start(workload: Workload, base_port: u16, registry: &Registry) -> Result<Self> {
        let mut listeners = Vec::new();
        for dsp in 0..workload.dsps {
            let mut listener = TcpListener::from_std(net::listen(base_port + dsp as u16)?);
            registry.register(&mut listener, Token(FIRST_TOKEN + dsp), Interest::READABLE)?;
            listeners.push(listener);
        }
        let answers = Answers::new(workload, |body| {
            let mut response = Vec::new();
            http1::compose(&mut response, http1::OK, &body);
            response
        });
        let (connections, delayed, traffic) = Default::default();
        Ok(Self { listeners, connections, answers, delayed, traffic })
    }

    pub fn owns(&self, event: &Event) -> bool {
        event.token().0 >= FIRST_TOKEN
    }

    pub fn handle(&mut self, event: &Event, registry: &Registry) -> Result<()> {
        let dsp = event.token().0 - FIRST_TOKEN;
        if let Some(listener) = self.listeners.get(dsp) {
            for socket in net::accept_all(listener)? {
                let token = Token(FIRST_TOKEN + self.listeners.len() + self.traffic.connections as usize);
                self.traffic.connections += 1;
                self.connections.insert(token, (dsp, Connection::new(socket, None, registry, token)?));
            }
        } else if self.serve(event).is_err() {
            self.connections.remove(&event.token());
        }
        Ok(())
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.delayed.peek().map(|Reverse((due, ..))| *due)
    }

    /// Says whether there was anything to send.
    pub fn send_due(&mut self, now: Instant) -> bool {
        let mut sent = false;
        while self.next_due().is_some_and(|due| due <= now)
            && let Some(Reverse((_, token, call))) = self.delayed.pop()
        {
            sent = true;
            if let Some((_, connection)) = self.connections.get_mut(&token)
                && connection.send(self.answers.to(call)).is_err()
            {
                self.connections.remove(&token);
            }
        }
        sent
    }

    fn serve(&mut self, event: &Event) -> std::io::Result<()> {
        let Some((dsp, connection)) = self.connections.get_mut(&event.token()) else { return Ok(()) };
        connection.advance(event)?;
        let Some(request) = http1::parse(&connection.received)? else { return Ok(()) };
        let call = self.answers.understand(*dsp, request.path_or_status, &request.body);
        connection.received.clear();
        let Some(call) = call else { return connection.send(BAD_REQUEST) };

        self.traffic.calls += 1;
        match self.answers.delay(call) {
            Some(delay) if delay.is_zero() => connection.send(self.answers.to(call))?,
            Some(delay) => self.delayed.push(Reverse((Instant::now() + delay, event.token(), call))),
            None => {}
        }
        Ok(())
    }
}
