//! Why a bid or a request got nothing. Wire codes, metric labels and report columns all come from here.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

macro_rules! coded_enum {
    ($(#[$meta:meta])* $name:ident { $($variant:ident = $code:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
        pub enum $name {
            $(#[serde(rename = $code)] $variant,)*
        }

        impl $name {
            pub const COUNT: usize = [$($code),*].len();
            /// In declaration order, so `value as usize` indexes it.
            pub const ALL: [Self; Self::COUNT] = [$(Self::$variant),*];

            pub const fn code(self) -> &'static str {
                match self {
                    $(Self::$variant => $code,)*
                }
            }
        }
    };
}

coded_enum! {
    /// Why a DSP's answer did not compete.
    Reason {
        Timeout = "timeout",
        ConnectionError = "connection_error",
        HttpError = "http_error",
        Declined = "declined",
        InvalidResponse = "invalid_response",
        InvalidBid = "invalid_bid",
        OpenerMissingAdData = "opener_missing_ad_data",
        RenderUnavailable = "render_unavailable",
        InvalidAdData = "invalid_ad_data",
        FormatNotOffered = "format_not_offered",
        MissingPlacement = "dsp_missing_placement",
        InvalidImageBid = "dsp_invalid_image_bid",
        InvalidTextBid = "dsp_invalid_text_bid",
        ImageDisabled = "image_disabled",
        HeadlineTooLong = "headline_too_long",
        BlockedAdvertiser = "blocked_advertiser",
        BelowFloor = "below_floor",
        RenderFailed = "render_failed",
        RenderTimeout = "render_timeout",
        Throttled = "throttled",
        PrivacyBlocked = "privacy_blocked",
    }
}

coded_enum! {
    /// Why a publisher got no ad.
    NoAd {
        NoFill = "no_fill",
        RenderFailed = "render_failed",
        NoEligibleDsp = "no_eligible_dsp",
        AdOffset = "ad_offset",
        FrequencyCapped = "frequency_capped",
    }
}

coded_enum! {
    /// The kinds of auction.
    RequestType {
        Contextual = "contextual",
        Opener = "opener",
        OpenRtb = "openrtb",
    }
}

impl Reason {
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Rejection {
        Rejection { reason: self, detail: detail.into() }
    }
}

/// A reason, with the field and the rule behind it.
#[derive(Clone, Debug, PartialEq)]
pub struct Rejection {
    pub reason: Reason,
    pub detail: Cow<'static, str>,
}

/// How an auction ended for one DSP.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Won,
    Lost,
    NoBid(Rejection),
}

impl Outcome {
    pub fn code(&self) -> &'static str {
        match self {
            Self::Won => "won",
            Self::Lost => "lost",
            Self::NoBid(_) => "no_bid",
        }
    }

    pub fn rejection(&self) -> Option<&Rejection> {
        if let Self::NoBid(rejection) = self { Some(rejection) } else { None }
    }
}
