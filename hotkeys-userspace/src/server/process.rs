//! One process, held by descriptors, so that a recycled pid is never mistaken for it.

use std::{
    fs::{self, File},
    io::ErrorKind,
    os::{
        fd::{AsFd, OwnedFd},
        unix::fs::{FileExt, MetadataExt},
    },
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use procfs::{ProcError, process::Task};
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    fs::{FileType, Mode, OFlags, ResolveFlags, fstat, openat, openat2, readlinkat},
    io::Errno,
    process::{Pid, PidfdFlags, pidfd_open},
    thread::{LinkNameSpaceType, move_into_link_name_space},
};

use super::memory::Memory;

pub struct Process {
    pidfd: OwnedFd,
    proc: procfs::process::Process,
    memory: File,
    /// Where the program's entry point was loaded.
    entry_point: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CpuTimes {
    pub user: Duration,
    pub system: Duration,
}

impl Process {
    pub fn open(pid: i32) -> Result<Self> {
        let missing = || {
            anyhow!("no process has pid {pid}; find the server's with `pgrep -a 'redis|valkey'`")
        };
        let id = Pid::from_raw(pid).ok_or_else(missing)?;
        let pidfd = pidfd_open(id, PidfdFlags::empty()).map_err(|error| match error.kind() {
            ErrorKind::Unsupported => anyhow!("this kernel is too old; use Linux 5.10 or later"),
            _ => missing(),
        })?;
        let inspect = || -> Result<_, ProcError> {
            let proc = procfs::process::Process::new(pid)?;
            let entry_point = proc.auxv()?.get(&libc::AT_ENTRY).copied().unwrap_or(0);
            Ok((proc.mem()?, entry_point, proc))
        };
        let (memory, entry_point, proc) = inspect().map_err(|error| match error {
            ProcError::PermissionDenied(_) => anyhow!(
                "process {pid} may not be inspected; run as root, or with CAP_SYS_PTRACE and \
                 CAP_DAC_READ_SEARCH"
            ),
            _ => anyhow!("process {pid} is not a running program; pass the pid of a Redis server"),
        })?;
        Ok(Self { pidfd, proc, memory, entry_point })
    }

    pub fn pid(&self) -> i32 {
        self.proc.pid
    }

    pub fn proc(&self) -> &procfs::process::Process {
        &self.proc
    }

    pub fn entry_point(&self) -> u64 {
        self.entry_point
    }

    /// False once the process has exited or has executed another image.
    pub fn is_alive(&self) -> bool {
        let mut exited = [PollFd::new(&self.pidfd, PollFlags::IN)];
        poll(&mut exited, Some(&Timespec::default())) != Ok(1)
            && self.memory.read_exact_at(&mut [0], self.entry_point).is_ok()
    }

    /// Returns early if the process exits.
    pub fn await_exit(&self, longest: Duration) {
        let mut exited = [PollFd::new(&self.pidfd, PollFlags::IN)];
        // An interruption only makes the caller look sooner.
        let _ = poll(&mut exited, Timespec::try_from(longest).ok().as_ref());
    }

    /// A thread that lives as long as the server and nearly always sleeps, if one is named so.
    pub fn idle_thread(&self) -> Option<i32> {
        let is_idle = |task: &Task| task.stat().is_ok_and(|stat| stat.comm == "bio_close_file");
        Some(self.proc.tasks().ok()?.flatten().find(is_idle)?.tid)
    }

    pub fn is_stopped(&self) -> bool {
        self.proc.stat().is_ok_and(|stat| matches!(stat.state, 'T' | 't'))
    }

    /// The file that is running, even if an upgrade has since deleted or replaced it.
    pub fn binary(&self) -> Result<File> {
        let pid = self.pid();
        self.proc.open_relative("exe").with_context(|| format!("cannot open pid {pid}'s binary"))
    }

    /// The file that the process means by `path`. In a container, an absolute symbolic link such as
    /// `/var/run` must not lead out to the host's.
    pub fn locate(&self, path: &Path) -> Result<OwnedFd> {
        let (base, resolve) = if path.is_absolute() {
            ("root", ResolveFlags::IN_ROOT)
        } else {
            ("cwd", ResolveFlags::empty())
        };
        let base = self.proc.open_relative(base)?;
        match openat2(&base, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), resolve) {
            // Seccomp filters, such as systemd's RestrictSUIDSGID, cannot read this call's flags.
            Err(Errno::NOSYS | Errno::PERM) if path.is_absolute() => walk(base.into(), path),
            Err(Errno::NOSYS | Errno::PERM) => {
                Ok(openat(&base, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
            }
            located => Ok(located?),
        }
    }

    pub fn cpu_times(&self) -> Option<CpuTimes> {
        let stat = self.proc.stat().ok()?;
        let time = |ticks: u64| Duration::from_millis(ticks * 1000 / procfs::ticks_per_second());
        Some(CpuTimes { user: time(stat.utime), system: time(stat.stime) })
    }

    /// The pid that the process itself sees.
    pub fn inner_pid(&self) -> Result<i32> {
        let chain = self.proc.status()?.nspid.unwrap_or_default();
        Ok(chain.last().copied().unwrap_or(self.pid()))
    }

    /// True when in doubt.
    pub fn has_seccomp(&self) -> bool {
        !self.proc.status().is_ok_and(|status| status.seccomp.unwrap_or(0) == 0)
    }

    pub fn namespace(&self, kind: &str) -> Result<File> {
        let path = format!("ns/{kind}");
        self.proc.open_relative(&path).with_context(|| format!("cannot open the server's {path}"))
    }

    /// Moves the calling thread, and no other, into the process's network namespace.
    pub fn join_network(&self) -> Result<()> {
        let network = self.namespace("net")?;
        if network.metadata()?.ino() == fs::metadata("/proc/thread-self/ns/net")?.ino() {
            return Ok(());
        }
        move_into_link_name_space(network.as_fd(), Some(LinkNameSpaceType::Network)).context(
            "cannot enter the server's network namespace; run as root or with CAP_SYS_ADMIN",
        )
    }
}

/// Follows `path` one name at a time, as if `root` were the root of all files.
fn walk(root: OwnedFd, path: &Path) -> Result<OwnedFd> {
    const MAX_LINKS: u32 = 40;
    let reversed = |path: &[u8]| -> Vec<Vec<u8>> {
        path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec).collect()
    };
    let mut ahead = reversed(path.as_os_str().as_encoded_bytes());
    let (mut trail, mut links) = (Vec::new(), 0);
    while let Some(name) = ahead.pop() {
        match name.as_slice() {
            b"" | b"." => {}
            b".." => drop(trail.pop()),
            name => {
                let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                let next = openat(trail.last().unwrap_or(&root), name, flags, Mode::empty())?;
                if FileType::from_raw_mode(fstat(&next)?.st_mode) != FileType::Symlink {
                    trail.push(next);
                    continue;
                }
                links += 1;
                ensure!(links <= MAX_LINKS, Errno::LOOP);
                let target = readlinkat(&next, "", Vec::new())?;
                if target.as_bytes().starts_with(b"/") {
                    trail.clear();
                }
                ahead.extend(reversed(target.as_bytes()));
            }
        }
    }
    Ok(trail.pop().unwrap_or(root))
}

impl Memory for Process {
    fn read(&self, address: u64, target: &mut [u8]) -> Option<()> {
        self.memory.read_exact_at(target, address).ok()
    }
}
