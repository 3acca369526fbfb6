//! One call to a URL that a DSP supplied, and its form in the outbox.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum NoticeKind {
    Win,
    Loss,
    Click,
    Billing,
    Feedback,
}

impl NoticeKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Win => "win",
            Self::Loss => "loss",
            Self::Click => "click",
            Self::Billing => "billing",
            Self::Feedback => "feedback",
        }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Notice {
    pub kind: NoticeKind,
    pub url: String,
    /// JSON to POST. With none, the call is a GET.
    pub body: Option<String>,
    pub headers: Vec<(String, String)>,
}

/// Text that the ledger keeps for `tracking`, with its format's version.
#[derive(Deserialize, Serialize)]
pub(super) enum Stored<T> {
    #[serde(rename = "v1")]
    V1(T),
}

impl<T> Stored<T> {
    pub fn write(value: T) -> String
    where
        T: Serialize,
    {
        serde_json::to_string(&Self::V1(value)).expect("these types always serialize")
    }

    pub fn read(text: &str) -> Option<T>
    where
        T: serde::de::DeserializeOwned,
    {
        serde_json::from_str(text).ok().map(|Self::V1(value)| value)
    }
}

impl Notice {
    pub fn get(kind: NoticeKind, url: String) -> Self {
        Self { kind, url, body: None, headers: Vec::new() }
    }

    pub fn to_stored(&self) -> String {
        Stored::write(self)
    }
}
