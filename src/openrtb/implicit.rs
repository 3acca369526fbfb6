//! Fills in what the HTTP request knows and the bid request leaves out.

use std::net::IpAddr;

use crate::json::{Json, Object};
use crate::web_address::domain_of;

pub struct HttpFacts<'a> {
    pub address: IpAddr,
    pub user_agent: Option<&'a str>,
    pub referer: Option<&'a str>,
    pub is_https: bool,
    /// The browser sent Global Privacy Control.
    pub has_gpc: bool,
}

/// The object at `key`, made if absent. A value of another type is left for validation to name.
fn object_at<'a, 'o>(parent: &'o mut Object<'a>, key: &'a str) -> Option<&'o mut Object<'a>> {
    if parent.get(key).is_none() { Some(parent.object_or_new(key)) } else { parent.object_mut(key) }
}

fn is_unset(object: &Object<'_>, key: &str) -> bool {
    object.get(key).is_none_or(|value| value.as_str() == Some(""))
}

pub fn fill<'a>(request: &mut Object<'a>, facts: &HttpFacts<'a>) {
    if let Some(device) = object_at(request, "device") {
        if let Some(user_agent) = facts.user_agent.filter(|_| is_unset(device, "ua")) {
            device.set("ua", user_agent);
        }
        if is_unset(device, "ip") && is_unset(device, "ipv6") {
            device.set(if facts.address.is_ipv4() { "ip" } else { "ipv6" }, facts.address.to_string());
        }
    }
    let is_site = request.get("site").is_some()
        || (facts.referer.is_some() && request.get("app").or(request.get("dooh")).is_none());
    if is_site && let Some(site) = object_at(request, "site") {
        if let Some(referer) = facts.referer.filter(|_| is_unset(site, "page")) {
            site.set("page", referer);
        }
        if is_unset(site, "domain")
            && let Some(domain) = site.text("page").and_then(domain_of)
        {
            site.set("domain", domain);
        }
    }
    if facts.has_gpc
        && let Some(ext) = object_at(request, "regs").and_then(|regs| object_at(regs, "ext"))
    {
        ext.set("gpc", "1");
    }
    if request.get("at").is_none() {
        request.set("at", 1);
    }
    if facts.is_https {
        let imps = request.get_mut("imp").and_then(Json::as_array_mut);
        for imp in imps
            .into_iter()
            .flatten()
            .filter_map(Json::as_object_mut)
            .filter(|imp| imp.get("secure").is_none())
        {
            imp.set("secure", 1);
        }
    }
}
