//! An error that names the field at fault.

use std::fmt;

use serde::de::{Expected, Unexpected};

/// Reads as one sentence: `messages[2].role must be a string, not a number`.
#[derive(Clone, Debug, PartialEq)]
pub struct FieldError(Box<(String, String)>);

impl FieldError {
    pub fn new(path: impl Into<String>, problem: impl Into<String>) -> Self {
        Self(Box::new((path.into(), problem.into())))
    }

    /// Puts a parent's name in front of the path.
    pub fn within(mut self, parent: &str) -> Self {
        let path = &mut self.0.0;
        let dot = if path.is_empty() || path.starts_with('[') { "" } else { "." };
        *path = format!("{parent}{dot}{path}");
        self
    }

    pub fn within_item(self, list: &str, index: usize) -> Self {
        self.within(&format!("{list}[{index}]"))
    }
}

impl fmt::Display for FieldError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (path, problem) = &*self.0;
        write!(f, "{} {problem}", if path.is_empty() { "the body" } else { path })
    }
}

impl std::error::Error for FieldError {}

impl serde::de::Error for FieldError {
    fn custom<T: fmt::Display>(problem: T) -> Self {
        Self::new("", problem.to_string())
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Str(_) => "a string",
            Unexpected::Bool(_) => "a boolean",
            Unexpected::Seq => "an array",
            Unexpected::Map => "an object",
            Unexpected::Unit => "null",
            _ => "a number",
        };
        Self::custom(format_args!("must be {expected}, not {found}"))
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(field, "is required")
    }

    fn unknown_field(field: &str, known: &'static [&'static str]) -> Self {
        Self::new(excerpt(field), format!("is not a known field; remove it (known: {})", known.join(", ")))
    }

    fn unknown_variant(value: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format_args!("must be one of \"{}\", not \"{}\"", known.join("\", \""), excerpt(value)))
    }
}

/// A short, single-line piece of outside text, fit to quote in a message.
pub fn excerpt(text: &str) -> String {
    const LIMIT: usize = 60;
    let mut shown: String =
        text.chars().take(LIMIT).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    if text.chars().nth(LIMIT).is_some() {
        shown.push('…');
    }
    shown
}
