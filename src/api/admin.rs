//! The routes of the admin port: metrics, operator reports, and the console.

use base64::Engine;
use http::{Method, StatusCode, header};
use serde_json::json;

use super::inbound::{Inbound, Refusal};
use super::public::REPORT_PATH;
use super::respond::{self, Response, WithHeader};
use super::{Context, assets, bid_request, reports};
use crate::exchange::{KeyHolder, Roster};
use crate::ledger::Audience;
use crate::telemetry::METRICS;

const RECENT_SHOWN: usize = 100;

/// The console's own files come only from here. Ads bring images, pixels and feedback from elsewhere.
const CONTENT_POLICY: &str = "default-src 'self'; img-src 'self' data: http: https:; connect-src 'self' http: https:; \
    base-uri 'none'; form-action 'self'; frame-ancestors 'none'";

pub async fn route(context: &Context, inbound: &mut Inbound) -> Response {
    let node = &context.worker.node;
    if let Some(response) = respond::probe(node, inbound.uri.path()) {
        return response;
    }
    let roster = &node.roster.load_full();
    let response = match check_caller(roster, inbound) {
        Ok(()) => serve(context, roster, inbound).await,
        Err(refusal) if refusal.status == StatusCode::UNAUTHORIZED => {
            respond::plain_refusal(refusal).with(header::WWW_AUTHENTICATE, "Basic realm=\"Gavel admin\"")
        }
        Err(refusal) => respond::plain_refusal(refusal),
    };
    response
        .with(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY)
        .with(header::X_FRAME_OPTIONS, "DENY")
        .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .with(header::REFERRER_POLICY, "same-origin")
        .with(header::CACHE_CONTROL, "no-store")
}

async fn serve(context: &Context, roster: &Roster, inbound: &mut Inbound) -> Response {
    let node = &context.worker.node;
    let not_found = || respond::text(StatusCode::NOT_FOUND, "there is no such path on the admin port");
    match (&inbound.method, inbound.uri.path()) {
        (&Method::POST, "/api/playground") => bid_request::playground(context, roster, inbound).await,
        (&Method::GET, "/metrics") => {
            for buyer in &roster.buyers {
                buyer.metrics.throttled.set(buyer.gate.throttled_for().next().is_some().into());
                buyer.metrics.in_flight.set(buyer.gate.in_flight() as i64);
            }
            respond::body(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", METRICS.render())
        }
        (&Method::GET, REPORT_PATH) => reports::for_audience(node, inbound, Audience::Operator).await,
        (&Method::GET, "/api/overview") => {
            respond::json(StatusCode::OK, &context.history.borrow().overview(roster))
        }
        (&Method::GET, "/api/auctions") => {
            let records =
                node.recent.find(inbound.parameter("request_id").unwrap_or_default().trim(), RECENT_SHOWN);
            respond::json(
                StatusCode::OK,
                &json!({"auctions": records.iter().map(|record| record.summary()).collect::<Vec<_>>()}),
            )
        }
        (&Method::GET | &Method::HEAD, path) => assets::console_file(path).unwrap_or_else(not_found),
        _ => not_found(),
    }
}

fn check_caller(roster: &Roster, inbound: &Inbound) -> Result<(), Refusal> {
    let forbidden = |message| Err(Refusal::new(StatusCode::FORBIDDEN, message));
    let host = inbound.header(header::HOST).unwrap_or_default();
    if roster.config.server.admin_token.is_some() {
        if token(inbound).and_then(|token| roster.holder_of(&token)) != Some(KeyHolder::Operator) {
            return Err(Refusal::new(
                StatusCode::UNAUTHORIZED,
                "send server.admin_token as a Bearer token, or as the password",
            ));
        }
    } else if !is_unspoofable(host) {
        return forbidden(
            "with no server.admin_token, the admin port answers only to localhost or an IP address",
        );
    }
    let is_link_to_console = inbound.method == Method::GET && inbound.uri.path() == "/";
    let is_from_elsewhere = match inbound.header("sec-fetch-site") {
        Some(site) => !matches!(site, "same-origin" | "none"),
        None => inbound
            .header(header::ORIGIN)
            .is_some_and(|origin| origin.split_once("://").map(|(_, rest)| rest) != Some(host)),
    };
    if is_from_elsewhere && !is_link_to_console {
        return forbidden("pages on other sites cannot use the admin port");
    }
    // A form on another site cannot send this type, whatever headers an old browser leaves out.
    if inbound.method == Method::POST
        && !inbound.header(header::CONTENT_TYPE).is_some_and(|kind| kind.starts_with(respond::JSON))
    {
        return forbidden("Content-Type must be application/json");
    }
    Ok(())
}

/// Scripts send a Bearer token. A browser asks its user, and sends the token as a Basic password.
fn token(inbound: &Inbound) -> Option<Vec<u8>> {
    inbound.credentials("bearer").map(Into::into).or_else(|| {
        let pair = base64::engine::general_purpose::STANDARD.decode(inbound.credentials("basic")?).ok()?;
        pair.splitn(2, |byte| *byte == b':').nth(1).map(Into::into)
    })
}

/// Another site can point a name of its own at loopback, and then counts as the same origin. It cannot
/// do so with an address, or with `localhost`.
fn is_unspoofable(host: &str) -> bool {
    host.is_empty()
        || host.parse::<http::uri::Authority>().is_ok_and(|authority| {
            let name = authority.host().trim_matches(['[', ']']);
            name.eq_ignore_ascii_case("localhost") || name.parse::<std::net::IpAddr>().is_ok()
        })
}
