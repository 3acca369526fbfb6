//! What publishers send.

use serde_json::{Map, Value, json};

use crate::net::http1;
use crate::servers::PUBLISHER;
use crate::template::ID;
use crate::workload::{Protocol, Workload, dsp_name};

pub const USER_ADDRESS: &str = "203.0.113.57";
pub const USER_AGENT: &str = "Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/537.36 \
                              (KHTML, like Gecko) Chrome/141.0.0.0 Safari/537.36";

const CONVERSATION: [(&str, &str); 4] = [
    ("user", "I'm training for my first trail half marathon. What should I look for in shoes?"),
    ("assistant", "Grip matters most, then fit. Look for deep lugs if it's muddy, and room for your toes."),
    ("user", "It's mostly wet rock, and I have wide feet. My budget is about $150."),
    (
        "assistant",
        "Then choose a sticky rubber sole and a wide last.\nTry them on late in the day — feet swell.",
    ),
];

pub fn body(workload: &Workload) -> Vec<u8> {
    let body = match workload.protocol {
        Protocol::Chat => chat(workload),
        Protocol::Openrtb => openrtb(workload),
    };
    body.to_string().into_bytes()
}

/// The same, marked so that real DSPs do not take it for a real user.
pub fn test_body(workload: &Workload) -> Vec<u8> {
    let (mut body, field, value) = match workload.protocol {
        Protocol::Chat => (chat(workload), "production", json!(false)),
        Protocol::Openrtb => (openrtb(workload), "test", json!(1)),
    };
    body[field] = value;
    body.to_string().into_bytes()
}

/// A whole request: from a chat app's server, or from Prebid.js in a browser.
pub fn post(protocol: Protocol, host: &str, path: &str, api_key: Option<&str>, body: &[u8]) -> Vec<u8> {
    let mut head = format!(
        "POST {path} HTTP/1.1\r\nhost: {host}\r\naccept: */*\r\n\
         user-agent: {USER_AGENT}\r\nx-forwarded-for: {USER_ADDRESS}\r\n"
    );
    head += match protocol {
        Protocol::Chat => {
            "content-type: application/json\r\nx-user-country: US\r\nx-user-region: Oregon\r\n\
             x-user-city: Portland\r\nx-user-timezone: America/Los_Angeles"
        }
        Protocol::Openrtb => {
            "content-type: text/plain\r\norigin: https://news.example.com\r\n\
             referer: https://news.example.com/"
        }
    };
    if let Some(key) = api_key {
        head += &format!("\r\nthrad-api-key: {key}");
    }
    let mut request = Vec::new();
    http1::compose(&mut request, &head, body);
    request
}

fn chat(workload: &Workload) -> Value {
    let turns = CONVERSATION.iter().cycle().take(CONVERSATION.len() * workload.conversations);
    let messages = turns.enumerate().map(|(minute, (role, content))| {
        json!({"role": role, "content": content, "timestamp": format!("2026-03-14T09:{minute:02}:26Z")})
    });
    json!({
        "userId": format!("user_{ID}"),
        "chatId": format!("chat_{ID}"),
        "request_type": "contextual",
        "messages": messages.collect::<Vec<_>>(),
        "ad_formats": ["sponsored_message", "sponsored_carousel"],
        "config": {"max_headline_chars": 80, "image_enabled": true},
    })
}

fn openrtb(workload: &Workload) -> Value {
    let params = |dsp| (dsp_name(dsp), json!({"placementId": format!("1314437{dsp}")}));
    let bidders: Map<_, _> = (0..workload.dsps).map(params).collect();
    json!({
        "id": ID,
        "tmax": workload.deadline.as_millis() as u64,
        "cur": ["USD"],
        "source": {"tid": ID},
        "imp": [{
            "id": "article-rectangle",
            "secure": 1,
            "bidfloor": 0.25,
            "bidfloorcur": "USD",
            "banner": {"topframe": 1, "pos": 1, "format": [{"w": 300, "h": 250}, {"w": 300, "h": 600}]},
            "ext": {
                "tid": ID,
                "gpid": "/5521/news/outdoors/article-rectangle",
                "prebid": {"adunitcode": "article-rectangle", "bidder": bidders},
            },
        }],
        "site": {
            "domain": "news.example.com",
            "page": "https://news.example.com/outdoors/how-to-choose-trail-shoes",
            "ref": "https://search.example.org/",
            "publisher": {"id": PUBLISHER, "domain": "example.com"},
        },
        "device": {
            "ua": USER_AGENT,
            "w": 1512,
            "h": 982,
            "dnt": 0,
            "language": "en",
            "sua": {
                "source": 1,
                "mobile": 0,
                "platform": {"brand": "macOS"},
                "browsers": [
                    {"brand": "Google Chrome", "version": ["141"]},
                    {"brand": "Chromium", "version": ["141"]},
                ],
            },
        },
        "user": {"ext": {"eids": [{"source": "pubcid.org", "uids": [{"id": ID, "atype": 1}]}]}},
        "regs": {"ext": {"gdpr": 0, "us_privacy": "1YNN"}},
        "ext": {"prebid": {
            "auctiontimestamp": 1_773_479_666_000_u64,
            "channel": {"name": "pbjs", "version": "v10.12.0"},
            "targeting": {"includewinners": true, "includebidderkeys": true, "pricegranularity": "medium"},
        }},
    })
}
