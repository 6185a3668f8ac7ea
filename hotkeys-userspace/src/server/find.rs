//! Chooses the server among the host's processes, at first and again after a restart.

use std::{
    fs::File,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    thread,
};

use anyhow::{Result, bail};
use procfs::{
    ProcError,
    process::{Process as Entry, Stat, StatFlags},
};

use super::{
    control::Access,
    elf,
    listeners::{self, Listener},
    process::Process,
    route,
};
use crate::text;

#[derive(Clone, Copy, Debug)]
pub enum Selector {
    Pid(i32),
    Port(u16),
    /// A unix socket's path, or its file's name with or without the extension.
    Socket(&'static Path),
    TheOnlyOne,
}

pub fn select(selector: Selector) -> Result<Process> {
    let mut servers = match selector {
        Selector::Pid(pid) => return Process::open(pid),
        Selector::Port(_) | Selector::Socket(_) | Selector::TheOnlyOne => running_servers(None),
    };
    if let Selector::Port(port) = selector {
        servers.retain(|server| listens(server, |listener| listener.port() == Some(port)));
        if servers.is_empty() {
            bail!("no Redis or Valkey server listens on port {port}; start it, or pass --pid");
        }
    }
    if let Selector::Socket(wanted) = selector {
        let is_wanted =
            |path: &Path| path.ends_with(wanted) || path.with_extension("").ends_with(wanted);
        servers.retain(|server| {
            listens(server, |at| matches!(at, Listener::Unix(path) if is_wanted(path)))
        });
        if servers.is_empty() {
            let socket = wanted.display();
            bail!("no Redis or Valkey server has a unix socket {socket}; start it, or pass --pid");
        }
    }
    match servers.as_slice() {
        [] => bail!("no Redis or Valkey server is running; start one, or pass its pid with --pid"),
        [server] => Process::open(server.pid),
        several => {
            let list: Vec<String> = several.iter().map(describe).collect();
            bail!("several servers are running; choose one with --pid: {}", list.join(", "))
        }
    }
}

fn describe(server: &Entry) -> String {
    let title = server.cmdline().unwrap_or_default().join(" ");
    // Until the server sets its title, its arguments may hold a password.
    let words: Vec<&str> = title.split(' ').take(2).take_while(|w| !w.starts_with('-')).collect();
    format!("{} ({})", server.pid, text::escape(words.join(" ").as_bytes()))
}

fn listens(server: &Entry, wanted: impl Fn(&Listener) -> bool) -> bool {
    listeners::of(server).is_ok_and(|listeners| listeners.iter().any(wanted))
}

/// The servers that go by the usual names, or by `other_name`.
fn running_servers(other_name: Option<&str>) -> Vec<Entry> {
    let processes = procfs::process::all_processes().into_iter().flatten().flatten();
    processes.filter(|entry| classify(entry, other_name) == Some(Kind::Server)).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Server,
    /// It has a server's name, but we may not look any closer.
    Forbidden,
}

/// The pids of the host's servers, even those that we may not inspect, but for the `known`.
pub fn others(known: impl Fn(i32) -> bool) -> Vec<i32> {
    let processes = procfs::process::all_processes().into_iter().flatten().flatten();
    let unknown = processes.filter(|entry| !known(entry.pid));
    unknown.filter(|entry| classify(entry, None).is_some()).map(|entry| entry.pid).collect()
}

fn classify(entry: &Entry, other_name: Option<&str>) -> Option<Kind> {
    let stat = entry.stat().ok()?;
    let exe = match entry.exe() {
        Err(ProcError::PermissionDenied(_)) if stat.state != 'Z' => {
            let is_named = ["redis-server", "valkey-server"].contains(&stat.comm.as_str());
            return is_named.then_some(Kind::Forbidden);
        }
        exe => exe.ok()?,
    };
    let names = format!("{} {}", stat.comm, exe.file_name()?.to_string_lossy());
    let is_named = names.contains("redis") || names.contains("valkey");
    let is_server = (is_named || other_name == Some(&stat.comm))
        && !is_fork(entry, &stat, &exe)
        && !entry.cmdline().ok()?.iter().any(|word| word.contains("[sentinel]"))
        && elf::is_server(entry.open_relative("exe").ok()?);
    is_server.then_some(Kind::Server)
}

/// A child that writes a snapshot runs the same binary as its parent. If it outlives that, it
/// differs from a server that has put itself in the background by having no socket to listen on.
fn is_fork(entry: &Entry, stat: &Stat, exe: &PathBuf) -> bool {
    let never_executed = stat.flags & StatFlags::PF_FORKNOEXEC.bits() != 0;
    Entry::new(stat.ppid).and_then(|parent| parent.exe()).is_ok_and(|parents| parents == *exe)
        || (never_executed && listeners::of(entry).is_ok_and(|listeners| listeners.is_empty()))
}

/// Whether the chosen server answers now, and answers that it wants a password.
pub fn asks_for_password(selector: Selector, access: &Access) -> bool {
    let ask = || select(selector).is_ok_and(|process| route::is_guarded(&process, access));
    // On a thread of its own, which may end up in the server's network namespace.
    thread::scope(|scope| scope.spawn(ask).join().unwrap_or(false))
}

/// What a server keeps across a restart, which tells its successor from other servers.
pub struct Identity {
    name: String,
    started: u64,
    listeners: Vec<Listener>,
    /// Held open, or its inode number could pass to another namespace.
    network: File,
    cgroups: Vec<String>,
}

impl Identity {
    pub fn of(process: &Process) -> Result<Self> {
        let stat = process.proc().stat()?;
        Ok(Self {
            name: stat.comm,
            started: stat.starttime,
            listeners: listeners::of(process.proc())?,
            network: process.namespace("net")?,
            cgroups: cgroups(process.proc()),
        })
    }

    /// The server that has since started on the same socket, in the same network or container.
    pub fn successor(&self) -> Result<Process> {
        let network = self.network.metadata()?.ino();
        let mut servers = running_servers(Some(&self.name));
        servers.retain(|server| {
            let theirs = server.open_relative("ns/net").ok().and_then(|ns| ns.metadata().ok());
            server.stat().is_ok_and(|stat| stat.starttime >= self.started)
                && (theirs.is_some_and(|ns| ns.ino() == network) || cgroups(server) == self.cgroups)
                && listens(server, |new| self.listeners.iter().any(|old| new.replaces(old)))
        });
        match servers.as_slice() {
            [server] => Process::open(server.pid),
            [] => bail!("the server has exited; waiting for a new one on its sockets"),
            _ => bail!("several new servers have taken its place; restart with --pid"),
        }
    }
}

fn cgroups(process: &Entry) -> Vec<String> {
    process.cgroups().into_iter().flatten().map(|group| group.pathname).collect()
}
