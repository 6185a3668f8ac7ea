//! `cargo xtask test --vm`: the core suite on another kernel, whose verifier is stricter, or on another
//! architecture. The guest has no disk and no network card; all is in its initial RAM disk.

pub mod cross;
mod foreign;
mod guest;

use std::{
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use xshell::cmd;

use self::{cross::Arch, guest::Guest};
use crate::host::Host;

/// The tests that need only Debian's server, and end in minutes under emulation.
const CORE: [&str; 11] = [
    "sessions::",
    "accounting::",
    "--skip=millions_of_cold",
    "--skip=never_returns",
    "commands::debian::",
    "sampling::a_budget",
    "sampling::a_quiet",
    "sampling::between",
    "detail::",
    "harmless::the_next_start",
    "harmless::the_server_never_sleeps",
];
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
    host.install(&["cpio"])?;
    let guest = Guest::prepare(host, args.arch)?;
    let kernel = match &args.kernel {
        Some(path) => std::path::absolute(path)?,
        None => guest::debian_kernel(host, args.arch)?,
    };
    let core = [&CORE, guest.more_tests].concat();
    let filters = if filters.is_empty() { core.join(" ") } else { filters.join(" ") };
    let scratch = tempfile::tempdir()?;
    let disk = build_ram_disk(host, scratch.path(), &guest, &filters)?;

    // Two CPUs show the stalls that one hides. They take turns on one thread: emulated in parallel,
    // guests have locked up while the kernel patches its code.
    let line = format!("{} -accel tcg,thread=single -smp 2 -m 4G -nic none", guest.emulator);
    let mut words = line.split(' ');
    let options = "quiet panic=-1 oops=panic softlockup_panic=1 mitigations=off";
    let mut guest = Command::new(words.next().context("an emulator")?)
        .args(words.chain(["-nographic", "-no-reboot"]))
        .args([Path::new("-kernel"), &kernel, Path::new("-initrd"), &disk])
        .args(["-append", &format!("console={} {options}", guest.console)])
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut passed = false;
    for line in BufReader::new(guest.stdout.take().context("no console")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).replace(['\x1b', '\r'], "");
        passed |= line == PASSED;
        println!("{line}");
    }
    ensure!(guest.wait()?.success() && passed, "the suite failed in the guest");
    Ok(())
}

fn build_ram_disk(host: &Host, scratch: &Path, guest: &Guest, filters: &str) -> Result<PathBuf> {
    let shell = &host.shell;
    let tree = scratch.join("tree");
    for (from, to) in &guest.files {
        let to = tree.join(to);
        shell.create_dir(to.parent().context("a file has a folder")?)?;
        cmd!(shell, "cp -RHT {from} {to}").quiet().run()?;
    }
    let init = tree.join("init");
    // Tests take turns: the CPUs do so anyway, and one test's probes would hold up another's.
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
            /suite --color never --nocapture --test-threads 1 {filters} && echo '{PASSED}'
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
