//! `GET /api/v1/report`, for a key's holder on the public port and for the operator on the admin port.

use http::{StatusCode, header};

use super::envelope;
use super::inbound::{Inbound, Refusal};
use super::respond::{self, Response, WithHeader};
use crate::exchange::{KeyHolder, Node, Roster};
use crate::ledger::{Audience, Query, ReportError};

pub async fn for_key(node: &Node, roster: &Roster, inbound: &Inbound) -> Response {
    match audience(roster, inbound) {
        Ok(audience) => for_audience(node, inbound, audience).await,
        Err(refusal) => envelope::refusal(inbound, refusal.status, &refusal.message),
    }
}

fn audience(roster: &Roster, inbound: &Inbound) -> Result<Audience, Refusal> {
    let forbidden = |message| Err(Refusal::new(StatusCode::FORBIDDEN, message));
    match inbound.api_key().and_then(|key| roster.holder_of(key.as_bytes())) {
        Some(KeyHolder::Publisher(index)) if roster.publishers[index].settings.allowed_origins.is_some() => {
            forbidden(
                "this key is used in browsers, where anybody can read it; reports need the publisher's report_key",
            )
        }
        Some(KeyHolder::Publisher(index) | KeyHolder::PublisherReports(index)) => {
            Ok(Audience::Publisher(roster.publishers[index].id.to_string()))
        }
        Some(KeyHolder::DspReports(index)) => Ok(Audience::Dsp(roster.buyers[index].id.to_string())),
        Some(KeyHolder::Staging(_)) => {
            forbidden("a staging_key cannot read reports; use the api_key or report_key")
        }
        Some(KeyHolder::Operator) | None => Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            "thrad-api-key is missing, or is not a key that can read reports",
        )),
    }
}

pub async fn for_audience(node: &Node, inbound: &Inbound, audience: Audience) -> Response {
    let options: Vec<_> = inbound.query().collect();
    let query = match Query::new(audience, options.iter().map(|(name, value)| (&**name, &**value))) {
        Ok(query) => query,
        Err(problem) => return envelope::refusal(inbound, StatusCode::BAD_REQUEST, &problem),
    };
    let wants_csv = query.as_csv
        || (inbound.parameter("format").is_none() && inbound.header(header::ACCEPT) == Some("text/csv"));
    let response = match node.ledger.report(query).await {
        Ok(report) if wants_csv => respond::body(StatusCode::OK, "text/csv; charset=utf-8", report.to_csv()),
        Ok(report) => envelope::wrap(inbound, None, StatusCode::OK, "Report ready", Some(report)),
        Err(error @ ReportError::TooLarge) => {
            envelope::refusal(inbound, StatusCode::BAD_REQUEST, &error.to_string())
        }
        Err(ReportError::Unavailable(cause)) => {
            tracing::warn!(cause, "a report failed");
            envelope::refusal(inbound, StatusCode::SERVICE_UNAVAILABLE, "the ledger cannot be read just now")
        }
    };
    response.with(header::CACHE_CONTROL, "no-store")
}
