//! Strings with rules of their own.

use std::fmt;

use serde::Deserialize;
use url::Url;

/// A key, token or connection string. It has no `Display`, and `Debug` hides it.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// An absolute http or https URL.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct HttpUrl(Url);

impl TryFrom<String> for HttpUrl {
    type Error = String;

    /// Errors never quote the URL, since its query may hold a key.
    fn try_from(text: String) -> Result<Self, String> {
        let url = Url::parse(&text).map_err(|error| format!("is not an absolute http(s) URL: {error}"))?;
        if !matches!(url.scheme(), "http" | "https") {
            return Err("is not a URL that starts with http:// or https://".into());
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err("is a URL with a user or password; use api_key for credentials".into());
        }
        http::Uri::try_from(url.as_str()).map_err(|error| format!("is not a usable URL: {error}"))?;
        Ok(Self(url))
    }
}

impl std::str::FromStr for HttpUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::try_from(text.to_owned())
    }
}

impl std::ops::Deref for HttpUrl {
    type Target = Url;

    fn deref(&self) -> &Url {
        &self.0
    }
}
