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
    consented: Basis,
    legitimate_interest: Basis,
    restrictions: Vec<Restriction>,
}

/// The purposes and vendors that one legal basis covers.
#[derive(Clone, Debug, Default)]
struct Basis {
    purposes: u32,
    vendors: Vendors,
}

/// The publisher's own rule for a purpose.
#[derive(Clone, Debug)]
struct Restriction {
    purpose: u32,
    kind: u32,
    vendors: Vendors,
}

impl Restriction {
    const FORBIDDEN: u32 = 0;
    const ONLY_BY_CONSENT: u32 = 1;
    const ONLY_BY_LEGITIMATE_INTEREST: u32 = 2;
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
        let (consented_purposes, interest_purposes) = (bits.number(24)?, bits.number(24)?);
        // Purpose one treatment, and the publisher's country.
        bits.skip(1 + 12);
        let consented = Basis { purposes: consented_purposes, vendors: vendor_section(&mut bits)? };
        let legitimate_interest = Basis { purposes: interest_purposes, vendors: vendor_section(&mut bits)? };
        let restrictions = (0..bits.number(12)?)
            .map(|_| {
                Some(Restriction {
                    purpose: bits.number(6)?,
                    kind: bits.number(2)?,
                    vendors: ranges(&mut bits)?,
                })
            })
            .collect::<Option<_>>()?;
        Some(Self { consented, legitimate_interest, restrictions })
    }

    pub fn allows(&self, vendor: u16, purpose: Purpose) -> bool {
        let lists = |vendors: &Vendors| vendors.iter().any(|range| range.contains(&vendor.into()));
        let covers =
            |basis: &Basis| basis.purposes >> (24 - purpose as u32) & 1 == 1 && lists(&basis.vendors);
        let is = |kind| {
            self.restrictions
                .iter()
                .any(|rule| rule.purpose == purpose as u32 && rule.kind == kind && lists(&rule.vendors))
        };
        let by_consent = covers(&self.consented) && !is(Restriction::ONLY_BY_LEGITIMATE_INTEREST);
        // The framework allows no legitimate interest in storage.
        let by_interest = purpose != Purpose::Storage
            && covers(&self.legitimate_interest)
            && !is(Restriction::ONLY_BY_CONSENT);
        (by_consent || by_interest) && !is(Restriction::FORBIDDEN)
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
