//! Impressions, clicks and feedback. Each is acknowledged only once the ledger has it.

use http::{StatusCode, header};

use super::envelope;
use super::inbound::{Inbound, Refusal};
use super::respond::{self, Response, WithHeader};
use crate::auction::Money;
use crate::exchange::{Node, Roster};
use crate::json::{self, FieldError};
use crate::ledger::{Event, Recorded};
use crate::telemetry::METRICS;
use crate::tracking::{Claim, FeedbackBody, Notice, NoticeKind};

fn count(kind: &str, result: &str) {
    METRICS.events.with_label_values(&[kind, result]).inc();
}

async fn record(node: &Node, kind: &str, event: Event) -> Result<Recorded, Refusal> {
    let result = node.ledger.record(event).await;
    count(
        kind,
        match result {
            Ok(Recorded::New) => "recorded",
            Ok(Recorded::Duplicate) => "duplicate",
            Ok(Recorded::NoImpression) => "rejected",
            Err(_) => "unavailable",
        },
    );
    result.map_err(|_| {
        Refusal::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the ledger cannot be written just now; send the event again",
        )
    })
}

fn open_token(roster: &Roster, inbound: &Inbound) -> Option<Claim> {
    roster.sealer.open(&inbound.parameter("token")?)
}

fn bad_token(inbound: &Inbound, kind: &str) -> Response {
    count(kind, "rejected");
    envelope::refusal(inbound, StatusCode::BAD_REQUEST, "token is missing, altered, or not one for this path")
}

pub async fn view(node: &Node, roster: &Roster, inbound: &Inbound) -> Response {
    let Some(Claim::View { sale, gross_micros, net_micros, billing_url, feedback }) =
        open_token(roster, inbound)
    else {
        return bad_token(inbound, "impression");
    };
    if sale.expires_ms <= inbound.unix_ms {
        count("impression", "expired");
        return envelope::refusal(
            inbound,
            StatusCode::GONE,
            "token has expired, so the impression is not counted",
        );
    }
    let event = Event::Impression {
        sale,
        gross: Money::from_micros(gross_micros),
        net: Money::from_micros(net_micros),
        feedback_route: feedback.map(|route| route.to_stored()).unwrap_or_default(),
        billing_notice: billing_url.map(|url| Notice::get(NoticeKind::Billing, url).to_stored()),
    };
    match record(node, "impression", event).await {
        Ok(_) => respond::pixel(),
        Err(refusal) => envelope::refusal(inbound, refusal.status, &refusal.message),
    }
}

pub async fn click(node: &Node, roster: &Roster, inbound: &Inbound) -> Response {
    let Some(Claim::Click { sale, tile, destination, trackers }) = open_token(roster, inbound) else {
        return bad_token(inbound, "click");
    };
    // A header holds only ASCII. A URL that is plain already goes out byte for byte, in case it is signed.
    let is_plain = destination.bytes().all(|byte| byte.is_ascii_graphic());
    let destination =
        (!is_plain).then(|| url::Url::parse(&destination).ok()).flatten().map_or(destination, String::from);
    let response = if sale.expires_ms <= inbound.unix_ms {
        count("click", "expired");
        redirect(&destination)
    } else if let Ok(recorded) = record(node, "click", Event::Click { sale: sale.clone(), tile }).await {
        for url in trackers.into_iter().filter(|_| recorded == Recorded::New) {
            node.notifier.send(sale.dsp.as_str().into(), Notice::get(NoticeKind::Click, url));
        }
        redirect(&destination)
    } else {
        detour(&destination)
    };
    response.with(header::CACHE_CONTROL, "no-store")
}

fn redirect(destination: &str) -> Response {
    respond::empty(StatusCode::FOUND).with_text(header::LOCATION, destination)
}

/// The click is not acknowledged, but the person who made it should still get where they were going.
fn detour(destination: &str) -> Response {
    let link = destination.replace('&', "&amp;").replace('"', "&quot;").replace('<', "&lt;");
    let page = format!(
        "<!doctype html><title>Redirecting</title><p>This click could not be recorded. <a href=\"{link}\">Continue to the advertiser</a>."
    );
    respond::body(StatusCode::SERVICE_UNAVAILABLE, respond::HTML, page)
        .with_text(header::REFRESH, &format!("0; url={destination}"))
}

pub async fn feedback(node: &Node, roster: &Roster, inbound: &mut Inbound) -> Response {
    match take_feedback(node, roster, inbound).await {
        Ok(()) => respond::empty(StatusCode::NO_CONTENT),
        Err(refusal) => envelope::refusal(inbound, refusal.status, &refusal.message),
    }
}

async fn take_feedback(node: &Node, roster: &Roster, inbound: &mut Inbound) -> Result<(), Refusal> {
    let bytes = inbound.body(&roster.config.limits).await?;
    let read = || {
        let tree = json::parse(&bytes, roster.config.limits.nesting)
            .map_err(|problem| FieldError::new("", problem))?;
        json::read::<FeedbackBody>(&tree).and_then(|body| body.check().map(|()| body))
    };
    let body = read().map_err(|error| Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, error))?;
    let not_found = || {
        Refusal::new(
            StatusCode::NOT_FOUND,
            "bid_id has no impression; feedback is taken only for an ad that was seen",
        )
    };
    let user_agent = inbound.header("x-user-agent").or(inbound.header(header::USER_AGENT));
    let user_agent = user_agent.map(|text| text[..text.floor_char_boundary(1024)].to_owned());
    let feedback = body.into_event(inbound.user_address(), user_agent).ok_or_else(not_found)?;
    match record(node, "feedback", Event::Feedback(feedback)).await? {
        Recorded::NoImpression => Err(not_found()),
        Recorded::New | Recorded::Duplicate => Ok(()),
    }
}
