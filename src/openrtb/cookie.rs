//! The `uids` cookie: each DSP's id for this browser, in Prebid Server's shape.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::{URL_SAFE, URL_SAFE_NO_PAD};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

const FORMAT_VERSION: u32 = 1;
const UID_LIFETIME_MS: i64 = 14 * 24 * 60 * 60 * 1000;
const COOKIE_LIFETIME_SECONDS: u32 = 90 * 24 * 60 * 60;
/// Browsers drop a cookie past 4,096 bytes, attributes included.
const MAX_VALUE_BYTES: usize = 3900;
/// No browser stored anything longer.
const MAX_READ_BYTES: usize = 8192;

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Uids {
    /// Absent in a cookie that Prebid Server wrote, which reads the same way.
    #[serde(default, rename = "v")]
    version: u32,
    #[serde(default, rename = "tempUIDs")]
    entries: BTreeMap<String, Entry>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub optout: bool,
}

#[derive(Debug, Deserialize, Serialize)]
struct Entry {
    uid: String,
    #[serde(default)]
    expires: String,
}

impl Entry {
    fn expiry_ms(&self) -> i64 {
        self.expires.parse::<Timestamp>().map_or(0, Timestamp::as_millisecond)
    }
}

impl Uids {
    pub const MAX_UID_BYTES: usize = 1024;

    /// Reads `Cookie` headers. A cookie that is damaged counts as empty, and expired ids are left out.
    pub fn read<'a>(cookie_headers: impl Iterator<Item = &'a [u8]>, now_ms: i64) -> Self {
        let mut pairs = cookie_headers.flat_map(|header| header.split(|byte| *byte == b';'));
        let value = pairs.find_map(|pair| pair.trim_ascii().strip_prefix(b"uids="));
        let mut uids =
            value.filter(|value| value.len() <= MAX_READ_BYTES).and_then(Self::decode).unwrap_or_default();
        let optout = uids.optout;
        uids.entries.retain(|_, entry| !optout && !entry.uid.is_empty() && entry.expiry_ms() > now_ms);
        uids
    }

    fn decode(value: &[u8]) -> Option<Self> {
        let unpadded: Vec<u8> =
            percent_encoding::percent_decode(value).filter(|byte| !matches!(byte, b'"' | b'=')).collect();
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(unpadded).ok()?).ok()
    }

    pub fn get(&self, dsp: &str) -> Option<&str> {
        self.entries
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(dsp))
            .map(|(_, entry)| entry.uid.as_str())
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// An empty `uid` removes the DSP's entry.
    pub fn set(&mut self, dsp: &str, uid: &str, now_ms: i64) {
        self.entries.retain(|name, _| !name.eq_ignore_ascii_case(dsp));
        if !uid.is_empty() {
            let expires = crate::telemetry::timestamp(now_ms + UID_LIFETIME_MS);
            self.entries.insert(dsp.to_owned(), Entry { uid: uid.to_owned(), expires });
        }
    }

    /// The `Set-Cookie` value. Ids that do not fit are dropped, oldest first.
    pub fn into_header(mut self, is_https: bool) -> String {
        self.version = FORMAT_VERSION;
        let mut oldest_last: Vec<_> = self
            .entries
            .iter()
            .map(|(name, entry)| (std::cmp::Reverse(entry.expiry_ms()), name.clone()))
            .collect();
        oldest_last.sort();
        let value = loop {
            let value = URL_SAFE.encode(serde_json::to_vec(&self).unwrap_or_default());
            match oldest_last.pop().filter(|_| value.len() > MAX_VALUE_BYTES) {
                Some((_, oldest)) => self.entries.remove(&oldest),
                None => break value,
            };
        };
        // Browsers send a cookie across sites only with SameSite=None, and accept that only with Secure.
        let cross_site = if is_https { "; SameSite=None; Secure" } else { "" };
        format!("uids={value}; Path=/; Max-Age={COOKIE_LIFETIME_SECONDS}; HttpOnly{cross_site}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(header: &str, now_ms: i64) -> Uids {
        Uids::read([header.as_bytes()].into_iter(), now_ms)
    }

    #[test]
    fn a_version_1_cookie_opens() {
        let stored = include_str!("../../fixtures/formats/cookie-v1.txt").trim();
        assert_eq!(read(&format!("other=1; {stored}"), 0).get("ACME"), Some("acme-user-1"));
    }

    #[test]
    fn ids_expire_and_the_oldest_make_room() {
        let mut uids = Uids::default();
        for index in 0..50 {
            uids.set(&format!("dsp{index}"), &"x".repeat(100), index);
        }
        let header = uids.into_header(true);
        assert!(header.len() < 4096);
        let kept = read(&header, 0);
        assert!(kept.get("dsp49").is_some() && kept.get("dsp0").is_none());
        assert!(read(&header, UID_LIFETIME_MS + 50).is_empty());
        assert!(read("uids=not base64", 0).is_empty());
    }
}
