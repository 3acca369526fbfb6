//! The durable record of money and events, in SQLite or PostgreSQL.
//!
//! One thread writes. It commits whatever events have queued up as one transaction, so a busy ledger
//! syncs no more often than an idle one. Each transaction also notes what its events add to the daily
//! totals, which are all that reports read. Another thread answers reports, so a slow one delays no event.

mod database;
mod event;
mod import;
mod outbox;
mod query;
mod report;
mod schema;
mod tally;
mod totals;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc, oneshot};

pub use database::Location;
pub use event::{Event, Feedback, Recorded, Sale};
pub use import::import_sqlite;
pub use outbox::{Claim, Pending, Settlement};
pub use query::{Audience, Query};
pub use report::Report;
pub use tally::{Tallies, Tally, Traffic};

use crate::background::spawn_loop;
use crate::config;
use database::Database;
use writer::{Command, Writer};

const QUEUED_COMMANDS: usize = 16_384;
const QUEUED_REPORTS: usize = 32;
/// An event that is not durable by now is refused, and the client may send it again.
const EVENT_TIMEOUT: Duration = Duration::from_secs(5);

/// The ledger cannot be used just now. The cause is in the log.
#[derive(Debug)]
pub struct Unavailable;

#[derive(Debug)]
pub enum ReportError {
    TooLarge,
    Unavailable(String),
}

type ReportJob = (Query, oneshot::Sender<Result<Report, ReportError>>);

#[derive(Clone)]
pub struct Ledger {
    commands: mpsc::Sender<Command>,
    reports: mpsc::Sender<ReportJob>,
    pub tallies: Arc<Tallies>,
    /// Signalled when a commit has put something in the outbox.
    pub outbox_filled: Arc<Notify>,
}

impl Ledger {
    /// Fails if a SQLite ledger cannot be opened. A PostgreSQL that is down only delays events.
    pub async fn start(location: Location, settings: config::Ledger) -> anyhow::Result<Self> {
        let (commands, command_queue) = mpsc::channel(QUEUED_COMMANDS);
        let (reports, report_queue) = mpsc::channel(QUEUED_REPORTS);
        let ledger = Self { commands, reports, tallies: Arc::default(), outbox_filled: Arc::default() };
        let (opened, outcome) = oneshot::channel();
        let writer = (location.clone(), ledger.tallies.clone(), ledger.outbox_filled.clone());
        spawn_loop("ledger", move || {
            Writer::new(writer.0, settings, writer.1, writer.2).run(command_queue, opened)
        })?;
        outcome.await??;
        let commands = ledger.commands.clone();
        spawn_loop("reports", move || answer_reports(location, report_queue, commands))?;
        Ok(ledger)
    }

    /// Returns once the event is durable.
    pub async fn record(&self, event: Event) -> Result<Recorded, Unavailable> {
        ask(&self.commands, |reply| Command::Record(event, reply)).await
    }

    /// Writes the counts that are summed in memory, and leaves a SQLite ledger whole in its one file.
    pub async fn close(&self) -> Result<(), Unavailable> {
        ask(&self.commands, Command::Close).await
    }

    /// Settles finished deliveries, and leases the notices that are due.
    pub async fn work_outbox(
        &self,
        settlements: Vec<Settlement>,
        claim: Claim,
    ) -> Result<Vec<Pending>, Unavailable> {
        ask(&self.commands, |reply| Command::Outbox(settlements, claim, reply)).await
    }

    pub async fn report(&self, query: Query) -> Result<Report, ReportError> {
        let busy = || ReportError::Unavailable("too many reports are waiting".into());
        let (reply, answer) = oneshot::channel();
        self.reports.try_send((query, reply)).map_err(|_| busy())?;
        answer.await.map_err(|_| busy())?
    }
}

/// The writer drops the reply when it fails.
async fn ask<T>(
    commands: &mpsc::Sender<Command>,
    command: impl FnOnce(oneshot::Sender<T>) -> Command,
) -> Result<T, Unavailable> {
    let (reply, answer) = oneshot::channel();
    commands.try_send(command(reply)).map_err(|_| Unavailable)?;
    tokio::time::timeout(EVENT_TIMEOUT, answer).await.map_err(|_| Unavailable)?.map_err(|_| Unavailable)
}

async fn answer_reports(
    location: Location,
    mut jobs: mpsc::Receiver<ReportJob>,
    commands: mpsc::Sender<Command>,
) {
    let mut database = Database::new(location);
    while let Some((query, reply)) = jobs.recv().await {
        if !reply.is_closed() {
            // So that a report includes this node's latest auctions. It is still worth having without them.
            let _ = ask(&commands, Command::Flush).await;
            let _ = reply.send(Report::read(&mut database, query).await);
        }
    }
}

/// Reads a report with no server running, or beside one.
pub async fn read_report(location: Location, query: Query) -> Result<Report, ReportError> {
    Report::read(&mut Database::new(location), query).await
}

impl std::fmt::Display for ReportError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::TooLarge => {
                f.write_str("the report has too many rows; narrow from and to, or group by less")
            }
            Self::Unavailable(cause) => write!(f, "the ledger cannot be read: {cause}"),
        }
    }
}

impl std::error::Error for ReportError {}
