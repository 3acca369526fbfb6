//! The endpoints of Prebid Server: `/openrtb2/auction`, `/cookie_sync`, `/setuid` and `/cache`.

use http::{StatusCode, header};

use super::Context;
use super::inbound::{Inbound, Refusal};
use super::respond::{self, Response, WithHeader};
use crate::config::{Protocol, SyncType};
use crate::exchange::{OpenRtbAuction, Roster};
use crate::json::{self, FieldError, excerpt};
use crate::openrtb::{HttpFacts, SyncRequest, Uids};

pub fn refuse(refusal: Refusal) -> Response {
    match refusal.status {
        StatusCode::BAD_REQUEST | StatusCode::PAYLOAD_TOO_LARGE => {
            respond::text(refusal.status, &format!("Invalid request: {}", refusal.message))
        }
        _ => respond::plain_refusal(refusal),
    }
}

fn cookie(inbound: &Inbound) -> Uids {
    Uids::read(
        inbound.headers.get_all(header::COOKIE).iter().map(http::HeaderValue::as_bytes),
        inbound.unix_ms,
    )
}

pub async fn auction(context: &Context, roster: &Roster, inbound: &mut Inbound) -> Response {
    let serving = async {
        let limits = &roster.config.limits;
        let _ticket = context
            .admission
            .admit(limits)
            .map_err(|message| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, message))?;
        let body = inbound.body(limits).await?;
        let facts = HttpFacts {
            address: inbound.user_address(),
            user_agent: inbound.header(header::USER_AGENT),
            referer: inbound.header(header::REFERER),
            is_https: inbound.is_https(),
            has_gpc: inbound.has_gpc(),
        };
        let auction = OpenRtbAuction {
            worker: &context.worker,
            roster,
            facts,
            cookie: cookie(inbound),
            arrived: inbound.arrived,
            unix_ms: inbound.unix_ms,
        };
        let (response, deadline) =
            auction.run(&body).await.map_err(|error| Refusal::bad_request(error.within("request")))?;
        context.admission.note_deadline(deadline);
        Ok(respond::body(StatusCode::OK, respond::JSON, response))
    };
    serving.await.unwrap_or_else(refuse)
}

fn cookie_unless_opted_out(inbound: &Inbound) -> Result<Uids, Refusal> {
    Some(cookie(inbound))
        .filter(|cookie| !cookie.optout)
        .ok_or_else(|| Refusal::new(StatusCode::UNAUTHORIZED, "the user has opted out"))
}

pub async fn cookie_sync(roster: &Roster, inbound: &mut Inbound) -> Result<Response, Refusal> {
    let body = inbound.body(&roster.config.limits).await?;
    let cookie = cookie_unless_opted_out(inbound)?;
    let tree = json::parse(&body, roster.config.limits.nesting)
        .map_err(|problem| Refusal::bad_request(FieldError::new("", problem)))?;
    let answer = json::read::<SyncRequest<'_>>(&tree).and_then(|request| {
        SyncRequest { has_gpc: inbound.has_gpc(), ..request }.answer(
            &roster.config,
            &cookie,
            &roster.public_url,
        )
    });
    Ok(respond::json(StatusCode::OK, &answer.map_err(Refusal::bad_request)?))
}

pub fn set_uid(roster: &Roster, inbound: &Inbound) -> Result<Response, Refusal> {
    let mut cookie = cookie_unless_opted_out(inbound)?;
    let [bidder, uid, gdpr, consent, us_privacy, gpp, gpp_sid, format] =
        ["bidder", "uid", "gdpr", "gdpr_consent", "us_privacy", "gpp", "gpp_sid", "f"]
            .map(|name| inbound.parameter(name).filter(|value| !value.is_empty()));
    let bidder = bidder.ok_or_else(|| Refusal::bad_request("bidder is required"))?;
    let dsp = (roster
        .config
        .dsps
        .iter()
        .find(|dsp| dsp.id.eq_ignore_ascii_case(&bidder) && dsp.protocol == Protocol::OpenRtb))
    .ok_or_else(|| Refusal::bad_request(format!("bidder \"{}\" is not a known bidder", excerpt(&bidder))))?;
    let uid = uid.unwrap_or_default();
    if uid.len() > Uids::MAX_UID_BYTES {
        return Err(Refusal::bad_request(format!("uid is longer than {} bytes", Uids::MAX_UID_BYTES)));
    }
    let choices = SyncRequest {
        gdpr: gdpr.map(|text| text.parse().unwrap_or(u8::MAX)),
        gdpr_consent: consent.as_deref(),
        us_privacy: us_privacy.as_deref(),
        gpp: gpp.as_deref(),
        gpp_sid: gpp_sid.as_deref(),
        has_gpc: inbound.has_gpc(),
        ..SyncRequest::default()
    };
    // Forgetting an id needs no consent.
    if !choices.permission(roster.config.privacy.enforce_tcf).map_err(Refusal::bad_request)?(dsp)
        && !uid.is_empty()
    {
        return Err(Refusal::new(
            StatusCode::UNAVAILABLE_FOR_LEGAL_REASONS,
            "the user's privacy choices do not let this bidder store an id",
        ));
    }
    let response = match format.as_deref() {
        Some("i") => respond::pixel(),
        None if dsp.sync_type == SyncType::Redirect => respond::pixel(),
        Some("b") | None => {
            respond::body(StatusCode::OK, respond::HTML, "").with(header::CACHE_CONTROL, "no-store")
        }
        Some(_) => return Err(Refusal::bad_request("f must be i for a pixel or b for a blank page")),
    };
    cookie.set(&dsp.id, &uid, inbound.unix_ms);
    Ok(response.with_text(
        header::SET_COOKIE,
        &cookie.into_header(inbound.is_https() || roster.public_url.starts_with("https:")),
    ))
}

pub async fn cached(context: &Context, inbound: &Inbound) -> Result<Response, Refusal> {
    let uuid = inbound
        .parameter("uuid")
        .filter(|uuid| !uuid.is_empty())
        .ok_or_else(|| Refusal::bad_request("uuid is required"))?;
    let not_found =
        || Refusal::new(StatusCode::NOT_FOUND, "nothing is cached under that uuid; it may have expired");
    let entry = context
        .worker
        .state
        .cached_bid(uuid.parse().map_err(|_| not_found())?)
        .await
        .ok_or_else(not_found)?;
    // A browser would run scripts in a DSP's XML as this origin's own.
    Ok(respond::body(
        StatusCode::OK,
        if entry.is_xml { "application/xml" } else { respond::JSON },
        entry.body,
    )
    .with(header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'")
    .with(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
}
