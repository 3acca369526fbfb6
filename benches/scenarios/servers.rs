//! The servers under test.

mod config;
pub mod floor;

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result};
pub use config::{API_KEY, GavelConfig, PUBLISHER};
use tempfile::TempDir;

use crate::process::Process;
use crate::system;

const LOG_FILE: &str = "stderr.log";

/// A server that the benchmark started. It ends when this is dropped.
pub struct Server {
    pub address: SocketAddr,
    child: KillOnDrop,
    _folder: TempDir,
}

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        // Its data is thrown away, so there is nothing to flush. Errors mean it has ended already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Server {
    pub fn gavel(binary: &Path, config: &GavelConfig, core: u16) -> Result<Self> {
        let folder = TempDir::new()?;
        let mut command = Command::new(binary);
        command.args(["serve", "--config"]).arg(config.write_into(folder.path())?);
        Self::start(command, folder, core).with_context(|| format!("cannot start {}", binary.display()))
    }

    pub fn floor(dsp_urls: &[String], core: u16) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--bench", "--relay-to", &dsp_urls.join(",")]);
        Self::start(command, TempDir::new()?, core).context("cannot start the floor relay")
    }

    pub fn process(&self) -> Process {
        Process(self.child.0.id())
    }

    fn start(mut command: Command, folder: TempDir, core: u16) -> Result<Self> {
        let log = folder.path().join(LOG_FILE);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(File::create(&log)?);
        // Pinned before it starts, so that it sizes its thread pool for one core.
        // SAFETY: the closure makes two system calls and allocates nothing.
        unsafe {
            command.pre_exec(move || {
                system::succeeded(libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL))?;
                system::pin_to(core)
            });
        }
        let mut child = KillOnDrop(command.spawn()?);
        let address = announced_address(&mut child.0).with_context(|| {
            format!("it announced no address; its log:\n{}", fs::read_to_string(&log).unwrap_or_default())
        })?;
        Ok(Self { address, child, _folder: folder })
    }
}

/// Reads `… listening on http://ADDRESS …` from standard output.
fn announced_address(child: &mut Child) -> Option<SocketAddr> {
    let mut output = BufReader::new(child.stdout.take()?);
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        let mut line = String::new();
        output.read_line(&mut line)?;
        let _ = sender.send(line);
        // A closed or full pipe would trip the server's later writes.
        io::copy(&mut output, &mut io::sink())
    });
    let line = receiver.recv_timeout(Duration::from_secs(20)).ok()?;
    line.split_once("listening on http://")?.1.split_whitespace().next()?.parse().ok()
}
