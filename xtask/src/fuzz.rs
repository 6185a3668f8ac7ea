//! `cargo xtask fuzz`

use anyhow::Result;

use crate::host::{Host, is_on_path};

/// Hidden, as `cargo install --git` would otherwise take the fuzz targets for programs to install.
const PACKAGE: &str = "tests/fuzz/.package";

#[derive(clap::Args)]
pub struct Args {
    /// For each target
    #[arg(long, default_value_t = 120)]
    seconds: u32,
    /// [default: all of them]
    targets: Vec<String>,
}

pub fn lint(host: &Host) -> Result<()> {
    host.cargo(&format!("fmt --check --manifest-path {PACKAGE}/Cargo.toml")).run()?;
    let clippy =
        host.cargo(&format!("clippy --locked --manifest-path {PACKAGE}/Cargo.toml -- -Dwarnings"));
    Ok(clippy.env("CARGO_TARGET_DIR", &host.target).run()?)
}

pub fn run(host: &Host, args: &Args) -> Result<()> {
    if !is_on_path("cargo-fuzz") {
        eprintln!("Installing cargo-fuzz with cargo");
        host.cargo("install cargo-fuzz").run()?;
    }
    let all = host.cargo(&format!("fuzz list --fuzz-dir {PACKAGE}")).read()?;
    let targets = if args.targets.is_empty() {
        all.lines().map(String::from).collect()
    } else {
        args.targets.clone()
    };
    for target in targets {
        let corpus = host.shell.create_dir(host.target.join("fuzz/corpus").join(&target))?;
        // The code under test has no `unsafe`, so it needs no sanitizer, and so no nightly.
        (host
            .cargo(&format!("fuzz run --sanitizer none --fuzz-dir {PACKAGE} {target}"))
            .arg(corpus))
        .args(["--", "-timeout=10", "-len_control=0", "-dict=tests/fuzz/words.dict"])
        .arg(format!("-max_total_time={}", args.seconds))
        .env("CARGO_TARGET_DIR", host.target.join("fuzz"))
        .run()?;
    }
    Ok(())
}
