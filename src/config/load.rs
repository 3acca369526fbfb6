//! Reads the file, fills in environment variables, and gives every fault its line.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Config;

pub fn load(path: &Path) -> anyhow::Result<Config> {
    parse(&read_text(path)?, path)
}

/// Reads a text file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).with_context(|| format!("{}: not valid UTF-16", path.display()))
    };
    match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=0x7f, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0, 1..=0x7f, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => match std::str::from_utf8(&bytes) {
            Ok(text) => Ok(text.trim_start_matches('\u{feff}').to_owned()),
            Err(error) => {
                let line = line_at(&bytes, error.valid_up_to());
                bail!("{}:{line}: the text is not UTF-8; save the file as UTF-8", path.display())
            }
        },
    }
}

/// Parses `text` as if it stood in the file `path`, whose folder relative paths start from.
fn parse(text: &str, path: &Path) -> anyhow::Result<Config> {
    // Faults give a line number but never the line, which may hold a key.
    let fault = |offset: Option<usize>, cause: String| match offset {
        Some(offset) => anyhow!("{}:{}: {cause}", path.display(), line_at(text.as_bytes(), offset)),
        None => anyhow!("{}: {cause}", path.display()),
    };
    let mut table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map(|span| span.start);
        let line = offset.and_then(|offset| text.lines().nth(line_at(text.as_bytes(), offset) - 1));
        fault(offset, format!("not valid TOML: {}{}", error.message(), hint(line.unwrap_or_default())))
    })?;
    for (_, value) in table.get_mut().iter_mut() {
        expand_all(value).map_err(|(offset, cause)| fault(Some(offset), cause))?;
    }
    let mut config: Config = serde_path_to_error::deserialize(toml::de::Deserializer::from(table.clone()))
        .map_err(|error| {
            let offset = error.inner().span().map(|span| span.start);
            fault(offset, format!("{}: {}", error.path(), plain_words(error.inner().message())))
        })?;
    super::check::check(&config).map_err(|problem| match problem.key.as_str() {
        "" => fault(None, problem.cause),
        key => fault(offset_of(table.get_ref(), key), format!("{key}: {}", problem.cause)),
    })?;
    resolve_paths(&mut config, path.parent().unwrap_or(Path::new("")));
    Ok(config)
}

const BACKSLASH_HINT: &str = "; write a Windows path in 'single quotes'";

/// Names what a word processor, a web page or Windows is likely to have put into a line.
fn hint(line: &str) -> &'static str {
    if line.contains('\u{a0}') {
        "; the line has a non-breaking space"
    } else if line.contains(['“', '”', '‘', '’']) {
        "; the line has curly quotes"
    } else if line.starts_with("```") {
        "; remove the Markdown fence"
    } else if line.contains('\\') {
        BACKSLASH_HINT
    } else {
        ""
    }
}

fn plain_words(message: &str) -> String {
    // serde quotes a value of the wrong type, and that value may be a key.
    let message =
        match message.strip_prefix("invalid type: ").and_then(|rest| rest.rsplit_once(", expected ")) {
            Some((found, wanted)) => format!(
                "expected {wanted}, found {}",
                found.split(['"', '`']).next().unwrap_or_default().trim()
            ),
            None => message.to_owned(),
        };
    let whole_numbers = ["u16", "u32", "u64", "usize"];
    let message = whole_numbers.iter().fold(message, |message, name| {
        message.replace(&format!("expected {name}"), "expected a whole number, 0 or more")
    });
    message
        .replace("expected f64", "expected a number")
        .replace("unknown field", "unknown key")
        .replace("missing field", "missing key")
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// Where `dsps[1].bid_url` stands, or the nearest thing above it that does.
fn offset_of(table: &DeTable<'_>, key: &str) -> Option<usize> {
    let mut steps = key.split(['.', '[', ']']).filter(|step| !step.is_empty());
    let mut value = table.get(steps.next()?)?;
    for step in steps {
        let inner = step
            .parse::<usize>()
            .map_or_else(|_| value.get_ref().get(step), |index| value.get_ref().get(index));
        let Some(inner) = inner else { break };
        value = inner;
    }
    Some(value.span().start)
}

fn expand_all(value: &mut Spanned<DeValue<'_>>) -> Result<(), (usize, String)> {
    let offset = value.span().start;
    match value.get_mut() {
        // In double quotes, "C:\temp\new" holds a tab and a line break.
        DeValue::String(text) if text.contains(char::is_control) => {
            Err((offset, format!("the string has a control character{BACKSLASH_HINT}")))
        }
        DeValue::String(text) if text.contains("${") => {
            *text = expand(text, |name| std::env::var(name).ok()).map_err(|cause| (offset, cause))?.into();
            Ok(())
        }
        DeValue::Array(items) => items.iter_mut().try_for_each(expand_all),
        DeValue::Table(table) => table.iter_mut().try_for_each(|(_, value)| expand_all(value)),
        _ => Ok(()),
    }
}

/// Replaces each `${NAME}`. `$${` stands for a literal `${`.
fn expand(text: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        expanded.push_str(before);
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (name, after) =
            after.split_once('}').ok_or("a `${` has no closing `}`; write `$${` for a literal one")?;
        expanded
            .push_str(&lookup(name).ok_or_else(|| format!("the environment variable {name} is not set"))?);
        rest = after;
    }
    Ok(expanded + rest)
}

fn resolve_paths(config: &mut Config, folder: &Path) {
    let server = &mut config.server;
    let optional = [
        &mut server.tls_cert,
        &mut server.tls_key,
        &mut server.geoip_database,
        &mut config.openrtb.stored_requests_dir,
    ];
    let ca_files = config.dsps.iter_mut().map(|dsp| &mut dsp.ca_file);
    for path in optional.into_iter().chain(ca_files).flatten().chain([&mut server.data_dir]) {
        *path = folder.join(&*path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_expand_once_and_can_be_escaped() {
        let lookup = |name: &str| (name == "A").then(|| "${B}$".to_owned());
        assert_eq!(expand("x${A}${A}y$${A}", lookup).unwrap(), "x${B}$${B}$y${A}");
        assert!(expand("${B}", lookup).unwrap_err().contains("B is not set"));
        assert!(expand("${A", lookup).unwrap_err().contains("no closing"));
    }
}
