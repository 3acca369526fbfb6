//! A JSON tree that borrows from its source and keeps numbers as text.
//!
//! Money must be read from the digits that were sent, and fields that Gavel does not know must reach
//! bidders unchanged, so no number passes through a float. Typed views are read from the tree with serde.

mod error;
mod parse;
mod view;
mod write;

use std::borrow::Cow;

pub use error::{FieldError, excerpt};
pub use parse::parse;
pub use view::{NumberText, read};
pub use write::{write_key, write_string};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Json<'a> {
    #[default]
    Null,
    Bool(bool),
    Number(Cow<'a, str>),
    String(Cow<'a, str>),
    Array(Vec<Json<'a>>),
    Object(Object<'a>),
}

/// Members in their source order, with unique keys. Objects are small, so a scan beats a hash.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object<'a>(Vec<(Cow<'a, str>, Json<'a>)>);

impl<'a> Json<'a> {
    pub fn number(value: impl ToString) -> Self {
        Self::Number(Cow::Owned(value.to_string()))
    }

    /// The member `key`, if this is an object that has it and it is not null.
    pub fn get(&self, key: &str) -> Option<&Self> {
        self.as_object()?.get(key)
    }

    pub fn at(&self, path: &[&str]) -> Option<&Self> {
        path.iter().try_fold(self, |value, key| value.get(key))
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    pub fn as_array(&self) -> Option<&[Self]> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    pub fn as_array_mut(&mut self) -> Option<&mut Vec<Self>> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    pub fn as_object(&self) -> Option<&Object<'a>> {
        if let Self::Object(object) = self { Some(object) } else { None }
    }

    pub fn as_object_mut(&mut self) -> Option<&mut Object<'a>> {
        if let Self::Object(object) = self { Some(object) } else { None }
    }

    pub fn into_object(self) -> Option<Object<'a>> {
        if let Self::Object(object) = self { Some(object) } else { None }
    }

    pub fn into_array(self) -> Option<Vec<Self>> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    /// What kind of value this is, for error messages.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::String(_) => "a string",
            Self::Array(_) => "an array",
            Self::Object(_) => "an object",
        }
    }

    pub fn into_owned(self) -> Json<'static> {
        match self {
            Self::Null => Json::Null,
            Self::Bool(value) => Json::Bool(value),
            Self::Number(text) => Json::Number(text.into_owned().into()),
            Self::String(text) => Json::String(text.into_owned().into()),
            Self::Array(items) => Json::Array(items.into_iter().map(Self::into_owned).collect()),
            Self::Object(Object(members)) => Json::Object(Object(
                members
                    .into_iter()
                    .map(|(key, value)| (key.into_owned().into(), value.into_owned()))
                    .collect(),
            )),
        }
    }

    /// Applies a JSON Merge Patch (RFC 7396).
    pub fn merge(&mut self, patch: Self) {
        let Self::Object(patch) = patch else {
            *self = patch;
            return;
        };
        let mut target = std::mem::take(self).into_object().unwrap_or_default();
        // A patch's keys are unique, so only the members that were there before need a search.
        let mut added = Vec::new();
        for (key, value) in patch {
            match (target.0.iter().position(|(name, _)| *name == key), value) {
                (Some(index), Self::Null) => drop(target.0.remove(index)),
                (Some(index), value) => target.0[index].1.merge(value),
                (None, Self::Null) => {}
                (None, value) => {
                    let mut fresh = Self::Null;
                    fresh.merge(value);
                    added.push((key, fresh));
                }
            }
        }
        target.0.append(&mut added);
        *self = Self::Object(target);
    }
}

impl<'a> Object<'a> {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Json<'a>)> {
        self.0.iter().map(|(key, value)| (key.as_ref(), value))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&str, &mut Json<'a>)> {
        self.0.iter_mut().map(|(key, value)| (&**key, value))
    }

    /// For objects that are keyed by bidder name.
    pub fn get_in_any_case(&self, key: &str) -> Option<&Json<'a>> {
        self.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| value)
    }

    /// The member `key`. Null counts as absent, here as on the wire.
    pub fn get(&self, key: &str) -> Option<&Json<'a>> {
        self.0
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, value)| value)
            .filter(|value| !matches!(value, Json::Null))
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Json<'a>> {
        self.0.iter_mut().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    /// The member `key`, if it is a string that is not empty.
    pub fn text(&self, key: &str) -> Option<&str> {
        self.get(key)?.as_str().filter(|text| !text.is_empty())
    }

    pub fn object_mut(&mut self, key: &str) -> Option<&mut Self> {
        self.get_mut(key)?.as_object_mut()
    }

    /// The object at `key`, made first if something else or nothing is there.
    pub fn object_or_new(&mut self, key: &'a str) -> &mut Self {
        if self.object_mut(key).is_none() {
            self.set(key, Self::new());
        }
        self.object_mut(key).expect("an object was just put there")
    }

    pub fn set(&mut self, key: impl Into<Cow<'a, str>>, value: impl Into<Json<'a>>) {
        let key = key.into();
        match self.get_mut(&key) {
            Some(slot) => *slot = value.into(),
            None => self.0.push((key, value.into())),
        }
    }

    pub fn with(mut self, key: impl Into<Cow<'a, str>>, value: impl Into<Json<'a>>) -> Self {
        self.set(key, value);
        self
    }

    pub fn with_some(self, key: &'a str, value: Option<impl Into<Json<'a>>>) -> Self {
        match value {
            Some(value) => self.with(key, value),
            None => self,
        }
    }

    pub fn remove(&mut self, key: &str) -> Option<Json<'a>> {
        let index = self.0.iter().position(|(name, _)| name == key)?;
        Some(self.0.remove(index).1).filter(|value| !matches!(value, Json::Null))
    }

    pub fn remove_object(&mut self, key: &str) -> Option<Self> {
        self.remove(key)?.into_object()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&str, &Json<'a>) -> bool) {
        self.0.retain(|(key, value)| keep(key, value));
    }

    /// Moves the members that `take` picks into an object of their own.
    pub fn extract(&mut self, mut take: impl FnMut(&str, &Json<'a>) -> bool) -> Self {
        Self(self.0.extract_if(.., |(key, value)| take(key, value)).collect())
    }
}

impl<'a> IntoIterator for Object<'a> {
    type Item = (Cow<'a, str>, Json<'a>);
    type IntoIter = std::vec::IntoIter<Self::Item>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

macro_rules! convert {
    ($($source:ty => |$value:ident| $json:expr;)*) => {$(
        impl<'a> From<$source> for Json<'a> {
            fn from($value: $source) -> Self {
                $json
            }
        }
    )*};
}

convert! {
    &'a str => |text| Self::String(text.into());
    String => |text| Self::String(text.into());
    Cow<'a, str> => |text| Self::String(text);
    bool => |value| Self::Bool(value);
    u64 => |value| Self::Number(itoa::Buffer::new().format(value).to_owned().into());
    Object<'a> => |object| Self::Object(object);
    Vec<Json<'a>> => |items| Self::Array(items);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(text: &str) -> Json<'_> {
        parse(text.as_bytes(), 8).unwrap()
    }

    #[test]
    fn numbers_and_order_survive_a_round_trip() {
        let text = r#"{"z":1.10,"a":[6127490747252133001234,-1e-7],"s":"é\n\"","n":null}"#;
        assert_eq!(tree(text).to_text(), text);
    }

    #[test]
    fn merge_patch_replaces_removes_and_descends() {
        let mut base = tree(r#"{"a":{"b":1,"c":2},"list":[1,2],"gone":1}"#);
        base.merge(tree(r#"{"a":{"c":null,"d":{"e":null,"f":3}},"list":[3],"gone":null}"#));
        assert_eq!(base.to_text(), r#"{"a":{"b":1,"d":{"f":3}},"list":[3]}"#);
    }

    #[test]
    fn the_last_of_two_equal_keys_wins_in_small_and_large_objects() {
        assert_eq!(tree(r#"{"a":1,"b":2,"a":3}"#).to_text(), r#"{"a":3,"b":2}"#);
        let many: String = (0..100).map(|n| format!(r#""k{n}":{n},"#)).collect();
        let text = format!(r#"{{{many}"k1":"last","k90":"last"}}"#);
        let large = tree(&text);
        assert_eq!(large.as_object().unwrap().iter().count(), 100);
        assert_eq!(large.get("k1").and_then(Json::as_str), Some("last"));
        assert_eq!(large.get("k90").and_then(Json::as_str), Some("last"));
    }

    #[test]
    fn half_an_emoji_is_replaced_and_a_whole_one_is_kept() {
        assert_eq!(tree(r#""cut \ud83d""#).as_str(), Some("cut \u{fffd}"));
        assert_eq!(tree(r#""\ude00 \ud83d\ude00 \\ud83d""#).as_str(), Some("\u{fffd} 😀 \\ud83d"));
    }

    #[test]
    fn faults_name_their_cause() {
        let fault = |bytes: &[u8]| parse(bytes, 2).unwrap_err();
        assert!(fault(b"[[[1]]]").contains("more than 2 levels"));
        assert!(fault(b"{\"a\": \"\xe9\"}").contains("UTF-8"));
        assert!(fault(b"\xff\xfe{\0}\0").contains("UTF-16"));
        assert!(fault(b"{\n\"a\": }").contains("line 2"));
        assert!(fault(b"{} x").contains("trailing"));
        assert!(fault(format!("[{}0]", "[0],".repeat(25_000)).as_bytes()).contains("more than 50000 values"));
        assert!(fault(b"NaN").contains("not valid JSON"));
        assert!(fault(b" ").contains("empty"));
        assert_eq!(parse(b"\xef\xbb\xbf{}", 2), Ok(Object::new().into()));
    }
}
