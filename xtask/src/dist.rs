//! `cargo xtask dist`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::cmd;

use crate::host::Host;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Returns the folder that holds the .deb and the tarball.
pub fn build(host: &Host) -> Result<PathBuf> {
    let shell = &host.shell;
    let binary = host.build_release()?;
    let output = host.target.join("dist");
    shell.remove_path(&output)?;
    shell.create_dir(&output)?;
    let scratch = tempfile::tempdir()?;
    let (tree, generated) = (scratch.path().join("tree"), scratch.path().join("generated"));
    cmd!(shell, "{binary} generate {generated}").quiet().run()?;

    let prefix = tree.join("usr");
    let place = |from: &Path, to: &str, mode: &str| {
        let to = prefix.join(to);
        cmd!(shell, "install -D -m {mode} {from} {to}").quiet().run()
    };
    place(&binary, "bin/hotkeys", "755")?;
    let completions = generated.join("completions");
    for (from, to) in [
        (completions.join("hotkeys.bash"), "share/bash-completion/completions/hotkeys"),
        (completions.join("_hotkeys"), "share/zsh/vendor-completions/_hotkeys"),
        (completions.join("hotkeys.fish"), "share/fish/vendor_completions.d/hotkeys.fish"),
        ("packaging/hotkeys@.service".into(), "lib/systemd/system/hotkeys@.service"),
        ("packaging/copyright".into(), "share/doc/hotkeys/copyright"),
    ] {
        place(&from, to, "644")?;
    }
    let documents = [
        "README.md",
        "LICENSE-MIT",
        "LICENSE-APACHE",
        "packaging/alerts.yml",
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
    cmd!(shell, "gzip -9n {pages...}").quiet().run()?;

    let name = format!("hotkeys-{VERSION}-x86_64-linux");
    let (tarball, rename) =
        (output.join(format!("{name}.tar.gz")), format!("--transform=s,^usr,{name},"));
    cmd!(shell, "tar --create --gzip --owner=0 --group=0 --sort=name {rename} --file {tarball} -C {tree} usr").quiet().run()?;

    let control = shell
        .read_file("packaging/control")?
        .replace("@VERSION@", VERSION)
        .replace("@GLIBC@", &glibc_needed(host, &binary)?);
    shell.write_file(tree.join("DEBIAN/control"), control)?;
    cmd!(shell, "dpkg-deb --root-owner-group -Zgzip --build {tree} {output}")
        .quiet()
        .ignore_stdout()
        .run()?;
    for package in shell.read_dir(&output)? {
        eprintln!("Built {}", package.display());
    }
    Ok(output)
}

/// The newest version of glibc whose symbols the binary uses.
fn glibc_needed(host: &Host, binary: &Path) -> Result<String> {
    let contents = host.shell.read_binary_file(binary)?;
    let text = String::from_utf8_lossy(&contents);
    let minors = text
        .split("GLIBC_2.")
        .skip(1)
        .filter_map(|rest| rest.split(['\0', '.']).next()?.parse::<u32>().ok());
    Ok(format!("2.{}", minors.max().context("the binary names no glibc version")?))
}
