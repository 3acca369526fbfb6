//! The ledger's tables and their migrations. The same SQL serves both databases.

use super::database::{Connection, statement};

/// Entry `n` takes a ledger from version `n` to `n + 1`. A released entry never changes.
const MIGRATIONS: [&str; 1] = [include_str!("schema_v1.sql")];

/// Taken by a node that migrates PostgreSQL, so that others wait. The bytes spell "gavel".
const MIGRATION_LOCK: i64 = 0x67_61_76_65_6c;

#[derive(Debug)]
pub struct NewerSchema(usize);

impl std::fmt::Display for NewerSchema {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "the ledger has schema version {}, and this Gavel knows only up to {}; upgrade Gavel",
            self.0,
            MIGRATIONS.len()
        )
    }
}

impl std::error::Error for NewerSchema {}

pub async fn migrate(connection: &Connection) -> anyhow::Result<()> {
    // An up-to-date ledger needs no lock, so it can be read while it cannot be written.
    if version(connection).await.is_ok_and(|version| version == MIGRATIONS.len()) {
        return Ok(());
    }
    connection.begin().await?;
    connection.lock(MIGRATION_LOCK).await?;
    connection.script("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY, applied_ms BIGINT NOT NULL, nonce TEXT NOT NULL)").await?;
    let current = version(connection).await?;
    for (sql, version) in
        MIGRATIONS.get(current..).ok_or(NewerSchema(current))?.iter().zip(current as i64 + 1..)
    {
        connection.script(sql).await?;
        let nonce = format!("{:032x}", rand::random::<u128>());
        let values = [version.into(), crate::telemetry::unix_ms().into(), nonce.as_str().into()];
        connection.run_one(statement("INSERT INTO migrations VALUES ($1, $2, $3)", values)).await?;
    }
    connection.commit().await
}

async fn version(connection: &Connection) -> anyhow::Result<usize> {
    let rows = connection.run_one(statement("SELECT COALESCE(MAX(version), 0) FROM migrations", [])).await?;
    Ok(rows.first().map_or(0, |row| row[0].int() as usize))
}

/// What tells this ledger from every other: the random value stored when it was made.
pub async fn ledger_id(connection: &Connection) -> anyhow::Result<String> {
    let rows = connection.run_one(statement("SELECT nonce FROM migrations WHERE version = 1", [])).await?;
    Ok(rows.first().map(|row| row[0].text().to_owned()).unwrap_or_default())
}
