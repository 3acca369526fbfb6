//! The config in the form that auctions use. A reload builds a new roster, and auctions under way keep
//! the one that they began with.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use aws_lc_rs::digest;
use rustls::pki_types::CertificateDer;
use subtle::ConstantTimeEq;

use super::geoip::GeoIp;
use super::stored_files;
use crate::auction::{Money, Ratio, RequestType};
use crate::bidder::{Endpoint, Gate};
use crate::config::{self, Config, Secret};
use crate::openrtb::StoredRequests;
use crate::rate_window::RateWindow;
use crate::telemetry::{DspMetrics, METRICS};
use crate::tls;
use crate::tracking::{Courier, Sealer};
use crate::web_address::domain_of;

pub struct Roster {
    pub config: Config,
    pub publishers: Vec<Publisher>,
    /// In the order of `config.dsps`.
    pub buyers: Vec<Arc<Buyer>>,
    pub stored: StoredRequests,
    pub geoip: Option<GeoIp>,
    pub sealer: Sealer,
    pub courier: Arc<Courier>,
    pub listener_tls: Option<Arc<rustls::ServerConfig>>,
    /// With no slash at its end.
    pub public_url: String,
    /// This exchange's name in supply chains.
    pub domain: String,
    /// The longest timeouts of any publisher. A DSP's health is judged by these, so that one publisher's
    /// short deadline cannot get it throttled for all.
    pub patience: ChatTimeouts,
    keys: HashMap<KeyDigest, KeyHolder>,
}

#[derive(Clone, Copy, Default)]
pub struct ChatTimeouts {
    contextual: Duration,
    opener: Duration,
    pub render: Duration,
}

impl ChatTimeouts {
    pub fn bidding(&self, kind: RequestType) -> Duration {
        if kind == RequestType::Opener { self.opener } else { self.contextual }
    }

    pub fn longest_auction(&self) -> Duration {
        self.opener.max(self.contextual + self.render)
    }

    fn max(self, other: Self) -> Self {
        Self {
            contextual: self.contextual.max(other.contextual),
            opener: self.opener.max(other.opener),
            render: self.render.max(other.render),
        }
    }
}

pub struct Publisher {
    pub id: Arc<str>,
    pub settings: config::Publisher,
    pub floor: Money,
    pub commission: Ratio,
    pub timeouts: ChatTimeouts,
    pub mask_pii: bool,
    pub blocked_domains: Vec<String>,
    pub buyers: Vec<Arc<Buyer>>,
    /// For the live key and the staging key, so that tests cannot starve production.
    pub rate_windows: Arc<[RateWindow; 2]>,
}

pub struct Buyer {
    pub id: Arc<str>,
    pub settings: config::Dsp,
    pub bid: Arc<Endpoint>,
    pub render: Option<Arc<Endpoint>>,
    pub gate: Arc<Gate>,
    pub metrics: DspMetrics,
    roots: Vec<CertificateDer<'static>>,
}

/// Whose key a caller has shown. The number is an index into `publishers` or `buyers`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyHolder {
    Publisher(usize),
    Staging(usize),
    PublisherReports(usize),
    DspReports(usize),
    Operator,
}

/// Keys are found and compared by digest, so timing tells a caller nothing about any real key.
#[derive(Eq)]
struct KeyDigest([u8; 32]);

impl KeyDigest {
    fn of(key: &[u8]) -> Self {
        let hash = digest::digest(&digest::SHA256, key);
        Self(std::array::from_fn(|index| hash.as_ref()[index]))
    }
}

impl PartialEq for KeyDigest {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl std::hash::Hash for KeyDigest {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(&self.0[..8]);
    }
}

impl Roster {
    /// Reads every file that the config names. From `previous`, it keeps the connections and health
    /// of DSPs that have not changed.
    pub fn new(
        config: Config,
        listening_on: SocketAddr,
        secrets: &[Secret],
        previous: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let buyers = (config.dsps.iter())
            .map(|dsp| Buyer::new(dsp, previous).with_context(|| format!("DSP \"{}\"", dsp.id)))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let server = &config.server;
        let public_url = public_url(&config, listening_on);
        let stored = config
            .openrtb
            .stored_requests_dir
            .as_ref()
            .map(|folder| stored_files::load(folder, config.limits.nesting));
        let publishers: Vec<_> = config
            .publishers
            .iter()
            .map(|publisher| Publisher::new(publisher, &config, &buyers, previous))
            .collect();
        Ok(Self {
            patience: publishers
                .iter()
                .map(|publisher| publisher.timeouts)
                .fold(ChatTimeouts::default(), ChatTimeouts::max),
            publishers,
            stored: stored.transpose()?.unwrap_or_default(),
            geoip: server.geoip_database.as_deref().map(GeoIp::open).transpose()?,
            sealer: Sealer::new(secrets),
            courier: Arc::new(Courier::new(
                buyers.iter().map(|buyer| (&buyer.settings, buyer.roots.as_slice())),
            )?),
            listener_tls: server
                .tls_cert
                .as_ref()
                .zip(server.tls_key.as_ref())
                .map(|(cert, key)| tls::server_tls(cert, key))
                .transpose()?,
            domain: config
                .openrtb
                .schain_domain
                .clone()
                .or_else(|| domain_of(&public_url))
                .unwrap_or_default(),
            public_url,
            keys: keys(&config),
            buyers,
            config,
        })
    }

    pub fn holder_of(&self, key: &[u8]) -> Option<KeyHolder> {
        self.keys.get(&KeyDigest::of(key)).copied()
    }
}

fn public_url(config: &Config, mut listening_on: SocketAddr) -> String {
    if let Some(url) = &config.server.public_url {
        return url.as_str().trim_end_matches('/').to_owned();
    }
    if listening_on.ip().is_unspecified() {
        tracing::warn!("server.public_url is not set, so tracking URLs work only on this machine");
        listening_on.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    format!("{}://{listening_on}", if config.server.tls_cert.is_some() { "https" } else { "http" })
}

fn keys(config: &Config) -> HashMap<KeyDigest, KeyHolder> {
    let mut keys = vec![(config.server.admin_token.as_ref(), KeyHolder::Operator)];
    for (index, publisher) in config.publishers.iter().enumerate() {
        keys.push((Some(&publisher.api_key), KeyHolder::Publisher(index)));
        keys.push((publisher.staging_key.as_ref(), KeyHolder::Staging(index)));
        keys.push((publisher.report_key.as_ref(), KeyHolder::PublisherReports(index)));
    }
    keys.extend(
        config
            .dsps
            .iter()
            .enumerate()
            .map(|(index, dsp)| (dsp.report_key.as_ref(), KeyHolder::DspReports(index))),
    );
    keys.into_iter()
        .filter_map(|(key, holder)| Some((KeyDigest::of(key?.expose().as_bytes()), holder)))
        .collect()
}

impl Publisher {
    fn new(
        settings: &config::Publisher,
        config: &Config,
        buyers: &[Arc<Buyer>],
        previous: Option<&Roster>,
    ) -> Self {
        let (own, general) = (&settings.timeouts_ms, &config.timeouts_ms);
        let is_listed = |buyer: &&Arc<Buyer>| {
            settings.dsps.as_ref().is_none_or(|ids| ids.iter().any(|id| id.eq_ignore_ascii_case(&buyer.id)))
        };
        let before = previous
            .and_then(|roster| roster.publishers.iter().find(|publisher| *publisher.id == settings.id));
        Self {
            id: settings.id.as_str().into(),
            floor: settings.floor.unwrap_or(config.auction.floor),
            commission: settings.commission.unwrap_or(config.auction.commission),
            timeouts: ChatTimeouts {
                contextual: Duration::from_millis(own.contextual.unwrap_or(general.contextual)),
                opener: Duration::from_millis(own.opener.unwrap_or(general.opener)),
                render: Duration::from_millis(own.render.unwrap_or(general.render)),
            },
            mask_pii: settings.mask_pii.unwrap_or(config.privacy.mask_pii),
            blocked_domains: settings.blocked_domains.iter().filter_map(|domain| domain_of(domain)).collect(),
            buyers: buyers.iter().filter(is_listed).cloned().collect(),
            rate_windows: before.map(|publisher| publisher.rate_windows.clone()).unwrap_or_default(),
            settings: settings.clone(),
        }
    }
}

impl Buyer {
    pub fn new(settings: &config::Dsp, previous: Option<&Roster>) -> anyhow::Result<Arc<Self>> {
        let roots = settings.ca_file.as_deref().map(tls::read_certificates).transpose()?.unwrap_or_default();
        let mut known = previous.iter().flat_map(|roster| &roster.buyers);
        if let Some(unchanged) = known.find(|buyer| buyer.settings == *settings && buyer.roots == roots) {
            return Ok(unchanged.clone());
        }
        let metrics = METRICS.for_dsp(&settings.id);
        let endpoint = |url| Endpoint::new(url, settings, &roots, metrics.connections_opened.clone());
        Ok(Arc::new(Self {
            id: settings.id.as_str().into(),
            bid: endpoint(&settings.bid_url)?,
            render: settings.render_url.as_ref().map(endpoint).transpose()?,
            gate: Gate::new(settings),
            settings: settings.clone(),
            metrics,
            roots,
        }))
    }
}
