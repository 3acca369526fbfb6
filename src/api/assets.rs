//! The console and the publisher tag, built into the binary.

use http::{StatusCode, header};

use super::respond::{self, Response, WithHeader};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const TAG: &str = include_str!("tag.js");

pub fn tag() -> Response {
    respond::body(StatusCode::OK, SCRIPT, TAG).with(header::CACHE_CONTROL, "public, max-age=300")
}

pub fn console_file(path: &str) -> Option<Response> {
    let (content_type, text) = match path {
        "/" => (respond::HTML, include_str!("console/index.html")),
        "/tag.js" => (SCRIPT, TAG),
        _ => return None,
    };
    Some(respond::body(StatusCode::OK, content_type, text))
}
