//! `gavel report` and `gavel migrate-ledger`.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use clap::Args;

use super::{ConfigFile, print};
use crate::config;
use crate::ledger::{Audience, Location, Query, import_sqlite, read_report};

#[derive(Args)]
pub struct ReportOptions {
    #[command(flatten)]
    file: ConfigFile,
    /// The first day, in UTC
    #[arg(long, value_name = "YYYY-MM-DD")]
    from: Option<String>,
    /// The last day, in UTC
    #[arg(long, value_name = "YYYY-MM-DD")]
    to: Option<String>,
    /// Any of day, publisher, dsp, request_type and experiment_tag, with commas [default: day]
    #[arg(long, value_name = "LIST")]
    group_by: Option<String>,
    /// Only this publisher
    #[arg(long, value_name = "ID")]
    publisher: Option<String>,
    /// Only this DSP
    #[arg(long, value_name = "ID")]
    dsp: Option<String>,
    /// Only this request type
    #[arg(long, value_parser = ["contextual", "opener", "openrtb"])]
    request_type: Option<String>,
    /// Only this experiment tag
    #[arg(long, value_name = "TAG")]
    experiment_tag: Option<String>,
    /// Billed traffic, or staging and other test traffic [default: billed]
    #[arg(long, value_parser = ["billed", "test"])]
    traffic: Option<String>,
    /// The output format [default: json]
    #[arg(long, value_parser = ["json", "csv"])]
    format: Option<String>,
}

pub async fn report(options: ReportOptions) -> anyhow::Result<()> {
    let given = [
        ("from", &options.from),
        ("to", &options.to),
        ("group_by", &options.group_by),
        ("publisher", &options.publisher),
        ("dsp", &options.dsp),
        ("request_type", &options.request_type),
        ("experiment_tag", &options.experiment_tag),
        ("traffic", &options.traffic),
        ("format", &options.format),
    ];
    let query = Query::new(
        Audience::Operator,
        given.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?))),
    )
    .map_err(|problem| anyhow!(problem))?;
    let location = Location::of(&config::load(&options.file.config)?);
    if let Location::Sqlite(path) = &location {
        ensure!(path.is_file(), "there is no ledger at {} yet; `gavel serve` makes it", path.display());
    }
    let as_csv = query.as_csv;
    let report = read_report(location, query).await?;
    print(&if as_csv {
        String::from_utf8(report.to_csv())?
    } else {
        serde_json::to_string_pretty(&report)? + "\n"
    });
    Ok(())
}

#[derive(Args)]
pub struct MigrateOptions {
    #[command(flatten)]
    file: ConfigFile,
    /// The SQLite ledger [default: the one in data_dir]. Stop the node that writes it first
    #[arg(long, value_name = "FILE")]
    sqlite: Option<PathBuf>,
}

pub async fn migrate(options: MigrateOptions) -> anyhow::Result<()> {
    let config = config::load(&options.file.config)?;
    ensure!(
        config.ledger.postgres_url.is_some(),
        "set ledger.postgres_url in {} to the target database",
        options.file.config.display()
    );
    let source = options.sqlite.unwrap_or_else(|| Location::sqlite_path(&config));
    let imported = import_sqlite(&source, &Location::of(&config)).await?;
    print(&format!(
        "copied {} events ({} more were there already), {} pending notices and all daily totals from {}\n",
        imported.events,
        imported.duplicates,
        imported.notices,
        source.display()
    ));
    Ok(())
}
