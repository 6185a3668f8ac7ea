//! `cargo xtask test`

use std::path::PathBuf;

use anyhow::Result;
use hotkeys_tests::fixtures as fixtures_folder;
use xshell::cmd;

use crate::{dist, ebpf, fixtures, fuzz, host::Host, suite, vm};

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

const PACKAGE_TOOLS: [&str; 5] = ["catatonit", "curl", "lintian", "podman", "runc"];

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    guest: vm::Args,
    /// Skip the lints and unit tests, and run only the integration tests whose names hold one of these
    filters: Vec<String>,
}

pub fn run(host: &Host, args: &Args) -> Result<()> {
    host.install(&TOOLS)?;
    fixtures::servers(host)?;
    fixtures::module(host)?;
    if args.guest.is_wanted() {
        return vm::run(host, &args.guest, &args.filters);
    }
    let with_packages =
        args.filters.is_empty() || args.filters.iter().any(|filter| filter.starts_with("packages"));
    // The whole suite runs on the binary that is shipped; a few tests, on the one built every day.
    let binary = match with_packages {
        true => vm::cross::build_release(host, host.arch()?)?,
        false => host.build_release()?,
    };
    fixtures::python_packages(host)?;
    fixtures::prometheus(host)?;
    if args.filters.is_empty() {
        lint(host)?;
        host.cargo("test --locked --workspace --lib --exclude xtask --exclude hotkeys-ebpf")
            .run()?;
    }
    let mut variables = vec![
        ("HOTKEYS_XTASK", std::env::current_exe()?),
        ("HOTKEYS_BINARY", binary),
        ("HOTKEYS_FIXTURES", fixtures_folder()),
    ];
    // As the user, so that root leaves no file in the checkout or in cargo's folders.
    if with_packages {
        host.install(&PACKAGE_TOOLS)?;
        install_kubernetes_schemas(host)?;
        variables.push(("HOTKEYS_PACKAGES", dist::build(host, &[host.arch()?])?));
        variables.push(("HOTKEYS_INSTALLED", install_from_git(host)?));
    }
    suite::run(host, &args.filters, &variables)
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

fn install_kubernetes_schemas(host: &Host) -> Result<()> {
    const PACKAGE: &str = "kubernetes-validate==1.37.*";
    let folder = fixtures_folder().join("kubernetes");
    if !folder.join("kubernetes_validate").exists() {
        eprintln!("Installing the Python package {PACKAGE}");
        cmd!(host.shell, "python3 -m pip install --quiet --upgrade --target {folder} {PACKAGE}")
            .run()?;
    }
    Ok(())
}
