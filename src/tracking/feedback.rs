//! A user's thumbs up or down, and what of it the DSP gets.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::notice::Stored;
use super::{Notice, NoticeKind};
use crate::json::FieldError;
use crate::ledger::Feedback;
use crate::privacy::{coarsen_address, mask_personal_data};
use crate::telemetry::{timestamp, unix_ms};

const MAX_TEXT_CHARS: usize = 1000;

#[derive(Deserialize, JsonSchema)]
pub struct FeedbackBody {
    /// The ad's `bidId`.
    pub bid_id: String,
    feedback_type: FeedbackType,
    #[schemars(length(max = 1000))]
    feedback_text: Option<String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum FeedbackType {
    Positive,
    Negative,
}

/// Where an ad's feedback goes, and the privacy choices of its auction, which still hold then.
/// It travels in view tokens, so its layout is part of their format.
#[derive(Debug, Deserialize, Serialize, PartialEq)]
pub struct FeedbackRoute {
    pub url: String,
    pub dsp_bid_id: String,
    pub is_anonymous: bool,
    pub withholds_text: bool,
    pub masks_text: bool,
}

impl FeedbackRoute {
    pub fn to_stored(&self) -> String {
        Stored::write(self)
    }
}

impl FeedbackBody {
    pub fn check(&self) -> Result<(), FieldError> {
        if self.bid_id.is_empty() {
            return Err(FieldError::new("bid_id", "must not be empty"));
        }
        match self.feedback_text.as_ref().map_or(0, |text| text.chars().count()) {
            0..=MAX_TEXT_CHARS => Ok(()),
            length => Err(FieldError::new(
                "feedback_text",
                format!("has {length} characters; the limit is {MAX_TEXT_CHARS}"),
            )),
        }
    }

    /// `None` if no ad could have that id.
    pub fn into_event(self, address: IpAddr, user_agent: Option<String>) -> Option<Feedback> {
        let verdict = match self.feedback_type {
            FeedbackType::Positive => "positive",
            FeedbackType::Negative => "negative",
        };
        let given_at = timestamp(unix_ms());
        let notice = move |stored_route: &str| {
            let route: FeedbackRoute = Stored::read(stored_route)?;
            let text = self.feedback_text.as_deref().filter(|_| !route.withholds_text);
            let text = text.map(|text| if route.masks_text { mask_personal_data(text) } else { text.into() });
            let body = json!({"bid_id": route.dsp_bid_id, "feedback_type": verdict, "feedback_text": text, "feedback_timestamp": given_at});
            let address = if route.is_anonymous { coarsen_address(address) } else { address };
            let mut headers = vec![("x-forwarded-for".to_owned(), address.to_string())];
            headers.extend(user_agent.clone().map(|user_agent| ("x-user-agent".to_owned(), user_agent)));
            Some(
                Notice { kind: NoticeKind::Feedback, url: route.url, body: Some(body.to_string()), headers }
                    .to_stored(),
            )
        };
        Some(Feedback { bid_id: self.bid_id.parse().ok()?, verdict, notice: Box::new(notice) })
    }
}
