//! Any text as a token, alone and spliced into a real one. Only the real one opens.
#![no_main]

use std::sync::LazyLock;

use gavel::internals::Tokens;

static TOKENS: LazyLock<Tokens> = LazyLock::new(|| Tokens::new("a secret for fuzzing"));
static REAL: LazyLock<String> = LazyLock::new(|| TOKENS.view("app", "acme", 2, 1));

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &str)| {
    let (start, length, text) = input;
    let start = usize::from(start).min(REAL.len());
    let spliced =
        [&REAL[..start], text, REAL.get(start + usize::from(length)..).unwrap_or_default()].concat();
    for token in [text, &spliced] {
        assert_eq!(TOKENS.opens(token), token == *REAL);
    }
});
