//! Cross-origin requests.

use http::{HeaderValue, StatusCode, header};

use super::inbound::Inbound;
use super::respond::{self, Response, WithHeader};

/// Whether `origin` is in a publisher's list, where `https://*.example.com` stands for any subdomain.
pub fn is_listed(origin: &str, allowed: &[String]) -> bool {
    let origin = normalized(origin);
    allowed.iter().map(|pattern| normalized(pattern)).any(|pattern| match pattern.split_once("://*.") {
        Some((scheme, parent)) => {
            let host = origin.strip_prefix(scheme).and_then(|rest| rest.strip_prefix("://"));
            host.and_then(|host| host.strip_suffix(parent)).is_some_and(|subdomain| subdomain.ends_with('.'))
        }
        None => pattern == "*" || pattern == origin,
    })
}

fn normalized(origin: &str) -> String {
    let origin = origin.trim_end_matches('/').to_ascii_lowercase();
    let default_port = if origin.starts_with("https:") { ":443" } else { ":80" };
    origin.strip_suffix(default_port).map(str::to_owned).unwrap_or(origin)
}

/// A preflight carries no key, so it cannot be judged. The request that follows is.
pub fn preflight(inbound: &Inbound) -> Response {
    let asked = inbound
        .header(header::ACCESS_CONTROL_REQUEST_HEADERS)
        .unwrap_or("content-type, authorization, thrad-api-key");
    respond::empty(StatusCode::NO_CONTENT)
        .with(header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, OPTIONS")
        .with_text(header::ACCESS_CONTROL_ALLOW_HEADERS, asked)
        .with(header::ACCESS_CONTROL_MAX_AGE, "7200")
}

/// Lets the calling page read the response.
pub fn share(inbound: &Inbound, response: &mut Response) {
    let Some(origin) = inbound.headers.get(header::ORIGIN) else { return };
    let exposed = "Retry-After, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset";
    response.headers_mut().extend([
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone()),
        (header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true")),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed)),
        (header::VARY, HeaderValue::from_static("Origin")),
    ]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origins_match_whole() {
        let allowed = ["https://Chat.example:443/".to_owned(), "https://*.apps.example".to_owned()];
        for origin in ["https://chat.example", "https://a.b.apps.example"] {
            assert!(is_listed(origin, &allowed), "{origin}");
        }
        for origin in [
            "http://chat.example",
            "https://chat.example:8443",
            "https://chat.example.evil.example",
            "https://apps.example",
            "https://myapps.example",
            "null",
        ] {
            assert!(!is_listed(origin, &allowed), "{origin}");
        }
    }
}
