//! The commands. This is where the parts are wired together.

mod check_dsp;
mod demo;
mod ledger;
mod open_files;
mod server;
mod signals;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::{self, Secret};
use crate::exchange::Roster;

/// An open ad exchange for AI chat apps.
#[derive(Parser)]
#[command(name = "gavel", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the exchange with simulated DSPs, all on this machine
    Demo(demo::Options),
    /// Run the exchange
    Serve(ConfigFile),
    /// Check a configuration, and the files that it names
    CheckConfig(ConfigFile),
    /// Send test requests to a DSP, and check its answers as an auction would
    CheckDsp(check_dsp::Options),
    /// Print figures from the ledger
    Report(ledger::ReportOptions),
    /// Copy a SQLite ledger into the configured PostgreSQL ledger
    MigrateLedger(ledger::MigrateOptions),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", default_value = "gavel.toml")]
    config: PathBuf,
}

pub fn run() -> ExitCode {
    let command = Cli::parse().command;
    if matches!(command, Command::Serve(_) | Command::Demo(_)) {
        open_files::make_room();
    }
    // It fails only if a provider is installed already. The Redis client needs one for `rediss://`.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let result = crate::background::event_loop().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(execute(command));
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|error: anyhow::Error| {
        eprintln!("error: {}", crate::telemetry::describe(error.as_ref()));
        ExitCode::FAILURE
    })
}

async fn execute(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::CheckDsp(options) => return check_dsp::run(options).await,
        Command::Demo(options) => demo::run(options).await?,
        Command::Serve(file) => server::serve(&file.config).await?,
        Command::CheckConfig(file) => check_config(&file)?,
        Command::Report(options) => ledger::report(options).await?,
        Command::MigrateLedger(options) => ledger::migrate(options).await?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Does all that a start does with the config, but binds no port and writes no file.
fn check_config(file: &ConfigFile) -> anyhow::Result<()> {
    let config = config::load(&file.config)?;
    let listen = config.server.listen;
    let roster = Roster::new(config, listen, &[Secret::new("seals nothing")], None)?;
    let counted = |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    print(&format!(
        "{} is valid: {}, {}\n",
        file.config.display(),
        counted(roster.publishers.len(), "publisher"),
        counted(roster.buyers.len(), "DSP")
    ));
    Ok(())
}

/// Unlike `print!`, this does not panic when the reader has gone, as `head` does.
fn print(text: &str) {
    use std::io::Write;
    let mut out = std::io::stdout().lock();
    let _ = out.write_all(text.as_bytes()).and_then(|()| out.flush());
}
