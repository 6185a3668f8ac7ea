//! Keeps the server from sleeping while a probe comes or goes.
//!
//! To change a probe the kernel takes that probe's lock, and then waits for an RCU grace period and
//! for every fork on the host. Before Linux 6.12 a trap needs the same lock. A second change right
//! after the first has nothing to wait for, so the first is made to a probe that nobody can hit.

use std::{
    fs::File,
    time::{Duration, Instant},
};

use anyhow::Result;
use rustix::fs::{MemfdFlags, memfd_create};

/// A change that takes longer than this has waited, and forks may have queued up behind it.
const PROMPT: Duration = Duration::from_millis(2);
const MAX_ATTEMPTS: usize = 8;

/// A file to put the decoy in, which no process maps; `None` if this kernel needs no decoy.
pub fn file() -> Result<Option<File>> {
    if super::is_at_least(6, 12) {
        return Ok(None);
    }
    let file = File::from(memfd_create("hotkeys-decoy", MemfdFlags::CLOEXEC)?);
    file.set_len(4096)?;
    Ok(Some(file))
}

/// Repeats `change` until the kernel makes it at once.
pub fn take_the_wait(mut change: impl FnMut()) {
    for _ in 0..MAX_ATTEMPTS {
        let since = Instant::now();
        change();
        if since.elapsed() < PROMPT {
            return;
        }
    }
}
