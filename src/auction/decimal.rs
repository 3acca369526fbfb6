//! Decimal text to scaled integers and back, with no float in between.

/// Reads a JSON-style number as a count of `10^-scale`, rounding half to even on its digits.
///
/// Gives `None` for a negative number, one that does not fit, or text that is no number.
pub fn parse_scaled(text: &str, scale: u32) -> Option<u64> {
    let (negative, unsigned) = text.strip_prefix('-').map_or((false, text), |rest| (true, rest));
    let (mantissa, exponent) = match unsigned.bytes().position(|byte| byte | 0x20 == b'e') {
        Some(at) => (&unsigned[..at], parse_exponent(&unsigned[at + 1..])?),
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if whole.is_empty() || !digits().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    if digits().all(|digit| digit == b'0') {
        return Some(0);
    }
    if negative {
        return None;
    }
    let Ok(kept) = usize::try_from(whole.len() as i64 + exponent + i64::from(scale)) else { return Some(0) };
    let mut rest = digits().map(|digit| u64::from(digit - b'0'));
    let mut value: u64 = 0;
    for _ in 0..kept {
        value = value.checked_mul(10)?.checked_add(rest.next().unwrap_or(0))?;
    }
    let round_up = match rest.next() {
        Some(5) => rest.any(|digit| digit != 0) || value % 2 == 1,
        digit => digit > Some(5),
    };
    value.checked_add(u64::from(round_up))
}

/// An exponent too long for `i32` behaves like the nearest one that fits.
fn parse_exponent(text: &str) -> Option<i64> {
    match text.parse::<i32>() {
        Ok(exponent) => Some(exponent.into()),
        Err(error) => match error.kind() {
            std::num::IntErrorKind::PosOverflow => Some(i32::MAX.into()),
            std::num::IntErrorKind::NegOverflow => Some(i32::MIN.into()),
            _ => None,
        },
    }
}

/// Writes a count of `10^-scale`, dropping trailing zeros down to `min_decimals`.
pub fn format_scaled(value: u64, scale: u32, min_decimals: u32) -> String {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(value);
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale as usize));
    let mut text = String::with_capacity(24);
    text.push_str(if whole.is_empty() { "0" } else { whole });
    let point = text.len();
    text.push('.');
    text.extend(std::iter::repeat_n('0', scale as usize - fraction.len()));
    text.push_str(fraction);
    let decimals = text[point + 1..].trim_end_matches('0').len().max(min_decimals.min(scale) as usize);
    text.truncate(if decimals == 0 { point } else { point + 1 + decimals });
    text
}

/// `numerator / denominator`, half to even.
pub fn divide_half_even(numerator: u128, denominator: u128) -> Option<u128> {
    let quotient = numerator.checked_div(denominator)?;
    let twice_the_rest = (numerator % denominator) * 2;
    Some(
        quotient
            + u128::from(
                twice_the_rest > denominator || (twice_the_rest == denominator && quotient % 2 == 1),
            ),
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn rounds_half_to_even_on_the_text() {
        for (text, cents) in [
            ("7.125", Some(712)),
            ("7.135", Some(714)),
            ("2.675", Some(268)),
            ("7.12500000000000000000000000000001", Some(713)),
            ("7.1249999999999999999999", Some(712)),
            ("0.005", Some(0)),
            ("0.006", Some(1)),
            ("6e-3", Some(1)),
            ("7125E-3", Some(712)),
            ("1e+2", Some(10_000)),
            ("1e-99999999999999999999", Some(0)),
            ("0e99999999999", Some(0)),
            ("-0.0", Some(0)),
            ("-0.001", None),
            ("1e400", None),
            ("1e99999999999999999999", None),
            ("NaN", None),
            ("", None),
        ] {
            assert_eq!(parse_scaled(text, 2), cents, "{text}");
        }
    }

    #[test]
    fn formats_without_noise() {
        assert_eq!(format_scaled(7_500_000, 6, 2), "7.50");
        assert_eq!(format_scaled(7_000_000, 6, 0), "7");
        assert_eq!(format_scaled(1, 6, 2), "0.000001");
        assert_eq!(format_scaled(0, 9, 2), "0.00");
        assert_eq!(format_scaled(12, 0, 0), "12");
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn text_rounding_agrees_with_integer_rounding(value: u64, scale in 0..=6u32) {
            let text = format_scaled(value, 6, 0);
            let expected = divide_half_even(value.into(), 10u128.pow(6 - scale));
            prop_assert_eq!(parse_scaled(&text, scale).map(u128::from), expected);
        }
    }
}
