//! The tracking secret of a node that has none configured: made once, and kept in `data_dir`.

use std::io::Write;
use std::path::Path;

use anyhow::Context;

use crate::config::{Config, Secret};

const FILE_NAME: &str = "tracking.secret";
const VERSION_LINE: &str = "# gavel tracking secret, format 1";

/// The configured secrets, and after them the generated one for as long as its file is there. Setting
/// `tracking.secrets` for the first time therefore voids no token.
pub fn secrets_for(config: &Config) -> anyhow::Result<Vec<Secret>> {
    let (mut secrets, path) = (config.tracking.secrets.clone(), config.server.data_dir.join(FILE_NAME));
    if secrets.is_empty() && (config.state.redis_url.is_some() || config.ledger.postgres_url.is_some()) {
        tracing::warn!("tracking.secrets is not set, so other nodes cannot open this node's tokens");
    }
    match (secrets.is_empty(), path.exists()) {
        (false, false) => return Ok(secrets),
        (false, true) => {
            tracing::info!(file = %path.display(), "the generated secret still opens tokens; delete it once they have expired")
        }
        (true, false) => create(&config.server.data_dir, &path)
            .with_context(|| format!("cannot create {}", path.display()))?,
        (true, true) => {}
    }
    let text = crate::config::read_text(&path)?;
    let generated = text.strip_prefix(VERSION_LINE).map(str::trim).filter(|secret| secret.len() >= 32);
    secrets.push(Secret::new(generated.with_context(|| {
        format!("{} is damaged; restore it, or delete it to void its tokens", path.display())
    })?));
    Ok(secrets)
}

/// Written whole and then named, so that a crash leaves no half a secret. Only its owner can read it.
fn create(folder: &Path, path: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{VERSION_LINE}\n{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>())?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(path) {
        Err(lost) if lost.error.kind() != std::io::ErrorKind::AlreadyExists => Err(lost.error),
        // Either this secret or one that another process wrote first is now in place.
        _ if cfg!(unix) => std::fs::File::open(folder)?.sync_all(),
        _ => Ok(()),
    }
}
