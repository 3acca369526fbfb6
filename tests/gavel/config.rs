//! `gavel check-config`, and a start that must fail.

use crate::support::*;

const DSP: &str = "[[dsps]]\nid = 'acme'\nbid_url = 'http://127.0.0.1:1/bid'\n";

/// Gives what it printed, as `Ok` if it exited with 0.
fn check(bytes: &[u8]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("gavel.toml"), bytes).unwrap();
    let output = command()
        .args(["check-config", "--config", "gavel.toml"])
        .env("TEST_KEY", "from-the-environment")
        .current_dir(&folder)
        .output()
        .unwrap();
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 1, "a check must write nothing");
    if output.status.success() {
        Ok(String::from_utf8(output.stdout).unwrap())
    } else {
        Err(String::from_utf8(output.stderr).unwrap())
    }
}

#[test]
fn a_config_saved_on_windows_works() {
    let text =
        format!("\u{feff}[auction]\nfloor = 2\ncommission = 0\n{PUBLISHER}{DSP}").replace('\n', "\r\n");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(check(&bytes).unwrap(), "gavel.toml is valid: 1 publisher, 1 DSP\n");
    }
    assert!(check(b"# ok\n# caf\xe9\n").unwrap_err().contains("gavel.toml:2: the text is not UTF-8"));
}

#[test]
fn one_publisher_or_one_openrtb_dsp_is_enough() {
    assert!(check(PUBLISHER.as_bytes()).is_ok());
    assert!(check(format!("{DSP}protocol = 'openrtb'").as_bytes()).is_ok());
    assert!(check(DSP.as_bytes()).unwrap_err().contains("nothing to serve"));
}

#[test]
fn a_fault_names_its_file_line_and_cause_but_no_key() {
    // The publisher takes lines 1 to 4.
    for (more, expected) in [
        ("rate_limt = 5", ":5: publishers[0].rate_limt: unknown key `rate_limt`"),
        ("config = { max_headline = 5 }", ":5: publishers[0].config.max_headline: unknown key"),
        (
            "config = { max_headline_chars = 5 }",
            ":5: publishers[0].config.max_headline_chars: must be 30 or more",
        ),
        (
            "rate_limit = 'ten'",
            ":5: publishers[0].rate_limit: expected a whole number, 0 or more, found string",
        ),
        ("rate_limit = 0", ":5: publishers[0].rate_limit: must be from 1"),
        ("staging_key = 'pk_test'", ":5: publishers[0].staging_key: duplicate key: publishers[0].api_key"),
        (
            "staging_key = '${TEST_KEY}'\nreport_key = 'from-the-environment'",
            ":6: publishers[0].report_key: duplicate key",
        ),
        ("staging_key = '${NOT_SET_ANYWHERE}'", ":5: the environment variable NOT_SET_ANYWHERE is not set"),
        ("staging_key = pk_test", ":5: not valid TOML"),
        ("dsps = ['ghost']", ":5: publishers[0].dsps[0]: no [[dsps]] entry"),
        ("allowed_origins = ['chat.example']", ":5: publishers[0].allowed_origins[0]: must be an origin"),
        ("[[publishers]]\nid = 'APP'\napi_key = 'other'", ":6: publishers[1].id: duplicate id"),
        ("[[publishers]]\nid = 'keyless'", ":5: publishers[1]: missing key `api_key`"),
        (&format!("{DSP}{DSP}"), ":9: dsps[1].id: duplicate id \"acme\""),
        (
            "[[dsps]]\nid = 'a'\nbid_url = 'localhost:9101/bid?key=pk_test'",
            ":7: dsps[0].bid_url: is not a URL that starts with http",
        ),
        (&format!("{DSP}protocol = 'grpc'"), ":8: dsps[0].protocol: unknown variant `grpc`"),
        ("[auction]\ncommission = 15", ":6: auction.commission: must be a share from 0 to 1"),
        ("[auction]\nfloor = -1", ":6: auction.floor: must be a price"),
        ("[timeouts_ms]\nopener = 0", ":6: timeouts_ms.opener: must be from 1"),
        ("[server]\nlisten = '8080'", ":6: server.listen: must be an address with a port"),
        (
            "[server]\nadmin_listen = '0.0.0.0:9090'",
            ":6: server.admin_listen: is not a loopback address, so server.admin_token must be set",
        ),
        ("[tracking]\nsecrets = ['short']", ":6: tracking.secrets[0]: must be at least 32 characters"),
        ("[tracking]\nsecrets = 'pk_test'", ":6: tracking.secrets: expected a sequence, found string"),
        ("[state]\nredis_url = 'pk_test'", ":6: state.redis_url: is not a Redis URL"),
        ("floor = 20000", ":5: publishers[0].floor: is above auction.max_bid"),
        (
            "blocked_domains = ['a.example,b.example']",
            ":5: publishers[0].blocked_domains[0]: must be one domain",
        ),
        (
            "[server]\ndata_dir = \"C:\\temp\\new\"",
            ":6: the string has a control character; write a Windows path in 'single quotes'",
        ),
        ("[sever]", ":5: sever: unknown key `sever`"),
    ] {
        let error = check(format!("{PUBLISHER}{more}\n").as_bytes()).unwrap_err();
        assert!(error.contains(&format!("gavel.toml{expected}")), "{more:?} gave {error}");
        assert!(!error.contains("pk_test"), "{error}");
    }
}

#[test]
fn the_files_that_a_config_names_are_checked() {
    for key in ["[server]\ngeoip_database", "[openrtb]\nstored_requests_dir", &format!("{DSP}ca_file")] {
        assert!(
            check(format!("{PUBLISHER}{key} = 'not-there'").as_bytes()).unwrap_err().contains("not-there"),
            "{key}"
        );
    }
}

#[tokio::test]
async fn a_port_in_use_stops_the_start() {
    let first = Gavel::start(PUBLISHER);
    let address = first.url.trim_start_matches("http://");
    std::fs::write(first.path("second.toml"), format!("[server]\nlisten = '{address}'\n{PUBLISHER}"))
        .unwrap();
    let output = command().args(["serve", "--config"]).arg(first.path("second.toml")).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains(&format!("cannot listen on {address}")));
}
