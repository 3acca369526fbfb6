//! The privacy signals in a bid request.

use super::view::BidRequest;
use crate::json::Json;
use crate::privacy::Signals;

/// OpenRTB 2.6 moved these out of `ext`. Both places count, and where two flags differ the stricter one does.
pub fn signals<'v>(request: &'v BidRequest<'_>, tree: &Json<'_>) -> Signals<'v> {
    let (regs, user, device) = (request.regs.as_ref(), request.user.as_ref(), request.device.as_ref());
    let old = regs.and_then(|regs| regs.ext.as_ref());
    let us_privacy = [regs.and_then(|regs| regs.us_privacy), old.and_then(|old| old.us_privacy)];
    let consents = [user.and_then(|user| user.consent), user.and_then(|user| user.ext.as_ref()?.consent)];
    Signals {
        coppa: regs.is_some_and(|regs| regs.coppa == Some(1)),
        limit_ad_tracking: device.is_some_and(|device| {
            device.lmt == Some(1) || matches!(device.ext.as_ref().and_then(|ext| ext.atts), Some(1 | 2))
        }),
        gdpr: regs.and_then(|regs| regs.gdpr).max(old.and_then(|old| old.gdpr)).map(|gdpr| gdpr == 1),
        tcf_consent: consents.into_iter().flatten().find(|text| !text.is_empty()),
        us_privacy: us_privacy
            .into_iter()
            .flatten()
            .max_by_key(|text| crate::privacy::us_privacy_opts_out(text)),
        gpp: [regs.and_then(|regs| regs.gpp), old.and_then(|old| old.gpp)]
            .into_iter()
            .flatten()
            .find(|text| !text.is_empty()),
        gpc: tree
            .at(&["regs", "ext", "gpc"])
            .is_some_and(|gpc| matches!(gpc.to_text().trim_matches('"'), "1" | "true")),
        gpp_sections: regs
            .and_then(|regs| regs.gpp_sid.as_deref())
            .or(old.and_then(|old| old.gpp_sid.as_deref()))
            .unwrap_or_default(),
    }
}
