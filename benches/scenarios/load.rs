//! One run: warm up, measure, and wait for the last answers.

mod check;
mod client;
mod outcome;
pub mod requests;
mod schedule;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
pub use check::Check;
use client::Client;
use mio::{Events, Poll};
pub use outcome::{Latencies, Outcome, Sample};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
pub use schedule::Pace;
use schedule::Schedule;

use crate::dsp::{Certificates, FullStackDsps, LeanDsps, Traffic, Transport};
use crate::process::Process;
use crate::system;
use crate::workload::Workload;

/// How long past the deadline the last answers are awaited.
const PATIENCE: Duration = Duration::from_secs(3);
const MEMORY_SAMPLES: u32 = 60;

/// Where the load goes.
#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    /// A whole HTTP request, with blanks for its ids.
    pub request: Vec<u8>,
    pub check: Check,
    pub process: Option<Process>,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub pace: Pace,
    pub warm_up: Duration,
    pub measure: Duration,
    /// Off unless needed: reading `/proc` would stall the load.
    pub watch_memory: bool,
    /// Whether 503s, lost requests and missed bids are results, and not reasons to void the run.
    pub may_shed: bool,
}

/// Each run has DSPs of its own, so that no subject's connections outlive its turn.
pub enum Dsps<'a> {
    Simulated { transport: Transport, base_port: u16, certificates: &'a Certificates },
    External,
}

pub fn run(endpoint: &Endpoint, workload: Workload, plan: Plan, dsps: Dsps) -> Result<Outcome> {
    let poll = Poll::new()?;
    let (mut lean, mut full_stack) = (None, None);
    match dsps {
        Dsps::Simulated { transport: Transport::Lean, base_port, .. } => {
            lean = Some(LeanDsps::start(workload, base_port, poll.registry())?);
        }
        Dsps::Simulated { transport, base_port, certificates } => {
            full_stack = Some(FullStackDsps::start(workload, base_port, transport, certificates)?);
        }
        Dsps::External => {}
    }
    let watched = endpoint.process.filter(|_| plan.watch_memory);
    watched.map(Process::reset_peak_resident).transpose()?;

    let start = Instant::now();
    let window = start + plan.warm_up..start + plan.warm_up + plan.measure;
    let mut rig = Rig {
        poll,
        events: Events::with_capacity(256),
        schedule: Schedule::new(plan, start),
        client: Client::new(endpoint, workload, window.clone()),
        lean,
        full_stack,
        busy: Duration::ZERO,
    };
    rig.run_until(window.start)?;
    let before = rig.meters(endpoint)?;
    let mut samples = Vec::new();
    if let Some(process) = watched {
        for step in 1..=MEMORY_SAMPLES {
            let elapsed = plan.measure * step / MEMORY_SAMPLES;
            rig.run_until(window.start + elapsed)?;
            // Listing thousands of sockets takes milliseconds, which only a long run can spare.
            if plan.measure >= Duration::from_secs(10) {
                samples.push(Sample::of(process, elapsed)?);
            }
        }
    }
    rig.run_until(window.end)?;
    let after = rig.meters(endpoint)?;
    while rig.client.in_flight() > 0 && Instant::now() < window.end + workload.deadline + PATIENCE {
        rig.run_until(Instant::now() + Duration::from_millis(10))?;
    }

    Ok(Outcome {
        measured: plan.measure,
        server_cpu: after.server_cpu.zip(before.server_cpu).map(|(after, before)| after - before),
        load_busy: after.load_busy - before.load_busy,
        dsp_traffic: after.traffic.zip(before.traffic).map(|(after, before)| Traffic {
            connections: after.connections - before.connections,
            calls: after.calls - before.calls,
        }),
        peak_resident_mib: watched.map(Process::peak_resident_mib).transpose()?,
        samples,
        answers: rig.client.finish(),
    })
}

/// Everything on the load's core.
struct Rig<'a> {
    poll: Poll,
    events: Events,
    schedule: Schedule,
    client: Client<'a>,
    lean: Option<LeanDsps>,
    full_stack: Option<FullStackDsps>,
    busy: Duration,
}

struct Meters {
    server_cpu: Option<Duration>,
    load_busy: Duration,
    traffic: Option<Traffic>,
}

impl Rig<'_> {
    /// With the DSPs inside this loop, nothing else needs the core, so it spins: waking from sleep takes
    /// tens of microseconds, and they would be charged to the server.
    fn run_until(&mut self, end: Instant) -> Result<()> {
        loop {
            let began = Instant::now();
            if began >= end {
                return Ok(());
            }
            if self.turn(began)? {
                self.busy += began.elapsed();
            } else if self.lean.is_none() {
                let wake = self.schedule.next_due().map_or(end, |due| due.min(end));
                system::sleep_until_readable(&self.poll, wake.saturating_duration_since(Instant::now()));
            }
        }
    }

    /// Says whether there was any work.
    fn turn(&mut self, now: Instant) -> Result<bool> {
        let mut worked = self.client.send_due(&mut self.schedule, self.poll.registry());
        worked |= self.lean.as_mut().is_some_and(|dsps| dsps.send_due(now));
        match self.poll.poll(&mut self.events, Some(Duration::ZERO)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(worked),
            other => other?,
        }
        let registry = self.poll.registry();
        for event in &self.events {
            match &mut self.lean {
                Some(dsps) if dsps.owns(event) => dsps.handle(event, registry)?,
                _ => self.client.handle(event),
            }
            // A long batch of events must not hold up the schedule.
            self.client.send_due(&mut self.schedule, registry);
        }
        Ok(worked || !self.events.is_empty())
    }

    fn meters(&self, endpoint: &Endpoint) -> Result<Meters> {
        let lean_traffic = self.lean.as_ref().map(|dsps| dsps.traffic);
        Ok(Meters {
            server_cpu: endpoint.process.map(Process::cpu_time).transpose()?,
            // CPU time would count the spinning as work.
            load_busy: if self.lean.is_some() {
                self.busy
            } else {
                Process(std::process::id()).cpu_time()?
            },
            traffic: lean_traffic.or(self.full_stack.as_ref().map(FullStackDsps::traffic)),
        })
    }
}
