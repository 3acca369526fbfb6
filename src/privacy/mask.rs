//! Hides e-mail addresses, phone numbers and card numbers in chat text.

use std::borrow::Cow;
use std::sync::LazyLock;

use regex::{Captures, Regex};

fn pattern(source: &str) -> Regex {
    Regex::new(source).expect("the pattern is a constant")
}

static EMAIL: LazyLock<Regex> = LazyLock::new(|| pattern(r"[\w.%+'-]+@[\w-]+(?:\.[\w-]+)+"));

/// A date, or digits in groups the way that people write phone and card numbers.
static DIGIT_RUN: LazyLock<Regex> = LazyLock::new(|| {
    pattern(concat!(
        r"(?:19|20)\d\d-[01]\d-[0-3]\d(?-u:\b)",
        r"|\(?\+?\(?\d+(?:\)?[\p{Zs}./\p{Pd}]?(?:\(\d+\)|\d+))*",
    ))
});

pub fn mask_personal_data(text: &str) -> Cow<'_, str> {
    match EMAIL.replace_all(text, "[email]") {
        Cow::Borrowed(_) => mask_numbers(text),
        Cow::Owned(masked) => mask_numbers(&masked).into_owned().into(),
    }
}

fn mask_numbers(text: &str) -> Cow<'_, str> {
    DIGIT_RUN.replace_all(text, |found: &Captures<'_>| {
        let run = &found[0];
        // An opening bracket belongs to the number only if the number also closes it.
        let outer_bracket = if run.starts_with('(') && !run.contains(')') { "(" } else { "" };
        label(run).map_or_else(|| run.to_owned(), |label| format!("{outer_bracket}{label}"))
    })
}

/// Errs toward hiding: a long order number is a small loss, a leaked phone number is not.
fn label(run: &str) -> Option<&'static str> {
    let digits = run.chars().filter(|c| c.is_numeric()).count();
    let is_decimal =
        run.chars().filter(|c| !c.is_numeric() && *c != '(').eq(['.']) && run.find('.') < Some(4);
    match digits {
        7.. if run.contains('+') => Some("[phone]"),
        _ if is_decimal => None,
        13.. => Some("[card]"),
        9.. => Some("[phone]"),
        _ => None,
    }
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
        ] {
            assert_eq!(mask_personal_data(text), masked);
        }
    }

    #[test]
    fn leaves_ordinary_numbers_alone() {
        for text in [
            "size 10.5 under $1,299.99, or 500-1000 in 2026",
            "from 2026-03-01 10:30 to 01/04/2026 (2 weeks)",
            "pi is 3.14159265358 and 2+2=4 @ noon",
        ] {
            assert_eq!(mask_personal_data(text), text);
        }
    }
}
