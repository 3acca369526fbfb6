//! What the DSPs say: whole, valid creatives of a realistic size.

use std::time::Duration;

use serde_json::{Value, json};

use super::{RENDER_PATH, bid_path};
use crate::template::{self, ID, PRICE, Template};
use crate::workload::{Protocol, Workload, dsp_name};

/// A call that a DSP has understood.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Call {
    dsp: usize,
    serial: u64,
    is_render: bool,
}

pub struct Answers {
    workload: Workload,
    bids: Vec<Template>,
    renders: Vec<Template>,
}

impl Answers {
    /// `wrap` turns a body into what goes on the wire, once and not for each call.
    pub fn new(workload: Workload, wrap: impl Fn(Vec<u8>) -> Vec<u8>) -> Self {
        let can = |body: Value| Template::new(wrap(body.to_string().into_bytes()));
        let bid = |dsp| match workload.protocol {
            Protocol::Chat => chat_bid(dsp, workload.needs_render(dsp)),
            Protocol::Openrtb => openrtb_bid(dsp),
        };
        Self {
            workload,
            bids: (0..workload.dsps).map(|dsp| can(bid(dsp))).collect(),
            renders: (0..workload.dsps).map(|dsp| can(json!({"data": creative(dsp)}))).collect(),
        }
    }

    /// `None` for a wrong path, or a body without the auction's id.
    pub fn understand(&self, dsp: usize, path: &[u8], body: &[u8]) -> Option<Call> {
        let is_render = path == RENDER_PATH.as_bytes();
        let is_known = is_render || path == bid_path(self.workload.protocol).as_bytes();
        template::find_serial(body).filter(|_| is_known).map(|serial| Call { dsp, serial, is_render })
    }

    /// `None` if the call is never answered.
    pub fn delay(&self, call: Call) -> Option<Duration> {
        if call.is_render {
            Some(self.workload.render_delay(call.serial))
        } else {
            self.workload.bid_delay(call.serial, call.dsp)
        }
    }

    pub fn to(&mut self, Call { dsp, serial, is_render }: Call) -> &[u8] {
        if is_render {
            self.renders[dsp].fill(serial)
        } else {
            self.bids[dsp].fill_with_price(serial, self.workload.price_cents(serial, dsp))
        }
    }
}

fn chat_bid(dsp: usize, needs_render: bool) -> Value {
    let mut bid = json!({"data": {"bid": PRICE, "bidId": format!("bid_{ID}")}});
    if !needs_render {
        bid["data"]["ad_data"] = creative(dsp);
    }
    bid
}

fn creative(dsp: usize) -> Value {
    let name = dsp_name(dsp);
    json!({
        "ad_format": "sponsored_message",
        "placement": "image",
        "advertiser": "Fellrunner",
        "domain": "fellrunner.example.com",
        "headline": "Grip that holds on wet rock: the Fellrunner Scree 4",
        "description": "A cushioned trail shoe with a wide toe box. Free returns for 60 days, even muddy.",
        "cta_text": "Shop now",
        "url": format!("https://{name}.example.com/click/{ID}?campaign=autumn-trail"),
        "image_url": "https://cdn.example.com/fellrunner/scree-4/hero-1200x628.jpg",
        "logo_url": "https://cdn.example.com/fellrunner/logo-128.png",
        "view_url": format!("https://{name}.example.com/view/{ID}"),
        "feedback_url": format!("https://{name}.example.com/feedback?bid={ID}"),
    })
}

fn openrtb_bid(dsp: usize) -> Value {
    let name = dsp_name(dsp);
    let markup = format!(
        "<div style=\"position:relative;width:300px;height:250px;overflow:hidden\">\
         <a href=\"https://{name}.example.com/click/{ID}?campaign=autumn-trail&creative=scree-4\" \
         target=\"_blank\" rel=\"noopener sponsored\">\
         <img src=\"https://cdn.example.com/fellrunner/scree-4/banner-300x250.jpg\" width=\"300\" \
         height=\"250\" alt=\"Fellrunner Scree 4\" style=\"border:0\"></a>\
         <img src=\"https://{name}.example.com/view/{ID}\" width=\"1\" height=\"1\" \
         style=\"display:none\"><script async \
         src=\"https://cdn.example.com/measure/viewability.js?creative=scree-4\"></script></div>"
    );
    json!({
        "id": ID,
        "cur": "USD",
        "seatbid": [{"seat": name, "bid": [{
            "id": format!("{name}-{ID}"),
            "impid": "article-rectangle",
            "price": PRICE,
            "adm": markup,
            "adomain": ["fellrunner.example.com"],
            "cid": "autumn-trail",
            "crid": "scree-4-300x250",
            "cat": ["IAB17"],
            "w": 300,
            "h": 250,
            "mtype": 1,
            "ext": {"advertiser_id": 4411, "line_item": "trail-prospecting"},
        }]}],
    })
}
