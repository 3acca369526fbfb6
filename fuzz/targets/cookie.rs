//! Any bytes as a `Cookie` header. What is written back must fit a browser and a header.
#![no_main]

libfuzzer_sys::fuzz_target!(|header: &[u8]| {
    let uid = String::from_utf8_lossy(&header[..header.len().min(300)]);
    let written = gavel::internals::cookie(header, &uid);
    assert!(written.len() <= 4096 && written.bytes().all(|byte| matches!(byte, b' '..=b'~')));
});
