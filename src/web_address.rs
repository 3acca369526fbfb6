//! Checks on URLs and domains that come from outside. No I/O.

use url::{Host, Url};

/// Whether `text` is an absolute http(s) URL, written so that every client reads it the same way.
pub fn is_http_url(text: &str) -> bool {
    let has_prefix =
        |prefix: &str| text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix));
    let Some(scheme) = ["https://", "http://"].into_iter().find(|scheme| has_prefix(scheme)) else {
        return false;
    };
    let rest = &text[scheme.len()..];
    // Browsers silently drop or repair these, which hides where a URL really leads.
    if rest.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == 0x7f)) {
        return false;
    }
    // A full parse costs more than the rest of a bid's validation, and plain names do not need it.
    starts_with_plain_host(rest.as_bytes()) || {
        let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
        !authority.is_empty() && !authority.contains(['\\', ' ']) && Url::parse(text).is_ok()
    }
}

/// An ASCII name, with no port, that cannot be mistaken for an IP address or for punycode.
fn starts_with_plain_host(text: &[u8]) -> bool {
    let (mut previous, mut label_start) = (b'.', b'.');
    for &byte in text {
        match byte {
            b'/' | b'?' | b'#' => break,
            b'.' | b'-' if previous == byte => return false,
            b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'.' | b'-' => {}
            _ => return false,
        }
        label_start = if previous == b'.' { byte } else { label_start };
        previous = byte;
    }
    label_start.is_ascii_alphabetic() && previous != b'.'
}

/// The lower-case ASCII host in a domain or URL, however it is dressed: `https://WWW.Shop.example./x`.
pub fn domain_of(text: &str) -> Option<String> {
    let text = text.trim().trim_start_matches("*.").trim_start_matches('.');
    let url =
        if text.contains("://") { Url::parse(text) } else { Url::parse(&format!("https://{text}")) }.ok()?;
    Some(match url.host()? {
        Host::Domain(name) => name.trim_end_matches('.').to_ascii_lowercase(),
        address => address.to_string(),
    })
}

/// Whether `domain` is `parent` or lies under it. Both come from [`domain_of`].
pub fn is_within(domain: &str, parent: &str) -> bool {
    domain.strip_suffix(parent).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Appends `text` as a query value.
pub fn push_encoded(url: &mut String, text: &str) {
    const RESERVED: &percent_encoding::AsciiSet =
        &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    url.extend(percent_encoding::utf8_percent_encode(text, RESERVED));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn accepts_only_absolute_http_urls() {
        for url in
            ["https://a.example", "HTTP://a.example:81/x?y#z", "http://[::1]/", "https://bücher.example/ä b"]
        {
            assert!(is_http_url(url), "{url}");
        }
        for url in [
            "",
            "/path",
            "//a.example",
            "javascript:alert(1)",
            "ftp://a.example",
            "https://",
            "https:///path",
            "https:a.example",
            " https://a.example",
            "https://a b.example",
            "https://a.example\\@b.example",
            "https://a.example/\r\nSet-Cookie: x",
            "https://a.example:99999",
            "https://1.2.3.999",
        ] {
            assert!(!is_http_url(url), "{url}");
        }
    }

    #[test]
    fn domains_match_whole_labels() {
        assert_eq!(domain_of(" https://WWW.Shop.example./x").as_deref(), Some("www.shop.example"));
        assert_eq!(domain_of("*.bücher.example").as_deref(), Some("xn--bcher-kva.example"));
        assert_eq!(domain_of("two words"), None);
        assert!(is_within("www.shop.example", "shop.example") && is_within("shop.example", "shop.example"));
        assert!(!is_within("workshop.example", "shop.example"));
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn the_shortcut_accepts_nothing_that_the_full_parser_refuses(url in "https?://(xn--)?[a-cXN0-9.:@%-]{0,9}(/[ -~]{0,6})?") {
            prop_assert!(!is_http_url(&url) || Url::parse(&url).is_ok());
        }
    }
}
