//! The settings of each publisher and DSP.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{HttpUrl, Secret};
use crate::auction::{Money, Ratio};

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Publisher {
    pub id: String,
    pub api_key: Secret,
    pub staging_key: Option<Secret>,
    pub report_key: Option<Secret>,
    pub rate_limit: Option<u32>,
    #[serde(default)]
    pub allow_debug: bool,
    pub allowed_origins: Option<Vec<String>>,
    pub mask_pii: Option<bool>,
    #[serde(default)]
    pub blocked_domains: Vec<String>,
    pub floor: Option<Money>,
    pub commission: Option<Ratio>,
    #[serde(default)]
    pub timeouts_ms: PublisherTimeouts,
    pub dsps: Option<Vec<String>>,
    #[serde(default, deserialize_with = "strict_ad_settings")]
    pub config: AdSettings,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct PublisherTimeouts {
    pub contextual: Option<u64>,
    pub opener: Option<u64>,
    pub render: Option<u64>,
}

/// What the publisher can render, and how often. A request's values override the publisher's own.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq)]
pub struct AdSettings {
    /// The longest headline, in characters. Default 100.
    #[schemars(range(min = 30))]
    pub max_headline_chars: Option<u32>,
    /// Whether image cards and carousels can be shown. Default true.
    pub image_enabled: Option<bool>,
    /// No ad before this turn. 0 turns it off.
    pub ad_offset: Option<u32>,
    /// At most one ad in this many requests of a chat. 0 turns it off.
    pub max_frequency: Option<u32>,
    /// A label that reports can be grouped by.
    #[schemars(length(max = 64))]
    pub experiment_tag: Option<String>,
}

impl AdSettings {
    /// The key at fault and what is wrong with it.
    pub fn check(&self) -> Result<(), (&'static str, &'static str)> {
        let is_bad_tag = |tag: &String| tag.chars().count() > 64 || tag.chars().any(char::is_control);
        if self.max_headline_chars.is_some_and(|limit| limit < 30) {
            Err(("max_headline_chars", "must be 30 or more"))
        } else if self.experiment_tag.as_ref().is_some_and(is_bad_tag) {
            Err(("experiment_tag", "must be at most 64 characters, with no control characters"))
        } else {
            Ok(())
        }
    }
}

/// A request may carry unknown keys in its `config`; the file may not.
fn strict_ad_settings<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<AdSettings, D::Error> {
    #[derive(Deserialize)]
    #[serde(remote = "AdSettings", deny_unknown_fields)]
    struct Strict {
        max_headline_chars: Option<u32>,
        image_enabled: Option<bool>,
        ad_offset: Option<u32>,
        max_frequency: Option<u32>,
        experiment_tag: Option<String>,
    }
    Strict::deserialize(deserializer)
}

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct Dsp {
    pub id: String,
    #[serde(default)]
    pub protocol: Protocol,
    pub bid_url: HttpUrl,
    pub render_url: Option<HttpUrl>,
    pub api_key: Option<Secret>,
    pub report_key: Option<Secret>,
    #[serde(default)]
    pub grandfathered: bool,
    pub gvl_id: Option<u16>,
    pub media_types: Option<Vec<MediaType>>,
    pub sync_url: Option<String>,
    #[serde(default)]
    pub sync_type: SyncType,
    pub sync_uid_macro: Option<String>,
    #[serde(default)]
    pub http_version: HttpVersion,
    pub ca_file: Option<PathBuf>,
    #[serde(default)]
    pub gzip: bool,
    pub warm_connections: Option<usize>,
    #[serde(default = "default_max_in_flight")]
    pub max_in_flight: usize,
    pub max_qps: Option<u32>,
}

fn default_max_in_flight() -> usize {
    4096
}

impl Dsp {
    /// A DSP with every optional key at its default.
    pub fn new(id: &str, protocol: Protocol, bid_url: HttpUrl) -> Self {
        Self {
            id: id.into(),
            protocol,
            bid_url,
            render_url: None,
            api_key: None,
            report_key: None,
            grandfathered: false,
            gvl_id: None,
            media_types: None,
            sync_url: None,
            sync_type: SyncType::default(),
            sync_uid_macro: None,
            http_version: HttpVersion::default(),
            ca_file: None,
            gzip: false,
            warm_connections: None,
            max_in_flight: default_max_in_flight(),
            max_qps: None,
        }
    }

    pub fn buys(&self, media: MediaType) -> bool {
        self.media_types.as_ref().is_none_or(|types| types.contains(&media))
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Chat,
    #[value(name = "openrtb")]
    OpenRtb,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
pub enum HttpVersion {
    /// Whatever ALPN agrees on over TLS, and HTTP/1.1 without it.
    #[default]
    #[serde(rename = "auto")]
    Auto,
    #[serde(rename = "1.1")]
    Http1,
    #[serde(rename = "2")]
    Http2,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum SyncType {
    #[default]
    Redirect,
    Iframe,
}

/// In the order of OpenRTB's `mtype`, which counts from 1.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum MediaType {
    Banner,
    Video,
    Audio,
    Native,
}

impl MediaType {
    pub const ALL: [Self; 4] = [Self::Banner, Self::Video, Self::Audio, Self::Native];

    pub fn name(self) -> &'static str {
        match self {
            Self::Banner => "banner",
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Native => "native",
        }
    }
}
