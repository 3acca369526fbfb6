//! The first rules for any DSP's answer: it must arrive, with a good status and within the size limit.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;

use super::Buyer;
use crate::auction::{Reason, Rejection, RequestType};
use crate::bidder::{Closed, Failure, Permit, Reply};
use crate::config::Config;
use crate::gzip::InflateError;
use crate::privacy::{Policy, Purpose};

/// Leave to call `buyer`, or why it is not asked.
pub fn admit(
    buyer: &Buyer,
    kind: RequestType,
    privacy: &Policy,
    config: &Config,
) -> Result<Permit, Rejection> {
    if !privacy.allows(buyer.settings.gvl_id, Purpose::BasicAds) {
        return Err(Reason::PrivacyBlocked.because(match buyer.settings.gvl_id {
            Some(_) => "GDPR applies, and there is no valid consent to this DSP's gvl_id and to purpose 2",
            None => "GDPR applies, and this DSP has no gvl_id",
        }));
    }
    buyer
        .gate
        .admit_bid(kind, config.dsp_calls.throttle)
        .map_err(|closed| Reason::Throttled.because(closed.detail()))
}

pub fn bid_body(reply: &Reply, allowed: Duration) -> Result<&Bytes, Rejection> {
    let answer = reply.result.as_ref().map_err(|failure| match failure {
        Failure::TimedOut if reply.is_probe => Reason::Throttled.because(Closed::Failing.detail()),
        Failure::TimedOut => Reason::Timeout
            .because(format!("no complete answer within the deadline of {} ms", allowed.as_millis())),
        Failure::Connection(cause) => Reason::ConnectionError.because(cause.clone()),
    })?;
    match (answer.status, &answer.body) {
        (StatusCode::NO_CONTENT, _) => Err(Reason::Declined.because("the status is 204")),
        (StatusCode::OK, Ok(body)) => Ok(body),
        (StatusCode::OK, Err(InflateError::TooLarge)) => {
            Err(Reason::InvalidResponse.because("the body is past the size limit (limits.dsp_answer_bytes)"))
        }
        (StatusCode::OK, Err(InflateError::Corrupt)) => {
            Err(Reason::InvalidResponse.because("the body is damaged gzip"))
        }
        (status, _) => {
            Err(Reason::HttpError
                .because(format!("the status is {status}; it must be 200, or 204 to decline")))
        }
    }
}

pub fn render_body(reply: &Reply, allowed: Duration) -> Result<&Bytes, Rejection> {
    bid_body(reply, allowed).map_err(|rejection| {
        let reason =
            if rejection.reason == Reason::Timeout { Reason::RenderTimeout } else { Reason::RenderFailed };
        match &reply.result {
            Ok(answer) if answer.status != StatusCode::OK => {
                reason.because(format!("render: the status is {}; it must be 200", answer.status))
            }
            _ => reason.because(format!("render: {}", rejection.detail)),
        }
    })
}
