//! Currency conversion from tables of rates.

use std::collections::BTreeMap;

use super::{Money, Ratio};

pub const USD: &str = "USD";

/// `table[from][to]` is what one unit of `from` is worth in `to`.
pub type RateTable = BTreeMap<String, BTreeMap<String, Ratio>>;

/// Converts by the first table that can: the request's, then the operator's.
#[derive(Clone, Copy, Default)]
pub struct Converter<'a>(pub [Option<&'a RateTable>; 2]);

impl Converter<'_> {
    pub fn convert(&self, amount: Money, from: &str, to: &str) -> Option<Money> {
        if from.eq_ignore_ascii_case(to) {
            return Some(amount);
        }
        let (by, per) = self.0.iter().flatten().find_map(|table| rate(table, from, to))?;
        amount.scaled(by, per)
    }
}

/// The rate as a fraction, so that an inverse or a cross rate is rounded only once.
fn rate(table: &RateTable, from: &str, to: &str) -> Option<(Ratio, Ratio)> {
    let quote = |base: &str, rates: &BTreeMap<String, Ratio>, currency: &str| {
        if base.eq_ignore_ascii_case(currency) {
            return Some(Ratio::ONE);
        }
        let listed = rates.iter().find(|(code, _)| code.eq_ignore_ascii_case(currency));
        listed.map(|(_, rate)| *rate).filter(|rate| *rate > Ratio::ZERO)
    };
    let through = |wanted: Option<&str>| {
        table
            .iter()
            .filter(|(base, _)| wanted.is_none_or(|wanted| base.eq_ignore_ascii_case(wanted)))
            .find_map(|(base, rates)| quote(base, rates, to).zip(quote(base, rates, from)))
    };
    through(Some(from)).or_else(|| through(Some(to))).or_else(|| through(None))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn converts_directly_inversely_and_across() {
        let operator: RateTable =
            serde_json::from_str(r#"{"USD": {"EUR": 0.8, "JPY": 150, "XXX": 0}}"#).unwrap();
        let request: RateTable = serde_json::from_str(r#"{"EUR": {"USD": 2}}"#).unwrap();
        let convert = |tables, from, to| Converter(tables).convert(Money::parse("2").unwrap(), from, to);
        let only_operator = [None, Some(&operator)];
        assert_eq!(convert(only_operator, "USD", "EUR"), Money::parse("1.6"));
        assert_eq!(convert(only_operator, "eur", "USD"), Money::parse("2.5"));
        assert_eq!(convert(only_operator, "EUR", "JPY"), Money::parse("375"));
        assert_eq!(convert(only_operator, "GBP", "USD"), None);
        assert_eq!(convert(only_operator, "XXX", "USD"), None);
        assert_eq!(convert([Some(&request), Some(&operator)], "EUR", "USD"), Money::parse("4"));
    }
}
