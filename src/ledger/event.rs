//! Impressions, clicks and feedback, and how a group of them is written.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::database::{Connection, Row, Statement, Value, statement};
use super::outbox;
use super::totals::{Group, Totals, day_of, metric};
use crate::auction::{Money, RequestType};

const IMPRESSION: &str = "impression";
const FEEDBACK: &str = "feedback";

/// An ad that was returned. It travels in tokens, so its layout is part of their format.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Sale {
    pub bid_id: [u8; 16],
    pub expires_ms: i64,
    pub publisher: String,
    pub dsp: String,
    pub request_type: RequestType,
    pub tag: String,
    pub billable: bool,
}

/// Routes and notices are opaque text here; `tracking` owns their formats.
pub enum Event {
    Impression {
        sale: Sale,
        gross: Money,
        net: Money,
        feedback_route: String,
        billing_notice: Option<String>,
    },
    Click {
        sale: Sale,
        tile: Option<u8>,
    },
    Feedback(Feedback),
}

pub struct Feedback {
    pub bid_id: Uuid,
    pub verdict: &'static str,
    /// Makes the notice for the DSP from the route that its impression stored.
    pub notice: NoticeMaker,
}

pub type NoticeMaker = Box<dyn Fn(&str) -> Option<String> + Send>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recorded {
    New,
    Duplicate,
    /// Feedback on an ad with no impression.
    NoImpression,
}

/// A row of `events`.
pub struct EventRow(pub Row);

impl EventRow {
    const BID_ID: usize = 0;
    const KIND: usize = 1;
    const AT_MS: usize = 2;
    const PUBLISHER: usize = 4;
    const DSP: usize = 5;
    const REQUEST_TYPE: usize = 6;
    const TAG: usize = 7;
    const BILLABLE: usize = 8;
    const SPEND: usize = 9;
    const REVENUE: usize = 10;
    const DETAIL: usize = 11;

    fn new(sale: &Sale, kind: &str, now_ms: i64, gross: Money, net: Money, detail: &str) -> Self {
        // A CPM in millionths is the price of one impression in billionths.
        let nanos = |price: Money| Value::Int(if sale.billable { price.micros() as i64 } else { 0 });
        Self(vec![
            Value::Text(Uuid::from_bytes(sale.bid_id).to_string()),
            kind.into(),
            now_ms.into(),
            sale.expires_ms.into(),
            sale.publisher.as_str().into(),
            sale.dsp.as_str().into(),
            sale.request_type.code().into(),
            sale.tag.as_str().into(),
            i64::from(sale.billable).into(),
            nanos(gross),
            nanos(net),
            detail.into(),
        ])
    }

    fn feedback_on(mut impression: Row, verdict: &str, now_ms: i64) -> Self {
        let changes = [
            (Self::KIND, FEEDBACK.into()),
            (Self::AT_MS, now_ms.into()),
            (Self::SPEND, 0.into()),
            (Self::REVENUE, 0.into()),
            (Self::DETAIL, verdict.into()),
        ];
        changes.into_iter().for_each(|(column, value)| impression[column] = value);
        Self(impression)
    }

    pub fn key(&self) -> (&str, &str) {
        (self.0[Self::BID_ID].text(), self.0[Self::KIND].text())
    }

    /// Gives a row back only if the event is new.
    pub fn insert(&self) -> Statement {
        const INSERT: &str = "INSERT INTO events VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) ON CONFLICT DO NOTHING";
        statement(INSERT, self.0.clone()).telling_if_changed()
    }

    /// Adds this event to `totals`, or with a `sign` of -1 takes it out.
    pub fn count(&self, totals: &mut Totals, sign: i64) {
        let text = |column: usize| self.0[column].text().to_owned();
        let group = Group {
            day: day_of(self.0[Self::AT_MS].int()),
            publisher: text(Self::PUBLISHER),
            dsp: text(Self::DSP),
            request_type: text(Self::REQUEST_TYPE),
            tag: text(Self::TAG),
            billable: self.0[Self::BILLABLE].int() == 1,
        };
        let mut amounts = vec![
            (metric::SPEND.into(), self.0[Self::SPEND].int()),
            (metric::REVENUE.into(), self.0[Self::REVENUE].int()),
        ];
        match self.key().1 {
            IMPRESSION => amounts.push((metric::IMPRESSIONS.into(), 1)),
            FEEDBACK => amounts.push(([metric::FEEDBACK, self.0[Self::DETAIL].text()].concat(), 1)),
            click => {
                amounts.push((metric::CLICKS.into(), 1));
                amounts.extend(
                    click.strip_prefix("click:").map(|tile| ([metric::TILE_CLICKS, tile].concat(), 1)),
                );
            }
        }
        totals.add(group, amounts.into_iter().map(|(metric, amount)| (metric, amount * sign)));
    }
}

/// Writes `events` with their totals and notices in one transaction. Also says whether a notice was queued.
pub async fn commit(
    connection: &Connection,
    events: &[Event],
    now_ms: i64,
) -> anyhow::Result<(Vec<Recorded>, bool)> {
    connection.begin().await?;
    let mut rows = Vec::with_capacity(events.len());
    for (index, event) in events.iter().enumerate() {
        rows.extend(row_of(connection, event, now_ms).await?.map(|(row, notice)| (index, row, notice)));
    }
    // In one order on every node, so that two which got the same events cannot deadlock.
    rows.sort_by(|(_, a, _), (_, b, _)| a.key().cmp(&b.key()));
    let inserted = connection.run(&rows.iter().map(|(_, row, _)| row.insert()).collect::<Vec<_>>()).await?;

    let mut results = vec![Recorded::NoImpression; events.len()];
    let (mut totals, mut notices) = (Totals::default(), Vec::new());
    for ((index, row, notice), inserted) in rows.iter().zip(inserted) {
        results[*index] = if inserted.is_empty() { Recorded::Duplicate } else { Recorded::New };
        if results[*index] == Recorded::New {
            row.count(&mut totals, 1);
            let (bid_id, kind) = row.key();
            notices.extend(notice.as_ref().map(|notice| {
                outbox::enqueue(&format!("{bid_id}:{kind}"), row.0[EventRow::DSP].text(), notice, now_ms)
            }));
        }
    }
    let has_notices = !notices.is_empty();
    if !totals.is_empty() {
        notices.push(totals.defer()?);
    }
    connection.run(&notices).await?;
    connection.commit().await?;
    Ok((results, has_notices))
}

async fn row_of(
    connection: &Connection,
    event: &Event,
    now_ms: i64,
) -> anyhow::Result<Option<(EventRow, Option<String>)>> {
    Ok(match event {
        Event::Impression { sale, gross, net, feedback_route, billing_notice } => Some((
            EventRow::new(sale, IMPRESSION, now_ms, *gross, *net, feedback_route),
            billing_notice.clone().filter(|_| sale.billable),
        )),
        Event::Click { sale, tile } => {
            let kind = tile.map_or("click".into(), |tile| format!("click:{tile}"));
            Some((EventRow::new(sale, &kind, now_ms, Money::ZERO, Money::ZERO, ""), None))
        }
        Event::Feedback(feedback) => {
            let key = [Value::Text(feedback.bid_id.to_string()), IMPRESSION.into()];
            let impression = connection
                .run_one(statement("SELECT * FROM events WHERE bid_id = $1 AND kind = $2", key))
                .await?
                .pop();
            impression.map(|impression| {
                let notice = (feedback.notice)(impression[EventRow::DETAIL].text());
                (EventRow::feedback_on(impression, feedback.verdict, now_ms), notice)
            })
        }
    })
}

/// Deletes up to `limit` events from before `cutoff_ms`; their sums stay in the totals. Gives how many.
pub async fn roll_up(
    connection: &Connection,
    cutoff_ms: i64,
    now_ms: i64,
    limit: i64,
) -> anyhow::Result<usize> {
    // While its token is valid, a row is all that stops the event from counting again. The margin
    // covers a node whose clock is behind, and an event that is still in the queue.
    const DELETE: &str = "DELETE FROM events WHERE (bid_id, kind) IN \
        (SELECT bid_id, kind FROM events WHERE at_ms < $1 AND expires_ms < $2 LIMIT $3) RETURNING billable";
    const MARGIN_MS: i64 = 60 * 60 * 1000;
    connection.run_one(statement("DELETE FROM applied WHERE expires_ms < $1", [now_ms.into()])).await?;
    Ok(connection
        .run_one(statement(DELETE, [cutoff_ms.into(), (now_ms - MARGIN_MS).into(), limit.into()]))
        .await?
        .len())
}
