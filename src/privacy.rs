//! Privacy signals and what follows from them, the same at both entry points. No I/O.

mod bits;
mod gpp;
mod mask;
mod tcf;

use std::net::IpAddr;

pub use gpp::Gpp;
pub use mask::mask_personal_data;
pub use tcf::{Consent, Purpose};

/// What a request says about its user's choices.
#[derive(Clone, Copy, Debug, Default)]
pub struct Signals<'a> {
    pub coppa: bool,
    pub limit_ad_tracking: bool,
    pub gdpr: Option<bool>,
    pub tcf_consent: Option<&'a str>,
    pub us_privacy: Option<&'a str>,
    /// Global Privacy Control, which US state laws treat as an opt-out.
    pub gpc: bool,
    pub gpp: Option<&'a str>,
    /// The GPP sections in force. Empty means all that the string holds.
    pub gpp_sections: &'a [i64],
}

/// What Gavel may share for one request.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// No chat text may leave Gavel.
    pub coppa: bool,
    /// User ids are removed, and address and place are coarsened.
    pub anonymous: bool,
    /// Present when only vendors with consent may be called.
    consent: Option<Consent>,
}

impl Policy {
    pub fn new(signals: Signals<'_>, enforce_tcf: bool) -> Self {
        let gpp = signals.gpp.and_then(|text| Gpp::parse(text, signals.gpp_sections)).unwrap_or_default();
        let us_opt_out =
            signals.gpc || signals.us_privacy.is_some_and(us_privacy_opts_out) || gpp.us_opt_out();
        let gdpr = signals.gdpr.unwrap_or_else(|| signals.gpp_sections.contains(&gpp::TCF_EU));
        let consent = (enforce_tcf && gdpr).then(|| {
            let text = signals.tcf_consent.filter(|text| !text.is_empty()).or(gpp.tcf_consent());
            text.and_then(Consent::parse).unwrap_or_default()
        });
        Self {
            coppa: signals.coppa,
            anonymous: signals.coppa || signals.limit_ad_tracking || us_opt_out,
            consent,
        }
    }

    pub fn allows(&self, gvl_id: Option<u16>, purpose: Purpose) -> bool {
        self.consent
            .as_ref()
            .is_none_or(|consent| gvl_id.is_some_and(|vendor| consent.allows(vendor, purpose)))
    }
}

/// The third character of a version 1 US Privacy string is the opt-out of sale.
pub fn us_privacy_opts_out(text: &str) -> bool {
    matches!(text.trim().as_bytes(), [b'1', _, b'Y' | b'y', _])
}

/// Keeps the network and drops the household: /24 for IPv4, /48 for IPv6.
pub fn coarsen_address(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V4(v4) => IpAddr::V4((v4.to_bits() & !0xff).into()),
        IpAddr::V6(v6) => IpAddr::V6((v6.to_bits() & (u128::MAX << 80)).into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_opt_out_counts() {
        let anonymous =
            |text| Policy::new(Signals { us_privacy: Some(text), ..Signals::default() }, false).anonymous;
        assert!(anonymous("1YYN") && anonymous("1-y-"));
        assert!(!anonymous("1YNY") && !anonymous("1---") && !anonymous("{invalid}") && !anonymous(""));
    }

    #[test]
    fn addresses_lose_their_host_part() {
        let coarse = |text: &str| coarsen_address(text.parse().unwrap()).to_string();
        assert_eq!(coarse("203.0.113.77"), "203.0.113.0");
        assert_eq!(coarse("::ffff:203.0.113.77"), "203.0.113.0");
        assert_eq!(coarse("2001:db8:1:2:3:4:5:6"), "2001:db8:1::");
    }
}
