//! Sends notices from a thread of its own, so that none delays an auction. Win, loss and click notices get
//! one attempt from memory. Billing notices and feedback come from the ledger's outbox, with retries.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::courier::{ATTEMPT_TIMEOUT, Undelivered};
use super::notice::Stored;
use super::{Courier, Notice};
use crate::background::spawn_loop;
use crate::ledger::{Claim, Ledger, Pending, Settlement};
use crate::rate_window::RateWindow;
use crate::telemetry::{METRICS, unix_ms};

const QUEUED_NOTICES: usize = 8192;
/// One DSP that hangs must leave room for the others.
const DIRECT_IN_FLIGHT_PER_DSP: usize = 512;
const OUTBOX_IN_FLIGHT_PER_DSP: usize = 128;
const CLAIM_SIZE: usize = 128;
const LEASE: Duration = ATTEMPT_TIMEOUT.saturating_add(Duration::from_secs(2));
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Lets settlements gather, so that each commit takes many.
const PAUSE_BETWEEN_CLAIMS: Duration = Duration::from_millis(10);
const MAX_RETRY_DELAY_MS: i64 = 60 * 60 * 1000;
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

pub struct Notifier {
    queue: mpsc::Sender<(Arc<str>, Notice)>,
    courier: Arc<ArcSwap<Courier>>,
    stopping: CancellationToken,
    stopped: CancellationToken,
}

impl Notifier {
    pub fn start(courier: Arc<Courier>, ledger: Ledger, max_attempts: u32) -> std::io::Result<Self> {
        let (queue, notices) = mpsc::channel(QUEUED_NOTICES);
        let notifier = Self {
            queue,
            courier: Arc::new(courier.into()),
            stopping: CancellationToken::new(),
            stopped: CancellationToken::new(),
        };
        let (courier, stopping, stopped) =
            (notifier.courier.clone(), notifier.stopping.clone(), notifier.stopped.clone());
        spawn_loop("notices", move || async move {
            let _signals_the_end = stopped.drop_guard();
            let sender =
                Rc::new(Sender { courier, ledger, max_attempts, stopping, shared: Shared::default() });
            tokio::join!(sender.send_direct(notices), sender.work_outbox());
            sender.finish().await;
        })?;
        Ok(notifier)
    }

    /// Never waits. With the queue full, the notice is dropped and counted.
    pub fn send(&self, dsp: Arc<str>, notice: Notice) {
        if let Err(unsent) = self.queue.try_send((dsp, notice)) {
            count(&unsent.into_inner().1, "dropped");
        }
    }

    pub fn replace_courier(&self, courier: Arc<Courier>) {
        self.courier.store(courier);
    }

    /// Gives deliveries under way a moment to end. The outbox keeps the rest.
    pub async fn stop(&self) {
        self.stopping.cancel();
        self.stopped.cancelled().await;
    }
}

fn count(notice: &Notice, result: &str) {
    METRICS.notices.with_label_values(&[notice.kind.name(), result]).inc();
}

struct Sender {
    courier: Arc<ArcSwap<Courier>>,
    ledger: Ledger,
    max_attempts: u32,
    stopping: CancellationToken,
    shared: Shared,
}

#[derive(Default)]
struct Shared {
    deliveries: TaskTracker,
    direct_in_flight: InFlight,
    outbox_in_flight: InFlight,
    settlements: RefCell<Vec<Settlement>>,
    settled: Notify,
    warnings: RateWindow,
}

#[derive(Default)]
struct InFlight(RefCell<HashMap<String, usize>>);

impl InFlight {
    /// Gives the DSP's new count.
    fn change(&self, dsp: &str, by: isize) -> usize {
        let mut counts = self.0.borrow_mut();
        let count = counts.entry(dsp.to_owned()).or_default();
        *count = count.saturating_add_signed(by);
        *count
    }
}

impl Sender {
    async fn attempt(&self, dsp: &str, notice: &Notice) -> Result<(), Undelivered> {
        let result = self.courier.load_full().deliver(dsp, notice).await;
        let (outcome, cause) = match &result {
            Ok(()) => ("delivered", None),
            Err(Undelivered::Refused(cause)) => ("refused", Some(cause)),
            Err(Undelivered::Failed(cause)) => ("failed", Some(cause)),
        };
        count(notice, outcome);
        if let Some(cause) = cause.filter(|_| self.shared.warnings.take(1, unix_ms()).is_allowed()) {
            tracing::warn!(dsp, kind = notice.kind.name(), outcome, cause, "a notice was not delivered");
        }
        result
    }

    async fn send_direct(self: &Rc<Self>, mut notices: mpsc::Receiver<(Arc<str>, Notice)>) {
        while let Some((dsp, notice)) =
            self.stopping.run_until_cancelled(notices.recv()).await.unwrap_or_else(|| notices.try_recv().ok())
        {
            let sender = self.clone();
            self.shared.deliveries.spawn_local(async move {
                if sender.shared.direct_in_flight.change(&dsp, 1) > DIRECT_IN_FLIGHT_PER_DSP {
                    count(&notice, "dropped");
                } else {
                    let _ = sender.attempt(&dsp, &notice).await;
                }
                sender.shared.direct_in_flight.change(&dsp, -1);
            });
        }
    }

    async fn work_outbox(self: &Rc<Self>) {
        while !self.stopping.is_cancelled() {
            let claimed = self.settle_and_claim(CLAIM_SIZE).await;
            let has_more = claimed.len() == CLAIM_SIZE;
            for pending in claimed {
                self.shared.outbox_in_flight.change(&pending.dsp, 1);
                self.shared.deliveries.spawn_local(self.clone().send_from_outbox(pending));
            }
            sleep(PAUSE_BETWEEN_CLAIMS).await;
            if !has_more {
                tokio::select! {
                    () = self.ledger.outbox_filled.notified() => {}
                    () = self.shared.settled.notified() => {}
                    () = self.stopping.cancelled() => {}
                    () = sleep(POLL_INTERVAL) => {}
                }
            }
        }
    }

    async fn settle_and_claim(&self, limit: usize) -> Vec<Pending> {
        let in_flight = self.shared.outbox_in_flight.0.borrow().clone();
        let busy_dsps = in_flight
            .into_iter()
            .filter(|(_, count)| *count >= OUTBOX_IN_FLIGHT_PER_DSP)
            .map(|(dsp, _)| dsp)
            .collect();
        let settlements = self.shared.settlements.take();
        let claimed = self
            .ledger
            .work_outbox(settlements.clone(), Claim { limit, lease_ms: LEASE.as_millis() as i64, busy_dsps })
            .await;
        claimed.unwrap_or_else(|_| {
            self.shared.settlements.borrow_mut().extend(settlements);
            Vec::new()
        })
    }

    async fn send_from_outbox(self: Rc<Self>, pending: Pending) {
        let delay_ms = (500i64 << pending.attempts.min(20)).min(MAX_RETRY_DELAY_MS);
        let will_retry = match Stored::<Notice>::read(&pending.notice) {
            Some(notice) => match self.attempt(&pending.dsp, &notice).await {
                Err(Undelivered::Failed(_)) if pending.attempts < self.max_attempts => true,
                Err(Undelivered::Failed(cause)) => {
                    count(&notice, "dropped");
                    tracing::error!(dsp = pending.dsp, notice = pending.id, cause, "gave up on a notice");
                    false
                }
                Ok(()) | Err(Undelivered::Refused(_)) => false,
            },
            // A newer node wrote it, and one will send it.
            None => pending.attempts < self.max_attempts,
        };
        self.shared.outbox_in_flight.change(&pending.dsp, -1);
        self.shared
            .settlements
            .borrow_mut()
            .push(Settlement { id: pending.id, retry_at_ms: will_retry.then(|| unix_ms() + delay_ms) });
        self.shared.settled.notify_one();
    }

    async fn finish(&self) {
        self.shared.deliveries.close();
        let _ = timeout(SHUTDOWN_GRACE, self.shared.deliveries.wait()).await;
        if !self.shared.settlements.borrow().is_empty() {
            self.settle_and_claim(0).await;
        }
    }
}
