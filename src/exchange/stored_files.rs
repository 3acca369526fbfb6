//! Loads stored requests and imps from their folder. A file's name, less `.json`, is its id.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};

use crate::config::read_text;
use crate::json::{self, Json};
use crate::openrtb::StoredRequests;

pub fn load(folder: &Path, max_nesting: usize) -> anyhow::Result<StoredRequests> {
    // A file at the top can serve as either kind. The longer folder names are Prebid Server's.
    let either = read_folder(folder, max_nesting)?;
    let of_kind = |subfolders: [&str; 2]| {
        let mut files = either.clone();
        for subfolder in subfolders.map(|name| folder.join(name)).iter().filter(|path| path.is_dir()) {
            files.extend(read_folder(subfolder, max_nesting)?);
        }
        anyhow::Ok(files)
    };
    Ok(StoredRequests {
        requests: of_kind(["stored_requests", "requests"])?,
        imps: of_kind(["stored_imps", "imps"])?,
    })
}

fn read_folder(folder: &Path, max_nesting: usize) -> anyhow::Result<HashMap<String, Json<'static>>> {
    let mut files = HashMap::new();
    for entry in std::fs::read_dir(folder)
        .with_context(|| format!("cannot read the stored requests in {}", folder.display()))?
    {
        let path = entry?.path();
        let is_json = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json"));
        // Editors and archivers leave hidden files such as `._banner.json`.
        let Some(id) =
            path.file_stem().and_then(|stem| stem.to_str()).filter(|id| is_json && !id.starts_with('.'))
        else {
            continue;
        };
        let text = read_text(&path)?;
        let tree = json::parse(text.as_bytes(), max_nesting)
            .map_err(|problem| anyhow!("{} {problem}", path.display()))?;
        ensure!(
            tree.as_object().is_some(),
            "{} must hold a JSON object, not {}",
            path.display(),
            tree.kind()
        );
        files.insert(id.to_owned(), tree.into_owned());
    }
    Ok(files)
}
