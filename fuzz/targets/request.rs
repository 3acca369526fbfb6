//! Any bytes as a chat request and as an OpenRTB request. What DSPs get must be JSON.
#![no_main]

use gavel::internals::{chat_request, openrtb_auction};
use serde_json::value::RawValue;

const ANSWER: &[u8] = br#"{"seatbid": [{"bid": [{"id": "1", "impid": "top", "price": 2.13, "crid": "c", "dealid": "d-1", "adm": "x"}]}]}"#;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    for sent in
        chat_request(body, true).into_iter().chain(openrtb_auction(body, ANSWER).into_iter().flatten())
    {
        serde_json::from_slice::<&RawValue>(&sent).unwrap();
    }
});
