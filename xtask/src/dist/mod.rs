//! `cargo xtask dist`

mod deb;
mod image;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;
use xshell::cmd;

use crate::{
    host::Host,
    vm::cross::{self, Arch},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub struct Args {
    /// [default: both]
    #[arg(long)]
    arch: Vec<Arch>,
}

pub fn run(host: &Host, args: &Args) -> Result<()> {
    build(host, if args.arch.is_empty() { Arch::value_variants() } else { &args.arch }).map(drop)
}

/// Returns the folder that holds a .deb, a tarball and an image for each architecture.
pub fn build(host: &Host, architectures: &[Arch]) -> Result<PathBuf> {
    let shell = &host.shell;
    let output = host.target.join("dist");
    shell.remove_path(&output)?;
    shell.create_dir(&output)?;
    let scratch = tempfile::tempdir()?;
    let (native, generated) =
        (cross::build_release(host, host.arch()?)?, scratch.path().join("generated"));
    cmd!(shell, "{native} generate {generated}").quiet().run()?;

    for &arch in architectures {
        let (built, binary) = (cross::build_release(host, arch)?, scratch.path().join("hotkeys"));
        host.install(&[&format!("binutils-{}-linux-gnu", arch.machine().replace('_', "-"))])?;
        let strip = format!("{}-linux-gnu-strip", arch.machine());
        cmd!(shell, "{strip} --remove-section=.comment -o {binary} {built}").quiet().run()?;
        let tree = scratch.path().join(arch.machine());
        lay_out(host, &binary, &generated, &tree)?;

        let name = format!("hotkeys-{VERSION}-{}-linux", arch.machine());
        let (tarball, rename) =
            (output.join(format!("{name}.tar.gz")), format!("--transform=s,^usr,{name},"));
        cmd!(shell, "tar {ARCHIVE...} --gzip {rename} --file {tarball} -C {tree} usr")
            .quiet()
            .run()?;
        image::build(host, arch, &tree, &output.join(format!("{name}.oci.tar")))?;
        deb::build(host, arch, &tree, &output)?;
    }
    for package in shell.read_dir(&output)? {
        eprintln!("Built {}", package.display());
    }
    Ok(output)
}

/// The options with which `tar` makes an archive that owes nothing to who made it.
const ARCHIVE: [&str; 6] =
    ["--create", "--owner=0", "--group=0", "--numeric-owner", "--mode=go=u-w", "--sort=name"];

/// As Debian and OCI both name it.
fn name_of(arch: Arch) -> &'static str {
    match arch {
        Arch::Amd64 => "amd64",
        Arch::Arm64 => "arm64",
    }
}

/// Puts every file where it goes under `/usr`.
fn lay_out(host: &Host, binary: &Path, generated: &Path, tree: &Path) -> Result<()> {
    let shell = &host.shell;
    let prefix = tree.join("usr");
    let place = |from: &Path, to: &str, mode: &str| {
        let to = prefix.join(to);
        cmd!(shell, "install -D -m {mode} {from} {to}").quiet().run()
    };
    place(binary, "bin/hotkeys", "755")?;
    let completions = generated.join("completions");
    for (from, to) in [
        (completions.join("hotkeys.bash"), "share/bash-completion/completions/hotkeys"),
        (completions.join("_hotkeys"), "share/zsh/vendor-completions/_hotkeys"),
        (completions.join("hotkeys.fish"), "share/fish/vendor_completions.d/hotkeys.fish"),
        ("packaging/hotkeys@.service".into(), "lib/systemd/system/hotkeys@.service"),
        ("packaging/all.conf".into(), "lib/systemd/system/hotkeys@all.service.d/all.conf"),
        ("packaging/copyright".into(), "share/doc/hotkeys/copyright"),
    ] {
        place(&from, to, "644")?;
    }
    let documents = [
        "README.md",
        "LICENSE-MIT",
        "LICENSE-APACHE",
        "packaging/alerts.yml",
        "packaging/daemonset.yaml",
        "packaging/dashboard.json",
        "packaging/instance.conf",
    ];
    for (files, folder) in [
        (shell.read_dir(generated.join("man"))?, "share/man/man1"),
        (shell.read_dir("docs")?, "share/doc/hotkeys/docs"),
        (documents.map(PathBuf::from).into(), "share/doc/hotkeys"),
    ] {
        for file in files {
            place(
                &file,
                &format!("{folder}/{}", file.file_name().context("a file")?.display()),
                "644",
            )?;
        }
    }
    let pages = shell.read_dir(prefix.join("share/man/man1"))?;
    Ok(cmd!(shell, "gzip -9n {pages...}").quiet().run()?)
}
