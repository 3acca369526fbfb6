//! The rules that types alone cannot hold: ranges, uniqueness, and references between entries.

use std::collections::HashMap;

use super::{Config, Dsp, HttpUrl, Protocol, Publisher, Secret};
use crate::auction::{Money, Ratio};
use crate::rate_window::RateWindow;

const MAX_TIMEOUT_MS: u64 = 60_000;
const HOUR_MS: u64 = 3_600_000;
const YEAR_SECONDS: u64 = 366 * 24 * 60 * 60;
const GIB: u64 = 1 << 30;
const FLOOR_PAST_CAP: &str = "is above auction.max_bid, so no bid could win";

pub struct Problem {
    /// Such as `dsps[1].id`; empty for the file as a whole.
    pub key: String,
    pub cause: String,
}

type Checked = Result<(), Problem>;

fn require(holds: bool, key: impl Into<String>, cause: impl Into<String>) -> Checked {
    if holds { Ok(()) } else { Err(Problem { key: key.into(), cause: cause.into() }) }
}

fn within(value: Option<u64>, key: impl Into<String>, min: u64, max: u64) -> Checked {
    require(
        value.is_none_or(|value| (min..=max).contains(&value)),
        key,
        format!("must be from {min} to {max}"),
    )
}

pub fn check(config: &Config) -> Checked {
    let has_openrtb_dsp = config.dsps.iter().any(|dsp| dsp.protocol == Protocol::OpenRtb);
    require(
        !config.publishers.is_empty() || has_openrtb_dsp,
        "",
        "there is nothing to serve: add a [[publishers]] entry, or a [[dsps]] entry with protocol = \"openrtb\"",
    )?;
    check_server(config)?;
    check_ranges(config)?;
    check_stores(config)?;
    check_ids("publishers", config.publishers.iter().map(|publisher| &publisher.id))?;
    check_ids("dsps", config.dsps.iter().map(|dsp| &dsp.id))?;
    check_keys(config)?;
    for (index, publisher) in config.publishers.iter().enumerate() {
        check_publisher(config, publisher, &format!("publishers[{index}]"))?;
    }
    config.dsps.iter().enumerate().try_for_each(|(index, dsp)| check_dsp(dsp, &format!("dsps[{index}]")))
}

fn check_server(config: &Config) -> Checked {
    let server = &config.server;
    require(
        server.admin_listen.ip().is_loopback() || server.admin_token.is_some(),
        "server.admin_listen",
        "is not a loopback address, so server.admin_token must be set",
    )?;
    require(
        server.listen.port() == 0 || server.listen != server.admin_listen,
        "server.admin_listen",
        "must differ from server.listen",
    )?;
    require(
        server.public_url.as_ref().is_none_or(|url| url.query().is_none() && url.fragment().is_none()),
        "server.public_url",
        "must have no query or fragment",
    )?;
    require(
        server.tls_cert.is_none() || server.tls_key.is_some(),
        "server.tls_cert",
        "needs server.tls_key",
    )?;
    require(
        server.tls_key.is_none() || server.tls_cert.is_some(),
        "server.tls_key",
        "needs server.tls_cert",
    )?;
    require(
        config.log.level.split(',').all(|directive| {
            directive
                .rsplit('=')
                .next()
                .is_some_and(|level| level.trim().parse::<tracing::level_filters::LevelFilter>().is_ok())
        }),
        "log.level",
        "must be off, error, warn, info, debug or trace, or a list such as \"warn,gavel=info\"",
    )
}

fn check_ranges(config: &Config) -> Checked {
    let (timeouts, limits) = (&config.timeouts_ms, &config.limits);
    for (key, value, min, max) in [
        ("server.workers", config.server.workers.unwrap_or(1) as u64, 1, 1024),
        ("server.shutdown_delay_ms", config.server.shutdown_delay_ms, 0, HOUR_MS),
        ("timeouts_ms.contextual", timeouts.contextual, 1, MAX_TIMEOUT_MS),
        ("timeouts_ms.opener", timeouts.opener, 1, MAX_TIMEOUT_MS),
        ("timeouts_ms.render", timeouts.render, 1, MAX_TIMEOUT_MS),
        ("timeouts_ms.openrtb", timeouts.openrtb, 1, MAX_TIMEOUT_MS),
        ("timeouts_ms.openrtb_max", timeouts.openrtb_max, 1, MAX_TIMEOUT_MS),
        ("timeouts_ms.network_allowance", timeouts.network_allowance, 0, MAX_TIMEOUT_MS),
        ("limits.request_bytes", limits.request_bytes as u64, 256, GIB),
        ("limits.header_bytes", limits.header_bytes as u64, 8192, GIB),
        ("limits.nesting", limits.nesting as u64, 8, 256),
        ("limits.messages", limits.messages as u64, 1, GIB),
        ("limits.imps", limits.imps as u64, 1, 10_000),
        ("limits.bidders", limits.bidders as u64, 1, 10_000),
        ("limits.dsp_answer_bytes", limits.dsp_answer_bytes as u64, 256, GIB),
        ("limits.header_read_ms", limits.header_read_ms, 10, HOUR_MS),
        ("limits.body_read_ms", limits.body_read_ms, 10, HOUR_MS),
        ("limits.idle_connection_ms", limits.idle_connection_ms, 10, HOUR_MS),
        ("limits.connections", limits.connections as u64, 1, GIB),
        ("limits.auctions_in_flight", limits.auctions_in_flight as u64, 1, GIB),
        ("limits.lag_percent", limits.lag_percent.into(), 0, 100),
        ("dsp_calls.drain_ms", config.dsp_calls.drain_ms, 0, MAX_TIMEOUT_MS),
        ("dsp_calls.idle_timeout_ms", config.dsp_calls.idle_timeout_ms, 10, HOUR_MS),
        ("openrtb.cache_ttl_seconds", config.openrtb.cache_ttl_seconds, 1, YEAR_SECONDS),
        ("state.redis_timeout_ms", config.state.redis_timeout_ms, 1, MAX_TIMEOUT_MS),
        ("state.max_chats", config.state.max_chats as u64, 1, GIB),
        ("state.chat_ttl_seconds", config.state.chat_ttl_seconds, 1, YEAR_SECONDS),
        ("ledger.retention_days", config.ledger.retention_days, 0, 36_600),
        ("ledger.flush_ms", config.ledger.flush_ms, 10, HOUR_MS),
        ("ledger.events_per_commit", config.ledger.events_per_commit as u64, 1, 10_000),
        ("tracking.token_ttl_seconds", config.tracking.token_ttl_seconds, 1, YEAR_SECONDS),
        ("log.auctions_per_second", config.log.auctions_per_second.into(), 0, RateWindow::MAX_LIMIT.into()),
        ("tracking.notice_attempts", config.tracking.notice_attempts.into(), 1, 1000),
    ] {
        within(Some(value), key, min, max)?;
    }
    for (from, rates) in &config.currency.rates {
        for (to, rate) in rates {
            let is_code = |code: &str| code.len() == 3 && code.bytes().all(|byte| byte.is_ascii_alphabetic());
            let key = format!("currency.rates.{from}.{to}");
            require(is_code(from) && is_code(to), &key, "must name currencies by three-letter codes")?;
            require(*rate > Ratio::ZERO, key, "must be above 0")?;
        }
    }
    require(config.auction.max_bid > Money::ZERO, "auction.max_bid", "must be above 0")?;
    require(config.auction.floor <= config.auction.max_bid, "auction.floor", FLOOR_PAST_CAP)?;
    check_commission(Some(config.auction.commission), "auction.commission".into())
}

fn check_commission(share: Option<Ratio>, key: String) -> Checked {
    require(share.is_none_or(|share| share <= Ratio::ONE), key, "must be a share from 0 to 1; 0.15 keeps 15%")
}

fn check_stores(config: &Config) -> Checked {
    if let Some(url) = &config.state.redis_url {
        let cause = "is not a Redis URL such as redis://host:6379/0";
        require(redis::Client::open(url.expose()).is_ok(), "state.redis_url", cause)?;
    }
    if let Some(url) = &config.ledger.postgres_url {
        let parsed = url.expose().parse::<tokio_postgres::Config>();
        let cause = "is not a PostgreSQL URL such as postgres://user@host/database";
        require(parsed.is_ok_and(|parsed| !parsed.get_hosts().is_empty()), "ledger.postgres_url", cause)?;
    }
    config.tracking.secrets.iter().enumerate().try_for_each(|(index, secret)| {
        let is_long = secret.expose().chars().count() >= 32;
        require(is_long, format!("tracking.secrets[{index}]"), "must be at least 32 characters")
    })
}

/// Ids become metric labels, cookie keys and targeting keys, and bidder names match in any case.
fn check_ids<'a>(list: &str, ids: impl Iterator<Item = &'a String>) -> Checked {
    let mut seen = HashMap::new();
    for (index, id) in ids.enumerate() {
        let key = format!("{list}[{index}].id");
        let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        require(
            is_plain && (1..=64).contains(&id.len()),
            &key,
            "must be 1 to 64 ASCII letters, digits, '-', '_' or '.'",
        )?;
        let first = *seen.entry(id.to_ascii_lowercase()).or_insert(index);
        require(first == index, key, format!("duplicate id \"{id}\": {list}[{first}] has it too"))?;
    }
    Ok(())
}

fn check_key_text(secret: &Secret, key: &str) -> Checked {
    let text = secret.expose();
    let is_printable = text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    require(
        !text.is_empty() && is_printable && text.trim() == text,
        key,
        "must be printable ASCII, not empty, with no space at either end",
    )
}

/// A key that callers present must say who they are, so no two may be equal.
fn check_keys(config: &Config) -> Checked {
    let mut keys = vec![("server.admin_token".to_owned(), config.server.admin_token.as_ref())];
    for (index, publisher) in config.publishers.iter().enumerate() {
        keys.push((format!("publishers[{index}].api_key"), Some(&publisher.api_key)));
        keys.push((format!("publishers[{index}].staging_key"), publisher.staging_key.as_ref()));
        keys.push((format!("publishers[{index}].report_key"), publisher.report_key.as_ref()));
    }
    keys.extend(
        config
            .dsps
            .iter()
            .enumerate()
            .map(|(index, dsp)| (format!("dsps[{index}].report_key"), dsp.report_key.as_ref())),
    );
    let mut seen = HashMap::new();
    for (key, secret) in &keys {
        let Some(secret) = secret else { continue };
        check_key_text(secret, key)?;
        let first = *seen.entry(secret.expose()).or_insert(key);
        require(first == key, key, format!("duplicate key: {first} has the same value"))?;
    }
    Ok(())
}

fn check_publisher(config: &Config, publisher: &Publisher, at: &str) -> Checked {
    within(publisher.rate_limit.map(u64::from), format!("{at}.rate_limit"), 1, RateWindow::MAX_LIMIT.into())?;
    let timeouts = &publisher.timeouts_ms;
    for (name, value) in
        [("contextual", timeouts.contextual), ("opener", timeouts.opener), ("render", timeouts.render)]
    {
        within(value, format!("{at}.timeouts_ms.{name}"), 1, MAX_TIMEOUT_MS)?;
    }
    require(
        publisher.floor.is_none_or(|floor| floor <= config.auction.max_bid),
        format!("{at}.floor"),
        FLOOR_PAST_CAP,
    )?;
    check_commission(publisher.commission, format!("{at}.commission"))?;
    publisher.config.check().or_else(|(key, cause)| require(false, format!("{at}.config.{key}"), cause))?;
    for (index, id) in publisher.dsps.iter().flatten().enumerate() {
        let is_known = config.dsps.iter().any(|dsp| dsp.id.eq_ignore_ascii_case(id));
        require(is_known, format!("{at}.dsps[{index}]"), format!("no [[dsps]] entry has the id \"{id}\""))?;
    }
    for (index, origin) in publisher.allowed_origins.iter().flatten().enumerate() {
        let host = origin.split_once("://").map(|(_, host)| host.trim_end_matches('/'));
        require(
            origin == "*"
                || host.is_some_and(|host| !host.is_empty() && !host.contains(['/', '?', '#', ' ', ','])),
            format!("{at}.allowed_origins[{index}]"),
            "must be an origin such as \"https://chat.example\", with a scheme and no path",
        )?;
    }
    publisher.blocked_domains.iter().enumerate().try_for_each(|(index, domain)| {
        let key = format!("{at}.blocked_domains[{index}]");
        require(
            crate::web_address::domain_of(domain).is_some() && !domain.contains([',', ';']),
            key,
            "must be one domain such as \"rival.example\"",
        )
    })
}

fn check_dsp(dsp: &Dsp, at: &str) -> Checked {
    if let Some(api_key) = &dsp.api_key {
        check_key_text(api_key, &format!("{at}.api_key"))?;
    }
    within(Some(dsp.max_in_flight as u64), format!("{at}.max_in_flight"), 1, GIB)?;
    within(dsp.max_qps.map(u64::from), format!("{at}.max_qps"), 1, RateWindow::MAX_LIMIT.into())?;
    within(dsp.warm_connections.map(|count| count as u64), format!("{at}.warm_connections"), 0, 1024)?;
    require(
        dsp.protocol == Protocol::Chat || dsp.render_url.is_none(),
        format!("{at}.render_url"),
        "is for chat DSPs; an OpenRTB DSP sends its creative in the bid",
    )?;
    match dsp.sync_url.as_ref().map(|url| url.replace(['{', '}'], "").parse::<HttpUrl>()) {
        Some(Err(cause)) => require(false, format!("{at}.sync_url"), cause),
        _ => Ok(()),
    }
}
