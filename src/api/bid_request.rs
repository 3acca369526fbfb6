//! `POST /api/v1/ssp/bid-request`.

use http::{HeaderName, StatusCode, header};
use schemars::JsonSchema;
use serde::Serialize;

use super::envelope::{self, NoData};
use super::inbound::{Inbound, Refusal};
use super::respond::Response;
use super::{Context, cors};
use crate::auction::NoAd;
use crate::chat::{AdRequest, DspReport, ServedAd, Visitor};
use crate::exchange::{ChatAuction, ChatResult, KeyHolder, Publisher, Roster, new_id};
use crate::json;
use crate::rate_window::RateStatus;
use crate::state::SharedLimit;
use crate::telemetry::millis;

#[derive(Serialize, JsonSchema)]
pub struct AdResult<'a> {
    /// Null if there is no ad.
    bid: Option<&'a ServedAd>,
    #[serde(skip_serializing_if = "Option::is_none")]
    no_bid_reason: Option<NoAd>,
    /// Only in debug.
    #[serde(skip_serializing_if = "Option::is_none")]
    dsps: Option<Vec<DspReport<'a>>>,
    /// Only in debug: how long DSPs had to bid.
    #[serde(skip_serializing_if = "Option::is_none")]
    deadline_ms: Option<f64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Live,
    Staging,
    /// The console: test traffic, always in debug, and outside the rate limit.
    Playground,
}

/// What is known of a request so far, and goes into its answer whether that is an ad or an error.
#[derive(Default)]
struct Progress {
    request_id: Option<String>,
    rate: Option<RateStatus>,
}

pub async fn serve(context: &Context, roster: &Roster, inbound: &mut Inbound) -> Response {
    answer(context, roster, inbound, identify(roster, inbound)).await
}

pub async fn playground(context: &Context, roster: &Roster, inbound: &mut Inbound) -> Response {
    let wanted = inbound.parameter("publisher");
    let publisher =
        roster.publishers.iter().find(|publisher| wanted.as_ref().is_none_or(|id| **id == *publisher.id));
    let caller = publisher
        .map(|publisher| (publisher, Mode::Playground))
        .ok_or_else(|| Refusal::bad_request("publisher is not in the config"));
    answer(context, roster, inbound, caller).await
}

fn identify<'r>(roster: &'r Roster, inbound: &Inbound) -> Result<(&'r Publisher, Mode), Refusal> {
    let unauthorized = |message| Refusal::new(StatusCode::UNAUTHORIZED, message);
    let key = inbound.api_key().ok_or_else(|| {
        unauthorized("thrad-api-key is missing; send the key in that header, or as Authorization: Bearer")
    })?;
    match roster.holder_of(key.as_bytes()) {
        Some(KeyHolder::Publisher(index)) => Ok((&roster.publishers[index], Mode::Live)),
        Some(KeyHolder::Staging(index)) => Ok((&roster.publishers[index], Mode::Staging)),
        _ => Err(unauthorized("thrad-api-key is not a publisher's api_key or staging_key")),
    }
}

fn check_origin(publisher: &Publisher, inbound: &Inbound) -> Result<(), Refusal> {
    if let Some((origin, allowed)) =
        inbound.headers.get(header::ORIGIN).zip(publisher.settings.allowed_origins.as_deref())
    {
        let origin = String::from_utf8_lossy(origin.as_bytes());
        if !cors::is_listed(&origin, allowed) {
            return Err(Refusal::new(
                StatusCode::FORBIDDEN,
                format!("Origin {} is not in this publisher's allowed_origins", json::excerpt(&origin)),
            ));
        }
    }
    Ok(())
}

async fn answer(
    context: &Context,
    roster: &Roster,
    inbound: &mut Inbound,
    caller: Result<(&Publisher, Mode), Refusal>,
) -> Response {
    let mut progress = Progress::default();
    let result = match caller {
        Ok((publisher, mode)) => auction(context, roster, inbound, publisher, mode, &mut progress).await,
        Err(refusal) => Err(refusal),
    };
    let mut response = result.unwrap_or_else(|refusal| {
        let request_id = progress.request_id.unwrap_or_else(|| new_id(inbound.unix_ms).to_string());
        // The message can quote the request, so it is for the caller alone.
        if context.worker.node.may_log(roster, inbound.unix_ms) {
            tracing::info!(request_id, status = refusal.status.as_u16(), "request refused");
        }
        envelope::wrap::<NoData>(inbound, Some(&request_id), refusal.status, &refusal.message, None)
    });
    if let Some(rate) = progress.rate {
        response.headers_mut().extend([
            (HeaderName::from_static("x-ratelimit-limit"), rate.limit.into()),
            (HeaderName::from_static("x-ratelimit-remaining"), rate.limit.saturating_sub(rate.used).into()),
            (HeaderName::from_static("x-ratelimit-reset"), (rate.resets_at_ms as u64).div_ceil(1000).into()),
        ]);
    }
    response
}

async fn auction(
    context: &Context,
    roster: &Roster,
    inbound: &mut Inbound,
    publisher: &Publisher,
    mode: Mode,
    progress: &mut Progress,
) -> Result<Response, Refusal> {
    let limits = &roster.config.limits;
    let rate_limit = publisher.settings.rate_limit.filter(|_| mode != Mode::Playground);
    let rate_window = &publisher.rate_windows[usize::from(mode == Mode::Staging)];
    // A request that is refused at the door takes nothing from the limit.
    progress.rate = rate_limit.map(|limit| rate_window.peek(limit, inbound.unix_ms));
    if mode != Mode::Playground {
        check_origin(publisher, inbound)?;
    }
    let _ticket = context
        .admission
        .admit(limits)
        .map_err(|message| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, message))?;
    let over_limit = || {
        Refusal::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("the key's rate_limit of {} requests a second is exceeded", rate_limit.unwrap_or(0)),
        )
    };
    // This node's own count is never above the shared one, so it can refuse before any other work.
    progress.rate = rate_limit.map(|limit| rate_window.take(limit, inbound.unix_ms));
    if progress.rate.is_some_and(|rate| !rate.is_allowed()) {
        return Err(over_limit());
    }

    let body = inbound.body(limits).await?;
    let upload_time = inbound.arrived.elapsed();
    let mut tree = json::parse(&body, limits.nesting)
        .map_err(|problem| Refusal::bad_request(format!("the body {problem}")))?;
    AdRequest::drop_unused(&mut tree);
    let own_id = tree
        .get("request_id")
        .and_then(json::Json::as_str)
        .filter(|id| !id.trim().is_empty() && id.len() <= AdRequest::MAX_ID_BYTES);
    let request_id =
        progress.request_id.insert(own_id.map_or_else(|| new_id(inbound.unix_ms).to_string(), str::to_owned));
    let mut request =
        AdRequest::read(&tree, &publisher.settings.config, limits.messages).map_err(Refusal::bad_request)?;
    request.production &= mode == Mode::Live;
    request.signals.gpc |= inbound.has_gpc();
    // DSPs tell auctions apart by their id, and nothing says that a publisher's ids are unique.
    let own_auction_id = own_id.map(|_| new_id(inbound.unix_ms).to_string());
    let allowed = publisher.timeouts.bidding(request.kind());
    if upload_time >= allowed {
        let message = format!(
            "the body took longer to arrive than the auction's deadline of {} ms",
            allowed.as_millis()
        );
        return Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, message));
    }

    let visitor = Visitor::new(&inbound.headers, inbound.user_address(), |address| {
        roster.geoip.as_ref()?.locate(address)
    });
    let shared_limit = rate_limit.map(|limit| SharedLimit {
        publisher: &publisher.id,
        is_staging: mode == Mode::Staging,
        limit,
    });
    let auction = ChatAuction {
        worker: &context.worker,
        roster,
        publisher,
        request: &request,
        request_id,
        auction_id: own_auction_id.as_deref().unwrap_or(request_id),
        arrived: inbound.arrived,
        unix_ms: inbound.unix_ms,
    };
    let (shared_rate, result) = auction.run(visitor, shared_limit).await;
    progress.rate = shared_rate.or(progress.rate);
    let ChatResult { ad, record } = result.ok_or_else(over_limit)?;
    context.admission.note_deadline(record.deadline);

    let debug = mode == Mode::Playground || (request.debug && publisher.settings.allow_debug);
    let data = AdResult {
        bid: ad.as_ref().ok(),
        no_bid_reason: record.no_ad,
        dsps: debug.then(|| record.dsp_reports()),
        deadline_ms: debug.then(|| millis(record.deadline)),
    };
    Ok(envelope::wrap(
        inbound,
        Some(request_id),
        StatusCode::OK,
        if ad.is_ok() { "Bid successful" } else { "No bid" },
        Some(data),
    ))
}
