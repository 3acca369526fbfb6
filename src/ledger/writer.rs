//! The one thread that writes the ledger.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use super::database::{Connection, Database, Location};
use super::schema::NewerSchema;
use super::totals::{DAY_MS, Totals, apply_once, fold};
use super::{Claim, Event, Pending, Recorded, Settlement, Tallies, event, outbox};
use crate::config;
use crate::telemetry::{METRICS, unix_ms};

const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const ROLL_UP_INTERVAL: Duration = Duration::from_secs(600);
/// Small enough that events never wait long behind one step.
const ROLL_UP_ROWS: usize = 2000;
const ROLL_UP_PAUSE: Duration = Duration::from_millis(10);

pub enum Command {
    Record(Event, oneshot::Sender<Recorded>),
    Flush(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
    Outbox(Vec<Settlement>, Claim, oneshot::Sender<Vec<Pending>>),
}

pub struct Writer {
    database: Database,
    settings: config::Ledger,
    tallies: Arc<Tallies>,
    outbox_filled: Arc<Notify>,
    /// Counts that are not known to be written, with the id that makes a second try safe.
    unflushed: Option<(String, Totals)>,
    is_up: bool,
}

impl Writer {
    pub fn new(
        location: Location,
        settings: config::Ledger,
        tallies: Arc<Tallies>,
        outbox_filled: Arc<Notify>,
    ) -> Self {
        Self {
            database: Database::new(location),
            settings,
            tallies,
            outbox_filled,
            unflushed: None,
            is_up: true,
        }
    }

    pub async fn run(
        mut self,
        mut queue: mpsc::Receiver<Command>,
        opened: oneshot::Sender<anyhow::Result<()>>,
    ) {
        match self.write(async |_| Ok(())).await {
            Err(error)
                if matches!(self.database.location, Location::Sqlite(_)) || error.is::<NewerSchema>() =>
            {
                return drop(opened.send(Err(error)));
            }
            _ => drop(opened.send(Ok(()))),
        }
        let flush_interval = Duration::from_millis(self.settings.flush_ms);
        let (mut next_flush, mut next_roll_up) = (Instant::now() + flush_interval, Instant::now());
        let mut commands = Vec::new();
        loop {
            tokio::select! {
                received = queue.recv_many(&mut commands, self.settings.events_per_commit) => match received {
                    0 => return,
                    _ => self.serve(commands.drain(..)).await,
                },
                () = sleep_until(next_flush) => {
                    self.flush().await;
                    self.check_health().await;
                    next_flush = Instant::now() + flush_interval;
                }
                () = sleep_until(next_roll_up) => {
                    let has_more = self.roll_up().await;
                    next_roll_up = Instant::now() + if has_more { ROLL_UP_PAUSE } else { ROLL_UP_INTERVAL };
                }
            }
        }
    }

    async fn write<T>(
        &mut self,
        work: impl AsyncFnOnce(&Connection) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let result = self.database.with(WRITE_TIMEOUT, work).await;
        match (&result, std::mem::replace(&mut self.is_up, result.is_ok())) {
            (Err(error), true) => {
                tracing::error!(cause = format!("{error:#}"), "the ledger cannot be written; events get 503")
            }
            (Ok(_), false) => tracing::info!("the ledger can be written again"),
            _ => {}
        }
        METRICS.ledger_up.set(self.is_up.into());
        result
    }

    async fn serve(&mut self, commands: impl Iterator<Item = Command>) {
        let (mut events, mut replies, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for command in commands {
            match command {
                // Its sender has been told 503. One that merely hung up, as a closing page does, still counts.
                Command::Record(_, reply) if reply.is_closed() && !self.is_up => {}
                Command::Record(event, reply) => {
                    events.push(event);
                    replies.push(reply);
                }
                other => others.push(other),
            }
        }
        if !events.is_empty() {
            self.record(&events, replies).await;
        }
        for command in others {
            match command {
                Command::Flush(reply) if self.flush().await => drop(reply.send(())),
                Command::Close(reply) if self.flush().await => {
                    // If a reader holds this up, the log stays beside the file and nothing is lost.
                    let _ = self.database.with(WRITE_TIMEOUT, Connection::checkpoint).await;
                    let _ = reply.send(());
                }
                Command::Outbox(settlements, claim, reply) if !reply.is_closed() => {
                    let work = async |connection: &Connection| {
                        outbox::settle_and_claim(connection, &settlements, &claim, unix_ms()).await
                    };
                    if let Ok(pending) = self.database.with(WRITE_TIMEOUT, work).await {
                        let _ = reply.send(pending);
                    }
                }
                _ => {}
            }
        }
    }

    async fn record(&mut self, events: &[Event], replies: Vec<oneshot::Sender<Recorded>>) {
        let timer = METRICS.ledger_commit_seconds.start_timer();
        let Ok((results, has_notices)) =
            self.write(async |connection| event::commit(connection, events, unix_ms()).await).await
        else {
            return;
        };
        drop(timer);
        for ((event, result), reply) in events.iter().zip(results).zip(replies) {
            if let Event::Impression { sale, gross, net, .. } = event
                && sale.billable
                && result == Recorded::New
            {
                METRICS.revenue.inc_by(net.micros() as f64 / 1e9);
                METRICS.commission.inc_by(gross.micros().saturating_sub(net.micros()) as f64 / 1e9);
            }
            let _ = reply.send(result);
        }
        if has_notices {
            self.outbox_filled.notify_one();
        }
    }

    /// Whether every count is now in the totals.
    async fn flush(&mut self) -> bool {
        if !self.write_counts().await {
            return false;
        }
        self.database.with(WRITE_TIMEOUT, fold).await.is_ok()
    }

    async fn write_counts(&mut self) -> bool {
        if let Some(earlier) = self.unflushed.take()
            && !self.write_totals(earlier).await
        {
            return false;
        }
        let totals = self.tallies.drain();
        totals.is_empty()
            || self.write_totals((format!("flush:{:032x}", rand::random::<u128>()), totals)).await
    }

    async fn write_totals(&mut self, (id, totals): (String, Totals)) -> bool {
        let work = async |connection: &Connection| {
            connection.begin().await?;
            if apply_once(connection, &id, unix_ms() + 7 * DAY_MS).await? {
                connection.run(&totals.statements()).await?;
            }
            connection.commit().await
        };
        let is_written = self.write(work).await.is_ok();
        self.unflushed = (!is_written).then_some((id, totals));
        is_written
    }

    /// Keeps the gauges true on a node with no traffic.
    async fn check_health(&mut self) {
        let needs_proof = !self.is_up;
        let work = async |connection: &Connection| {
            // A full disk can still be read, so only a write shows that the ledger is back.
            if needs_proof {
                apply_once(connection, &format!("probe:{}", unix_ms()), 0).await?;
            }
            outbox::count(connection).await
        };
        if let Ok(pending) = self.write(work).await {
            METRICS.outbox_pending.set(pending);
        }
    }

    /// Whether there is more to do.
    async fn roll_up(&mut self) -> bool {
        let (now, retention_ms) = (unix_ms(), self.settings.retention_days as i64 * DAY_MS);
        let work = async |connection: &Connection| {
            event::roll_up(connection, now - retention_ms, now, ROLL_UP_ROWS as i64).await
        };
        self.write(work).await.is_ok_and(|deleted| deleted == ROLL_UP_ROWS)
    }
}
