//! Hides e-mail addresses, phone numbers and card numbers in chat text.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::Regex;

fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("the pattern is a constant")
}

/// Only scripts that put spaces between words count, or an address would take its whole sentence with it.
static EMAIL: LazyLock<Regex> = LazyLock::new(|| {
    let letter = r"\p{Latin}\p{Cyrillic}\p{Greek}0-9_\-";
    pattern(&format!(r"[{letter}.%+']+(?:@|＠|%40)[{letter}]+(?:\.[{letter}]+)+"))
});

/// A date, or seven or more digits in groups.
static DIGIT_RUN: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r"(?:(?:19|20)[0-9]{2}[-/][01][0-9][-/][0-3][0-9]|[0-3]?[0-9][-/.][0-3]?[0-9][-/.](?:19|20)[0-9]{2})(?-u:\b)",
        r"|\(?\+?\(?\d(?:[\s./_()\p{Pd}\p{Cf}]{0,3}\d){6,}",
    ))
});

pub fn mask_personal_data(text: &str) -> Cow<'_, str> {
    match EMAIL.replace_all(text, "[email]") {
        Cow::Borrowed(_) => mask_numbers(text),
        Cow::Owned(masked) => mask_numbers(&masked).into_owned().into(),
    }
}

fn mask_numbers(text: &str) -> Cow<'_, str> {
    let (mut masked, mut copied) = (String::new(), 0);
    for found in DIGIT_RUN.find_iter(text) {
        let run = found.as_str();
        let Some(label) = label(run) else { continue };
        // An opening bracket belongs to the number only if the number also closes it.
        let start = found.start() + usize::from(run.starts_with('(') && !run.contains(')'));
        masked.extend([&text[copied..start], label]);
        copied = found.end();
    }
    if copied == 0 { text.into() } else { (masked + &text[copied..]).into() }
}

/// Errs toward hiding: a long order number is a small loss, a leaked phone number is not.
fn label(run: &str) -> Option<&'static str> {
    let groups: Vec<&str> = run.split(|c: char| !c.is_numeric()).filter(|group| !group.is_empty()).collect();
    let lengths: Vec<usize> = groups.iter().map(|group| group.chars().count()).collect();
    match (lengths.iter().sum(), lengths.as_slice()) {
        _ if run.contains('+') => Some("[phone]"),
        (13..=19, _) if has_card_checksum(run) && !is_decimal(run, &lengths) => Some("[card]"),
        _ if is_decimal(run, &lengths) || is_quantity(&groups) => None,
        (13.., _) => Some("[card]"),
        (9.., _) | (_, [3 | 4, 4]) => Some("[phone]"),
        _ => None,
    }
}

/// But not 415.5550132.
fn is_decimal(run: &str, lengths: &[usize]) -> bool {
    run.contains('.') && matches!(lengths, [1..=2, _] | [3, ..=3 | 5 | 6 | 8..])
}

/// A range such as 500-1000 or 2024-2026, a round figure such as 1 000 000 000, or a list of sizes.
fn is_quantity(groups: &[&str]) -> bool {
    let is_year = |group: &str| group.parse().is_ok_and(|year: u32| (1900..2100).contains(&year));
    !groups[0].starts_with('0')
        && match groups {
            [low, high] => {
                groups.iter().all(|group| group.ends_with("00")) || (is_year(low) && is_year(high))
            }
            [_, rest @ .., "000"] => rest.iter().all(|group| group.len() == 3),
            _ => {
                groups.iter().all(|group| group.len() <= 2)
                    && groups.is_sorted_by_key(|group| (group.len(), *group))
            }
        }
}

/// The Luhn check.
fn has_card_checksum(run: &str) -> bool {
    let digits = run.chars().rev().filter_map(|c| c.to_digit(10));
    digits
        .enumerate()
        .map(|(place, digit)| if place % 2 == 1 { digit * 2 % 10 + digit / 5 } else { digit })
        .sum::<u32>()
        % 10
        == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hides_contact_and_card_details() {
        for (text, masked) in [
            ("mail jo.o'hara+ads@mail.example.co.uk.", "mail [email]."),
            ("josé@bücher.example or 4155550132@sms.example", "[email] or [email]"),
            ("call (415) 555-0132 today", "call [phone] today"),
            ("+1 (415) 555-0132, 415.555.0132, 4155550132", "[phone], [phone], [phone]"),
            ("+44 20 7946 0958 or 06 12 34 56 78 (+49 30 901820)", "[phone] or [phone] ([phone])"),
            ("415\u{2011}555\u{2011}0132", "[phone]"),
            (
                "card 4111 1111 1111 1111, 3782-822463-10005 or 4111111111111111",
                "card [card], [card] or [card]",
            ),
            ("2026-03-01 415-555-0132", "2026-03-01 [phone]"),
            (
                "4111 - 1111 - 1111 - 1111; 4111\t1111\n1111_1111; 4 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1",
                "[card]; [card]; [card]",
            ),
            (
                "415 - 555 - 0132, (415)  555-0132, 030 / 1234567, 415.5550132",
                "[phone], [phone], [phone], [phone]",
            ),
            (
                "555-0132, 9123 4567, 20 12 34 56 78, 415\u{200b}555\u{200b}0132",
                "[phone], [phone], [phone], [phone]",
            ),
            ("jo＠mail.example or jo%40mail.example", "[email] or [email]"),
            ("我的邮箱是a@b.example请推荐", "我的邮箱是[email]请推荐"),
        ] {
            assert_eq!(mask_personal_data(text), masked);
        }
    }

    #[test]
    fn leaves_ordinary_numbers_alone() {
        for text in [
            "size 10.5 under $1,299.99, or 500-1000 in 2026",
            "from 2026-03-01 10:30 to 01/04/2026 (2 weeks)",
            "budget 10000-15000, sizes 8 9 10 11 12 13, on 12/25/2026 10:30, in 2024-2026, 1 000 000 000 times",
            "pi is 3.14159265358 and 2+2=4 @ noon",
        ] {
            assert_eq!(mask_personal_data(text), text);
        }
    }
}
