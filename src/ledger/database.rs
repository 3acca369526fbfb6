//! One connection to either database, behind the little SQL that both speak alike.

use std::borrow::Cow;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use futures_util::future::try_join_all;
use rusqlite::types::ValueRef;
use tokio_postgres::types::{ToSql, Type};

use super::schema;
use crate::config::{Config, Secret};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Secret),
}

impl Location {
    pub fn of(config: &Config) -> Self {
        config
            .ledger
            .postgres_url
            .clone()
            .map_or_else(|| Self::Sqlite(Self::sqlite_path(config)), Self::Postgres)
    }

    pub fn sqlite_path(config: &Config) -> PathBuf {
        config.server.data_dir.join("ledger.sqlite")
    }
}

/// Every column is a 64-bit integer or text, and none is null.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Int(i64),
    Text(String),
}

impl Value {
    pub fn int(&self) -> i64 {
        if let Self::Int(number) = self { *number } else { 0 }
    }

    pub fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

pub type Row = Vec<Value>;

/// SQL with `$1`-style parameters. Outside text only ever travels as a parameter.
pub struct Statement {
    sql: Cow<'static, str>,
    params: Vec<Value>,
    tells_if_changed: bool,
}

impl Statement {
    /// Gives one row if it changes anything, and none if not. In SQLite this is far cheaper than `RETURNING`.
    pub fn telling_if_changed(self) -> Self {
        Self { tells_if_changed: true, ..self }
    }
}

pub fn statement(sql: impl Into<Cow<'static, str>>, params: impl Into<Vec<Value>>) -> Statement {
    Statement { sql: sql.into(), params: params.into(), tells_if_changed: false }
}

pub enum Connection {
    Sqlite(rusqlite::Connection),
    /// Dropping `_driver` closes the socket even if the server has stopped answering.
    Postgres {
        client: tokio_postgres::Client,
        _driver: tokio_util::task::AbortOnDropHandle<()>,
    },
}

impl Connection {
    /// Connects, and brings the schema up to date.
    pub async fn open(location: &Location) -> anyhow::Result<Self> {
        let connection = match location {
            Location::Sqlite(path) => {
                Self::open_sqlite(path).with_context(|| format!("cannot open {}", path.display()))?
            }
            Location::Postgres(url) => tokio::time::timeout(CONNECT_TIMEOUT, Self::open_postgres(url))
                .await
                .unwrap_or_else(|_| Err(anyhow!("no answer in time")))
                .context("cannot connect to PostgreSQL")?,
        };
        schema::migrate(&connection).await?;
        Ok(connection)
    }

    fn open_sqlite(path: &PathBuf) -> rusqlite::Result<Self> {
        // The outbox holds users' feedback and addresses until they are delivered. SQLite's other files
        // take this one's mode, and if it cannot be made, SQLite says why.
        #[cfg(unix)]
        drop(
            std::os::unix::fs::OpenOptionsExt::mode(
                std::fs::File::options().write(true).create_new(true),
                0o600,
            )
            .open(path),
        );
        let connection = rusqlite::Connection::open(path)?;
        connection.busy_timeout(LOCK_TIMEOUT)?;
        // FULL syncs the log at each commit, so that an acknowledged event survives a power cut.
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST;",
        )?;
        Ok(Self::Sqlite(connection))
    }

    async fn open_postgres(url: &Secret) -> anyhow::Result<Self> {
        let tls = tokio_postgres_rustls::MakeRustlsConnect::new(crate::tls::client_tls(&[])?);
        let mut config: tokio_postgres::Config = url.expose().parse()?;
        let (client, driver) = match config.connect(tls.clone()).await {
            // `prefer` must also reach a server whose certificate is self-signed, as Debian's is.
            Err(error)
                if config.get_ssl_mode() == tokio_postgres::config::SslMode::Prefer
                    && error.to_string().contains("TLS") =>
            {
                config.ssl_mode(tokio_postgres::config::SslMode::Disable).connect(tls).await?
            }
            result => result?,
        };
        let driver =
            tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move { drop(driver.await) }));
        Ok(Self::Postgres { client, _driver: driver })
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres { .. })
    }

    /// Runs SQL that has no parameters and gives no rows.
    pub async fn script(&self, sql: &str) -> anyhow::Result<()> {
        match self {
            Self::Sqlite(connection) => Ok(connection.execute_batch(sql)?),
            Self::Postgres { client, .. } => Ok(client.batch_execute(sql).await?),
        }
    }

    pub async fn begin(&self) -> anyhow::Result<()> {
        // The timeout frees the locks of a node that dies without closing its socket.
        let postgres = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '30s'";
        self.script(if self.is_postgres() { postgres } else { "BEGIN IMMEDIATE" }).await
    }

    /// Moves SQLite's log into its main file, so that a copy of that file is a whole ledger.
    pub async fn checkpoint(&self) -> anyhow::Result<()> {
        if self.is_postgres() { Ok(()) } else { self.script("PRAGMA wal_checkpoint(TRUNCATE)").await }
    }

    /// Keeps other nodes out of the same work until this transaction ends. SQLite's `begin` does so already.
    pub async fn lock(&self, work: i64) -> anyhow::Result<()> {
        if self.is_postgres() {
            self.script(&format!("SELECT pg_advisory_xact_lock({work})")).await
        } else {
            Ok(())
        }
    }

    pub async fn commit(&self) -> anyhow::Result<()> {
        self.script("COMMIT").await
    }

    pub async fn run_one(&self, statement: Statement) -> anyhow::Result<Vec<Row>> {
        Ok(self.run(&[statement]).await?.pop().unwrap_or_default())
    }

    /// Gives each statement's rows. PostgreSQL gets them all in one round trip.
    pub async fn run(&self, statements: &[Statement]) -> anyhow::Result<Vec<Vec<Row>>> {
        match self {
            Self::Sqlite(connection) => {
                let mut results = Vec::with_capacity(statements.len());
                for alike in statements.chunk_by(|a, b| a.sql == b.sql) {
                    let mut prepared = connection.prepare_cached(&alike[0].sql.replace('$', "?"))?;
                    for statement in alike {
                        results.push(run_sqlite(&mut prepared, statement)?);
                    }
                }
                Ok(results)
            }
            Self::Postgres { client, .. } => {
                Ok(try_join_all(statements.iter().map(|statement| run_postgres(client, statement))).await?)
            }
        }
    }
}

fn run_sqlite(prepared: &mut rusqlite::Statement<'_>, statement: &Statement) -> rusqlite::Result<Vec<Row>> {
    let columns = prepared.column_count();
    let params = statement.params.iter().map(|value| match value {
        Value::Int(number) => number as &dyn rusqlite::ToSql,
        Value::Text(text) => text,
    });
    if statement.tells_if_changed {
        return Ok(vec![Row::new(); prepared.execute(rusqlite::params_from_iter(params))?.min(1)]);
    }
    let cell = |row: &rusqlite::Row<'_>, index| match row.get_ref(index)? {
        ValueRef::Integer(number) => Ok(Value::Int(number)),
        _ => row.get(index).map(Value::Text),
    };
    prepared
        .query_map(rusqlite::params_from_iter(params), |row| {
            (0..columns).map(|index| cell(row, index)).collect()
        })?
        .collect()
}

async fn run_postgres(
    client: &tokio_postgres::Client,
    statement: &Statement,
) -> Result<Vec<Row>, tokio_postgres::Error> {
    let params: Vec<(&(dyn ToSql + Sync), Type)> = (statement.params.iter())
        .map(|value| match value {
            Value::Int(number) => (number as &(dyn ToSql + Sync), Type::INT8),
            Value::Text(text) => (text as &(dyn ToSql + Sync), Type::TEXT),
        })
        .collect();
    let cell = |row: &tokio_postgres::Row, index: usize| match *row.columns()[index].type_() {
        Type::INT8 => row.try_get(index).map(Value::Int),
        _ => row.try_get(index).map(Value::Text),
    };
    let returning = if statement.tells_if_changed { " RETURNING 1::bigint" } else { "" };
    let rows = client.query_typed(&[&statement.sql, returning].concat(), &params).await?;
    rows.iter().map(|row| (0..row.len()).map(|index| cell(row, index)).collect()).collect()
}

/// A connection that is made when needed and made anew after any failure.
pub struct Database {
    pub location: Location,
    connection: Option<Connection>,
}

impl Database {
    pub fn new(location: Location) -> Self {
        Self { location, connection: None }
    }

    /// Runs `work`. If it fails the connection is closed, which also rolls back its transaction.
    pub async fn with<T>(
        &mut self,
        limit: Duration,
        work: impl AsyncFnOnce(&Connection) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let kept = self
            .connection
            .take()
            .filter(|kept| !matches!(kept, Connection::Postgres { client, .. } if client.is_closed()));
        let attempt = async {
            let connection = match kept {
                Some(connection) => connection,
                None => Connection::open(&self.location).await?,
            };
            anyhow::Ok((work(&connection).await?, connection))
        };
        let (result, connection) = tokio::time::timeout(limit, attempt)
            .await
            .map_err(|_| anyhow!("the database did not answer in time"))??;
        self.connection = Some(connection);
        Ok(result)
    }
}
