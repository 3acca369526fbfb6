//! `POST /cookie_sync`: which DSPs a browser should sync with, and at what URLs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Uids;
use crate::config::{Config, Dsp, Protocol, SyncType};
use crate::json::FieldError;
use crate::privacy::{Policy, Purpose, Signals};
use crate::web_address::push_encoded;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct SyncRequest<'a> {
    /// Default: every DSP that has a `sync_url`.
    #[serde(borrow)]
    pub bidders: Option<Vec<&'a str>>,
    pub coppa: Option<u8>,
    pub gdpr: Option<u8>,
    pub gdpr_consent: Option<&'a str>,
    pub us_privacy: Option<&'a str>,
    pub gpp: Option<&'a str>,
    /// Section ids, separated by commas.
    pub gpp_sid: Option<&'a str>,
    pub limit: Option<i64>,
    /// From the `Sec-GPC` header.
    #[serde(skip)]
    pub has_gpc: bool,
    #[serde(rename = "filterSettings")]
    pub filter_settings: Option<FilterSettings<'a>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct FilterSettings<'a> {
    #[serde(borrow)]
    iframe: Option<Filter<'a>>,
    image: Option<Filter<'a>>,
}

#[derive(Deserialize, JsonSchema)]
#[schemars(rename = "SyncFilter")]
struct Filter<'a> {
    #[serde(borrow)]
    bidders: Option<Bidders<'a>>,
    filter: Option<Mode>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be \"*\" or a list of bidders")]
enum Bidders<'a> {
    One(&'a str),
    Many(Vec<&'a str>),
}

#[derive(Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Include,
    Exclude,
}

#[derive(Serialize, JsonSchema)]
pub struct SyncResponse<'a> {
    /// `ok` if the cookie holds an id already, else `no_cookie`.
    status: &'static str,
    bidder_status: Vec<BidderStatus<'a>>,
}

#[derive(Serialize, JsonSchema)]
struct BidderStatus<'a> {
    bidder: &'a str,
    no_cookie: bool,
    usersync: UserSync,
}

#[derive(Serialize, JsonSchema)]
struct UserSync {
    url: String,
    #[serde(rename = "type")]
    kind: &'static str,
}

impl<'a> SyncRequest<'a> {
    /// Whether the user's choices let `dsp` keep an id in the cookie.
    pub fn permission(&self, enforce_tcf: bool) -> Result<impl Fn(&Dsp) -> bool + use<>, FieldError> {
        super::validate::require(self.gdpr.is_none_or(|gdpr| gdpr <= 1), "gdpr", "must be 0 or 1")?;
        super::validate::require(self.coppa.is_none_or(|coppa| coppa <= 1), "coppa", "must be 0 or 1")?;
        // Each is copied into every sync URL.
        for (text, name) in [
            (self.gdpr_consent, "gdpr_consent"),
            (self.us_privacy, "us_privacy"),
            (self.gpp, "gpp"),
            (self.gpp_sid, "gpp_sid"),
        ] {
            super::validate::require(
                text.is_none_or(|text| text.len() <= 8192),
                name,
                "must be at most 8192 bytes",
            )?;
        }
        let sections: Vec<i64> = self
            .gpp_sid
            .iter()
            .flat_map(|list| list.split(','))
            .filter_map(|id| id.trim().parse().ok())
            .collect();
        let signals = Signals {
            coppa: self.coppa == Some(1),
            gdpr: self.gdpr.map(|gdpr| gdpr == 1),
            tcf_consent: self.gdpr_consent,
            us_privacy: self.us_privacy,
            gpp: self.gpp,
            gpc: self.has_gpc,
            gpp_sections: &sections,
            ..Signals::default()
        };
        let policy = Policy::new(signals, enforce_tcf);
        Ok(move |dsp: &Dsp| !policy.anonymous && policy.allows(dsp.gvl_id, Purpose::Storage))
    }

    pub fn answer(
        &self,
        config: &'a Config,
        cookie: &Uids,
        public_url: &str,
    ) -> Result<SyncResponse<'a>, FieldError> {
        let is_permitted = self.permission(config.privacy.enforce_tcf)?;
        let requested = self.bidders.as_deref().filter(|names| !names.is_empty());
        let mut syncs = Vec::new();
        for dsp in config.dsps.iter().filter(|dsp| dsp.protocol == Protocol::OpenRtb) {
            let name = requested.map_or(Some(dsp.id.as_str()), |names| {
                names.iter().copied().find(|name| name.eq_ignore_ascii_case(&dsp.id))
            });
            if let Some((bidder, template)) = name.zip(dsp.sync_url.as_deref())
                && cookie.get(&dsp.id).is_none()
                && is_permitted(dsp)
                && self.passes_filter(dsp)
            {
                let kind = if dsp.sync_type == SyncType::Iframe { "iframe" } else { "redirect" };
                syncs.push(BidderStatus {
                    bidder,
                    no_cookie: true,
                    usersync: UserSync { url: self.sync_url(template, dsp, public_url), kind },
                });
            }
        }
        if let Some(limit) = self.limit.filter(|limit| *limit > 0) {
            // A fixed order would never sync the DSPs at the end of the config.
            rand::seq::SliceRandom::shuffle(syncs.as_mut_slice(), &mut rand::rng());
            syncs.truncate(limit as usize);
        }
        Ok(SyncResponse { status: if cookie.is_empty() { "no_cookie" } else { "ok" }, bidder_status: syncs })
    }

    fn passes_filter(&self, dsp: &Dsp) -> bool {
        let filter = self.filter_settings.as_ref().and_then(|settings| match dsp.sync_type {
            SyncType::Iframe => settings.iframe.as_ref(),
            SyncType::Redirect => settings.image.as_ref(),
        });
        filter.is_none_or(|filter| {
            let names = match &filter.bidders {
                None => &["*"],
                Some(Bidders::One(name)) => std::slice::from_ref(name),
                Some(Bidders::Many(names)) => names.as_slice(),
            };
            names.iter().any(|name| *name == "*" || name.eq_ignore_ascii_case(&dsp.id))
                != (filter.filter == Some(Mode::Exclude))
        })
    }

    fn sync_url(&self, template: &str, dsp: &Dsp, public_url: &str) -> String {
        let encoded = |text: &str| {
            let mut encoded = String::new();
            push_encoded(&mut encoded, text);
            encoded
        };
        let gdpr = self.gdpr.map(|gdpr| gdpr.to_string());
        // Each with the name that Prebid Server's sync URLs use for it.
        let mut values = vec![
            ("gdpr", ".GDPR", encoded(gdpr.as_deref().unwrap_or_default())),
            ("gdpr_consent", ".GDPRConsent", encoded(self.gdpr_consent.unwrap_or_default())),
            ("us_privacy", ".USPrivacy", encoded(self.us_privacy.unwrap_or_default())),
            ("gpp", ".GPP", encoded(self.gpp.unwrap_or_default())),
            ("gpp_sid", ".GPPSID", encoded(self.gpp_sid.unwrap_or_default())),
        ];
        let choices: String = values
            .iter()
            .filter(|(_, _, value)| !value.is_empty())
            .map(|(name, _, value)| format!("&{name}={value}"))
            .collect();
        let format = if dsp.sync_type == SyncType::Iframe { 'b' } else { 'i' };
        let uid = dsp.sync_uid_macro.as_deref().unwrap_or("$UID");
        values.push((
            "redirect_url",
            ".RedirectURL",
            encoded(&format!("{public_url}/setuid?bidder={}{choices}&f={format}&uid={uid}", dsp.id)),
        ));
        values.iter().fold(template.to_owned(), |url, (name, other_name, value)| {
            url.replace(&format!("{{{{{name}}}}}"), value).replace(&format!("{{{{{other_name}}}}}"), value)
        })
    }
}
