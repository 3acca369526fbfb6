//! Price buckets for `hb_pb`, in exact decimals.

use serde::Deserialize;

use super::validate::require;
use crate::auction::{Money, format_scaled};
use crate::json::{self, FieldError, Json, NumberText, excerpt};

const MAX_PRECISION: u32 = 15;

#[derive(Clone, Debug, PartialEq)]
pub struct Granularity {
    precision: u32,
    /// The top and the step of each range, in micros, ascending.
    ranges: Vec<(u64, u64)>,
}

#[derive(Deserialize)]
struct Custom<'a> {
    precision: Option<u32>,
    #[serde(default, borrow)]
    ranges: Vec<Range<'a>>,
}

#[derive(Deserialize)]
struct Range<'a> {
    #[serde(borrow)]
    max: NumberText<'a>,
    increment: NumberText<'a>,
}

impl Default for Granularity {
    fn default() -> Self {
        Self::in_cents(&[(2000, 10)])
    }
}

impl Granularity {
    fn in_cents(ranges: &[(u64, u64)]) -> Self {
        Self {
            precision: 2,
            ranges: ranges.iter().map(|(max, step)| (max * 10_000, step * 10_000)).collect(),
        }
    }

    pub fn read(tree: &Json<'_>) -> Result<Self, FieldError> {
        match tree.as_str() {
            Some("low") => Ok(Self::in_cents(&[(500, 50)])),
            Some("med" | "medium") => Ok(Self::default()),
            Some("high") => Ok(Self::in_cents(&[(2000, 1)])),
            Some("auto") => Ok(Self::in_cents(&[(500, 5), (1000, 10), (2000, 50)])),
            Some("dense") => Ok(Self::in_cents(&[(300, 1), (800, 5), (2000, 50)])),
            Some(other) => Err(FieldError::new(
                "",
                format!("is \"{}\"; use low, med, high, auto or dense, or give ranges", excerpt(other)),
            )),
            None => Self::custom(&json::read(tree)?),
        }
    }

    fn custom(custom: &Custom<'_>) -> Result<Self, FieldError> {
        let precision = custom.precision.unwrap_or(2);
        require(precision <= MAX_PRECISION, "precision", "must be from 0 to 15")?;
        if custom.ranges.is_empty() {
            return Ok(Self { precision, ..Self::default() });
        }
        let mut ranges: Vec<(u64, u64)> = Vec::new();
        for (index, range) in custom.ranges.iter().enumerate() {
            let micros = |number: NumberText<'_>| Money::parse(number.0).map_or(0, Money::micros);
            let (max, step) = (micros(range.max), micros(range.increment));
            let below = ranges.last().map_or(0, |(max, _)| *max);
            require(
                max > below,
                "max",
                "must be above 0 and above the max before it; list ranges in increasing order",
            )
            .and_then(|()| require(step > 0, "increment", "must be above 0"))
            .map_err(|error| error.within_item("ranges", index))?;
            ranges.push((max, step));
        }
        Ok(Self { precision, ranges })
    }

    /// Rounds down, counting steps from the minimum of the price's own range.
    pub fn bucket(&self, price: Money) -> String {
        let price = price.micros();
        let mut bucket = 0;
        for &(max, step) in &self.ranges {
            if price < max {
                bucket += (price - bucket) / step * step;
                break;
            }
            bucket = max;
        }
        let decimals = self.precision.min(Money::DECIMALS);
        let mut text = format_scaled(bucket / 10u64.pow(Money::DECIMALS - decimals), decimals, decimals);
        text.extend((decimals..self.precision).map(|_| '0'));
        text
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bucket(granularity: &str, price: &str) -> String {
        Granularity::read(&json::parse(granularity.as_bytes(), 8).unwrap())
            .unwrap()
            .bucket(Money::parse(price).unwrap())
    }

    #[test]
    fn buckets_are_exact() {
        let uneven = r#"{"ranges": [{"max": 1.5, "increment": 1}, {"max": 2.5, "increment": 1.2}]}"#;
        for (granularity, price, expected) in [
            (r#""high""#, "2.13", "2.13"),
            (r#""med""#, "0.30", "0.30"),
            (r#""medium""#, "25", "20.00"),
            (r#""low""#, "0.49", "0.00"),
            (r#""auto""#, "5.17", "5.10"),
            (r#""dense""#, "8.74", "8.50"),
            (uneven, "2", "1.50"),
            (uneven, "1.49", "1.00"),
            (uneven, "2.5", "2.50"),
            (r#"{"precision": 0, "ranges": [{"max": 9, "increment": 0.5}]}"#, "1.9", "1"),
            (r#"{"precision": 8, "ranges": [{"max": 9, "increment": 0.001}]}"#, "1.2345", "1.23400000"),
        ] {
            assert_eq!(bucket(granularity, price), expected, "{granularity} {price}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn a_bucket_is_never_above_the_price_nor_a_step_below_it(micros in 0..20_000_000u64) {
            let price = Money::from_micros(micros);
            for (name, widest_step) in [("high", 10_000), ("med", 100_000), ("auto", 500_000), ("dense", 500_000)] {
                let bucket = Money::parse(&bucket(&format!("\"{name}\""), &price.to_text())).unwrap();
                prop_assert!(bucket <= price && micros - bucket.micros() < widest_step);
            }
        }
    }
}
