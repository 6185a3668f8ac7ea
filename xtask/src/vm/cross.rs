//! Builds static programs for either architecture, on an amd64 machine.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use hotkeys_tests::fixtures;
use xshell::{Cmd, cmd};

use super::foreign::Apt;
use crate::host::Host;

pub const ARM64_GCC: &str = "aarch64-linux-gnu-gcc";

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

    fn triple(self) -> String {
        format!("{}-unknown-linux-gnu", self.machine())
    }
}

/// Builds the product, linked statically, and returns the binary.
pub fn build_release(host: &Host, arch: Arch) -> Result<PathBuf> {
    static_cargo(host, arch, "build")?.run()?;
    Ok(build_folder(host, arch).join(arch.triple()).join("release/hotkeys"))
}

/// Returns the integration tests' executable.
pub fn build_suite(host: &Host, arch: Arch) -> Result<PathBuf> {
    const BUILD: &str = "test --package hotkeys-tests --test suite --no-run";
    let cargo = match arch {
        Arch::Amd64 => host.cargo(BUILD).arg("--locked"),
        Arch::Arm64 => static_cargo(host, arch, BUILD)?,
    };
    let messages = cargo.arg("--message-format=json-render-diagnostics").read()?;
    let executable = messages.lines().rev().find_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    });
    executable.context("cargo built no test suite")
}

/// arm64 may be built by another compiler, which would otherwise rebuild the macros at each switch.
fn build_folder(host: &Host, arch: Arch) -> PathBuf {
    match arch {
        Arch::Amd64 => host.target.clone(),
        Arch::Arm64 => host.target.join("arm64"),
    }
}

fn static_cargo<'a>(host: &'a Host, arch: Arch, arguments: &str) -> Result<Cmd<'a>> {
    let triple = arch.triple();
    let mut cargo = host.cargo(arguments).args(["--release", "--locked", "--target", &triple]);
    let mut flags = vec!["-Ctarget-feature=+crt-static".to_owned()];
    if arch == Arch::Arm64 {
        host.install(&["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross"])?;
        flags.push(format!("-Clinker={ARM64_GCC}"));
        let library = cmd!(host.shell, "rustc --print target-libdir --target {triple}").read()?;
        if !Path::new(&library).exists() {
            flags.push(format!("--sysroot={}", debian_sysroot(host)?.display()));
            cargo = cargo.env("RUSTC", "/usr/bin/rustc");
        }
    }
    Ok(cargo
        .env("CARGO_TARGET_DIR", build_folder(host, arch))
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")))
}

/// Rust's standard library for arm64, as built by the very compiler that Debian has installed here.
fn debian_sysroot(host: &Host) -> Result<PathBuf> {
    host.install(&["rustc-web"])?;
    let version = cmd!(host.shell, "dpkg-query -W -f '${Version}' rustc-web").read()?;
    let tree = fixtures().join(format!("rust-arm64-{version}"));
    if !tree.exists() {
        eprintln!("Fetching Rust's standard library for arm64");
        Apt::new(host)?.unpack(&[&format!("libstd-rust-web-dev={version}")], &tree)?;
    }
    Ok(tree.join("usr"))
}
