//! Reads the bit fields of IAB strings, which are base64url with no regard for byte boundaries.

pub struct Bits {
    sextets: Vec<u8>,
    position: usize,
}

impl Bits {
    pub fn new(text: &str) -> Option<Self> {
        let sextet = |byte: u8| match byte {
            b'A'..=b'Z' => Some(byte - b'A'),
            b'a'..=b'z' => Some(byte - b'a' + 26),
            b'0'..=b'9' => Some(byte - b'0' + 52),
            b'-' | b'+' => Some(62),
            b'_' | b'/' => Some(63),
            _ => None,
        };
        Some(Self {
            sextets: text.trim_end_matches('=').bytes().map(sextet).collect::<Option<_>>()?,
            position: 0,
        })
    }

    pub fn flag(&mut self) -> Option<bool> {
        let sextet = self.sextets.get(self.position / 6)?;
        let set = sextet >> (5 - self.position % 6) & 1 == 1;
        self.position += 1;
        Some(set)
    }

    /// A big-endian number of up to 32 bits.
    pub fn number(&mut self, width: usize) -> Option<u32> {
        (0..width).try_fold(0, |value, _| Some(value << 1 | u32::from(self.flag()?)))
    }

    pub fn skip(&mut self, width: usize) {
        self.position += width;
    }

    /// A Fibonacci-coded number, which ends at the first two ones in a row.
    pub fn fibonacci(&mut self) -> Option<u32> {
        let (mut weight, mut next_weight, mut value, mut previous) = (1, 2, 0, false);
        for _ in 0..24 {
            let set = self.flag()?;
            if set && previous {
                return Some(value);
            }
            value += if set { weight } else { 0 };
            (weight, next_weight, previous) = (next_weight, weight + next_weight, set);
        }
        None
    }
}
