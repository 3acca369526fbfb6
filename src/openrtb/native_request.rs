//! Checks a Native 1.2 request and gives its assets their ids.

use std::collections::HashSet;

use serde::Deserialize;

use super::validate::require;
use crate::json::{self, FieldError, Json};

/// From here up, the specification leaves each list's values to the exchange.
const EXCHANGE_SPECIFIC: u32 = 500;

#[derive(Default, Deserialize)]
#[serde(default)]
struct NativeRequest {
    context: u32,
    contextsubtype: u32,
    plcmttype: u32,
    assets: Vec<Asset>,
    eventtrackers: Vec<Tracker>,
}

#[derive(Deserialize)]
struct Asset {
    id: Option<i64>,
    title: Option<Title>,
    img: Option<Image>,
    video: Option<Video>,
    data: Option<Data>,
}

#[derive(Deserialize)]
struct Title {
    len: u32,
}

#[derive(Deserialize)]
#[expect(dead_code, reason = "read only so that negative sizes are refused")]
struct Image {
    w: Option<u32>,
    h: Option<u32>,
    wmin: Option<u32>,
    hmin: Option<u32>,
}

#[derive(Deserialize)]
struct Video {
    mimes: Vec<String>,
    minduration: u32,
    maxduration: u32,
    protocols: Vec<u32>,
}

#[derive(Deserialize)]
struct Data {
    #[serde(rename = "type")]
    kind: u32,
}

#[derive(Deserialize)]
struct Tracker {
    event: u32,
    methods: Vec<u32>,
}

/// Gives the request's new text if an id had to be set.
pub fn check_and_number(text: &str, max_nesting: usize) -> Result<Option<String>, FieldError> {
    let mut tree =
        json::parse(text.as_bytes(), max_nesting).map_err(|problem| FieldError::new("", problem))?;
    // Native 1.0 wraps the request.
    let is_wrapped = tree.get("assets").is_none() && tree.get("native").is_some();
    let request: NativeRequest = json::read(tree.get("native").filter(|_| is_wrapped).unwrap_or(&tree))?;
    check(&request)?;

    let mut ids: Vec<i64> =
        (0..).zip(&request.assets).map(|(index, asset)| asset.id.unwrap_or(index)).collect();
    if ids.iter().collect::<HashSet<_>>().len() < ids.len() {
        ids = (0..).take(ids.len()).collect();
    } else if request.assets.iter().all(|asset| asset.id.is_some()) {
        return Ok(None);
    }
    let body =
        tree.as_object_mut().and_then(|root| if is_wrapped { root.object_mut("native") } else { Some(root) });
    let assets = body.and_then(|body| body.get_mut("assets")?.as_array_mut());
    for (asset, id) in assets.into_iter().flatten().filter_map(Json::as_object_mut).zip(ids) {
        asset.set("id", Json::number(id));
    }
    Ok(Some(tree.to_text()))
}

fn listed(value: u32, first: u32, last: u32, path: &str) -> Result<(), FieldError> {
    if (first..=last).contains(&value) || value >= EXCHANGE_SPECIFIC {
        return Ok(());
    }
    Err(FieldError::new(path, format!("is {value}; use {first} to {last}, or {EXCHANGE_SPECIFIC} and up")))
}

fn check(request: &NativeRequest) -> Result<(), FieldError> {
    // 0 stands for a field that was left out.
    listed(request.context.max(1), 1, 3, "context")?;
    listed(request.plcmttype.max(1), 1, 4, "plcmttype")?;
    let context_of_subtype = match request.contextsubtype {
        0 | EXCHANGE_SPECIFIC.. => request.context,
        10..=15 => 1,
        20..=22 => 2,
        30..=32 => 3,
        _ => return require(false, "contextsubtype", "must be 10 to 15, 20 to 22, 30 to 32, or 500 and up"),
    };
    let fits = !(1..=3).contains(&request.context) || request.context == context_of_subtype;
    require(fits, "contextsubtype", "belongs to another context; its first digit must be the context")?;
    require(!request.assets.is_empty(), "assets", "must hold at least one asset")?;
    for (index, asset) in request.assets.iter().enumerate() {
        check_asset(asset).map_err(|error| error.within_item("assets", index))?;
    }
    request.eventtrackers.iter().enumerate().try_for_each(|(index, tracker)| {
        listed(tracker.event, 1, 4, "event")
            .and_then(|()| require(!tracker.methods.is_empty(), "methods", "must list at least one method"))
            .and_then(|()| tracker.methods.iter().try_for_each(|method| listed(*method, 1, 2, "methods")))
            .map_err(|error| error.within_item("eventtrackers", index))
    })
}

fn check_asset(asset: &Asset) -> Result<(), FieldError> {
    match (&asset.title, &asset.img, &asset.video, &asset.data) {
        (Some(title), None, None, None) => require(title.len > 0, "title.len", "must be above 0"),
        (None, Some(_), None, None) => Ok(()),
        (None, None, Some(video), None) => {
            require(!video.mimes.is_empty(), "video.mimes", "must list at least one MIME type")?;
            require(
                video.maxduration >= video.minduration.max(1),
                "video.maxduration",
                "must be above 0, and no less than minduration",
            )?;
            let are_known = !video.protocols.is_empty()
                && video.protocols.iter().all(|protocol| (1..=16).contains(protocol));
            require(are_known, "video.protocols", "must list at least one protocol, each from 1 to 16")
        }
        (None, None, None, Some(data)) => listed(data.kind, 1, 12, "data.type"),
        _ => require(false, "", "must have exactly one of title, img, video and data"),
    }
}
