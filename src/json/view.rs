//! Reads typed views out of the tree with serde. Null members are absent, and `5.0` is a whole number.

use std::borrow::Cow;

use serde::de::value::BorrowedStrDeserializer;
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, Visitor};

use super::{FieldError, Json, excerpt};

pub fn read<'a, T: Deserialize<'a>>(value: &'a Json<'a>) -> Result<T, FieldError> {
    T::deserialize(value)
}

/// A number's digits exactly as they were sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NumberText<'a>(pub &'a str);

const NUMBER_TEXT: &str = "$NumberText";

impl<'de: 'a, 'a> Deserialize<'de> for NumberText<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Digits;
        impl<'de> Visitor<'de> for Digits {
            type Value = &'de str;
            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a number")
            }
            fn visit_borrowed_str<E>(self, text: &'de str) -> Result<&'de str, E> {
                Ok(text)
            }
        }
        deserializer.deserialize_newtype_struct(NUMBER_TEXT, Digits).map(NumberText)
    }
}

impl Json<'_> {
    fn mismatch(&self, expected: &str) -> FieldError {
        FieldError::new("", format!("must be {expected}, not {}", self.kind()))
    }

    fn whole_number(&self, min: i64, max: i64) -> Result<i64, FieldError> {
        let Self::Number(text) = self else { return Err(self.mismatch("a whole number")) };
        let from_float = || text.parse::<f64>().ok().filter(|n| n.fract() == 0.0).map(|n| n as i64);
        let problem = match text.parse::<i64>().ok().or_else(from_float) {
            Some(value) if (min..=max).contains(&value) => return Ok(value),
            Some(value) if value < min => format!("must be {min} or more"),
            Some(_) => format!("must be {max} or less"),
            None => "must be a whole number".into(),
        };
        Err(FieldError::new("", format!("{problem}, not {}", excerpt(text))))
    }
}

macro_rules! whole_numbers {
    ($($method:ident: $min:expr, $max:expr;)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FieldError> {
            visitor.visit_i64(self.whole_number($min, $max)?)
        }
    )*};
}

macro_rules! exact_kinds {
    ($($method:ident: $pattern:pat, $expected:literal;)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FieldError> {
            if matches!(self, $pattern) { self.deserialize_any(visitor) } else { Err(self.mismatch($expected)) }
        }
    )*};
}

impl<'de> Deserializer<'de> for &'de Json<'de> {
    type Error = FieldError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FieldError> {
        match self {
            Json::Null => visitor.visit_unit(),
            Json::Bool(value) => visitor.visit_bool(*value),
            Json::Number(text) => match text.parse() {
                Ok(whole) => visitor.visit_i64(whole),
                Err(_) => visitor.visit_f64(text.parse().unwrap_or(f64::NAN)),
            },
            Json::String(text) => visitor.visit_borrowed_str(text),
            Json::Array(items) => visitor.visit_seq(Items(items.iter().enumerate())),
            Json::Object(object) => visitor.visit_map(Members { rest: object.0.iter(), current: None }),
        }
    }

    whole_numbers! {
        deserialize_u8: 0, u8::MAX.into();
        deserialize_u16: 0, u16::MAX.into();
        deserialize_u32: 0, u32::MAX.into();
        deserialize_u64: 0, i64::MAX;
        deserialize_i64: i64::MIN, i64::MAX;
    }

    exact_kinds! {
        deserialize_bool: Json::Bool(_), "true or false";
        deserialize_f64: Json::Number(_), "a number";
        deserialize_str: Json::String(_), "a string";
        deserialize_string: Json::String(_), "a string";
        deserialize_seq: Json::Array(_), "an array";
        deserialize_map: Json::Object(_), "an object";
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FieldError> {
        if matches!(self, Json::Null) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, FieldError> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, FieldError> {
        let text = self.as_str().ok_or_else(|| self.mismatch("a string"))?;
        visitor.visit_enum(BorrowedStrDeserializer::new(text))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, FieldError> {
        match (name, self) {
            (NUMBER_TEXT, Json::Number(text)) => visitor.visit_borrowed_str(text),
            (NUMBER_TEXT, _) => Err(self.mismatch("a number")),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, FieldError> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i128 u128 f32 char bytes byte_buf unit unit_struct tuple tuple_struct identifier
    }
}

struct Items<'de>(std::iter::Enumerate<std::slice::Iter<'de, Json<'de>>>);

impl<'de> de::SeqAccess<'de> for Items<'de> {
    type Error = FieldError;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, FieldError> {
        let Some((index, item)) = self.0.next() else { return Ok(None) };
        seed.deserialize(item).map(Some).map_err(|error| error.within_item("", index))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.0.len())
    }
}

struct Members<'de> {
    rest: std::slice::Iter<'de, (Cow<'de, str>, Json<'de>)>,
    current: Option<&'de (Cow<'de, str>, Json<'de>)>,
}

impl<'de> de::MapAccess<'de> for Members<'de> {
    type Error = FieldError;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, FieldError> {
        self.current = self.rest.find(|(_, value)| !matches!(value, Json::Null));
        self.current.map(|(key, _)| seed.deserialize(BorrowedStrDeserializer::new(key))).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, FieldError> {
        let (key, value) =
            self.current.take().ok_or_else(|| FieldError::new("", "has a value with no key"))?;
        seed.deserialize(value).map_err(|error| error.within(&excerpt(key)))
    }
}
