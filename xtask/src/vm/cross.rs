//! Builds static programs for either architecture.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use crate::host::Host;

/// Named as Debian names them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    #[default]
    Amd64,
    Arm64,
}

impl Arch {
    /// As `uname -m` prints it.
    pub fn machine(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }
}

/// Builds the product, linked statically, and returns the binary.
pub fn build_release(host: &Host, arch: Arch) -> Result<PathBuf> {
    if arch == Arch::Arm64 {
        bail!("arm64 cannot be built yet");
    }
    let triple = format!("{}-unknown-linux-gnu", arch.machine());
    (host.cargo("build --release --locked --target").arg(&triple))
        .env("RUSTFLAGS", "-Ctarget-feature=+crt-static")
        .run()?;
    Ok(host.target.join(triple).join("release/hotkeys"))
}

/// Returns the integration tests' executable.
pub fn build_suite(host: &Host, _: Arch) -> Result<PathBuf> {
    let build = "test --locked --package hotkeys-tests --test suite --no-run";
    let messages = host.cargo(build).arg("--message-format=json-render-diagnostics").read()?;
    let executable = messages.lines().rev().find_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    });
    executable.context("cargo built no test suite")
}
