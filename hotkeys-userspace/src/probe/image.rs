//! The running server's binary, and where in it the probes go.

use std::{
    fs::File,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
};

use anyhow::{Context, Result, anyhow};
use bytemuck::Zeroable;
use hotkeys_ebpf::abi::{Entry, Server, role};

use super::{
    binary::{Binary, Site},
    breakpoints::Probe,
    decode::Machine,
};
use crate::server::{elf, memory::Memory, process::Process};

/// Far more than any server has of variables with initial values.
const MAX_DATA: u64 = 8 << 20;

/// The server's binary, open and analysed.
pub struct Image {
    pub(super) file: File,
    pub binary: Binary,
    /// What to add to a linked address to get the running one.
    pub bias: u64,
}

impl Image {
    pub fn of(process: &Process) -> Result<Self> {
        let file = process.binary()?;
        let binary = Binary::analyze(&object::ReadCache::new(&file))
            .with_context(|| format!("cannot observe pid {}", process.pid()))?;
        Ok(Self { bias: process.entry_point().wrapping_sub(binary.entry_point), file, binary })
    }

    /// The running addresses of all known copies and parts of a function; none if it has no name.
    pub fn functions_named(&self, name: &str) -> Vec<Range<u64>> {
        let cache = object::ReadCache::new(&self.file);
        let copies = object::File::parse(&cache).map(|file| elf::copies(&file, name));
        copies.unwrap_or_default().iter().map(|linked| self.relocated(linked)).collect()
    }

    pub fn relocated(&self, linked: &Range<u64>) -> Range<u64> {
        linked.start.wrapping_add(self.bias)..linked.end.wrapping_add(self.bias)
    }

    /// The address of a numeric setting, from Redis 6 on. Asking for it would take a right that the
    /// daemon's user need not have, and the server logs each denial.
    pub fn setting(&self, process: &Process, name: &str) -> Option<u64> {
        /// In the server's table of settings, the address comes within this many words of the name.
        const REACH: usize = 16;
        let cache = object::ReadCache::new(&self.file);
        let file = object::File::parse(&cache).ok()?;
        let names = elf::strings(&file, name);
        let data = self.relocated(&elf::initialized_data(&file)?);
        let mut bytes = vec![0; data.end.checked_sub(data.start)?.min(MAX_DATA) as usize];
        process.read(data.start, &mut bytes)?;
        let globals = self.relocated(&self.binary.globals);
        bytes.as_chunks().0.windows(REACH).find_map(|entry| {
            let mut words = entry.iter().copied().map(u64::from_le_bytes);
            names.contains(&words.next()?.wrapping_sub(self.bias)).then_some(())?;
            words.find(|word| globals.contains(word))
        })
    }

    /// The reason why breakpoints that were put in the file are missing from the running program.
    pub fn explain_missing_breakpoints(&self) -> anyhow::Error {
        let is_overlay = rustix::fs::fstatfs(&self.file)
            .is_ok_and(|filesystem| filesystem.f_type == libc::OVERLAYFS_SUPER_MAGIC);
        if is_overlay {
            anyhow!(
                "the server's binary has had a copy-up on overlayfs since it started, as after chown, \
                 chmod or touch, so probes land in a copy that is not running; restart the server"
            )
        } else {
            anyhow!(
                "probes in the server's binary do not reach its running code, which may have been \
                 moved to huge pages; restart the server from a plain file on a local filesystem"
            )
        }
    }

    /// Whether the running `call()` begins as the file does, with no breakpoint of anybody's.
    pub fn is_unpatched(&self, process: &Process) -> bool {
        let site = &self.binary.call;
        let mut original = [0; 4];
        self.file.read_exact_at(&mut original, site.file_offset).is_ok()
            && process.holds(site.address.wrapping_add(self.bias), &original)
    }
}

/// The probes that every command hits come last, so that they are in for the shortest time.
pub fn plan(binary: &Binary, uretprobe: bool) -> Result<Vec<Probe>> {
    let at = |site: &Site| Probe { file_offset: site.file_offset, on_return: false };
    let (clones, others): (Vec<_>, Vec<_>) =
        binary.entries.iter().copied().partition(|(role, _)| *role == role::CALL);
    let calls: Vec<Site> = clones.iter().map(|(_, site)| *site).chain([binary.call]).collect();
    let exits: Vec<Probe> = if uretprobe {
        calls.iter().map(|site| Probe { on_return: true, ..at(site) }).collect()
    } else {
        let sites = binary.returns.as_ref().context(
            "this build has a return from call() that only a uretprobe can see, and none is \
             allowed here; use Linux 6.14 or later on x86-64, without --no-uretprobe",
        )?;
        sites.iter().map(at).collect()
    };
    Ok([others.iter().map(|(_, site)| at(site)).collect(), exits, calls.iter().map(at).collect()]
        .concat())
}

pub fn describe(process: &Process, image: &Image) -> Result<Server> {
    let namespace = process.namespace("pid")?.metadata()?;
    let running = |address: u64| address.wrapping_add(image.bias);
    let binary = &image.binary;
    Ok(Server {
        pid_namespace_device: namespace.dev(),
        pid_namespace_inode: namespace.ino(),
        pid: process.inner_pid()?.unsigned_abs(),
        is_arm64: (Machine::OWN == Machine::Arm64).into(),
        call_entry: running(binary.call.address),
        entries: std::array::from_fn(|index| {
            let entry =
                |&(role, site): &(u64, Site)| Entry { address: running(site.address), role };
            binary.entries.get(index).map_or(Entry::zeroed(), entry)
        }),
        globals: running(binary.globals.start),
        globals_len: binary.globals.end - binary.globals.start,
        ..Server::zeroed()
    })
}
