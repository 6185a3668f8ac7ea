//! Builds the BPF object, and checks that the committed one is current.
//!
//! Beside the object lies a record of the sources and the toolchain that made it. Changed sources
//! always fail the check. The bytes are compared too wherever the toolchain is the recorded one;
//! no other can be expected to reproduce them.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use hotkeys_tests::project_root;
use sha2::{Digest, Sha256};
use xshell::{Cmd, cmd};

use crate::host::{Host, is_on_path};

const OBJECT: &str = "hotkeys-userspace/bpf/hotkeys.o";
const RECORD: &str = "hotkeys-userspace/bpf/hotkeys.o.origin";
const TARGET: &str = "--package hotkeys-ebpf --locked --profile bpf --target bpfel-unknown-none";
const LLVM: &str = "/usr/lib/llvm-22";
const FLAGS: [&str; 4] = [
    // The newest instruction set that the verifier of Linux 5.10 follows well.
    "-Ctarget-cpu=v2",
    "-Clink-arg=--btf",
    // Otherwise copies become calls of a byte-wise `memcpy`, which is slow and which 5.10 rejects.
    "-Clink-arg=--disable-expand-memcpy-in-order",
    "-Clink-arg=--disable-memory-builtins",
];

#[derive(Clone, Copy)]
enum Toolchain {
    /// Debian's rustc, which ships `core` ready-built for BPF.
    Debian,
    /// rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
}

impl Toolchain {
    fn set_up(host: &Host) -> Result<Self> {
        let shell = &host.shell;
        let has_debian = Path::new("/usr/lib/rustlib/bpfel-unknown-none").exists();
        let components =
            cmd!(shell, "rustup +nightly component list --installed").ignore_stderr().read();
        let toolchain = if !has_debian && components.is_ok_and(|list| list.contains("rust-src")) {
            Self::Nightly
        } else {
            host.install(&["rustc-web", "rust-web-clippy", "libstd-rust-web-dev-bpf"])?;
            Self::Debian
        };
        if !is_on_path("bpf-linker") {
            host.install(&["llvm-22-dev", "libpolly-22-dev"])?;
            eprintln!("Installing bpf-linker with cargo");
            host.cargo("install bpf-linker@0.13.0 --no-default-features --features llvm-22")
                .env("LLVM_PREFIX", LLVM)
                .env("PATH", format!("{LLVM}/bin:{}", env::var("PATH")?))
                .run()?;
        }
        if !is_on_path("llvm-objcopy") {
            host.install(&["llvm-22"])?;
        }
        Ok(toolchain)
    }

    fn rustc(self, host: &Host) -> Cmd<'_> {
        match self {
            Self::Debian => cmd!(host.shell, "/usr/bin/rustc"),
            Self::Nightly => cmd!(host.shell, "rustc +nightly"),
        }
    }

    fn cargo<'a>(self, host: &'a Host, subcommand: &str) -> Result<Cmd<'a>> {
        let cargo = match self {
            Self::Debian => host
                .cargo(&format!("{subcommand} {TARGET}"))
                .env("RUSTC", "/usr/bin/rustc")
                .env("RUSTC_BOOTSTRAP", "1"),
            Self::Nightly => {
                host.cargo(&format!("+nightly {subcommand} {TARGET} -Zbuild-std=core"))
            }
        };
        Ok(cargo
            .env("CARGO_TARGET_DIR", host.target.join("bpf"))
            .env("CARGO_ENCODED_RUSTFLAGS", self.flags(host)?.join("\x1f")))
    }

    /// BTF names source files, so every folder of this machine is given a neutral name.
    fn flags(self, host: &Host) -> Result<Vec<String>> {
        let home = || Ok::<_, env::VarError>(PathBuf::from(env::var("HOME")?).join(".cargo"));
        let cargo_home = env::var("CARGO_HOME").map(PathBuf::from).or_else(|_| home())?;
        let sysroot = PathBuf::from(self.rustc(host).args(["--print", "sysroot"]).read()?);
        let mut renames = vec![
            (project_root().to_owned(), "hotkeys"),
            (sysroot.join("lib/rustlib/src/rust"), "rust"),
        ];
        let registries =
            fs::read_dir(cargo_home.join("registry/src")).into_iter().flatten().flatten();
        renames.extend(registries.map(|registry| (registry.path(), "crates")));
        let renames =
            renames.iter().map(|(from, to)| format!("--remap-path-prefix={}={to}", from.display()));
        Ok(FLAGS.map(String::from).into_iter().chain(renames).collect())
    }

    fn build(self, host: &Host) -> Result<Vec<u8>> {
        self.cargo(host, "rustc")?.args(["--crate-type", "cdylib"]).run()?;
        let built = host.target.join("bpf/bpfel-unknown-none/bpf/libhotkeys_ebpf.so");
        let stripped = built.with_extension("o");
        let objcopy = if is_on_path("llvm-objcopy") {
            "llvm-objcopy".into()
        } else {
            format!("{LLVM}/bin/llvm-objcopy")
        };
        cmd!(host.shell, "{objcopy} --strip-debug {built} {stripped}").quiet().run()?;
        Ok(fs::read(stripped)?)
    }

    fn describe(self, host: &Host) -> Result<String> {
        let rustc = self.rustc(host).arg("-vV").read()?;
        let lines =
            rustc.lines().filter(|line| line.starts_with("release") || line.starts_with("LLVM"));
        let linker = cmd!(host.shell, "bpf-linker --version").read()?;
        Ok(format!(
            "toolchain: rustc {}, {linker}",
            lines.collect::<Vec<_>>().join(", ").replace(':', "")
        ))
    }
}

fn digests(host: &Host, object: &[u8]) -> Result<String> {
    fn add_folder(host: &Host, folder: &Path, digest: &mut Sha256) -> Result<()> {
        for path in host.shell.read_dir(folder)? {
            if path.is_dir() {
                add_folder(host, &path, digest)?;
            } else {
                digest.update(fs::read(path)?);
            }
        }
        Ok(())
    }
    let mut sources = Sha256::new();
    add_folder(host, Path::new("hotkeys-ebpf/src"), &mut sources)?;
    sources.update(host.shell.read_binary_file("hotkeys-ebpf/Cargo.toml")?);
    sources.update(FLAGS.concat());
    Ok(format!("sources: {:x}\nobject: {:x}\n", sources.finalize(), Sha256::digest(object)))
}

pub fn rebuild(host: &Host) -> Result<()> {
    let toolchain = Toolchain::set_up(host)?;
    let object = toolchain.build(host)?;
    if host.shell.read_binary_file(OBJECT).ok().as_ref() != Some(&object) {
        host.shell.write_file(OBJECT, &object)?;
    }
    Ok(host
        .shell
        .write_file(RECORD, digests(host, &object)? + &toolchain.describe(host)? + "\n")?)
}

/// Lints the BPF crate, and fails if the committed object is stale or names this machine.
pub fn check(host: &Host) -> Result<()> {
    const STALE: &str = "the committed BPF object is stale; run `cargo xtask build-ebpf`";
    let toolchain = Toolchain::set_up(host)?;
    match toolchain {
        Toolchain::Debian => (toolchain.cargo(host, "check")?)
            .env("RUSTC_WORKSPACE_WRAPPER", "/usr/bin/clippy-driver")
            .env("CLIPPY_ARGS", "-Dwarnings")
            .run()?,
        Toolchain::Nightly => toolchain.cargo(host, "clippy")?.args(["--", "-Dwarnings"]).run()?,
    }

    let (committed, record) = (host.shell.read_binary_file(OBJECT)?, host.shell.read_file(RECORD)?);
    ensure!(record.starts_with(&digests(host, &committed)?), STALE);
    let text = String::from_utf8_lossy(&committed);
    for path in
        ["/home/", "/root/", "/tmp/", ".cargo/", ".rustup/", &project_root().to_string_lossy()]
    {
        ensure!(!text.contains(path), "the BPF object holds a path with {path}");
    }
    let rebuilt = toolchain.build(host)?;
    if record.contains(&toolchain.describe(host)?) {
        ensure!(rebuilt == committed, STALE);
    } else {
        eprintln!(
            "WARNING: another toolchain made the BPF object; only its sources' digest was checked"
        );
    }
    Ok(())
}
