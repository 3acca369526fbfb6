//! Runs the cases in `fixtures/`, and holds every response against the server's own schemas.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use jsonschema::Validator;
use serde_json::{Value, json};

use crate::support::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");
const CHAT: &str = "/api/v1/ssp/bid-request";
const OPENRTB: &str = "/openrtb2/auction";

fn files(folder: &str) -> Vec<(PathBuf, Value)> {
    let paths =
        std::fs::read_dir(Path::new(FIXTURES).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap())).collect()
}

/// A validator for each status of one operation that has a JSON body.
pub async fn response_schemas(gavel: &Gavel, path: &str, method: &str) -> HashMap<u16, Option<Validator>> {
    let document = Reply::of(gavel.get("/openapi.json")).await.body;
    let responses =
        document["paths"][path][method]["responses"].as_object().unwrap().iter().map(|(status, response)| {
            let schema = response.pointer("/content/application~1json/schema");
            let validator = schema.map(|schema| {
                jsonschema::validator_for(&json!({"allOf": [schema], "components": document["components"]}))
                    .unwrap()
            });
            (status.parse().unwrap(), validator)
        });
    responses.collect()
}

struct Run {
    gavel: Gavel,
    mock: Mock,
    path: &'static str,
    responses: HashMap<u16, Option<Validator>>,
}

impl Run {
    async fn start(file: &Value, path: &'static str) -> Self {
        let mock = Mock::start(|_| Action::status(204)).await;
        let lines: Vec<_> =
            file["config"].as_array().unwrap().iter().map(|line| line.as_str().unwrap()).collect();
        let config = lines.join("\n").replace("MOCK", &mock.url).replace("FIXTURES", FIXTURES);
        let gavel = Gavel::start(&format!("[dsp_calls]\nthrottle = false\n{config}"));
        Self { responses: response_schemas(&gavel, path, "post").await, gavel, mock, path }
    }

    async fn problems(&self, case: &Value) -> Vec<String> {
        let scripted = json!({"bid": build(&case["answers"]), "render": build(&case["renders"])});
        self.mock.set_script(move |call| {
            let (dsp, step) = call.path[1..].split_once('/').unwrap();
            scripted[step].get(dsp).map_or(Action::status(204), Action::json)
        });
        let body = case.get("request").map_or_else(
            || sample(if self.path == CHAT { "chat_request" } else { "openrtb_request" }),
            build,
        );
        let mut request = self.gavel.post(self.path, &body);
        if let Some(text) = body["$text"].as_str() {
            request = request.body(text.to_owned());
        }
        let mut headers = json!({"thrad-api-key": "pk_test"}).as_object().unwrap().clone();
        headers.extend(case["headers"].as_object().cloned().unwrap_or_default());
        for (name, value) in headers.iter().filter(|(_, value)| *value != "$absent") {
            request = request.header(name, value.as_str().unwrap().as_bytes());
        }
        let reply = Reply::of(request).await;
        let calls = self.mock.take_calls();

        let mut problems = vec![mismatch(
            Some(&reply.status.into()),
            case.get("status").unwrap_or(&200.into()),
            &format!("status of {}", reply.text),
        )];
        for (key, actual) in [("response", &reply.body), ("response_headers", &reply.headers)] {
            problems.push(case.get(key).and_then(|expected| mismatch(Some(actual), expected, key)));
        }
        for (key, step) in [("sent", "bid"), ("rendered", "render")] {
            for (dsp, expected) in case[key].as_object().into_iter().flatten() {
                let call = calls
                    .iter()
                    .find(|call| call.path == format!("/{dsp}/{step}"))
                    .map(|call| json!({"body": call.body, "headers": call.headers}));
                problems.push(mismatch(call.as_ref(), expected, &format!("{key}/{dsp}")));
            }
        }
        for (dsp, why) in case["rejected"].as_object().into_iter().flatten() {
            let entry = reply.body["data"]["dsps"]
                .as_array()
                .into_iter()
                .flatten()
                .find(|entry| entry["dsp"] == *dsp);
            problems.push(mismatch(
                entry,
                &json!({"outcome": "no_bid", "no_bid_reason": why[0], "detail": {"$contains": why[1]}}),
                dsp,
            ));
        }
        problems.push(match self.responses.get(&reply.status) {
            None => Some("the OpenAPI document does not list this status".into()),
            Some(schema) => schema
                .as_ref()
                .and_then(|schema| schema.validate(&reply.body).err())
                .map(|error| format!("against OpenAPI: {error}")),
        });
        problems.into_iter().flatten().collect()
    }
}

async fn run_folder(folder: &str, path: &'static str) {
    let mut failures = Vec::new();
    for (name, file) in files(folder) {
        let run = Run::start(&file, path).await;
        for case in file["cases"].as_array().unwrap() {
            failures.extend(run.problems(case).await.iter().map(|problem| {
                format!("{} {}: {problem}", name.file_name().unwrap().display(), case["name"])
            }));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test]
async fn chat_cases() {
    run_folder("chat", CHAT).await;
}

#[tokio::test]
async fn openrtb_cases() {
    run_folder("openrtb", OPENRTB).await;
}

#[test]
fn every_reason_has_a_case() {
    let cases: Vec<Value> =
        files("chat").into_iter().flat_map(|(_, file)| file["cases"].as_array().unwrap().clone()).collect();
    let rejections = cases
        .iter()
        .filter_map(|case| case["rejected"].as_object())
        .flat_map(|by_dsp| by_dsp.values().map(|why| &why[0]));
    let covered: Vec<_> =
        rejections.chain(cases.iter().map(|case| &case["response"]["data"]["no_bid_reason"])).collect();
    for code in gavel::internals::dsp_reason_codes().into_iter().chain(gavel::internals::no_ad_codes()) {
        assert!(covered.iter().any(|reason| *reason == code), "no case gives {code}");
    }
}

#[tokio::test]
async fn the_schemas_for_dsp_authors_agree_with_the_validator() {
    let gavel = Gavel::start(PUBLISHER);
    let bid_schema =
        jsonschema::validator_for(&Reply::of(gavel.get("/schemas/bid-answer.json")).await.body).unwrap();
    let render_schema =
        jsonschema::validator_for(&Reply::of(gavel.get("/schemas/render-answer.json")).await.body).unwrap();
    let beyond_a_schema =
        ["two tiles with one url", "a repeated position", "a line break in a URL", "an invisible headline"];
    let file = files("chat").into_iter().find(|(path, _)| path.ends_with("creatives.json")).unwrap().1;
    for case in file["cases"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|case| !beyond_a_schema.iter().any(|name| case["name"] == *name))
    {
        let answer = build(&case["answers"]["acme"]);
        // Judged as if every format were offered and nothing were blocked, which is all that a schema can know.
        let is_valid = matches!(
            gavel::internals::chat_answer(answer.to_string().as_bytes(), &[]),
            Ok(_) | Err("headline_too_long")
        );
        assert_eq!(bid_schema.is_valid(&answer), is_valid, "{}", case["name"]);
        assert_eq!(
            render_schema.is_valid(&json!({"data": answer["data"]["ad_data"]})),
            is_valid,
            "{}",
            case["name"]
        );
    }
    assert!(bid_schema.is_valid(&json!({"data": {}})) && bid_schema.is_valid(&sample("bare_bid")));
    assert!(!bid_schema.is_valid(&json!({"data": {"bid": 1}})) && !bid_schema.is_valid(&json!({})));
}
