//! The durable queue of notices. A notice is leased, not removed, while it is sent, so a node that
//! dies in between leaves it to be sent again.

use super::database::{Connection, Statement, statement};

/// Which due notices a node can take now.
pub struct Claim {
    pub limit: usize,
    pub lease_ms: i64,
    /// DSPs that already have their share of this node's deliveries.
    pub busy_dsps: Vec<String>,
}

pub struct Pending {
    pub id: String,
    pub dsp: String,
    /// This attempt included.
    pub attempts: u32,
    pub notice: String,
}

#[derive(Clone)]
pub struct Settlement {
    pub id: String,
    /// `None` removes the notice.
    pub retry_at_ms: Option<i64>,
}

pub fn enqueue(id: &str, dsp: &str, notice: &str, now_ms: i64) -> Statement {
    statement(
        "INSERT INTO outbox VALUES ($1, $2, $3, 0, $4) ON CONFLICT DO NOTHING",
        [id.into(), dsp.into(), now_ms.into(), notice.into()],
    )
}

pub async fn settle_and_claim(
    connection: &Connection,
    settlements: &[Settlement],
    claim: &Claim,
    now_ms: i64,
) -> anyhow::Result<Vec<Pending>> {
    // Most checks find nothing, and should not take the write lock to learn it.
    let anything_due = statement("SELECT due_ms FROM outbox WHERE due_ms <= $1 LIMIT 1", [now_ms.into()]);
    if settlements.is_empty() && connection.run_one(anything_due).await?.is_empty() {
        return Ok(Vec::new());
    }
    let settle = |settlement: &Settlement| match settlement.retry_at_ms {
        Some(due) => statement(
            "UPDATE outbox SET due_ms = $2 WHERE id = $1",
            [settlement.id.as_str().into(), due.into()],
        ),
        None => statement("DELETE FROM outbox WHERE id = $1", [settlement.id.as_str().into()]),
    };
    connection.begin().await?;
    connection.run(&settlements.iter().map(settle).collect::<Vec<_>>()).await?;
    let (find, lock) =
        if connection.is_postgres() { ("strpos", "FOR UPDATE SKIP LOCKED") } else { ("instr", "") };
    let lease = format!(
        "UPDATE outbox SET due_ms = $2, attempts = attempts + 1 WHERE id IN \
         (SELECT id FROM outbox WHERE due_ms <= $1 AND {find}($3, ',' || dsp || ',') = 0 ORDER BY due_ms LIMIT $4 {lock}) \
         RETURNING id, dsp, attempts, notice"
    );
    let busy = format!(",{},", claim.busy_dsps.join(","));
    let params =
        [now_ms.into(), (now_ms + claim.lease_ms).into(), busy.as_str().into(), (claim.limit as i64).into()];
    let rows = connection.run_one(statement(lease, params)).await?;
    connection.commit().await?;
    let pending = rows.iter().map(|row| Pending {
        id: row[0].text().into(),
        dsp: row[1].text().into(),
        attempts: row[2].int() as u32,
        notice: row[3].text().into(),
    });
    Ok(pending.collect())
}

pub async fn count(connection: &Connection) -> anyhow::Result<i64> {
    Ok(connection
        .run_one(statement("SELECT COUNT(*) FROM outbox", []))
        .await?
        .first()
        .map_or(0, |row| row[0].int()))
}
