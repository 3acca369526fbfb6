//! Reports from the daily totals, as JSON and CSV.

use std::collections::BTreeMap;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;

use super::ReportError;
use super::database::Database;
use super::query::{Audience, Dimension, Query};
use super::totals::{OUTBID, fold, metric};
use crate::auction::{NoAd, Reason, format_scaled};

const MAX_SUMS: usize = 500_000;
const READ_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Serialize, JsonSchema)]
pub struct Report {
    group_by: Vec<&'static str>,
    totals: Figures,
    rows: Vec<ReportRow>,
}

#[derive(Serialize, JsonSchema)]
struct ReportRow {
    /// A value for each name in `group_by`.
    #[serde(flatten)]
    group: BTreeMap<&'static str, String>,
    #[serde(flatten)]
    figures: Figures,
}

#[derive(Serialize, JsonSchema)]
struct Figures {
    /// Auctions; for a DSP, those in which it was asked.
    requests: i64,
    /// Auctions that returned an ad; for a DSP, its wins.
    ads: i64,
    fill_rate: f64,
    /// Valid bids.
    bids: i64,
    wins: i64,
    impressions: i64,
    clicks: i64,
    /// What DSPs owe, in dollars.
    spend: Dollars,
    /// What publishers earn, in dollars. Not in a DSP's report.
    #[serde(skip_serializing_if = "Option::is_none")]
    revenue: Option<Dollars>,
    /// Spend less revenue. Not in a DSP's report.
    #[serde(skip_serializing_if = "Option::is_none")]
    commission: Option<Dollars>,
    /// Bids that did not win, by reason. `outbid` is a valid bid that another beat.
    lost_bids: BTreeMap<String, i64>,
    /// Requests that got no ad, by reason.
    no_ad: BTreeMap<String, i64>,
    /// Carousel clicks, by tile.
    tile_clicks: BTreeMap<String, i64>,
    feedback: BTreeMap<String, i64>,
}

/// Written digit for digit, since a large sum in billionths does not fit a float.
#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Dollars(#[schemars(with = "f64")] Box<RawValue>);

impl Dollars {
    fn from_nanos(nanos: i64) -> Self {
        Self(
            RawValue::from_string(format_scaled(nanos.max(0) as u64, 9, 2)).expect("a decimal is valid JSON"),
        )
    }
}

type Sums = BTreeMap<String, i64>;

impl Figures {
    fn new(sums: &Sums, is_for_a_dsp: bool, audience: &Audience) -> Self {
        let sum = |name: &str| sums.get(name).copied().unwrap_or(0);
        let by = |prefix: &str| {
            sums.iter()
                .filter_map(|(name, sum)| Some((name.strip_prefix(prefix)?.to_owned(), *sum)))
                .collect()
        };
        let (requests, ads) = if is_for_a_dsp {
            (sum(metric::ASKED), sum(metric::WINS))
        } else {
            (sum(metric::REQUESTS), sum(metric::ADS))
        };
        let unless_to_dsp =
            |nanos| (!matches!(audience, Audience::Dsp(_))).then(|| Dollars::from_nanos(nanos));
        Self {
            requests,
            ads,
            fill_rate: if requests == 0 { 0.0 } else { (ads as f64 / requests as f64 * 1e6).round() / 1e6 },
            bids: sum(metric::BIDS),
            wins: sum(metric::WINS),
            impressions: sum(metric::IMPRESSIONS),
            clicks: sum(metric::CLICKS),
            spend: Dollars::from_nanos(sum(metric::SPEND)),
            revenue: unless_to_dsp(sum(metric::REVENUE)),
            commission: unless_to_dsp(sum(metric::SPEND) - sum(metric::REVENUE)),
            lost_bids: by(metric::LOST),
            no_ad: by(metric::NO_AD),
            tile_clicks: by(metric::TILE_CLICKS),
            feedback: by(metric::FEEDBACK),
        }
    }

    /// Every report has the same columns, whatever happened in its period.
    fn cells(&self) -> Vec<(String, String)> {
        let counts = |counts: &[(&str, i64)]| {
            counts.iter().map(|(name, count)| (name.to_string(), count.to_string())).collect::<Vec<_>>()
        };
        let mut cells = counts(&[("requests", self.requests), ("ads", self.ads)]);
        cells.push(("fill_rate".into(), self.fill_rate.to_string()));
        cells.extend(counts(&[
            ("bids", self.bids),
            ("wins", self.wins),
            ("impressions", self.impressions),
            ("clicks", self.clicks),
        ]));
        let money = [
            ("spend", Some(&self.spend)),
            ("revenue", self.revenue.as_ref()),
            ("commission", self.commission.as_ref()),
        ];
        cells.extend(
            money.into_iter().filter_map(|(name, dollars)| Some((name.into(), dollars?.0.get().into()))),
        );
        let lost_reasons: Vec<_> = [OUTBID].into_iter().chain(Reason::ALL.map(Reason::code)).collect();
        for (prefix, map, keys) in [
            ("lost", &self.lost_bids, lost_reasons.as_slice()),
            ("no_ad", &self.no_ad, &NoAd::ALL.map(NoAd::code)),
            ("tile_clicks", &self.tile_clicks, &["0", "1", "2"]),
            ("feedback", &self.feedback, &["positive", "negative"]),
        ] {
            cells.extend(
                keys.iter().map(|key| (format!("{prefix}_{key}"), map.get(*key).unwrap_or(&0).to_string())),
            );
        }
        cells
    }
}

impl Report {
    pub(super) async fn read(database: &mut Database, query: Query) -> Result<Self, ReportError> {
        let found = database
            .with(READ_TIMEOUT, async |connection| {
                fold(connection).await?;
                connection.run_one(query.statement(MAX_SUMS + 1)).await
            })
            .await;
        let found = found.map_err(|error| ReportError::Unavailable(format!("{error:#}")))?;
        if found.len() > MAX_SUMS {
            return Err(ReportError::TooLarge);
        }
        let (mut totals, mut groups) = (Sums::new(), BTreeMap::<Vec<String>, Sums>::new());
        for row in &found {
            let [group @ .., name, amount] = row.as_slice() else { continue };
            *totals.entry(name.text().into()).or_default() += amount.int();
            groups
                .entry(group.iter().map(|value| value.text().into()).collect())
                .or_default()
                .insert(name.text().into(), amount.int());
        }
        let dsp_column = query.group_by.iter().position(|dimension| *dimension == Dimension::Dsp);
        let names: Vec<_> = query.group_by.iter().map(|dimension| dimension.name()).collect();
        // Counts of whole auctions belong to no DSP, so by DSP they appear only in the totals.
        let rows = groups
            .into_iter()
            .filter(|(group, _)| dsp_column.is_none_or(|column| !group[column].is_empty()))
            .map(|(group, sums)| ReportRow {
                group: names.iter().copied().zip(group).collect(),
                figures: Figures::new(
                    &sums,
                    dsp_column.is_some() || query.is_about_one_dsp(),
                    &query.audience,
                ),
            });
        Ok(Self {
            rows: rows.collect(),
            totals: Figures::new(&totals, query.is_about_one_dsp(), &query.audience),
            group_by: names,
        })
    }

    pub fn to_csv(&self) -> Vec<u8> {
        let header = self
            .group_by
            .iter()
            .map(ToString::to_string)
            .chain(self.totals.cells().into_iter().map(|(name, _)| name));
        let lines = self.rows.iter().map(|row| {
            let group = self.group_by.iter().map(|name| as_plain_text(&row.group[name]));
            group.chain(row.figures.cells().into_iter().map(|(_, value)| value)).collect::<Vec<_>>()
        });
        let mut csv = csv::Writer::from_writer(Vec::new());
        for line in [header.collect()].into_iter().chain(lines) {
            csv.write_record(line).expect("writing to memory cannot fail");
        }
        csv.into_inner().expect("writing to memory cannot fail")
    }
}

/// A spreadsheet would run a tag such as `=HYPERLINK(…)` as a formula.
fn as_plain_text(cell: &str) -> String {
    if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell.to_owned() }
}
