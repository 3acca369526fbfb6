//! Threads that each run one event loop.

use std::io;
use std::thread::JoinHandle;

use tokio::runtime::{Builder, LocalOptions, LocalRuntime};

pub fn event_loop() -> io::Result<LocalRuntime> {
    Builder::new_current_thread()
        .enable_all()
        // Blocking threads only resolve names.
        .max_blocking_threads(16)
        // A saturated worker spends less CPU on each auction than with tokio's default of 61.
        .event_interval(8)
        .build_local(LocalOptions::default())
}

/// Runs `work` to its end on a new thread, where it may hold values that cannot cross threads.
pub fn spawn_loop<F: Future<Output = ()>>(
    name: &str,
    work: impl FnOnce() -> F + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let (started, outcome) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name(name.into()).spawn(move || match event_loop() {
        Ok(runtime) => {
            let _ = started.send(Ok(()));
            runtime.block_on(work());
            // A name lookup that hangs must not hold up the exit.
            runtime.shutdown_background();
        }
        Err(error) => drop(started.send(Err(error))),
    })?;
    outcome.recv().map_err(io::Error::other)?.map(|()| thread)
}
