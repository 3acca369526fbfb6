//! The templates and matchers that `fixtures/README.md` describes.

use std::sync::LazyLock;

use serde_json::Value;

const ABSENT: &str = "$absent";

static SAMPLES: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../../fixtures/samples.json")).unwrap());

pub fn sample(name: &str) -> Value {
    build(&serde_json::json!({"$sample": name}))
}

pub fn build(template: &Value) -> Value {
    match template {
        Value::Array(items) => items.iter().map(build).collect(),
        Value::Object(members) => {
            if let Some(name) = template["$sample"].as_str() {
                let mut value = SAMPLES
                    .pointer(&format!("/{name}"))
                    .unwrap_or_else(|| panic!("no sample {name}"))
                    .clone();
                members
                    .iter()
                    .filter(|(key, _)| key.starts_with('/'))
                    .for_each(|(pointer, new)| edit(&mut value, pointer, new));
                build(&value)
            } else if let Some(inner) = members.get("$json") {
                build(inner).to_string().into()
            } else if let Some(repeat) = members.get("$repeat") {
                repeat[0].as_str().unwrap().repeat(repeat[1].as_u64().unwrap() as usize).into()
            } else {
                members.iter().map(|(key, value)| (key.clone(), build(value))).collect()
            }
        }
        other => other.clone(),
    }
}

fn edit(root: &mut Value, pointer: &str, new: &Value) {
    let (parent, key) = pointer.rsplit_once('/').unwrap();
    match (root.pointer_mut(parent).unwrap_or_else(|| panic!("nothing at {parent}")), key.parse::<usize>()) {
        (Value::Array(items), Ok(index)) if new == ABSENT => drop(items.remove(index)),
        (Value::Array(items), Ok(index)) if index == items.len() => items.push(new.clone()),
        (Value::Array(items), Ok(index)) => items[index] = new.clone(),
        (Value::Object(members), _) if new == ABSENT => drop(members.remove(key)),
        (parent, _) => parent[key] = new.clone(),
    }
}

#[track_caller]
pub fn assert_matches(actual: &Value, expected: Value) {
    if let Some(problem) = mismatch(Some(actual), &expected, "") {
        panic!("{problem}\nin {actual}");
    }
}

/// The first place where `actual` is not as `expected`.
pub fn mismatch(actual: Option<&Value>, expected: &Value, path: &str) -> Option<String> {
    let unless = |holds: bool| {
        (!holds).then(|| {
            format!("{path}: expected {expected}, got {}", actual.map_or("nothing".into(), Value::to_string))
        })
    };
    let Some(actual) = actual.filter(|_| expected != ABSENT) else {
        return unless(actual.is_none() && expected == ABSENT);
    };
    match expected {
        Value::Object(members) => match members.iter().next().map(|(key, argument)| (key.as_str(), argument))
        {
            Some(("$contains", part)) => {
                unless(actual.as_str().is_some_and(|text| text.contains(part.as_str().unwrap())))
            }
            Some(("$between", range)) => {
                unless(actual.as_f64() >= range[0].as_f64() && actual.as_f64() <= range[1].as_f64())
            }
            Some(("$not", other)) => unless(mismatch(Some(actual), other, path).is_some()),
            Some(("$json", inner)) => mismatch(
                actual.as_str().and_then(|text| serde_json::from_str(text).ok()).as_ref(),
                inner,
                path,
            ),
            Some(("$exactly", inner)) => mismatch(Some(actual), inner, path).or_else(|| {
                let extra = actual.as_object()?.keys().find(|key| inner.get(key).is_none())?;
                Some(format!("{path}/{extra}: expected nothing, got {}", actual[extra]))
            }),
            _ => unless(actual.is_object()).or_else(|| {
                members
                    .iter()
                    .find_map(|(key, inner)| mismatch(actual.get(key), inner, &format!("{path}/{key}")))
            }),
        },
        Value::Array(items) => unless(actual.as_array().is_some_and(|found| found.len() == items.len()))
            .or_else(|| {
                items
                    .iter()
                    .enumerate()
                    .find_map(|(index, inner)| mismatch(actual.get(index), inner, &format!("{path}/{index}")))
            }),
        Value::Number(number) if actual.is_f64() || number.is_f64() => {
            unless(actual.as_f64() == number.as_f64())
        }
        _ => unless(actual == expected),
    }
}
