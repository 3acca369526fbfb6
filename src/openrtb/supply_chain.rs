//! Adds this exchange to a request's supply chain.

use crate::json::{Json, Object};

pub fn node<'a>(domain: &'a str, seller_id: &'a str, request_id: &'a str) -> Json<'a> {
    Object::new().with("asi", domain).with("sid", seller_id).with("rid", request_id).with("hp", 1).into()
}

/// Extends the chain where it stands, in its 2.6 or its 2.5 place, or starts one.
pub fn extend<'a>(source: &mut Object<'a>, node: Json<'a>) {
    let older = source.object_mut("ext").and_then(|ext| ext.object_mut("schain"));
    let had_older = older.map(|chain| push(chain, node.clone())).is_some();
    if source.get("schain").is_none() && !had_older {
        source.set("schain", Object::new().with("ver", "1.0").with("complete", 1));
    }
    if let Some(chain) = source.object_mut("schain") {
        push(chain, node);
    }
}

fn push<'a>(chain: &mut Object<'a>, node: Json<'a>) {
    let mut nodes = chain.remove("nodes").and_then(Json::into_array).unwrap_or_default();
    nodes.push(node);
    chain.set("nodes", nodes);
}
