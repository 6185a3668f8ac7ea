//! The running server's binary, and where in it the probes go.

use std::{
    fs::File,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
};

use anyhow::{Context, Result};
use bytemuck::Zeroable;
use hotkeys_ebpf::abi::Server;

use super::{
    binary::{Binary, Site},
    breakpoints::Probe,
};
use crate::server::{elf, memory::Memory, process::Process};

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

    /// Whether the running `call()` begins as the file does, with no breakpoint of anybody's.
    pub fn is_unpatched(&self, process: &Process) -> bool {
        let site = &self.binary.call;
        let mut original = [0];
        self.file.read_exact_at(&mut original, site.file_offset).is_ok()
            && process.holds(site.address.wrapping_add(self.bias), &original)
    }
}

/// The probes that every command hits come last, so that they are in for the shortest time.
pub fn plan(binary: &Binary, uretprobe: bool) -> Result<Vec<Probe>> {
    let at = |site: &Site| Probe { file_offset: site.file_offset, on_return: false };
    let exits = if uretprobe {
        vec![Probe { on_return: true, ..at(&binary.call) }]
    } else {
        let sites = binary.returns.as_ref().context(
            "this build has a return from call() that only a uretprobe can see, and none is \
             allowed here; use Linux 6.14 or later, without --no-uretprobe",
        )?;
        sites.iter().map(at).collect()
    };
    Ok([vec![at(&binary.unblock), at(&binary.unblock_stats)], exits, vec![at(&binary.call)]]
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
        call_entry: running(binary.call.address),
        unblock_entry: running(binary.unblock.address),
        unblock_stats_entry: running(binary.unblock_stats.address),
        globals: running(binary.globals.start),
        globals_len: binary.globals.end - binary.globals.start,
        ..Server::zeroed()
    })
}
