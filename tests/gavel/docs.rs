//! The docs' examples run, and their tables agree with the code.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::demo::Demo;
use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

fn blocks(page: &str, language: &str) -> Vec<String> {
    read(page)
        .split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect()
}

/// The code in the first cell of each row under `heading`.
fn first_column(page: &str, heading: &str) -> Vec<String> {
    let text = read(page);
    let section = text.split(heading).nth(1).unwrap().split("\n#").next().unwrap();
    section
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split('`').next())
        .map(str::to_owned)
        .collect()
}

fn script(interpreter: &str, code: &str) -> Command {
    let mut command = Command::new(interpreter);
    command.args(["-c", code]).env("no_proxy", "*");
    command
}

#[test]
fn the_reason_tables_list_every_reason_in_order() {
    assert_eq!(first_column("docs/dsps.md", "## Why a bid lost"), gavel::internals::dsp_reason_codes());
    assert_eq!(
        first_column("docs/publishers.md", "### Why did I get no ad?"),
        gavel::internals::no_ad_codes()
    );
}

#[test]
fn every_config_key_is_documented_and_the_examples_are_valid() {
    let (page, folder) = (read("docs/configuration.md"), tempfile::tempdir().unwrap());
    let check = |text: &str| {
        std::fs::write(folder.path().join("gavel.toml"), text).unwrap();
        command().arg("check-config").current_dir(&folder).output().unwrap()
    };
    // The error for an unknown key lists the known ones.
    let known = |text: &str| {
        let error = String::from_utf8(check(text).stderr).unwrap();
        error.split('`').skip(3).step_by(2).map(str::to_owned).collect::<Vec<_>>()
    };
    let tables = known("unknown = 1");
    assert!(tables.len() > 10);
    for table in tables {
        let header = if page.contains(&format!("[[{table}]]")) {
            format!("[[{table}]]")
        } else {
            format!("[{table}]")
        };
        let keys = known(&format!("{header}\nunknown = 1"));
        assert!(page.contains(&format!("`{header}`")) && !keys.is_empty(), "{header}");
        keys.iter()
            .for_each(|key| assert!(page.contains(&format!("`{key}`")), "{header} {key} is not documented"));
    }
    assert!(check(&blocks("docs/configuration.md", "toml")[0]).status.success());
}

#[test]
fn every_link_leads_somewhere() {
    let pages = Path::new(ROOT).join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    for page in pages.filter(|path| path.is_file()).chain([PathBuf::from(ROOT).join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap())
            .filter(|link| !link.starts_with("http"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                let slug = |heading: &str| {
                    heading
                        .trim()
                        .to_lowercase()
                        .replace(' ', "-")
                        .replace(|c: char| !c.is_alphanumeric() && c != '-', "")
                };
                std::fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && slug(line.trim_start_matches('#')) == anchor)
            };
            assert!(target.exists() && (anchor.is_empty() || has_heading()), "{}: {link}", page.display());
        }
    }
}

#[tokio::test]
async fn a_publishers_first_steps_work() {
    let demo = Demo::start(Path::new(ROOT));
    let run = |interpreter, code: &String| {
        let output = script(interpreter, &code.replace("http://127.0.0.1:8080", demo.printed("Exchange")))
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let (shell, python) = (blocks("docs/publishers.md", "sh"), blocks("docs/publishers.md", "python"));
    let data = |code| serde_json::from_str::<Value>(&run("sh", code)).unwrap()["data"].clone();
    // The demo's deadlines are short, so on a busy machine an auction may need another try.
    eventually("curl got the coffee ad", async || data(&shell[0])["bid"]["advertiser"] == "Emberbean").await;
    eventually("Python got an ad", async || run("python3", &python[0]).starts_with("Sponsored: ")).await;
    assert_matches(
        &data(&shell[1])["totals"],
        json!({"impressions": 1, "revenue": {"$between": [0.001, 0.01]}}),
    );
}

#[tokio::test]
async fn a_dsps_first_steps_work() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let example = |language| blocks("docs/dsps.md", language)[0].replace("9101", &port.to_string());
    let _dsp = tokio::process::Command::from(script("python3", &example("python")))
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    eventually("the DSP listened", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;

    let (status, output) =
        crate::check_dsp::check(&example("sh").split_whitespace().skip(2).collect::<Vec<_>>()).await;
    assert!(status == 0 && output.contains("Passed: 4 valid bids, 1 declined"), "{output}");
    let gavel = Gavel::start(&example("toml"));
    let reply = Reply::of(gavel.ad_request("pk_local", &sample("chat_request"))).await;
    assert_matches(&reply.body["data"]["bid"], json!({"dsp": "pinecrest", "price": 8.5}));
}
