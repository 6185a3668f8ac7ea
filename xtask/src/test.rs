//! `cargo xtask test`

use std::path::PathBuf;

use anyhow::{Context, Result};
use hotkeys_tests::fixtures as fixtures_folder;
use xshell::cmd;

use crate::{dist, ebpf, fixtures, fuzz, host::Host, vm};

const TOOLS: [&str; 10] = [
    "gcc",
    "gdb",
    "git",
    "iproute2",
    "libc6-dev",
    "man-db",
    "openssl",
    "systemd",
    "tmux",
    "util-linux",
];

#[derive(clap::Args)]
pub struct Args {
    /// Instead, run the core suite on Debian's packaged kernel, under QEMU
    #[arg(long)]
    vm: bool,
    /// Boot this kernel image instead
    #[arg(long, value_name = "FILE", requires = "vm")]
    kernel: Option<PathBuf>,
    /// Skip the lints and unit tests, and run only the integration tests whose names hold one of these
    filters: Vec<String>,
}

pub fn run(host: &Host, args: &Args) -> Result<()> {
    host.install(&TOOLS)?;
    fixtures::servers(host)?;
    fixtures::module(host)?;
    let binary = host.build_release()?;
    if args.vm {
        return vm::run(host, &binary, &build_suite(host)?, args.kernel.as_deref(), &args.filters);
    }
    fixtures::python_packages(host)?;
    fixtures::prometheus(host)?;
    if args.filters.is_empty() {
        lint(host)?;
        host.cargo("test --locked --workspace --lib --exclude xtask --exclude hotkeys-ebpf")
            .run()?;
    }
    let mut suite = host.as_root(build_suite(host)?).args(&args.filters);
    // As the user, so that root leaves no file in the checkout or in cargo's folders.
    if args.filters.is_empty() || args.filters.iter().any(|filter| filter.starts_with("packages")) {
        suite = suite
            .env("HOTKEYS_PACKAGES", dist::build(host)?)
            .env("HOTKEYS_INSTALLED", install_from_git(host)?);
    }
    suite = suite.env("HOTKEYS_XTASK", std::env::current_exe()?);
    Ok(suite.env("HOTKEYS_BINARY", binary).env("HOTKEYS_FIXTURES", fixtures_folder()).run()?)
}

fn lint(host: &Host) -> Result<()> {
    host.cargo("fmt --all --check").run()?;
    host.cargo("clippy --locked --workspace --all-targets -- -Dwarnings").run()?;
    fuzz::lint(host)?;
    ebpf::check(host)?;
    let cache = host.target.join("mypy");
    let mypy = cmd!(host.shell, "python3 -m mypy --strict --cache-dir {cache} tests/fixtures");
    Ok(mypy.env("PYTHONPATH", fixtures_folder().join("python")).run()?)
}

/// Returns the integration tests' executable.
fn build_suite(host: &Host) -> Result<PathBuf> {
    let build = "test --locked --package hotkeys-tests --test suite --no-run";
    let messages = host.cargo(build).arg("--message-format=json-render-diagnostics").read()?;
    let executable = messages.lines().rev().find_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    });
    executable.context("cargo built no test suite")
}

/// Installs the last commit as a user without a checkout would, and returns the binary.
fn install_from_git(host: &Host) -> Result<PathBuf> {
    let root = fixtures_folder().join("installed");
    let url = format!("file://{}", hotkeys_tests::project_root().display());
    // The dependencies are kept, but cargo would also take another commit's build for this one's.
    let clean = "clean --release --package hotkeys-userspace --package hotkeys-ebpf";
    host.cargo(clean).env("CARGO_TARGET_DIR", host.target.join("install")).run()?;
    let commit = cmd!(host.shell, "git rev-parse HEAD").read()?;
    (host.cargo("install --locked --git").args([&url, "--rev", &commit, "--root"]).arg(&root))
        .env("CARGO_TARGET_DIR", host.target.join("install"))
        .run()?;
    Ok(root.join("bin/hotkeys"))
}
