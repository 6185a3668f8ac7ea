//! The Debian package.

use std::path::Path;

use anyhow::{Context, Result};
use xshell::cmd;

use super::{VERSION, name_of};
use crate::{host::Host, vm::cross::Arch};

/// Turns `tree` into what Debian's policy asks for, and packs it.
pub fn build(host: &Host, arch: Arch, tree: &Path, output: &Path) -> Result<()> {
    let shell = &host.shell;
    let control = shell.read_file("packaging/control")?;
    let maintainer = control.lines().find_map(|line| line.strip_prefix("Maintainer: "));
    let maintainer = maintainer.context("packaging/control names no maintainer")?;
    let date = cmd!(shell, "date --rfc-email").read()?;
    let changelog = format!(
        "hotkeys ({VERSION}) unstable; urgency=medium\n\n  * Release {VERSION}.\n\n -- {maintainer}  {date}\n"
    );
    let licence = shell.read_file("LICENSE-MIT")?;
    // As Rust links for each architecture.
    let static_tag = match arch {
        Arch::Amd64 => "shared-library-lacks-prerequisites",
        Arch::Arm64 => "statically-linked-binary",
    };
    let overrides = shell.read_file("packaging/lintian-overrides")?;

    let _inside = shell.push_dir(tree);
    shell.write_file(
        "usr/share/lintian/overrides/hotkeys",
        overrides.replace("@TAG@", static_tag),
    )?;
    {
        let _inside = shell.push_dir("usr/share/doc/hotkeys");
        shell.write_file("copyright", shell.read_file("copyright")? + "\n" + &licence)?;
        shell.write_file("changelog", changelog)?;
        cmd!(shell, "gzip -9n changelog").quiet().run()?;
        cmd!(shell, "rm LICENSE-MIT LICENSE-APACHE").quiet().run()?;
    }
    // Older systems do not have their /lib in /usr, and all have systemd look here.
    cmd!(shell, "mv usr/lib lib").quiet().run()?;

    let files = cmd!(shell, "find lib usr -type f").read()?;
    let sums = cmd!(shell, "md5sum").args(files.lines()).read()?;
    let size = cmd!(shell, "du --summarize --apparent-size -k .").read()?;
    let control = (control.replace("@VERSION@", VERSION).replace("@ARCH@", name_of(arch)))
        .replace("@SIZE@", size.split('\t').next().unwrap_or_default());
    shell.write_file("DEBIAN/control", control)?;
    shell.write_file("DEBIAN/md5sums", sums + "\n")?;
    cmd!(shell, "chmod -R go=u-w .").quiet().run()?;
    let pack = cmd!(shell, "dpkg-deb --root-owner-group -Zgzip --build . {output}");
    Ok(pack.quiet().ignore_stdout().run()?)
}
