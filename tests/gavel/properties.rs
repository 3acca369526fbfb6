//! Properties of the chat auction, each over many generated cases against the real server.

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::*;

const DSPS: [&str; 4] = ["a", "b", "c", "d"];
/// Each breaks one rule of a valid image card.
const FAULTS: [(&str, &str); 8] = [
    ("/placement", "$absent"),
    ("/image_url", ""),
    ("/url", "javascript:alert(1)"),
    ("/advertiser", " "),
    ("/surprise", "x"),
    ("/ad_format", "sponsored_poll"),
    ("/domain", "rival.example"),
    ("/cta_text", "$absent"),
];

#[derive(Clone, Debug)]
struct Plan {
    thousandths: u32,
    is_inline: bool,
    fault: Option<usize>,
}

impl Plan {
    fn creative(&self, dsp: &str) -> Value {
        let mut changes =
            json!({"/headline": format!("{dsp} {}", if self.fault.is_some() { "invalid" } else { "valid" })});
        if let Some((pointer, value)) = self.fault.map(|index| FAULTS[index]) {
            changes[pointer] = value.into();
        }
        edited("image_bid/data/ad_data", changes)
    }

    /// Its price in cents, if it may win. Worked out here without any of Gavel's code.
    fn worth(&self, is_opener: bool) -> Option<u32> {
        let (cents, rest) = (self.thousandths / 10, self.thousandths % 10);
        let cents = cents + u32::from(rest > 5 || (rest == 5 && cents % 2 == 1));
        (self.fault.is_none() && (self.is_inline || !is_opener) && cents >= 100).then_some(cents)
    }
}

struct Rig {
    runtime: tokio::runtime::Runtime,
    mock: Mock,
    gavel: Gavel,
}

impl Rig {
    fn new() -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let mock = runtime.block_on(Mock::start(|_| Action::status(204)));
        let dsps =
            DSPS.map(|id| format!("{}render_url = '{}/{id}/render'\n", mock.dsp(id), mock.url)).concat();
        let gavel = Gavel::start(&format!(
            "[auction]\nfloor = 1\n{PATIENT}{PUBLISHER}blocked_domains = ['rival.example']\n{dsps}"
        ));
        Self { runtime, mock, gavel }
    }

    fn check_auctions(
        &self,
        is_opener: bool,
        property: impl Fn(&[Plan], &Value, &[Call]) -> Result<(), TestCaseError>,
    ) {
        // Prices crowd around the floor, so that ties and rounding matter.
        let plan = (
            prop_oneof![990..1030u32, 0..9000u32],
            any::<bool>(),
            prop::option::weighted(0.4, 0..FAULTS.len()),
        );
        let plans = prop::collection::vec(
            plan.prop_map(|(thousandths, is_inline, fault)| Plan { thousandths, is_inline, fault }),
            DSPS.len(),
        );
        let result = seeded(120).run(&plans, |plans| {
            let scripted = plans.clone();
            self.mock.set_script(move |call| {
                let (dsp, step) = call.path[1..].split_once('/').unwrap();
                let plan = &scripted[DSPS.iter().position(|id| *id == dsp).unwrap()];
                let bid = json!({"bid": f64::from(plan.thousandths) / 1000.0, "bidId": dsp, "ad_data": plan.is_inline.then(|| plan.creative(dsp))});
                Action::json(&json!({"data": if step == "bid" { bid } else { plan.creative(dsp) }}))
            });
            let data = self.runtime.block_on(self.gavel.ask(&sample(if is_opener { "opener_request" } else { "chat_request" })));
            property(&plans, &data["bid"], &self.mock.take_calls())
        });
        result.unwrap();
    }
}

#[test]
fn the_winner_is_the_highest_valid_bid_and_no_invalid_creative_is_served() {
    let rig = Rig::new();
    for is_opener in [false, true] {
        rig.check_auctions(is_opener, |plans, ad, _| {
            let best = plans.iter().filter_map(|plan| plan.worth(is_opener)).max();
            prop_assert_eq!(ad["price"].as_f64(), best.map(|cents| f64::from(cents) / 100.0));
            if let Some(winner) = DSPS.iter().position(|id| ad["dsp"] == *id) {
                prop_assert_eq!(plans[winner].worth(is_opener), best);
                prop_assert_eq!(&ad["headline"], &format!("{} valid", DSPS[winner]));
            }
            Ok(())
        });
    }
}

#[test]
fn an_opener_never_causes_a_render_call() {
    Rig::new().check_auctions(true, |_, _, calls| {
        prop_assert_eq!(calls.len(), DSPS.len());
        prop_assert!(calls.iter().all(|call| call.path.ends_with("/bid")));
        Ok(())
    });
}

#[test]
fn every_history_that_a_dsp_gets_has_the_promised_shape() {
    let rig = Rig::new();
    let role =
        prop::sample::select(vec!["user", "user", "assistant", "assistant", "system", "developer", "tool"]);
    let timestamp = prop_oneof![
        Just(Value::Null),
        Just(json!("")),
        any::<u32>().prop_map(Value::from),
        Just(json!("2026-01-01T00:00:00Z"))
    ];
    let history = prop::collection::vec((role, "[^\n]{1,12}", any::<bool>(), timestamp), 0..8);
    let result = seeded(200).run(&(history, any::<Option<bool>>()), |(history, prefetched)| {
        let messages = history.iter().map(|(role, text, in_parts, timestamp)| {
            let content = if *in_parts { json!([{"type": "image_url"}, {"type": "text", "text": text}]) } else { json!(text) };
            json!({"role": role, "content": content, "timestamp": timestamp})
        });
        let body = json!({"userId": "u", "chatId": "c", "messages": messages.collect::<Vec<_>>(), "prefetched": prefetched});
        let reply = rig.runtime.block_on(Reply::of(rig.gavel.ad_request("pk_test", &body)));
        let calls = rig.mock.take_calls();

        let kept: Vec<_> = history.iter().filter(|(role, ..)| matches!(*role, "user" | "assistant")).map(|(role, text, ..)| (*role, text.as_str())).collect();
        let ends_with_user = kept.last().is_some_and(|(role, _)| *role == "user");
        if !kept.iter().any(|(role, _)| *role == "user") || (ends_with_user && prefetched == Some(false)) {
            prop_assert_eq!((reply.status, calls.len()), (400, 0));
            return Ok(());
        }
        let sent = calls[0].body["messages"].as_array().unwrap();
        prop_assert!(sent.len() >= 2 && sent.iter().rev().zip(["assistant", "user"].iter().cycle()).all(|(message, role)| message["role"] == *role));
        prop_assert!(sent.iter().filter_map(|message| message.get("timestamp")).all(|stamp| stamp.as_str().is_some_and(|text| !text.is_empty())));
        // Every word arrives under its own role, and no other word does.
        let lines = sent.iter().flat_map(|message| message["content"].as_str().unwrap().split('\n').map(|line| (message["role"].as_str().unwrap(), line)));
        prop_assert_eq!(lines.filter(|(_, line)| !line.is_empty()).collect::<Vec<_>>(), kept);
        prop_assert_eq!(&calls[0].body["prefetched"], ends_with_user || prefetched == Some(true));
        Ok(())
    });
    result.unwrap();
}

#[test]
fn no_change_to_a_request_or_an_answer_panics_or_yields_broken_json() {
    fn pointers(value: &Value, path: String, found: &mut Vec<String>) {
        match value {
            Value::Object(members) => {
                members.iter().for_each(|(key, inner)| pointers(inner, format!("{path}/{key}"), found))
            }
            Value::Array(items) => items
                .iter()
                .enumerate()
                .for_each(|(index, inner)| pointers(inner, format!("{path}/{index}"), found)),
            _ => {}
        }
        found.push(path);
    }
    let oddities = [
        json!(null),
        json!(""),
        json!("é\"\\"),
        json!(-1),
        json!(1e308),
        json!(0),
        json!([]),
        json!([null]),
        json!({}),
        json!({"": {}}),
        json!(true),
    ];
    let variants = |name: &str| {
        let (original, mut places) = (sample(name), Vec::new());
        pointers(&original, String::new(), &mut places);
        let changed = places.iter().flat_map(|place| oddities.iter().map(move |oddity| (place, oddity))).map(
            |(place, oddity)| {
                let mut value = original.clone();
                *value.pointer_mut(place).unwrap() = oddity.clone();
                value.to_string().into_bytes()
            },
        );
        changed.collect::<Vec<_>>()
    };
    let (request, answer) = (sample("openrtb_request").to_string(), sample("banner_answer").to_string());
    let mut bodies: Vec<_> = variants("chat_request")
        .iter()
        .filter_map(|body| gavel::internals::chat_request(body, true))
        .collect();
    bodies.extend(
        variants("openrtb_request")
            .iter()
            .filter_map(|body| gavel::internals::openrtb_auction(body, answer.as_bytes()))
            .flatten(),
    );
    bodies.extend(
        variants("banner_answer")
            .iter()
            .filter_map(|body| gavel::internals::openrtb_auction(request.as_bytes(), body))
            .flatten(),
    );
    assert!(bodies.len() > 100);
    for body in bodies {
        assert!(serde_json::from_slice::<Value>(&body).is_ok(), "{}", String::from_utf8_lossy(&body));
    }
}
