//! Any bytes as each kind of DSP answer. A chat price is whole cents, and a response is JSON.
#![no_main]

use gavel::internals::{chat_answer, is_valid_render_answer, native_answer, openrtb_auction};
use serde_json::value::RawValue;

const REQUEST: &[u8] = br#"{"id": "1", "site": {"id": "s"},
    "imp": [{"id": "top", "banner": {"w": 1, "h": 1}, "video": {"mimes": ["v"]}, "bidfloor": 0.5, "ext": {"acme": {}}}],
    "ext": {"prebid": {"targeting": {}, "cache": {"bids": {}, "vastxml": {}}, "returnallbidstatus": true,
        "bidadjustmentfactors": {"acme": 1.5}, "currency": {"rates": {"USD": {"EUR": 0.001}}}}}}"#;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    for micros in chat_answer(body, &["rival.example".into()]).into_iter().chain(native_answer(body)) {
        assert!(micros > 0 && micros.is_multiple_of(10_000));
    }
    is_valid_render_answer(body);
    for sent in openrtb_auction(REQUEST, body).unwrap() {
        serde_json::from_slice::<&RawValue>(&sent).unwrap();
    }
});
