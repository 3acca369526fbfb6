//! `/openapi.json` and the schemas of DSP answers, generated from the types that the server reads and writes.

use std::sync::LazyLock;

use http::StatusCode;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::bid_request::AdResult;
use super::envelope::{Envelope, NoData};
use super::public::{BID_REQUEST_PATH, REPORT_PATH};
use super::respond::{self, Response};
use crate::chat::{AdRequestBody, BidAnswer, RenderAnswer};
use crate::ledger::Report;
use crate::openrtb::{BidRequest, BidResponse, SyncRequest, SyncResponse};
use crate::tracking::{FEEDBACK_PATH, FeedbackBody, REDIRECT_PATH, VIEW_PATH};

pub const OPENAPI_PATH: &str = "/openapi.json";
pub const BID_SCHEMA_PATH: &str = "/schemas/bid-answer.json";
pub const RENDER_SCHEMA_PATH: &str = "/schemas/render-answer.json";

pub fn document(path: &str) -> Option<Response> {
    static OPENAPI: LazyLock<String> = LazyLock::new(|| format!("{:#}", openapi()));
    static BID: LazyLock<String> =
        LazyLock::new(|| format!("{:#}", schemars::schema_for!(BidAnswer<'_>).as_value()));
    static RENDER: LazyLock<String> =
        LazyLock::new(|| format!("{:#}", schemars::schema_for!(RenderAnswer<'_>).as_value()));
    let text: &'static str = match path {
        OPENAPI_PATH => &OPENAPI,
        BID_SCHEMA_PATH => &BID,
        RENDER_SCHEMA_PATH => &RENDER,
        _ => return None,
    };
    Some(respond::body(StatusCode::OK, respond::JSON, text))
}

/// Requests are described as they are read, and responses as they are written.
struct Schemas {
    read: SchemaGenerator,
    written: SchemaGenerator,
}

impl Schemas {
    fn new() -> Self {
        let settings = || {
            SchemaSettings::draft2020_12()
                .with(|settings| settings.definitions_path = "/components/schemas".into())
        };
        Self {
            read: settings().for_deserialize().into_generator(),
            written: settings().for_serialize().into_generator(),
        }
    }

    fn request<T: JsonSchema>(&mut self) -> Value {
        json!({"required": true, "content": {respond::JSON: {"schema": self.read.subschema_for::<T>()}}})
    }

    fn response<T: JsonSchema>(&mut self, description: &str) -> Value {
        json!({"description": description, "content": {respond::JSON: {"schema": self.written.subschema_for::<T>()}}})
    }

    /// `successes`, and an error envelope for each of `errors`.
    fn responses(&mut self, mut successes: Value, errors: &[(&str, &str)]) -> Value {
        for (status, description) in errors {
            successes[status] = self.response::<Envelope<'_, NoData>>(description);
        }
        successes
    }
}

fn other(description: &str, content_type: &str) -> Value {
    json!({"description": description, "content": {content_type: {}}})
}

fn text(description: &str) -> Value {
    other(description, "text/plain")
}

/// A name that ends in `*` is required.
fn parameters(place: &str, list: &[(&str, &str)]) -> Vec<Value> {
    let parameter = |(name, description): &(&str, &str)| json!({"name": name.trim_end_matches('*'), "in": place, "required": name.ends_with('*'), "description": description, "schema": {"type": "string"}});
    list.iter().map(parameter).collect()
}

fn openapi() -> Value {
    let mut schemas = Schemas::new();
    let mut paths = Map::new();
    for mut group in [
        publisher_paths(&mut schemas),
        tracking_paths(&mut schemas),
        prebid_paths(&mut schemas),
        other_paths(),
    ] {
        paths.append(group.as_object_mut().expect("each group is an object"));
    }
    let mut definitions = schemas.read.take_definitions(true);
    definitions.append(&mut schemas.written.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Gavel", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION"), "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"}},
        "paths": paths,
        "components": {
            "schemas": definitions,
            "securitySchemes": {"key": {"type": "apiKey", "in": "header", "name": "thrad-api-key"}, "bearer": {"type": "http", "scheme": "bearer"}},
        },
    })
}

fn publisher_paths(schemas: &mut Schemas) -> Value {
    let keyed = json!([{"key": []}, {"bearer": []}]);
    let ad = json!({"200": schemas.response::<Envelope<'_, AdResult<'_>>>("An ad, or why there is none.")});
    let mut report = json!({"200": schemas.response::<Envelope<'_, Report>>("The figures.")});
    report["200"]["content"]["text/csv"] = json!({});
    json!({
        BID_REQUEST_PATH: {"post": {
            "operationId": "requestAd",
            "summary": "Run a chat auction",
            "security": keyed,
            "parameters": parameters("header", &[
                ("X-Forwarded-For", "The user's address is its first hop."),
                ("X-User-Country", "ISO 3166-1, alpha-2 or alpha-3."),
                ("X-User-Region", "The state or region."),
                ("X-User-City", "The city."),
                ("X-User-Timezone", "An IANA name."),
                ("X-User-Device", "mobile, desktop or tablet."),
            ]),
            "requestBody": schemas.request::<AdRequestBody<'_>>(),
            "responses": schemas.responses(ad, &[
                ("400", "The message names the field at fault."),
                ("401", "The key is missing or unknown."),
                ("403", "The origin is not allowed."),
                ("408", "The body came too slowly."),
                ("413", "The body is too large."),
                ("429", "The rate limit is exceeded."),
                ("503", "The server is past its capacity."),
            ]),
        }},
        REPORT_PATH: {"get": {
            "operationId": "getReport",
            "summary": "Get the key holder's own figures",
            "security": keyed,
            "parameters": parameters("query", &[
                ("from", "The first day, in UTC."),
                ("to", "The last day, in UTC."),
                ("group_by", "Any of day, publisher, dsp, request_type and experiment_tag, with commas. Default: day."),
                ("publisher", "Only this publisher."),
                ("dsp", "Only this DSP."),
                ("request_type", "Only this request type."),
                ("experiment_tag", "Only this tag."),
                ("traffic", "billed (the default) or test."),
                ("format", "json (the default) or csv."),
            ]),
            "responses": schemas.responses(report, &[
                ("400", "The message names the option at fault."),
                ("401", "The key is missing or unknown."),
                ("403", "This key cannot read reports."),
                ("503", "The ledger cannot be read."),
            ]),
        }},
    })
}

fn tracking_paths(schemas: &mut Schemas) -> Value {
    let token = parameters("query", &[("token*", "Sealed by Gavel; use the URL as it was given.")]);
    let (altered, unwritable) = (
        ("400", "The token is missing or altered."),
        ("503", "The ledger cannot be written; send it again."),
    );
    json!({
        VIEW_PATH: {"get": {
            "operationId": "recordImpression",
            "summary": "Record an impression",
            "parameters": token,
            "responses": schemas.responses(json!({"200": other("Recorded, now or before.", "image/gif")}), &[altered, ("410", "The token has expired."), unwritable]),
        }},
        REDIRECT_PATH: {"get": {
            "operationId": "recordClick",
            "summary": "Record a click, and go on to the advertiser",
            "parameters": token,
            "responses": schemas.responses(json!({"302": {"description": "To the advertiser."}, "503": other("Not recorded. The page leads on.", "text/html")}), &[altered]),
        }},
        FEEDBACK_PATH: {"post": {
            "operationId": "sendFeedback",
            "summary": "Record a thumbs up or down",
            "requestBody": schemas.request::<FeedbackBody>(),
            "responses": schemas.responses(
                json!({"204": {"description": "Recorded, now or before."}}),
                &[("404", "The ad has no impression."), ("413", "The body is too large."), ("422", "The message names the field at fault."), unwritable],
            ),
        }},
    })
}

fn prebid_paths(schemas: &mut Schemas) -> Value {
    let (invalid, opted_out) =
        (text("Starts with `Invalid request:`, and says what to fix."), text("The user has opted out."));
    json!({
        "/openrtb2/auction": {"post": {
            "operationId": "runOpenRtbAuction",
            "summary": "Run an OpenRTB auction, as Prebid Server does",
            "requestBody": schemas.request::<BidRequest<'_>>(),
            "responses": {
                "200": schemas.response::<BidResponse>("The bids, if any."),
                "400": invalid,
                "413": text("The body is too large."),
                "503": text("The server is past its capacity."),
            },
        }},
        "/cookie_sync": {"post": {
            "operationId": "listSyncs",
            "summary": "List the DSPs that this browser should sync with",
            "requestBody": schemas.request::<SyncRequest<'_>>(),
            "responses": {"200": schemas.response::<SyncResponse<'_>>("The syncs."), "400": invalid, "401": opted_out},
        }},
        "/setuid": {"get": {
            "operationId": "setUid",
            "summary": "Store a DSP's id for this browser in the uids cookie",
            "parameters": parameters("query", &[
                ("bidder*", "The DSP's id."),
                ("uid", "Empty to forget the id."),
                ("gdpr", "1 if GDPR applies."),
                ("gdpr_consent", "A TCF consent string."),
                ("us_privacy", "A US Privacy string."),
                ("gpp", "A GPP string."),
                ("gpp_sid", "The GPP sections in force."),
                ("f", "i for a pixel, b for a blank page."),
            ]),
            "responses": {
                "200": {"description": "The cookie is set.", "content": {"image/gif": {}, "text/html": {}}},
                "400": invalid,
                "401": opted_out,
                "451": text("The user's privacy choices forbid it."),
            },
        }},
        "/cache": {"get": {
            "operationId": "getCachedBid",
            "summary": "Get a cached bid or VAST document",
            "parameters": parameters("query", &[("uuid*", "From hb_cache_id or hb_uuid.")]),
            "responses": {
                "200": {"description": "The bid, or its VAST.", "content": {respond::JSON: {}, "application/xml": {}}},
                "400": invalid,
                "404": text("Unknown or expired."),
            },
        }},
    })
}

fn other_paths() -> Value {
    let get = |id: &str, summary: &str, responses: Value| json!({"get": {"operationId": id, "summary": summary, "responses": responses}});
    let schema = json!({"200": other("A JSON Schema.", respond::JSON)});
    json!({
        "/healthz": get("getHealth", "Whether the process is up", json!({"200": text("It is.")})),
        "/readyz": get("getReadiness", "Whether it should get traffic", json!({"200": text("It should."), "503": text("It is shutting down.")})),
        "/tag.js": get("getTag", "The publisher tag", json!({"200": other("The script.", "text/javascript")})),
        BID_SCHEMA_PATH: get("getBidSchema", "The schema of a chat DSP's bid answer", schema.clone()),
        RENDER_SCHEMA_PATH: get("getRenderSchema", "The schema of a chat DSP's render answer", schema),
    })
}
