//! Sealed tokens. One carries all that its event needs, so an auction writes nothing and any node
//! can take the event. `docs/formats.md` describes the layout.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::FeedbackRoute;
use crate::config::Secret;
use crate::ledger::Sale;

const VERSION: u8 = 1;

/// What a token asserts. The encoding is positional: any change here needs a new `VERSION`.
#[derive(Debug, Deserialize, Serialize, PartialEq)]
pub enum Claim {
    View {
        sale: Sale,
        gross_micros: u64,
        net_micros: u64,
        billing_url: Option<String>,
        feedback: Option<FeedbackRoute>,
    },
    Click {
        sale: Sale,
        tile: Option<u8>,
        destination: String,
        trackers: Vec<String>,
    },
}

/// The first key seals, and all of them open. Nonces are random, and GCM-SIV stays safe if one repeats,
/// so nodes need not agree on them and a secret does not wear out.
pub struct Sealer(Vec<LessSafeKey>);

impl Sealer {
    pub fn new(secrets: &[Secret]) -> Self {
        assert!(!secrets.is_empty(), "there is always a configured or a generated secret");
        let cipher = |secret: &Secret| {
            let key = hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes()),
                b"gavel tracking token v1",
            );
            LessSafeKey::new(UnboundKey::new(&AES_256_GCM_SIV, key.as_ref()).expect("SHA-256 gives 32 bytes"))
        };
        Self(secrets.iter().map(cipher).collect())
    }

    /// Appends the token to `url`. It needs no escaping.
    pub fn seal(&self, claim: &Claim, url: &mut String) {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut bytes = Vec::with_capacity(512);
        bytes.push(VERSION);
        bytes.extend_from_slice(&nonce);
        let mut bytes = postcard::to_extend(claim, bytes).expect("writing to memory cannot fail");
        let tag = self.0[0]
            .seal_in_place_separate_tag(
                Nonce::from(&nonce),
                Aad::from([VERSION]),
                &mut bytes[1 + NONCE_LEN..],
            )
            .expect("a claim is far below the cipher's limit");
        bytes.extend_from_slice(tag.as_ref());
        URL_SAFE_NO_PAD.encode_string(bytes, url);
    }

    /// `None` if the token was altered, or sealed with a secret that is not listed.
    pub fn open(&self, token: &str) -> Option<Claim> {
        let bytes = URL_SAFE_NO_PAD.decode(token).ok()?;
        let (nonce, sealed) = bytes.strip_prefix(&[VERSION])?.split_first_chunk::<NONCE_LEN>()?;
        self.0.iter().find_map(|cipher| {
            let mut buffer = sealed.to_vec();
            let plain = cipher.open_in_place(Nonce::from(nonce), Aad::from([VERSION]), &mut buffer).ok()?;
            postcard::from_bytes(plain).ok()
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::auction::RequestType;

    fn sealer(secrets: &[&str]) -> Sealer {
        Sealer::new(&secrets.iter().map(|secret| Secret::new(*secret)).collect::<Vec<_>>())
    }

    fn click() -> Claim {
        let (publisher, dsp, tag) = ("app".into(), "acme".into(), "blue".into());
        let sale = Sale {
            bid_id: [7; 16],
            expires_ms: 1,
            publisher,
            dsp,
            request_type: RequestType::Opener,
            tag,
            billable: true,
        };
        Claim::Click {
            sale,
            tile: Some(2),
            destination: "https://shop.example/".into(),
            trackers: vec!["https://count.example/".into()],
        }
    }

    fn token(sealer: &Sealer) -> String {
        let mut token = String::new();
        sealer.seal(&click(), &mut token);
        token
    }

    #[test]
    fn the_first_secret_seals_and_all_open() {
        let old = token(&sealer(&["old"]));
        assert_eq!(sealer(&["new", "old"]).open(&old), Some(click()));
        assert_eq!(sealer(&["new"]).open(&old), None);
        assert_eq!(sealer(&["new"]).open(&token(&sealer(&["new", "old"]))), Some(click()));
    }

    #[test]
    fn version_1_tokens_open_whole() {
        let stored: serde_json::Value =
            serde_json::from_str(include_str!("../../fixtures/formats/tokens-v1.json")).unwrap();
        let open =
            |name: &str| sealer(&[stored["secret"].as_str().unwrap()]).open(stored[name].as_str().unwrap());
        let Some(Claim::Click { sale, tile: Some(1), destination, trackers }) = open("second_tile_click")
        else {
            panic!()
        };
        assert_eq!((destination.as_str(), trackers.len()), ("https://pinecrest.example/1", 0));
        assert_eq!(stored["bid_id"], uuid::Uuid::from_bytes(sale.bid_id).to_string());
        assert_eq!([&sale.publisher, &sale.dsp, &sale.tag], ["app", "acme", "blue"]);
        assert!(sale.billable && sale.request_type == RequestType::Contextual);

        let Some(Claim::View {
            sale: viewed,
            gross_micros: 4_250_000,
            net_micros: 3_400_000,
            billing_url: None,
            feedback: Some(route),
        }) = open("carousel_view")
        else {
            panic!()
        };
        assert!(
            viewed == sale
                && route.dsp_bid_id == "b-1"
                && route.url.ends_with("/feedback")
                && !route.is_anonymous
        );
        let Some(Claim::View { sale, billing_url: Some(url), feedback: None, .. }) = open("native_view")
        else {
            panic!()
        };
        assert!(sale.request_type == RequestType::Opener && url.ends_with("/bill?p=3.50"));
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn any_change_spoils_a_token(place: prop::sample::Index, replacement in "[A-Za-z0-9_=-]{0,2}") {
            let sealer = sealer(&["secret"]);
            let (original, mut altered) = (token(&sealer), String::new());
            let at = place.index(original.len());
            altered.extend([&original[..at], &replacement, &original[at + 1..]]);
            prop_assert_eq!(sealer.open(&altered).is_some(), altered == original);
        }
    }
}
