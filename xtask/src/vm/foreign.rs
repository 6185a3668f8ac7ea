//! Debian's arm64 packages, fetched with a state of apt's own so that the machine's is left alone.

use std::path::Path;

use anyhow::Result;
use tempfile::TempDir;
use xshell::{Cmd, cmd};

use crate::host::Host;

pub struct Apt<'a> {
    host: &'a Host,
    state: TempDir,
}

impl<'a> Apt<'a> {
    pub fn new(host: &'a Host) -> Result<Self> {
        let apt = Self { host, state: tempfile::tempdir()? };
        for folder in ["lists/partial", "archives/partial"] {
            host.shell.create_dir(apt.state.path().join(folder))?;
        }
        host.shell.write_file(apt.state.path().join("status"), "")?;
        // One unreachable source fails this, though the ones we need may be fine.
        apt.run("apt-get").args(["update", "-qq"]).ignore_status().run()?;
        Ok(apt)
    }

    /// `apt-get` or `apt-cache`.
    pub fn run(&self, program: &str) -> Cmd<'a> {
        let state = self.state.path();
        cmd!(
            self.host.shell,
            "{program} -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Dir::Cache={state}
            -o Dir::State::Lists={state}/lists -o Dir::State::Status={state}/status"
        )
        .quiet()
    }

    /// Unpacks `packages` and all that they depend on. `tree` appears once it is complete.
    pub fn unpack(&self, packages: &[&str], tree: &Path) -> Result<()> {
        let shell = &self.host.shell;
        (self.run("apt-get").args([
            "install",
            "-qq",
            "--download-only",
            "--no-install-recommends",
        ]))
        .args(packages)
        .run()?;
        let partial = tree.with_file_name(format!("partial-{}", std::process::id()));
        shell.create_dir(&partial)?;
        for package in shell.read_dir(self.state.path().join("archives"))? {
            if package.extension().is_some_and(|extension| extension == "deb") {
                cmd!(shell, "dpkg-deb --extract {package} {partial}").quiet().run()?;
            }
        }
        Ok(std::fs::rename(partial, tree)?)
    }
}
