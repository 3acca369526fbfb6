//! Load aimed at a server that the user runs, with the DSPs that it has.

use std::fs;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http::Uri;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};

use crate::load::{self, Check, Dsps, Endpoint, Pace, Plan, requests};
use crate::net;
use crate::options::Options;
use crate::report::Section;
use crate::rounds::Series;
use crate::template::ID;
use crate::workload::{Protocol, Workload};

pub fn run(options: &Options, url: &Uri) -> Result<Section> {
    let workload = match options.protocol {
        Protocol::Chat => Workload::CHAT,
        Protocol::Openrtb => Workload::OPENRTB,
    };
    // Gentle by default: real DSPs are on the other side.
    let (rate, seconds) = (options.rate.unwrap_or(10), options.seconds.unwrap_or(10));
    let plan = Plan {
        pace: Pace::Rate(rate.into()),
        warm_up: Duration::from_secs(1),
        measure: Duration::from_secs(seconds),
        watch_memory: false,
        may_shed: true,
    };
    let outcome = load::run(&endpoint(options, url, &workload)?, workload, plan, Dsps::External)?;
    let remarks = vec![format!("Answers: {}.", outcome.answers.summary())];
    let runs = vec![(outcome.answers.right > 0).then_some(outcome)];
    let description = format!(
        "{rate} requests a second to {url} for {seconds} s, after 1 s of warm-up. Any 200 with JSON \
         counts as right, and only those are timed."
    );
    let mut section = Section::new(description, &[Series { label: "Deployment".to_owned(), runs, remarks }]);
    section.name = "deployment".to_owned();
    Ok(section.plotted(format!("{rate} requests a second")))
}

fn endpoint(options: &Options, url: &Uri, workload: &Workload) -> Result<Endpoint> {
    let (encrypted, authority) = match (url.scheme_str(), url.authority()) {
        (Some(scheme @ ("http" | "https")), Some(authority)) => (scheme == "https", authority),
        _ => bail!("--target must start with http:// or https://"),
    };
    let host = authority.host().trim_matches(['[', ']']);
    let address = reachable_address(host, authority.port_u16().unwrap_or(if encrypted { 443 } else { 80 }))?;
    let path = match url.path_and_query() {
        Some(path) if url.path() != "/" => path.as_str(),
        _ => workload.protocol.auction_path(),
    };
    let body = match &options.body {
        Some(file) => {
            let text = fs::read_to_string(file).with_context(|| format!("cannot read {}", file.display()))?;
            text.replace("{{id}}", ID).into_bytes()
        }
        None => requests::test_body(workload),
    };
    Ok(Endpoint {
        address,
        tls: if encrypted { Some((tls_config()?, ServerName::try_from(host.to_owned())?)) } else { None },
        request: requests::post(
            workload.protocol,
            authority.as_str(),
            path,
            options.api_key.as_deref(),
            &body,
        ),
        check: Check::Status,
        process: None,
    })
}

/// A name such as `localhost` may have an address that the server does not listen on.
fn reachable_address(host: &str, port: u16) -> Result<SocketAddr> {
    let mut addresses = (host, port).to_socket_addrs().with_context(|| format!("cannot resolve {host}"))?;
    addresses
        .find(|address| TcpStream::connect_timeout(address, Duration::from_secs(5)).is_ok())
        .with_context(|| format!("cannot connect to {host} on port {port}"))
}

/// Trusts the system's authorities, or those in `SSL_CERT_FILE`.
fn tls_config() -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    ensure!(!roots.is_empty(), "no certificate authorities were found; set SSL_CERT_FILE");
    let config = ClientConfig::builder_with_provider(net::crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(config.into())
}
