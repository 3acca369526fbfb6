//! Makes one attempt at one notice.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use rustls::pki_types::CertificateDer;

use super::Notice;
use super::address_guard::{AddressGuard, NotPublic};
use crate::config::Dsp;
use crate::telemetry::describe;

pub const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DISCARDED_BYTES: usize = 64 * 1024;

pub enum Undelivered {
    /// The URL may not be called, now or later.
    Refused(String),
    Failed(String),
}

/// A client for each DSP, since each may reach different hosts.
pub struct Courier {
    routes: HashMap<String, Route>,
    /// For a DSP that has left the config with notices still queued: public addresses only.
    departed: Route,
}

struct Route {
    guard: AddressGuard,
    client: reqwest::Client,
}

impl Route {
    fn new(guard: AddressGuard, roots: &[CertificateDer<'static>]) -> anyhow::Result<Self> {
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(crate::tls::client_tls(roots)?)
            .dns_resolver(Arc::new(guard.clone()))
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .timeout(ATTEMPT_TIMEOUT)
            .pool_max_idle_per_host(64)
            .pool_idle_timeout(Duration::from_secs(4))
            .user_agent(concat!("gavel/", env!("CARGO_PKG_VERSION")))
            .build()?;
        Ok(Self { guard, client })
    }
}

impl Courier {
    pub fn new<'a>(
        dsps: impl Iterator<Item = (&'a Dsp, &'a [CertificateDer<'static>])>,
    ) -> anyhow::Result<Self> {
        let routes =
            dsps.map(|(dsp, roots)| Ok((dsp.id.clone(), Route::new(AddressGuard::new(dsp), roots)?)));
        Ok(Self {
            routes: routes.collect::<anyhow::Result<_>>()?,
            departed: Route::new(AddressGuard::default(), &[])?,
        })
    }

    pub(super) async fn deliver(&self, dsp: &str, notice: &Notice) -> Result<(), Undelivered> {
        let route = self.routes.get(dsp).unwrap_or(&self.departed);
        let url = url::Url::parse(&notice.url).map_err(|error| Undelivered::Refused(error.to_string()))?;
        route.guard.check(&url).map_err(|refusal| Undelivered::Refused(refusal.to_string()))?;
        let request = match &notice.body {
            Some(body) => route.client.post(url).header(CONTENT_TYPE, "application/json").body(body.clone()),
            None => route.client.get(url),
        };
        let request =
            notice.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        let mut response = request.send().await.map_err(|error| {
            // The URL may hold a key, and this text is logged.
            let error = error.without_url();
            let mut causes =
                std::iter::successors(Some(&error as &(dyn std::error::Error + 'static)), |cause| {
                    cause.source()
                });
            if causes.any(|cause| cause.is::<NotPublic>()) {
                Undelivered::Refused(NotPublic.to_string())
            } else {
                Undelivered::Failed(describe(&error))
            }
        })?;
        // Reading the body lets the connection be used again.
        let mut discarded = 0;
        while discarded < MAX_DISCARDED_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            discarded += chunk.len();
        }
        // A redirect is not followed, but it shows that the notice arrived.
        match response.status().as_u16() {
            200..400 => Ok(()),
            status => Err(Undelivered::Failed(format!("status {status}"))),
        }
    }
}
