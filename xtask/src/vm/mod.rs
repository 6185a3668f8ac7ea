//! `cargo xtask test --vm`: the core suite on another kernel, whose verifier is stricter. The guest
//! has no disk and no network card; all that it needs is in its initial RAM disk.

pub mod cross;

use std::{
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use hotkeys_tests::{Build, fixtures};
use xshell::cmd;

use self::cross::Arch;
use crate::{fixtures::unpack_package, host::Host};

/// The tests that need no more than the two builds below, and end in minutes under emulation.
const CORE: [&str; 11] = [
    "sessions::",
    "accounting::",
    "--skip=millions_of_cold",
    "--skip=never_returns",
    "commands::debian::",
    "commands::redis_8_2_stripped::plain",
    "sampling::a_budget",
    "sampling::a_quiet",
    "sampling::between",
    "detail::",
    "harmless::the_next_start",
];
const BUILDS: [Build; 2] = [Build::DEBIAN, Build::REDIS_8_2.stripped()];
const PASSED: &str = "the suite passed in the guest";

#[derive(clap::Args)]
#[group(id = "guest")]
pub struct Args {
    /// Instead, run the core suite on Debian's packaged kernel, under QEMU
    #[arg(long)]
    vm: bool,
    /// Boot this kernel image instead
    #[arg(long, value_name = "FILE", requires = "vm")]
    kernel: Option<PathBuf>,
    /// The guest's architecture
    #[arg(long, value_enum, default_value_t, requires = "vm")]
    arch: Arch,
}

impl Args {
    pub fn is_wanted(&self) -> bool {
        self.vm
    }
}

pub fn run(host: &Host, args: &Args, filters: &[String]) -> Result<()> {
    let binary = &match args.arch {
        Arch::Amd64 => host.build_release()?,
        Arch::Arm64 => cross::build_release(host, args.arch)?,
    };
    let (suite, kernel) = (&cross::build_suite(host, args.arch)?, args.kernel.as_deref());
    host.install(&["busybox-static", "cpio", "qemu-system-x86"])?;
    let kernel =
        kernel.map_or_else(|| debian_kernel(host), |path| Ok(std::path::absolute(path)?))?;
    let filters = if filters.is_empty() { CORE.join(" ") } else { filters.join(" ") };
    let scratch = tempfile::tempdir()?;
    let disk = build_ram_disk(host, scratch.path(), binary, suite, &filters)?;

    // One CPU: with two emulated in parallel, guests have locked up under this suite, which patches
    // the kernel's code hundreds of times.
    let qemu = cmd!(
        host.shell,
        "qemu-system-x86_64 -accel tcg -cpu max -smp 1 -m 4G -nic none -nographic -no-reboot"
    )
    .args([Path::new("-kernel"), &kernel, Path::new("-initrd"), &disk])
    .args([
        "-append",
        "console=ttyS0 quiet panic=-1 oops=panic softlockup_panic=1 mitigations=off",
    ]);
    let mut guest = Command::from(qemu).stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut passed = false;
    for line in BufReader::new(guest.stdout.take().context("no console")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).replace(['\x1b', '\r'], "");
        passed |= line == PASSED;
        println!("{line}");
    }
    ensure!(guest.wait()?.success() && passed, "the suite failed in the guest");
    Ok(())
}

/// The newest 6.1 that Debian packages.
fn debian_kernel(host: &Host) -> Result<PathBuf> {
    let folder = fixtures().join("linux-6.1");
    if !folder.join("boot").exists() {
        let names = cmd!(host.shell, "apt-cache pkgnames linux-image-6.1.0-").read()?;
        let revision = |name: &&str| {
            name.strip_prefix("linux-image-6.1.0-")?.strip_suffix("-amd64")?.parse::<u32>().ok()
        };
        let newest = names
            .lines()
            .max_by_key(revision)
            .context("no 6.1 kernel is packaged here; pass --kernel")?;
        eprintln!("Fetching {newest}");
        unpack_package(host, newest, &folder)?;
    }
    let is_image = |path: &PathBuf| path.to_string_lossy().contains("vmlinuz");
    host.shell
        .read_dir(folder.join("boot"))?
        .into_iter()
        .find(is_image)
        .context("the package has no kernel")
}

fn build_ram_disk(
    host: &Host,
    scratch: &Path,
    binary: &Path,
    suite: &Path,
    filters: &str,
) -> Result<PathBuf> {
    let shell = &host.shell;
    let tree = scratch.join("tree");
    let mut files = vec![
        (binary.to_owned(), PathBuf::from("hotkeys")),
        (suite.to_owned(), "suite".into()),
        ("/bin/busybox".into(), "bin/busybox".into()),
        (fixtures().join("module.so"), "fixtures/module.so".into()),
    ];
    for server in BUILDS.map(Build::binary) {
        files.push((server.clone(), Path::new("fixtures").join(server.strip_prefix(fixtures())?)));
    }
    for (program, _) in files.clone() {
        let listing = cmd!(shell, "ldd {program}").ignore_status().ignore_stderr().read()?;
        let libraries = listing
            .split_whitespace()
            .filter_map(|word| Some((word.into(), word.strip_prefix('/')?.into())));
        files.extend(libraries);
    }
    for (from, to) in files {
        let to = tree.join(to);
        cmd!(shell, "install -D {from} {to}").quiet().run()?;
    }
    let init = tree.join("init");
    shell.write_file(
        &init,
        format!(
            "#!/bin/busybox sh
        /bin/busybox --install -s /bin
        mkdir -p /dev /proc /sys /tmp
        mount -t devtmpfs dev /dev; mount -t proc proc /proc; mount -t sysfs sys /sys
        ip link set lo up
        echo; uname -sr
        /fixtures/redis-debian/redis-server --port 7000 --save '' >/dev/null & sleep 3
        export HOTKEYS_BINARY=/hotkeys HOTKEYS_FIXTURES=/fixtures
        HOTKEYS_LOG=hotkeys=debug /hotkeys doctor --pid $! && kill $! &&
            /suite --color never --nocapture {filters} && echo '{PASSED}'
        poweroff -f\n"
        ),
    )?;
    cmd!(shell, "chmod +x {init}").quiet().run()?;

    let disk = scratch.join("initrd");
    let _inside = shell.push_dir(&tree);
    let names = cmd!(shell, "find .").read()?;
    cmd!(shell, "cpio --quiet --create --format newc -O {disk}")
        .stdin(names + "\n")
        .quiet()
        .run()?;
    Ok(disk)
}
