//! What every scenario works with: subjects to measure, and turns for them to take.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::dsp::{self, Certificates, Transport};
use crate::load::{self, Check, Dsps, Endpoint, Outcome, Pace, Plan, requests};
use crate::options::Options;
use crate::process::Process;
use crate::rounds::Series;
use crate::servers::{API_KEY, GavelConfig, Server};
use crate::system;
use crate::workload::{Protocol, Workload};

/// Enough to keep a core busy when DSPs answer at once.
pub const FLAT_OUT: Pace = Pace::InFlight(64);

#[derive(Clone)]
pub struct Subject {
    pub label: String,
    endpoint: Endpoint,
    workload: Workload,
    transport: Transport,
    /// Lives through all of a scenario's rounds, as a peer does.
    _server: Option<Rc<Server>>,
}

impl Subject {
    fn new(label: &str, workload: Workload, address: SocketAddr, path: &str, check: Check) -> Self {
        let api_key = (workload.protocol == Protocol::Chat).then_some(API_KEY);
        let body = requests::body(&workload);
        let request = requests::post(workload.protocol, &address.to_string(), path, api_key, &body);
        let endpoint = Endpoint { address, tls: None, request, check, process: None };
        Self { label: label.to_owned(), endpoint, workload, transport: Transport::Lean, _server: None }
    }

    fn served_by(server: Server, label: &str, workload: Workload, check: Check) -> Self {
        let mut subject = Self::new(label, workload, server.address, workload.protocol.auction_path(), check);
        subject.endpoint.process = Some(server.process());
        Self { _server: Some(server.into()), ..subject }
    }

    pub fn labelled(&self, label: &str) -> Self {
        Self { label: label.to_owned(), ..self.clone() }
    }

    pub fn no_runs(&self) -> Series {
        Series { label: self.label.clone(), runs: Vec::new(), remarks: Vec::new() }
    }
}

pub struct Bench<'a> {
    pub options: &'a Options,
    pub rounds: u32,
    gavel: Option<PathBuf>,
    server_core: u16,
    shares_core: bool,
    certificates: Certificates,
}

impl<'a> Bench<'a> {
    pub fn new(options: &'a Options, cores: &[u16]) -> Result<Self> {
        let load_core = options.load_core.unwrap_or(cores[0]);
        let server_core = options.server_core.unwrap_or(cores[cores.len() - 1]);
        system::pin_to(load_core).with_context(|| format!("cannot run on core {load_core}"))?;
        if let Some(pid) = options.peer_pid {
            let peer_cores = system::cores_of(pid).with_context(|| format!("there is no process {pid}"))?;
            ensure!(peer_cores == [server_core], "start the peer with `taskset -c {server_core}`");
        }
        Ok(Self {
            options,
            rounds: options.rounds.unwrap_or(if options.quick { 1 } else { 3 }),
            gavel: options.gavel.clone().or(option_env!("CARGO_BIN_EXE_gavel").map(PathBuf::from)),
            server_core,
            shares_core: load_core == server_core,
            certificates: Certificates::generate()?,
        })
    }

    pub fn method(&self) -> String {
        let cores = if self.shares_core {
            "**The server shares its core with the load, so these figures mean little.**"
        } else {
            "The server has one core; the load and the simulated DSPs share another."
        };
        format!(
            "{cores} Figures are medians of the rounds, with their range, and each ratio is taken within a \
             round. Every answer is checked, and a run with a wrong one is void. At a fixed rate, a request \
             is timed from when it was due; send lag is the part of that time that the load itself lost. \
             Unless stated, 8 DSPs all bid at once, over HTTP/1.1."
        )
    }

    /// The rate of the scenarios that have no reason for one of their own.
    pub fn standard_rate(&self) -> f64 {
        self.options.rate.unwrap_or(2000).into()
    }

    pub fn plan(&self, pace: Pace, warm_up_seconds: f64, seconds: f64) -> Plan {
        let seconds = if self.options.quick { seconds / 2.0 } else { seconds };
        Plan {
            pace,
            warm_up: Duration::from_secs_f64(warm_up_seconds),
            measure: self.options.seconds.map_or(Duration::from_secs_f64(seconds), Duration::from_secs),
            watch_memory: false,
            may_shed: false,
        }
    }

    pub fn gavel(&self, workload: Workload) -> Result<Subject> {
        self.gavel_with(workload, Transport::Lean, "")
    }

    pub fn gavel_with(&self, workload: Workload, transport: Transport, extra_toml: &str) -> Result<Subject> {
        let config = GavelConfig {
            workload,
            transport,
            dsp_base_port: self.options.dsp_base_port,
            authority_pem: &self.certificates.authority_pem,
            extra: extra_toml,
        };
        let binary = self.gavel.as_deref().context("name the server with --gavel")?;
        let server = Server::gavel(binary, &config, self.server_core)?;
        Ok(Subject { transport, ..Subject::served_by(server, "Gavel", workload, Check::Auction) })
    }

    pub fn floor(&self, workload: Workload) -> Result<Subject> {
        let url = |dsp| format!("http://{}{}", self.dsp_address(dsp), dsp::bid_path(workload.protocol));
        let server = Server::floor(&(0..workload.dsps).map(url).collect::<Vec<_>>(), self.server_core)?;
        Ok(Subject::served_by(server, "Floor relay", workload, Check::Relayed))
    }

    pub fn direct(&self, workload: Workload) -> Subject {
        let path = dsp::bid_path(workload.protocol);
        Subject::new("One DSP, directly", workload, self.dsp_address(0), path, Check::Relayed)
    }

    pub fn peer(&self, workload: Workload) -> Option<Subject> {
        let Options { peer, peer_pid, peer_name, .. } = self.options;
        let mut subject =
            Subject::new(peer_name, workload, (*peer)?, workload.protocol.auction_path(), Check::Auction);
        subject.endpoint.process = peer_pid.map(Process);
        Some(subject)
    }

    /// Gives one series for each subject, in order.
    pub fn compare(&self, subjects: impl IntoIterator<Item = Subject>, plan: Plan) -> Result<Vec<Series>> {
        let subjects: Vec<_> = subjects.into_iter().collect();
        let mut series: Vec<_> = subjects.iter().map(Subject::no_runs).collect();
        for round in 0..self.rounds as usize {
            // Nobody always goes first, or always follows the same neighbour's clean-up.
            for turn in (0..subjects.len()).map(|turn| (turn + round) % subjects.len()) {
                self.take_turn(&subjects[turn], plan, &mut series[turn])?;
            }
        }
        Ok(series)
    }

    /// Adds one run to `series`, and returns it unless it is void.
    pub fn take_turn<'s>(
        &self,
        subject: &Subject,
        plan: Plan,
        series: &'s mut Series,
    ) -> Result<Option<&'s Outcome>> {
        let dsps = Dsps::Simulated {
            transport: subject.transport,
            base_port: self.options.dsp_base_port,
            certificates: &self.certificates,
        };
        let outcome = load::run(&subject.endpoint, subject.workload, plan, dsps)?;
        let answers = &outcome.answers;
        let is_valid = answers.all_right() || (plan.may_shed && answers.wrong == 0);
        eprintln!("  {}: {}", subject.label, answers.summary());
        if !is_valid {
            let round = series.runs.len() + 1;
            series.remarks.push(format!("{}, round {round} is void: {}.", subject.label, answers.summary()));
        }
        series.runs.push(is_valid.then_some(outcome));
        Ok(series.runs.last().and_then(Option::as_ref))
    }

    fn dsp_address(&self, dsp: usize) -> SocketAddr {
        ([127, 0, 0, 1], self.options.dsp_base_port + dsp as u16).into()
    }
}
