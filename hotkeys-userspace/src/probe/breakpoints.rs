//! Puts the breakpoints in the server and takes them out.

use std::{
    collections::VecDeque,
    fs::File,
    io,
    num::NonZeroU32,
    os::fd::{AsFd, AsRawFd, OwnedFd},
};

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    programs::{
        UProbe,
        uprobe::{UProbeLink, UProbeScope},
    },
};

use super::{decoy, program, sys, tracefs::Group};
use crate::server::process::Process;

#[derive(Clone, Copy)]
pub struct Probe {
    pub file_offset: u64,
    /// It fires when the function that begins here returns.
    pub on_return: bool,
}

pub enum Breakpoints {
    Fast(Events),
    Slow(Links),
}

/// Arms in a fraction of a millisecond. The kernel is slow to register a uprobe and slower to drop
/// it, so `anchors` keep ours registered, for a process that never runs the probed code: this one.
pub struct Events {
    armed: VecDeque<OwnedFd>,
    anchors: Vec<OwnedFd>,
    ids: Vec<u64>,
    decoy_id: Option<u64>,
    pid: i32,
    /// Any thread stands for the process, and one that is running would be interrupted.
    idle_thread: Option<i32>,
    _group: Group,
}

/// Needs no tracefs, but disarming takes about 100 ms a probe.
pub struct Links {
    armed: VecDeque<UProbeLink>,
    plan: Vec<Probe>,
    binary: File,
    decoy: Option<File>,
    pid: i32,
}

impl Breakpoints {
    pub fn fast(ebpf: &mut Ebpf, binary: &File, plan: &[Probe], process: &Process) -> Result<Self> {
        let mut group = Group::new()?;
        let _lock = group.sweep()?;
        let decoy_id = decoy::file()?.map(|file| group.define('p', &file, 0)).transpose()?;
        let define = |probe: &Probe| {
            group.define(if probe.on_return { 'r' } else { 'p' }, binary, probe.file_offset)
        };
        let ids: Vec<u64> = plan.iter().map(define).collect::<Result<_>>()?;
        let program = program::<UProbe>(ebpf, "on_trap")?.fd()?;
        let anchor = |&id: &u64| {
            let anchor = sys::open_trace_event(id, rustix::process::getpid().as_raw_pid())?;
            sys::attach_program(&anchor, program.as_fd()).map(|()| anchor)
        };
        // The decoy's comes first, and so takes the wait for the others.
        let anchors = decoy_id.iter().chain(&ids).map(anchor).collect::<Result<_, _>>();
        let anchors = anchors.context("the kernel refused the perf event")?;
        Ok(Self::Fast(Events {
            armed: VecDeque::new(),
            anchors,
            ids,
            decoy_id,
            pid: process.pid(),
            idle_thread: process.idle_thread(),
            _group: group,
        }))
    }

    pub fn slow(ebpf: &mut Ebpf, binary: File, plan: Vec<Probe>, pid: i32) -> Result<Self> {
        if plan.iter().any(|probe| probe.on_return) {
            program::<UProbe>(ebpf, "on_return")?.load()?;
        }
        Ok(Self::Slow(Links { armed: VecDeque::new(), plan, binary, decoy: decoy::file()?, pid }))
    }

    pub fn is_fast(&self) -> bool {
        matches!(self, Self::Fast(_))
    }

    pub fn is_armed(&self) -> bool {
        match self {
            Self::Fast(events) => !events.armed.is_empty(),
            Self::Slow(links) => !links.armed.is_empty(),
        }
    }

    /// Arms the plan's probes from the `first` on, in order. Disarming goes the other way.
    pub fn arm(&mut self, ebpf: &mut Ebpf, first: usize) -> Result<()> {
        match self {
            Self::Fast(events) => events.arm(first),
            Self::Slow(links) => links.arm(ebpf, first),
        }
    }

    pub fn disarm(&mut self, ebpf: &mut Ebpf) {
        match self {
            Self::Fast(events) => events.disarm(),
            Self::Slow(links) => links.disarm(ebpf),
        }
    }
}

impl Events {
    /// A server that has crashed ends its other threads before it writes its report.
    fn open(&self, id: u64) -> io::Result<OwnedFd> {
        let opened = self.idle_thread.and_then(|thread| sys::open_trace_event(id, thread).ok());
        opened.map_or_else(|| sys::open_trace_event(id, self.pid), Ok)
    }

    fn arm(&mut self, first: usize) -> Result<()> {
        let missing = self.ids.get(first..self.ids.len() - self.armed.len()).unwrap_or_default();
        if !missing.is_empty() {
            // For the sake of other servers with the same binary, which share the probes' locks.
            self.change_decoy();
        }
        let events = missing.iter().map(|&id| self.open(id)).collect::<Result<_, _>>()?;
        prepend(&mut self.armed, events);
        Ok(())
    }

    fn disarm(&mut self) {
        if !self.armed.is_empty() {
            self.change_decoy();
            self.armed.drain(..).rev().for_each(drop);
        }
    }

    fn change_decoy(&self) {
        if let Some(id) = self.decoy_id {
            // It fails once the server has exited, and then nobody needs it.
            decoy::take_the_wait(|| drop(self.open(id)));
        }
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.disarm();
        while let Some(anchor) = self.anchors.pop() {
            self.change_decoy();
            drop(anchor);
        }
    }
}

impl Links {
    fn arm(&mut self, ebpf: &mut Ebpf, first: usize) -> Result<()> {
        let missing = self.plan.get(first..self.plan.len() - self.armed.len()).unwrap_or_default();
        let links = missing.iter().map(|probe| attach(ebpf, &self.binary, probe, self.pid));
        prepend(&mut self.armed, links.collect::<Result<_>>()?);
        Ok(())
    }

    fn disarm(&mut self, ebpf: &mut Ebpf) {
        // Dropping a link takes so long that each needs a decoy, and those must go last.
        let mut decoys = Vec::new();
        while let Some(link) = self.armed.pop_back() {
            let probe = Probe { file_offset: decoys.len() as u64 * 4, on_return: false };
            decoys.extend(self.decoy.iter().map(|file| attach(ebpf, file, &probe, self.pid)));
            drop(link);
        }
    }
}

fn prepend<T>(armed: &mut VecDeque<T>, new: Vec<T>) {
    new.into_iter().rev().for_each(|probe| armed.push_front(probe));
}

fn attach(ebpf: &mut Ebpf, file: &File, probe: &Probe, pid: i32) -> Result<UProbeLink> {
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    let scope = UProbeScope::OneProcess(NonZeroU32::try_from(pid.unsigned_abs())?);
    let program = program::<UProbe>(ebpf, if probe.on_return { "on_return" } else { "on_trap" })?;
    let link = program.attach(probe.file_offset, &path, scope)?;
    Ok(program.take_link(link)?)
}
