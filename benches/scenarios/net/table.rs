//! Values by event token. Tokens are never reused, so a stale event or timer finds nothing.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

use mio::Token;

pub type Table<T> = HashMap<Token, T, BuildHasherDefault<TokenHasher>>;

/// Tokens are our own counters, so one multiplication is hash enough.
#[derive(Default)]
pub struct TokenHasher(u64);

impl Hasher for TokenHasher {
    fn write_usize(&mut self, token: usize) {
        self.0 = (token as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn write(&mut self, _: &[u8]) {
        unreachable!("a token is one usize");
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
