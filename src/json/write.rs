//! Writes the tree as compact JSON.

use super::{Json, Object};

pub fn write_string(out: &mut Vec<u8>, text: &str) {
    // With no early exit this check compiles to vector instructions, and most strings pass it.
    if text.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'"') | (byte == b'\\')) {
        return serde_json::to_writer(out, text).expect("writing to memory cannot fail");
    }
    out.reserve(text.len() + 4);
    out.push(b'"');
    out.extend_from_slice(text.as_bytes());
    out.push(b'"');
}

/// Starts a member of the object that `out` ends in, with a comma unless it is the first.
pub fn write_key(out: &mut Vec<u8>, key: &str) {
    if out.last() != Some(&b'{') {
        out.push(b',');
    }
    write_string(out, key);
    out.push(b':');
}

impl Json<'_> {
    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.extend_from_slice(b"null"),
            Self::Bool(value) => out.extend_from_slice(if *value { b"true" } else { b"false" }),
            Self::Number(text) => out.extend_from_slice(text.as_bytes()),
            Self::String(text) => write_string(out, text),
            Self::Array(items) => {
                out.push(b'[');
                for (index, item) in items.iter().enumerate() {
                    if index > 0 {
                        out.push(b',');
                    }
                    item.write(out);
                }
                out.push(b']');
            }
            Self::Object(object) => object.write(out),
        }
    }

    pub fn to_text(&self) -> String {
        let mut out = Vec::new();
        self.write(&mut out);
        String::from_utf8(out).expect("the writer emits only UTF-8")
    }
}

impl Object<'_> {
    pub fn write(&self, out: &mut Vec<u8>) {
        self.write_unclosed(out);
        out.push(b'}');
    }

    /// Leaves the object open, so that each bidder's own members can follow the shared ones.
    pub fn write_unclosed(&self, out: &mut Vec<u8>) {
        out.push(b'{');
        for (key, value) in self.iter() {
            write_key(out, key);
            value.write(out);
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(1024);
        self.write(&mut out);
        out
    }
}
