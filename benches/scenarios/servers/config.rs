//! Gavel's configuration for a scenario. Whatever the scenario does not need keeps its shipped default.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::dsp::{self, Transport};
use crate::workload::{Protocol, Workload, dsp_name};

pub const PUBLISHER: &str = "trail-chat";
pub const API_KEY: &str = "pk_benchmark_5f0c1d7e9a3b4c62";

pub struct GavelConfig<'a> {
    pub workload: Workload,
    pub transport: Transport,
    pub dsp_base_port: u16,
    pub authority_pem: &'a str,
    /// Further TOML tables.
    pub extra: &'a str,
}

impl GavelConfig<'_> {
    pub fn write_into(&self, folder: &Path) -> Result<PathBuf> {
        let authority = folder.join("authority.pem");
        fs::write(&authority, self.authority_pem)?;
        let mut toml = format!(
            r#"[server]
listen = "127.0.0.1:0"
admin_listen = "127.0.0.1:0"
public_url = "https://ads.example.com"
data_dir = "data"

[timeouts_ms]
contextual = {deadline}

[[publishers]]
id = "{PUBLISHER}"
api_key = "{API_KEY}"

{extra}
"#,
            deadline = self.workload.deadline.as_millis(),
            extra = self.extra,
        );
        for dsp in 0..self.workload.dsps {
            self.append_dsp(&mut toml, dsp, &authority)?;
        }
        let path = folder.join("gavel.toml");
        fs::write(&path, toml)?;
        Ok(path)
    }

    fn append_dsp(&self, toml: &mut String, dsp: usize, authority: &Path) -> std::fmt::Result {
        let scheme = if self.transport.is_encrypted() { "https" } else { "http" };
        let origin = format!("{scheme}://127.0.0.1:{}", self.dsp_base_port + dsp as u16);
        let name = dsp_name(dsp);
        writeln!(toml, "\n[[dsps]]\nid = \"{name}\"\napi_key = \"sk_{name}_0b6e2f41c9d87a35\"")?;
        writeln!(toml, "bid_url = \"{origin}{}\"", dsp::bid_path(self.workload.protocol))?;
        if self.workload.protocol == Protocol::Openrtb {
            writeln!(toml, "protocol = \"openrtb\"")?;
        }
        if self.workload.needs_render(dsp) {
            writeln!(toml, "render_url = \"{origin}{}\"", dsp::RENDER_PATH)?;
        }
        if self.transport.is_encrypted() {
            let version = if self.transport == Transport::Https2 { "2" } else { "1.1" };
            writeln!(toml, "http_version = \"{version}\"\nca_file = '{}'", authority.display())?;
        }
        Ok(())
    }
}
