//! Any text as a TCF, GPP and US Privacy string.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (is_allowed, _) = gavel::internals::consent(text, 10);
    // The shortest whole consent string has 44 characters.
    assert!(!is_allowed || text.len() >= 44);
});
