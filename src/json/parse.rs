//! Builds the tree from jiter's tokens.

use std::borrow::Cow;
use std::collections::HashMap;

use jiter::{Jiter, JiterError, Peek};

use super::{Json, Object};

/// Past this many members, repeated keys are found by hashing: a scan would be quadratic.
const SCANNED_MEMBERS: usize = 32;
/// Lookups and merges scan an object, so its size bounds their cost.
const MAX_MEMBERS: usize = 1024;
/// A value can take forty times its bytes in memory, so the size of a body is not bound enough.
const MAX_VALUES: usize = 50_000;

/// Parses one JSON document. The error reads on from the document's name: "the body {error}".
pub fn parse(bytes: &[u8], max_depth: usize) -> Result<Json<'_>, String> {
    if matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, b'{', ..] | [b'{', 0, ..]) {
        return Err("is UTF-16; send it as UTF-8".into());
    }
    let text = std::str::from_utf8(bytes)
        .map_err(|error| format!("is not valid UTF-8 (at byte {}); send it as UTF-8", error.valid_up_to()))?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    if text.trim_start().is_empty() {
        return Err("is empty; it must be JSON".into());
    }
    parse_text(text, max_depth).or_else(|error| match replace_lone_surrogates(text) {
        Some(repaired) => parse_text(&repaired, max_depth).map(Json::into_owned),
        None => Err(error),
    })
}

fn parse_text(text: &str, max_depth: usize) -> Result<Json<'_>, String> {
    let mut parser = Parser { text, tokens: Jiter::new(text.as_bytes()), values: 0 };
    parser.document(max_depth).map_err(|fault| match fault {
        Fault::Syntax(error) => format!("is not valid JSON: {}", error.description(&parser.tokens)),
        Fault::TooWide => format!("has an object with more than {MAX_MEMBERS} members"),
        Fault::TooMany => format!("holds more than {MAX_VALUES} values"),
        Fault::TooDeep => format!("is nested more than {max_depth} levels deep"),
    })
}

enum Fault {
    Syntax(Box<JiterError>),
    TooDeep,
    TooWide,
    TooMany,
}

impl From<JiterError> for Fault {
    fn from(error: JiterError) -> Self {
        Self::Syntax(Box::new(error))
    }
}

struct Parser<'a> {
    text: &'a str,
    tokens: Jiter<'a>,
    values: usize,
}

impl<'a> Parser<'a> {
    fn document(&mut self, max_depth: usize) -> Result<Json<'a>, Fault> {
        let first = self.tokens.peek()?;
        let mut value = Json::Null;
        self.value(first, max_depth, &mut value)?;
        self.tokens.finish()?;
        Ok(value)
    }

    /// Builds the value where it will stay, because moving it out through a `Result` is slow.
    #[inline(always)]
    fn value(&mut self, next: Peek, depth_left: usize, place: &mut Json<'a>) -> Result<(), Fault> {
        self.values += 1;
        match next {
            _ if self.values > MAX_VALUES => return Err(Fault::TooMany),
            Peek::String => *place = Json::String(borrow(self.text, self.tokens.known_str()?)),
            Peek::Object | Peek::Array if depth_left == 0 => return Err(Fault::TooDeep),
            Peek::Object => self.object(depth_left - 1, place)?,
            Peek::Array => self.array(depth_left - 1, place)?,
            Peek::True | Peek::False => *place = Json::Bool(self.tokens.known_bool(next)?),
            Peek::Null => *place = self.tokens.known_null().map(|()| Json::Null)?,
            _ => {
                let length = self.tokens.known_number_bytes(next)?.len();
                let end = self.tokens.current_index();
                *place = Json::Number(self.text[end - length..end].into());
            }
        }
        Ok(())
    }

    fn array(&mut self, depth_left: usize, place: &mut Json<'a>) -> Result<(), Fault> {
        let mut items = Vec::new();
        let mut next = self.tokens.known_array()?;
        while let Some(peek) = next {
            self.value(peek, depth_left, items.push_mut(Json::Null))?;
            next = self.tokens.array_step()?;
        }
        *place = Json::Array(items);
        Ok(())
    }

    fn object(&mut self, depth_left: usize, place: &mut Json<'a>) -> Result<(), Fault> {
        let mut members: Vec<(Cow<'a, str>, Json<'a>)> = Vec::new();
        let mut positions: Option<HashMap<Cow<'a, str>, usize>> = None;
        let mut next = self.tokens.known_object()?;
        while let Some(lent) = next {
            let key = borrow(self.text, lent);
            // A repeated key must not survive: a check would see one copy and a bidder the other.
            let count = members.len();
            let position = if count < SCANNED_MEMBERS {
                members.iter().position(|(name, _)| *name == key).unwrap_or(count)
            } else {
                let index = || members.iter().map(|(name, _)| name.clone()).zip(0..).collect();
                *positions.get_or_insert_with(index).entry(key.clone()).or_insert(count)
            };
            if position == MAX_MEMBERS {
                return Err(Fault::TooWide);
            }
            if position == count {
                // Most objects are tiny, and most others fit the second step, so they are copied once at most.
                if count == members.capacity() {
                    members.reserve(if count == 0 { 4 } else { 12 });
                }
                members.push((key, Json::Null));
            }
            let peek = self.tokens.peek()?;
            self.value(peek, depth_left, &mut members[position].1)?;
            next = self.tokens.next_key()?;
        }
        *place = Json::Object(Object(members));
        Ok(())
    }
}

/// jiter lends a string only until its next token, though one without escapes lies in the source.
fn borrow<'a>(source: &'a str, lent: &str) -> Cow<'a, str> {
    let start = lent.as_ptr().addr().wrapping_sub(source.as_ptr().addr());
    match source.get(start..start.saturating_add(lent.len())) {
        Some(text) => Cow::Borrowed(text),
        None => Cow::Owned(lent.to_owned()),
    }
}

/// JavaScript that cuts text to a length can leave half an emoji. That should not cost the request.
fn replace_lone_surrogates(text: &str) -> Option<String> {
    let unit_at = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    let mut repaired: Option<String> = None;
    let mut at = 0;
    while let Some(offset) = memchr::memchr(b'\\', text.as_bytes().get(at..).unwrap_or_default()) {
        at += offset;
        match (unit_at(at), unit_at(at + 6)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => at += 12,
            (Some(0xd800..=0xdfff), _) => {
                repaired.get_or_insert_with(|| text.to_owned()).replace_range(at..at + 6, "\\ufffd");
                at += 6;
            }
            _ => at += 2,
        }
    }
    repaired
}
