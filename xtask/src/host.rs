//! The machine that the tasks run on.

use std::{
    env,
    ffi::OsStr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use clap::ValueEnum;
use hotkeys_tests::project_root;
use xshell::{Cmd, Shell, cmd};

use crate::vm::cross::Arch;

pub struct Host {
    pub shell: Shell,
    /// Cargo's build folder.
    pub target: PathBuf,
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn is_on_path(program: &str) -> bool {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .any(|folder| folder.join(program).is_file())
}

impl Host {
    pub fn new() -> Result<Self> {
        let shell = Shell::new()?;
        shell.change_dir(project_root());
        let target =
            project_root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()));
        Ok(Self { shell, target })
    }

    pub fn arch(&self) -> Result<Arch> {
        let ours = Arch::value_variants().iter().find(|arch| arch.machine() == env::consts::ARCH);
        ours.copied().context("only x86-64 and arm64 are supported")
    }

    /// Cargo, without the variables that describe this crate: build scripts watch some of them, so
    /// every switch between `cargo xtask` and plain `cargo` would rebuild the dependencies.
    pub fn cargo(&self, arguments: &str) -> Cmd<'_> {
        let ours = env::vars_os().map(|(name, _)| name).filter(|name| {
            let name = name.to_string_lossy();
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        });
        ours.fold(self.shell.cmd("cargo").args(arguments.split(' ')), Cmd::env_remove)
    }

    /// `program`, through sudo unless we are root already.
    pub fn as_root(&self, program: impl AsRef<OsStr>) -> Cmd<'_> {
        let program = Path::new(program.as_ref());
        if is_root() {
            self.shell.cmd(program)
        } else {
            self.shell.cmd("sudo").arg("--preserve-env").arg(program)
        }
    }

    /// Installs those of Debian's `packages` that are missing.
    pub fn install(&self, packages: &[&str]) -> Result<()> {
        let is_missing = |package: &&str| {
            let status = cmd!(self.shell, "dpkg-query -W -f '${db:Status-Status}' {package}");
            !status.ignore_stderr().read().is_ok_and(|status| status == "installed")
        };
        let missing: Vec<&str> = packages.iter().copied().filter(is_missing).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let list = missing.join(" ");
        eprintln!("Installing Debian packages: {list}");
        // One unreachable source fails this, though the ones we need may be fine.
        self.as_root("apt-get").args(["update", "-qq"]).ignore_status().run()?;
        (self.as_root("apt-get").args(["install", "-qq", "--no-install-recommends"]).args(&missing))
            .env("DEBIAN_FRONTEND", "noninteractive")
            .run()
            .with_context(|| {
                format!("cannot install {list}; on another system, install their equivalents")
            })
    }

    /// Builds the product as its users do.
    pub fn build_release(&self) -> Result<PathBuf> {
        self.cargo("build --release --locked").run()?;
        Ok(self.target.join("release/hotkeys"))
    }
}
