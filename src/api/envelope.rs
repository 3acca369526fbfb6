//! The envelope around every answer of the publisher API.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;

use super::inbound::Inbound;
use super::respond::{self, Response};
use crate::exchange::new_id;
use crate::telemetry::timestamp;

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "{T}Envelope")]
pub struct Envelope<'a, T> {
    /// The request's `request_id`, or one that Gavel made.
    request_id: &'a str,
    timestamp: String,
    /// In seconds.
    total_time: f64,
    #[schemars(extend("enum" = ["success", "error"]))]
    status: &'static str,
    /// On an error, the field and the cause.
    message: &'a str,
    data: Option<T>,
    error: Option<&'a str>,
}

/// An error has no data.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Error", inline)]
pub struct NoData;

pub fn wrap<T: Serialize>(
    inbound: &Inbound,
    request_id: Option<&str>,
    status: StatusCode,
    message: &str,
    data: Option<T>,
) -> Response {
    let made_up = request_id.is_none().then(|| new_id(inbound.unix_ms).to_string());
    let envelope = Envelope {
        request_id: request_id.or(made_up.as_deref()).unwrap_or_default(),
        timestamp: timestamp(inbound.unix_ms),
        total_time: inbound.arrived.elapsed().as_micros() as f64 / 1e6,
        status: if status.is_success() { "success" } else { "error" },
        message,
        data,
        error: (!status.is_success()).then_some(message),
    };
    respond::json(status, &envelope)
}

pub fn refusal(inbound: &Inbound, status: StatusCode, message: &str) -> Response {
    wrap::<NoData>(inbound, None, status, message, None)
}
