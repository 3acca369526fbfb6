//! Amounts on their way into the daily totals.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::database::{Connection, Statement, Value, statement};

pub const DAY_MS: i64 = 24 * 60 * 60 * 1000;

/// The names of the amounts. A name with a colon is followed by a reason, a tile or a verdict.
pub mod metric {
    pub const REQUESTS: &str = "requests";
    pub const ADS: &str = "ads";
    pub const NO_AD: &str = "no_ad:";
    pub const ASKED: &str = "asked";
    pub const BIDS: &str = "bids";
    pub const WINS: &str = "wins";
    pub const LOST: &str = "lost:";
    pub const IMPRESSIONS: &str = "impressions";
    pub const CLICKS: &str = "clicks";
    pub const TILE_CLICKS: &str = "tile_clicks:";
    pub const FEEDBACK: &str = "feedback:";
    pub const SPEND: &str = "spend_nanos";
    pub const REVENUE: &str = "revenue_nanos";
}

/// The `lost:` reason of a valid bid that another beat.
pub const OUTBID: &str = "outbid";

/// Stored as JSON in `unsummed`, so its names are part of the ledger's format.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct Group {
    pub day: String,
    pub publisher: String,
    pub dsp: String,
    pub request_type: String,
    pub tag: String,
    pub billable: bool,
}

pub fn day_of(unix_ms: i64) -> String {
    let instant = jiff::Timestamp::from_millisecond(unix_ms).unwrap_or_default();
    jiff::tz::Offset::UTC.to_datetime(instant).date().to_string()
}

/// Sorted, so that nodes which share PostgreSQL lock rows in one order and cannot deadlock.
#[derive(Default)]
pub struct Totals(BTreeMap<Group, BTreeMap<String, i64>>);

impl Totals {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, group: Group, amounts: impl IntoIterator<Item = (String, i64)>) {
        let sums = self.0.entry(group).or_default();
        for (metric, amount) in amounts.into_iter().filter(|(_, amount)| *amount != 0) {
            let sum = sums.entry(metric).or_default();
            *sum = sum.saturating_add(amount);
        }
    }

    /// Stores these amounts as one row, for [`fold`] to add later. Updating each total would cost a
    /// commit of events several times what the events do.
    pub fn defer(&self) -> anyhow::Result<Statement> {
        let amounts = serde_json::to_string(&self.0.iter().collect::<Vec<_>>())?;
        Ok(statement("INSERT INTO unsummed VALUES ($1)", [Value::Text(amounts)]))
    }

    pub fn statements(&self) -> Vec<Statement> {
        const ADD: &str = "INSERT INTO totals VALUES ($1, $2, $3, $4, $5, $6, $7, $8) \
            ON CONFLICT (day, publisher, dsp, request_type, tag, billable, metric) \
            DO UPDATE SET amount = totals.amount + excluded.amount";
        let rows = self.0.iter().flat_map(|(group, sums)| sums.iter().map(move |sum| (group, sum)));
        rows.map(|(group, (metric, amount))| {
            let texts = [&group.day, &group.publisher, &group.dsp, &group.request_type, &group.tag]
                .map(|text| text.as_str().into());
            let rest: [Value; 3] =
                [i64::from(group.billable).into(), metric.as_str().into(), (*amount).into()];
            statement(ADD, texts.into_iter().chain(rest).collect::<Vec<_>>())
        })
        .collect()
    }
}

/// Adds all deferred amounts to the totals.
pub async fn fold(connection: &Connection) -> anyhow::Result<()> {
    /// The bytes spell "gavelf".
    const FOLD_LOCK: i64 = 0x67_61_76_65_6c_66;
    if connection.run_one(statement("SELECT amounts FROM unsummed LIMIT 1", [])).await?.is_empty() {
        return Ok(());
    }
    connection.begin().await?;
    connection.lock(FOLD_LOCK).await?;
    let mut totals = Totals::default();
    for row in connection.run_one(statement("DELETE FROM unsummed RETURNING amounts", [])).await? {
        let groups: Vec<(Group, BTreeMap<String, i64>)> = serde_json::from_str(row[0].text())?;
        groups.into_iter().for_each(|(group, amounts)| totals.add(group, amounts));
    }
    connection.run(&totals.statements()).await?;
    connection.commit().await
}

/// Marks `id` as applied in the open transaction. False if it was already.
pub async fn apply_once(connection: &Connection, id: &str, expires_ms: i64) -> anyhow::Result<bool> {
    let mark = statement(
        "INSERT INTO applied VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id",
        [id.into(), expires_ms.into()],
    );
    Ok(!connection.run_one(mark).await?.is_empty())
}
