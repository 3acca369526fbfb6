//! A running node: start, reload and stop.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};

use super::signals::{Signal, Signals};
use crate::api::{self, Workers};
use crate::config::{self, Config};
use crate::exchange::{Node, Roster};
use crate::ledger::{Ledger, Location};
use crate::state::LocalState;
use crate::telemetry::{METRICS, start_logging};
use crate::tracking::{Notifier, secrets_for};

/// Time past the longest auction for its answer to be written.
const STOP_MARGIN: Duration = Duration::from_secs(5);

pub async fn serve(path: &Path) -> anyhow::Result<()> {
    let config = config::load(path)?;
    let _flushes_logs = start_logging(&config.log);
    let listeners = (api::bind(config.server.listen)?, api::bind(config.server.admin_listen)?);
    let server = Server::start(config, path, listeners).await?;
    super::print(&format!("gavel listening on {} (admin {})\n", server.url(), server.admin_url()));
    server.run().await;
    Ok(())
}

pub struct Server {
    node: Arc<Node>,
    workers: Workers,
    listener: TcpListener,
    signals: Signals,
    reloader: Reloader,
}

#[derive(Clone)]
struct Reloader {
    path: PathBuf,
    address: SocketAddr,
    admin_address: SocketAddr,
}

impl Server {
    pub async fn start(
        config: Config,
        path: &Path,
        (listener, admin): (TcpListener, TcpListener),
    ) -> anyhow::Result<Self> {
        let signals = Signals::listen()?;
        let reloader = Reloader {
            path: path.into(),
            address: listener.local_addr()?,
            admin_address: admin.local_addr()?,
        };
        let location = Location::of(&config);
        if matches!(location, Location::Sqlite(_)) {
            let folder = &config.server.data_dir;
            std::fs::create_dir_all(folder)
                .with_context(|| format!("cannot create the data_dir {}", folder.display()))?;
        }
        let secrets = secrets_for(&config)?;
        let roster = Roster::new(config, reloader.address, &secrets, None)?;
        let config = &roster.config;
        let worker_count = config
            .server
            .workers
            .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, Into::into));
        let ledger = Ledger::start(location, config.ledger.clone()).await?;
        let node = Arc::new(Node {
            state: LocalState::new(config)?,
            notifier: Notifier::start(
                roster.courier.clone(),
                ledger.clone(),
                config.tracking.notice_attempts,
            )?,
            ledger,
            roster: Arc::new(roster).into(),
            recent: Default::default(),
            is_ready: true.into(),
            logged_auctions: Default::default(),
        });
        let workers = Workers::start(&node, worker_count).await?;
        tokio::task::spawn_local(api::serve_admin(node.clone(), admin));
        tracing::info!(listen = %reloader.address, admin = %reloader.admin_address, workers = worker_count, "started");
        Ok(Self { node, workers, listener, signals, reloader })
    }

    pub fn url(&self) -> String {
        format!(
            "{}://{}",
            if self.node.roster.load().listener_tls.is_some() { "https" } else { "http" },
            self.reloader.address
        )
    }

    pub fn admin_url(&self) -> String {
        format!("http://{}", self.reloader.admin_address)
    }

    /// Serves until told to stop, and then until the work under way is done.
    pub async fn run(self) {
        let Self { node, workers, listener, mut signals, reloader } = self;
        let until_stopped = async {
            while let Signal::Reload = signals.next().await {
                let (reloader, node) = (reloader.clone(), node.clone());
                let _ = tokio::task::spawn_blocking(move || reloader.reload(&node)).await;
            }
            tracing::info!("stopping");
            node.is_ready.store(false, Ordering::Relaxed);
            // A load balancer needs a moment to see that, and sends requests until it has.
            sleep(Duration::from_millis(node.roster.load().config.server.shutdown_delay_ms)).await;
        };
        tokio::select! {
            biased;
            () = workers.accept_from(&listener) => {}
            () = until_stopped => {}
        }
        drop(listener);
        if timeout(longest_auction(&node.roster.load_full()) + STOP_MARGIN, workers.stop()).await.is_err() {
            tracing::warn!("some requests did not finish in time");
        }
        node.notifier.stop().await;
        if node.ledger.close().await.is_err() {
            tracing::error!(
                "the latest request counts could not be written; impressions and clicks are not affected"
            );
        }
        tracing::info!("stopped");
    }
}

fn longest_auction(roster: &Roster) -> Duration {
    let timeouts = &roster.config.timeouts_ms;
    roster.patience.longest_auction().max(Duration::from_millis(timeouts.openrtb_max.max(timeouts.openrtb)))
}

impl Reloader {
    fn reload(&self, node: &Node) {
        let result = self.replace_roster(node);
        METRICS.reloads.with_label_values(&[if result.is_ok() { "ok" } else { "failed" }]).inc();
        match result {
            Ok(()) => tracing::info!("the configuration is reloaded"),
            Err(error) => tracing::error!(
                cause = format!("{error:#}"),
                "the configuration was not reloaded; the old one stays"
            ),
        }
    }

    fn replace_roster(&self, node: &Node) -> anyhow::Result<()> {
        let old = node.roster.load_full();
        let mut config = config::load(&self.path)?;
        ensure!(
            self.admin_address.ip().is_loopback() || config.server.admin_token.is_some(),
            "server.admin_token must stay set while the admin port listens on {}",
            self.admin_address
        );
        let ignored = keep_fixed_settings(&mut config, &old.config);
        let secrets = secrets_for(&config)?;
        let new = Arc::new(Roster::new(config, self.address, &secrets, Some(&old))?);
        node.notifier.replace_courier(new.courier.clone());
        node.roster.store(new.clone());
        for gone in old.buyers.iter().filter(|old| !new.buyers.iter().any(|new| new.id == old.id)) {
            METRICS.forget_dsp(&gone.id);
        }
        if !ignored.is_empty() {
            tracing::warn!(settings = ignored.join(", "), "these changes take effect only after a restart");
        }
        Ok(())
    }
}

/// Puts back the settings that only a start can apply, and gives the names of those that had changed.
fn keep_fixed_settings(new: &mut Config, old: &Config) -> Vec<&'static str> {
    let mut changed = Vec::new();
    macro_rules! keep {
        ($($($path:ident).+),*) => {$(
            if new.$($path).+ != old.$($path).+ {
                new.$($path).+ = old.$($path).+.clone();
                changed.push(stringify!($($path).+));
            }
        )*};
    }
    keep!(server.listen, server.admin_listen, server.data_dir, server.workers, state, ledger);
    keep!(log.format, log.level, openrtb.cache_bytes, tracking.notice_attempts);
    changed
}
