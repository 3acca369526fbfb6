//! Turns a winning creative's URLs into tracking URLs.

use super::{Claim, FeedbackRoute, Sealer};
use crate::auction::Money;
use crate::chat::Creative;
use crate::ledger::Sale;
use crate::web_address::push_encoded;

pub const REDIRECT_PATH: &str = "/api/v1/tracking/redirect";
pub const VIEW_PATH: &str = "/api/v1/tracking/view";
pub const FEEDBACK_PATH: &str = "/api/v1/tracking/feedback";

pub struct Links<'a> {
    pub sealer: &'a Sealer,
    pub public_url: &'a str,
    pub sale: Sale,
    pub gross: Money,
    pub net: Money,
    pub billing_url: Option<String>,
    pub feedback: Option<FeedbackRoute>,
}

impl Links<'_> {
    /// Rewrites each click URL in `creative`, and gives the URL that records the impression.
    pub fn attach(self, creative: &mut Creative) -> String {
        let Self { sealer, public_url, sale, gross, net, billing_url, feedback } = self;
        let link = |path: &str, claim: &Claim| {
            let mut url = String::with_capacity(1024);
            url.extend([public_url, path, "?token="]);
            sealer.seal(claim, &mut url);
            url
        };
        let view = Claim::View {
            sale: sale.clone(),
            gross_micros: gross.micros(),
            net_micros: net.micros(),
            billing_url,
            feedback,
        };
        let our_pixel = link(VIEW_PATH, &view);

        let mut pixels = String::with_capacity(our_pixel.len() * 2);
        if let Some(dsp_pixel) = &creative.view_url {
            pixels.push_str("&view_url=");
            push_encoded(&mut pixels, dsp_pixel);
        }
        pixels.push_str("&thrad_view_url=");
        push_encoded(&mut pixels, &our_pixel);
        let trackers = std::mem::take(&mut creative.click_trackers);
        for (tile, url) in creative.click_urls() {
            *url = link(
                REDIRECT_PATH,
                &Claim::Click {
                    sale: sale.clone(),
                    tile,
                    destination: std::mem::take(url),
                    trackers: trackers.clone(),
                },
            ) + &pixels;
        }
        our_pixel
    }
}
