//! The routes of the public port.

use http::{Method, StatusCode, header};

use super::inbound::Inbound;
use super::respond::{self, Response, WithHeader};
use super::{Context, assets, bid_request, cors, envelope, openapi, prebid, reports, tracking};
use crate::telemetry::{METRICS, Route};
use crate::tracking::{FEEDBACK_PATH, REDIRECT_PATH, VIEW_PATH};

pub const BID_REQUEST_PATH: &str = "/api/v1/ssp/bid-request";
pub const REPORT_PATH: &str = "/api/v1/report";

#[derive(Clone, Copy)]
enum Endpoint {
    BidRequest,
    Auction,
    View,
    Click,
    Feedback,
    Report,
    CookieSync,
    SetUid,
    Cache,
    Document,
}

/// The endpoint at `path`, its methods, and what it is counted under.
fn find(path: &str) -> Option<(Endpoint, &'static str, Route)> {
    Some(match path.strip_suffix('/').unwrap_or(path) {
        BID_REQUEST_PATH => (Endpoint::BidRequest, "POST", Route::Chat),
        "/openrtb2/auction" => (Endpoint::Auction, "POST", Route::OpenRtb),
        // No HEAD here: a link checker's probe is not an event.
        VIEW_PATH => (Endpoint::View, "GET, POST", Route::Tracking),
        REDIRECT_PATH => (Endpoint::Click, "GET", Route::Tracking),
        FEEDBACK_PATH => (Endpoint::Feedback, "POST", Route::Tracking),
        REPORT_PATH => (Endpoint::Report, "GET", Route::Other),
        "/cookie_sync" => (Endpoint::CookieSync, "POST", Route::Other),
        "/setuid" => (Endpoint::SetUid, "GET", Route::Other),
        "/cache" => (Endpoint::Cache, "GET", Route::Other),
        "/healthz"
        | "/readyz"
        | "/tag.js"
        | openapi::OPENAPI_PATH
        | openapi::BID_SCHEMA_PATH
        | openapi::RENDER_SCHEMA_PATH => (Endpoint::Document, "GET, HEAD", Route::Other),
        _ => return None,
    })
}

const CLIENT_HUNG_UP: u16 = 499;

/// Counts a request when it ends. A client that hangs up ends it by dropping its future.
struct Counted {
    route: Route,
    status: u16,
}

impl Drop for Counted {
    fn drop(&mut self) {
        METRICS.count_response(self.route, self.status);
    }
}

pub async fn route(context: &Context, inbound: &mut Inbound) -> Response {
    let found = find(inbound.uri.path());
    let mut counted =
        Counted { route: found.map_or(Route::Other, |(_, _, route)| route), status: CLIENT_HUNG_UP };
    let mut response = match found {
        None => not_found(inbound),
        Some(_) if inbound.method == Method::OPTIONS => cors::preflight(inbound),
        Some((endpoint, methods, _)) if methods.split(", ").any(|method| inbound.method == method) => {
            serve(context, inbound, endpoint).await
        }
        Some((_, methods, _)) => {
            envelope::refusal(inbound, StatusCode::METHOD_NOT_ALLOWED, &format!("this path takes {methods}"))
                .with(header::ALLOW, methods)
        }
    };
    if response.status() != StatusCode::FORBIDDEN {
        cors::share(inbound, &mut response);
    }
    counted.status = response.status().as_u16();
    response
}

fn not_found(inbound: &Inbound) -> Response {
    envelope::refusal(inbound, StatusCode::NOT_FOUND, "there is no such path; /openapi.json lists them")
}

/// Each handler is boxed, so that an idle connection holds no room for the largest of them.
async fn serve(context: &Context, inbound: &mut Inbound, endpoint: Endpoint) -> Response {
    let node = &context.worker.node;
    let roster = &node.roster.load_full();
    match endpoint {
        Endpoint::BidRequest => Box::pin(bid_request::serve(context, roster, inbound)).await,
        Endpoint::Auction => Box::pin(prebid::auction(context, roster, inbound)).await,
        Endpoint::View => Box::pin(tracking::view(node, roster, inbound)).await,
        Endpoint::Click => Box::pin(tracking::click(node, roster, inbound)).await,
        Endpoint::Feedback => Box::pin(tracking::feedback(node, roster, inbound)).await,
        Endpoint::Report => Box::pin(reports::for_key(node, roster, inbound)).await,
        Endpoint::CookieSync => {
            Box::pin(prebid::cookie_sync(roster, inbound)).await.unwrap_or_else(prebid::refuse)
        }
        Endpoint::SetUid => prebid::set_uid(roster, inbound).unwrap_or_else(prebid::refuse),
        Endpoint::Cache => Box::pin(prebid::cached(context, inbound)).await.unwrap_or_else(prebid::refuse),
        Endpoint::Document => {
            let path = inbound.uri.path().trim_end_matches('/');
            respond::probe(node, path).or_else(|| openapi::document(path)).unwrap_or_else(assets::tag)
        }
    }
}
