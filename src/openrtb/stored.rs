//! Stored requests and imps, merged under the incoming request.

use std::collections::HashMap;

use crate::json::{FieldError, Json, excerpt};

#[derive(Default)]
pub struct StoredRequests {
    pub requests: HashMap<String, Json<'static>>,
    pub imps: HashMap<String, Json<'static>>,
}

impl StoredRequests {
    pub fn resolve(&self, request: &mut Json<'_>, max_imps: usize) -> Result<(), FieldError> {
        merge_under(request, &self.requests, "request")?;
        let Some(imps) = request.as_object_mut().and_then(|root| root.get_mut("imp")?.as_array_mut()) else {
            return Ok(());
        };
        if imps.len() > max_imps {
            return Err(FieldError::new(
                "imp",
                format!("has {} entries; the limit is {max_imps}, so split the request", imps.len()),
            ));
        }
        (imps.iter_mut().enumerate()).try_for_each(|(index, imp)| {
            merge_under(imp, &self.imps, "imp").map_err(|error| error.within_item("imp", index))
        })
    }
}

fn merge_under(
    incoming: &mut Json<'_>,
    store: &HashMap<String, Json<'static>>,
    kind: &str,
) -> Result<(), FieldError> {
    let Some(reference) = incoming.at(&["ext", "prebid", "storedrequest"]) else { return Ok(()) };
    let fault = |problem| FieldError::new("ext.prebid.storedrequest.id", problem);
    let id = reference.get("id").and_then(Json::as_str).ok_or_else(|| fault("must be a string".into()))?;
    let stored = store
        .get(id)
        .ok_or_else(|| fault(format!("is \"{}\", but no stored {kind} has that id", excerpt(id))))?;
    let patch = std::mem::replace(incoming, stored.clone());
    incoming.merge(patch);
    Ok(())
}
