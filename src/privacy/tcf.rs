//! The part of a TCF version 2 consent string that decides whether a vendor may be called.
//!
//! Vendor ranges stay ranges. Expanding them, as general decoders do, lets a short string claim
//! hundreds of megabytes.

use std::ops::RangeInclusive;

use super::bits::Bits;

/// Far above real strings, which stay under 2,000 characters.
const MAX_LENGTH: usize = 16 * 1024;
/// The bits between the version and the purposes: dates, CMP, language and list versions.
const HEADER_BITS: usize = 146;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Store or read information on a device: needed for a cookie sync.
    Storage = 1,
    /// Select basic ads: needed for a bid request.
    BasicAds = 2,
}

type Vendors = Vec<RangeInclusive<u32>>;

/// The default allows nothing.
#[derive(Clone, Debug, Default)]
pub struct Consent {
    purposes: u32,
    vendors: Vendors,
    /// Vendors that the publisher forbids, by purpose.
    forbidden: Vec<(u32, Vendors)>,
}

impl Consent {
    /// `None` unless the core segment is whole.
    pub fn parse(text: &str) -> Option<Self> {
        let core = text.trim().split('.').next().filter(|core| core.len() <= MAX_LENGTH)?;
        let mut bits = Bits::new(core)?;
        if bits.number(6)? != 2 {
            return None;
        }
        bits.skip(HEADER_BITS);
        let purposes = bits.number(24)?;
        // Legitimate-interest purposes, purpose one treatment, and the publisher's country.
        bits.skip(24 + 1 + 12);
        let vendors = vendor_section(&mut bits)?;
        let _legitimate_interests = vendor_section(&mut bits)?;
        let mut forbidden = Vec::new();
        for _ in 0..bits.number(12)? {
            let (purpose, restriction) = (bits.number(6)?, bits.number(2)?);
            let restricted = ranges(&mut bits)?;
            if restriction == 0 {
                forbidden.push((purpose, restricted));
            }
        }
        Some(Self { purposes, vendors, forbidden })
    }

    pub fn allows(&self, vendor: u16, purpose: Purpose) -> bool {
        let lists = |vendors: &Vendors| vendors.iter().any(|range| range.contains(&vendor.into()));
        self.purposes >> (24 - purpose as u32) & 1 == 1
            && lists(&self.vendors)
            && !self
                .forbidden
                .iter()
                .any(|(restricted, vendors)| *restricted == purpose as u32 && lists(vendors))
    }
}

fn vendor_section(bits: &mut Bits) -> Option<Vendors> {
    let max_vendor = bits.number(16)?;
    if bits.flag()? {
        return ranges(bits).filter(|ranges| ranges.iter().all(|range| *range.end() <= max_vendor));
    }
    let mut vendors = Vec::new();
    for vendor in 1..=max_vendor {
        if bits.flag()? {
            vendors.push(vendor..=vendor);
        }
    }
    Some(vendors)
}

fn ranges(bits: &mut Bits) -> Option<Vendors> {
    (0..bits.number(12)?)
        .map(|_| {
            let (is_range, first) = (bits.flag()?, bits.number(16)?);
            let last = if is_range { bits.number(16)? } else { first };
            (first <= last).then_some(first..=last)
        })
        .collect()
}
