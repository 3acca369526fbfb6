//! The console and the publisher tag, built into the binary.

use http::{StatusCode, header};

use super::respond::{self, Response, WithHeader};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const TAG: &str = include_str!("tag.js");

macro_rules! console_files {
    ($($name:literal,)*) => {
        &[$((concat!("/console/", $name), include_str!(concat!("console/", $name))),)*]
    };
}

/// Each path with its text. A file in `console/` is served only if it is listed here.
const CONSOLE_FILES: &[(&str, &str)] = console_files![
    "api.js",
    "auctions.css",
    "auctions.js",
    "base.css",
    "chart.js",
    "conversation.js",
    "dom.js",
    "format.js",
    "icon.svg",
    "main.js",
    "options.js",
    "overview.css",
    "overview.js",
    "playground.css",
    "playground.js",
    "reasons.js",
    "status.js",
    "waterfall.css",
    "waterfall.js",
];

pub fn tag() -> Response {
    respond::body(StatusCode::OK, SCRIPT, TAG).with(header::CACHE_CONTROL, "public, max-age=300")
}

pub fn console_file(path: &str) -> Option<Response> {
    let (content_type, text) = match path {
        "/" => (respond::HTML, include_str!("console/index.html")),
        "/tag.js" => (SCRIPT, TAG),
        _ => (content_type(path), CONSOLE_FILES.iter().find(|(listed, _)| *listed == path)?.1),
    };
    Some(respond::body(StatusCode::OK, content_type, text))
}

fn content_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => SCRIPT,
    }
}
