//! Uprobe definitions in tracefs. They outlive a killed daemon, but alone they patch nothing.

use std::{
    fs::File,
    io::{self, Write},
    os::fd::{AsRawFd, OwnedFd},
};

use anyhow::{Context, Result};
use rustix::{
    fs::{Mode, OFlags, open, openat},
    mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen},
};

const GROUP_PREFIX: &str = "hotkeys_";

/// This daemon's group of events, which is deleted on drop.
pub struct Group {
    root: OwnedFd,
    name: String,
    events: Vec<String>,
}

impl Group {
    pub fn new() -> Result<Self> {
        let root = open_root().context("tracefs is not mounted and cannot be")?;
        let name = format!("{GROUP_PREFIX}{}_{:08x}", std::process::id(), fastrand::u32(..));
        Ok(Self { root, name, events: Vec::new() })
    }

    fn open(&self, path: &str, access: OFlags) -> io::Result<File> {
        Ok(openat(&self.root, path, access | OFlags::CLOEXEC, Mode::empty())?.into())
    }

    /// Always appends: truncating this file would delete everybody's definitions.
    fn command(&self, line: &str) -> io::Result<()> {
        self.open("uprobe_events", OFlags::WRONLY | OFlags::APPEND)?.write_all(line.as_bytes())
    }

    /// Deletes what killed daemons left; the kernel refuses to delete an event that is in use. Hold
    /// the returned lock until this group's events are in use too, or another daemon may take them.
    pub fn sweep(&self) -> Result<File> {
        let lock = self.open("uprobe_events", OFlags::RDONLY).context("no uprobes in tracefs")?;
        lock.lock()?;
        for line in io::read_to_string(&lock)?.lines() {
            let event = line.get(2..).and_then(|rest| rest.split(' ').next());
            if let Some(event) = event.filter(|event| event.starts_with(GROUP_PREFIX))
                && self.command(&format!("-:{event}\n")).is_ok()
            {
                log::debug!("removed the leftover uprobe definition {event}");
            }
        }
        Ok(lock)
    }

    /// Defines an event for one probe of `kind`, `p` or `r`, and returns its id.
    ///
    /// An event could hold several probes, but some kernels let those be deleted while in use, by
    /// [`Self::sweep`] or anybody else, and then crash in the probed process.
    pub fn define(&mut self, kind: char, binary: &File, offset: u64) -> Result<u64> {
        let (group, event) = (&self.name, format!("site{}", self.events.len()));
        self.command(&format!(
            "{kind}:{group}/{event} /proc/self/fd/{}:{offset:#x}\n",
            binary.as_raw_fd()
        ))
        .context("tracefs refused the uprobe")?;
        self.events.push(event.clone());
        let id = self.open(&format!("events/{}/{event}/id", self.name), OFlags::RDONLY)?;
        Ok(io::read_to_string(id)?.trim().parse()?)
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        for event in &self.events {
            match self.command(&format!("-:{}/{event}\n", self.name)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    log::warn!("cannot remove {}/{event} from tracefs: {error}", self.name);
                }
                _ => {}
            }
        }
    }
}

/// The host's mount, or else one that hangs in no directory and goes with its descriptor.
fn open_root() -> io::Result<OwnedFd> {
    const MOUNTED: &str = "/sys/kernel/tracing";
    if std::fs::exists(format!("{MOUNTED}/uprobe_events")).unwrap_or(false) {
        return Ok(open(MOUNTED, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?);
    }
    let filesystem = fsopen("tracefs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&filesystem)?;
    Ok(fsmount(&filesystem, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}
