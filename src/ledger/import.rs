//! Moves a SQLite ledger into PostgreSQL, in one transaction and only once.

use std::path::Path;

use anyhow::ensure;

use super::database::{Connection, Location, Value, statement};
use super::event::EventRow;
use super::schema::ledger_id;
use super::totals::{Group, Totals, apply_once, fold};

const PAGE_ROWS: i64 = 2000;

#[derive(Default)]
pub struct Imported {
    pub events: usize,
    /// Events that the target held already, as when two nodes each got the same view.
    pub duplicates: usize,
    pub notices: usize,
}

/// The target may be in use and may hold other ledgers. The source keeps its data.
pub async fn import_sqlite(path: &Path, target: &Location) -> anyhow::Result<Imported> {
    ensure!(path.is_file(), "there is no SQLite ledger at {}", path.display());
    let source = Connection::open(&Location::Sqlite(path.into())).await?;
    let target = Connection::open(target).await?;
    fold(&source).await?;
    // The write lock gives one consistent view of the source.
    source.begin().await?;
    let is_still = source.run_one(statement("SELECT amounts FROM unsummed LIMIT 1", [])).await?.is_empty();
    ensure!(is_still, "a node is still writing {}; stop it first", path.display());
    target.begin().await?;
    let is_first_time =
        apply_once(&target, &format!("import:{}", ledger_id(&source).await?), i64::MAX).await?;
    ensure!(is_first_time, "{} has been imported already; nothing was changed", path.display());

    let (mut imported, mut totals) = (Imported::default(), Totals::default());
    for_each_page(&source, "events", async |rows| {
        let rows: Vec<_> = rows.into_iter().map(EventRow).collect();
        let inserted = target.run(&rows.iter().map(EventRow::insert).collect::<Vec<_>>()).await?;
        for (row, inserted) in rows.iter().zip(inserted) {
            if inserted.is_empty() {
                row.count(&mut totals, -1);
                imported.duplicates += 1;
            } else {
                imported.events += 1;
            }
        }
        Ok(())
    })
    .await?;
    for_each_page(&source, "outbox", async |rows| {
        imported.notices += rows.len();
        let insert =
            |row| statement("INSERT INTO outbox VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING", row);
        target.run(&rows.into_iter().map(insert).collect::<Vec<_>>()).await.map(drop)
    })
    .await?;
    for_each_page(&source, "totals", async |rows| {
        for row in rows {
            let [day, publisher, dsp, request_type, tag, _, metric] =
                std::array::from_fn(|column| row[column].text().to_owned());
            totals.add(
                Group { day, publisher, dsp, request_type, tag, billable: row[5].int() == 1 },
                [(metric, row[7].int())],
            );
        }
        Ok(())
    })
    .await?;
    for page in totals.statements().chunks(PAGE_ROWS as usize) {
        target.run(page).await?;
    }
    target.commit().await?;
    Ok(imported)
}

async fn for_each_page(
    source: &Connection,
    table: &str,
    mut take: impl AsyncFnMut(Vec<Vec<Value>>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut after = 0;
    loop {
        let page = statement(
            format!("SELECT *, rowid FROM {table} WHERE rowid > $1 ORDER BY rowid LIMIT $2"),
            [after.into(), PAGE_ROWS.into()],
        );
        let mut rows = source.run_one(page).await?;
        let row_ids: Vec<_> = rows.iter_mut().filter_map(Vec::pop).collect();
        let Some(last) = row_ids.last() else { return Ok(()) };
        after = last.int();
        take(rows).await?;
    }
}
