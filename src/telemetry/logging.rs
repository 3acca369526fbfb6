//! Sets up `tracing`.

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use crate::config::{Log, LogFormat};

const BUFFERED_LINES: usize = 8192;

/// Logs go to standard error through a bounded queue, so a stalled reader loses lines but delays no
/// auction. Dropping the guard flushes the queue.
pub fn start_logging(settings: &Log) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(BUFFERED_LINES).finish(std::io::stderr());
    let wanted: Targets = settings.level.replace(' ', "").parse().unwrap_or_default();
    // At debug level, libraries print headers and query parameters, which hold keys.
    let safe = Targets::new().with_default(LevelFilter::WARN).with_target("gavel", LevelFilter::TRACE);
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_ansi(false).with_target(false);
    let lines = match settings.format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // It fails only if logging is already set up, and then there is nothing to do.
    let _ = tracing_subscriber::registry().with(lines).with(wanted).with(safe).try_init();
    guard
}
