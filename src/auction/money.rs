//! Exact prices and exact multipliers.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::decimal::{divide_half_even, format_scaled, parse_scaled};

/// A CPM price in millionths of its currency.
///
/// One impression costs a thousandth of its CPM, so the same integer is its cost in billionths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Money(u64);

impl Money {
    pub const ZERO: Self = Self(0);
    pub const DECIMALS: u32 = 6;
    /// A billion units: past any real price in any currency, and safe to add up.
    const LARGEST: u64 = 1_000_000_000_000_000;

    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub const fn micros(self) -> u64 {
        self.0
    }

    fn checked(micros: u128) -> Option<Self> {
        u64::try_from(micros).ok().filter(|micros| *micros <= Self::LARGEST).map(Self)
    }

    /// `None` if the number is negative or absurdly large.
    pub fn parse(text: &str) -> Option<Self> {
        Self::checked(parse_scaled(text, Self::DECIMALS)?.into())
    }

    /// Like [`Self::parse`], but rounds once, half to even, to whole cents.
    pub fn parse_cents(text: &str) -> Option<Self> {
        Self::checked(u128::from(parse_scaled(text, 2)?) * 10_000)
    }

    pub fn round_to_cents(self) -> Self {
        Self(divide_half_even(self.0.into(), 10_000).unwrap_or(0) as u64 * 10_000)
    }

    /// `self × by ÷ per`, rounded once.
    pub fn scaled(self, by: Ratio, per: Ratio) -> Option<Self> {
        if by == per {
            return Some(self);
        }
        Self::checked(divide_half_even(u128::from(self.0) * u128::from(by.0), per.0.into())?)
    }

    /// The least amount that is worth `self` once it is scaled by `factor`.
    pub fn before_scaling_by(self, factor: Ratio) -> Option<Self> {
        Self::checked((u128::from(self.0) * u128::from(Ratio::ONE.0)).div_ceil(factor.0.max(1).into()))
    }

    /// What is left for the publisher. The commission is the difference, so the two always add up.
    pub fn net_of(self, commission: Ratio) -> Self {
        self.scaled(Ratio(Ratio::ONE.0.saturating_sub(commission.0)), Ratio::ONE).unwrap_or(self)
    }

    pub fn to_text(self) -> String {
        format_scaled(self.0, Self::DECIMALS, 2)
    }
}

/// A factor, share or exchange rate, exact to twelve decimals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ratio(u64);

impl Ratio {
    pub const ZERO: Self = Self(0);
    pub const ONE: Self = Self(1_000_000_000_000);

    pub fn parse(text: &str) -> Option<Self> {
        parse_scaled(text, 12).map(Self)
    }
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.to_text())
    }
}

/// A float prints as the shortest text that reads back as itself. For the fifteen digits that money
/// has at most, that is the exact decimal, in both directions.
impl Serialize for Money {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.0 as f64 / 1e6)
    }
}

impl<'de> Deserialize<'de> for Money {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&f64::deserialize(deserializer)?.to_string())
            .ok_or_else(|| serde::de::Error::custom("must be a price from 0 to a billion"))
    }
}

impl<'de> Deserialize<'de> for Ratio {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&f64::deserialize(deserializer)?.to_string())
            .ok_or_else(|| serde::de::Error::custom("must be a number from 0 to ten million"))
    }
}

impl schemars::JsonSchema for Money {
    fn schema_name() -> Cow<'static, str> {
        "Cpm".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"type": "number", "minimum": 0})
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_publishers_price_is_exact() {
        let net = |gross, share| Money::parse(gross).unwrap().net_of(Ratio::parse(share).unwrap()).to_text();
        assert_eq!(net("7.50", "0.15"), "6.375");
        assert_eq!(net("0.30", "0.1"), "0.27");
        assert_eq!(net("0.01", "0.33335"), "0.006666");
        assert_eq!(net("5", "1"), "0.00");
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn json_carries_every_price_exactly(micros in 0..Money::LARGEST) {
            let text = serde_json::to_string(&Money(micros)).unwrap();
            prop_assert_eq!(Money::parse(&text), Some(Money(micros)));
        }
    }
}
