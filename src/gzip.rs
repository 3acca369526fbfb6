//! gzip with a bound on what comes out.

use std::io::{Read, Write};

#[derive(Debug, PartialEq)]
pub enum InflateError {
    TooLarge,
    Corrupt,
}

/// JSON never starts with these bytes, so they tell a compressed body from a plain one.
pub fn is_gzip(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0x1f, 0x8b])
}

pub fn inflate(bytes: &[u8], limit: usize) -> Result<Vec<u8>, InflateError> {
    let mut plain = Vec::new();
    let mut reader = flate2::bufread::MultiGzDecoder::new(bytes).take(limit as u64 + 1);
    match reader.read_to_end(&mut plain) {
        Ok(length) if length > limit => Err(InflateError::TooLarge),
        Ok(_) => Ok(plain),
        Err(_) => Err(InflateError::Corrupt),
    }
}

pub fn deflate(bytes: &[u8]) -> Vec<u8> {
    let mut encoder =
        flate2::write::GzEncoder::new(Vec::with_capacity(bytes.len() / 2), flate2::Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("writing to memory cannot fail")
}
