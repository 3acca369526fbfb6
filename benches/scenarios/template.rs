//! Canned messages with fixed-width blanks, so that making one costs a copy.
//!
//! Each auction has a serial number, carried in its ids. Prices and delays follow from it, which lets the
//! load know the right answer without talking to the DSPs, and shows up answers given to the wrong auction.

use std::sync::LazyLock;

use memchr::memmem::{self, Finder};

/// A UUID whose last group is the serial number.
pub const ID: &str = "7c9e6679-7425-40de-b0a7-############";
/// Stands for a price, which is always of this width.
pub const PRICE: f64 = 9.87;

const SERIAL_DIGITS: usize = 12;
const ID_PREFIX: &str = ID.split_at(ID.len() - SERIAL_DIGITS).0;

pub struct Template {
    bytes: Vec<u8>,
    serials: Vec<usize>,
    prices: Vec<usize>,
}

impl Template {
    pub fn new(bytes: Vec<u8>) -> Self {
        let serials = memmem::find_iter(&bytes, ID).map(|at| at + ID_PREFIX.len()).collect();
        let prices = memmem::find_iter(&bytes, &PRICE.to_string()).collect();
        Self { bytes, serials, prices }
    }

    pub fn fill(&mut self, serial: u64) -> &[u8] {
        let digits: [u8; SERIAL_DIGITS] = std::array::from_fn(|place| {
            b"0123456789abcdef"[(serial >> (4 * (SERIAL_DIGITS - 1 - place))) as usize & 0xf]
        });
        for &at in &self.serials {
            self.bytes[at..at + SERIAL_DIGITS].copy_from_slice(&digits);
        }
        &self.bytes
    }

    pub fn fill_with_price(&mut self, serial: u64, cents: u64) -> &[u8] {
        let digit = |unit: u64| b'0' + (cents / unit % 10) as u8;
        for &at in &self.prices {
            self.bytes[at..at + 4].copy_from_slice(&[digit(100), b'.', digit(10), digit(1)]);
        }
        self.fill(serial)
    }
}

/// The serial number in the first id of a message.
pub fn find_serial(message: &[u8]) -> Option<u64> {
    static PREFIX: LazyLock<Finder> = LazyLock::new(|| Finder::new(ID_PREFIX));
    let digits = message[PREFIX.find(message)? + ID_PREFIX.len()..].get(..SERIAL_DIGITS)?;
    u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

/// Taken from the clock, so that no run repeats the chat ids of an earlier one.
pub fn first_serial() -> u64 {
    let micros = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
    micros % (1 << (4 * SERIAL_DIGITS - 1))
}
