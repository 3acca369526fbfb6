//! Amounts on their way into the daily totals.

use std::collections::BTreeMap;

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

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

/// Marks `id` as applied in the open transaction. False if it was already.
pub async fn apply_once(connection: &Connection, id: &str, expires_ms: i64) -> anyhow::Result<bool> {
    let mark = statement(
        "INSERT INTO applied VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id",
        [id.into(), expires_ms.into()],
    );
    Ok(!connection.run_one(mark).await?.is_empty())
}
