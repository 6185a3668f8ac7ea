//! Puts the breakpoints in the server and takes them out.

use std::{
    fs::File,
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

use super::{program, sys, tracefs::Group};

#[derive(Clone, Copy)]
pub struct Probe {
    pub file_offset: u64,
    /// It fires when the function that begins here returns.
    pub on_return: bool,
}

pub enum Breakpoints {
    /// Arms in a fraction of a millisecond. The kernel is slow to register a uprobe and slower to
    /// drop it, so `_anchors` keep ours registered, for a process that never runs the probed code:
    /// this one. Fields drop in order, and each must go before the next can.
    Fast { armed: Vec<OwnedFd>, _anchors: Vec<OwnedFd>, event_ids: Vec<u64>, _group: Group },
    /// Needs no tracefs, but disarming takes about 100 ms a probe.
    Slow { armed: Vec<UProbeLink>, plan: Vec<Probe>, binary: File },
}

impl Breakpoints {
    pub fn fast(ebpf: &mut Ebpf, binary: &File, plan: &[Probe]) -> Result<Self> {
        let mut group = Group::new()?;
        let _lock = group.sweep()?;
        let define = |probe: &Probe| {
            group.define(if probe.on_return { 'r' } else { 'p' }, binary, probe.file_offset)
        };
        let event_ids: Vec<u64> = plan.iter().map(define).collect::<Result<_>>()?;
        let program = program::<UProbe>(ebpf, "on_trap")?.fd()?;
        let anchor = |&id: &u64| {
            let anchor = sys::open_trace_event(id, rustix::process::getpid().as_raw_pid())?;
            sys::attach_program(&anchor, program.as_fd()).map(|()| anchor)
        };
        let anchors = event_ids.iter().map(anchor).collect::<Result<_, _>>();
        let _anchors = anchors.context("the kernel refused the perf event")?;
        Ok(Self::Fast { armed: Vec::new(), _anchors, event_ids, _group: group })
    }

    pub fn slow(ebpf: &mut Ebpf, binary: File, plan: Vec<Probe>) -> Result<Self> {
        if plan.iter().any(|probe| probe.on_return) {
            program::<UProbe>(ebpf, "on_return")?.load()?;
        }
        Ok(Self::Slow { armed: Vec::new(), plan, binary })
    }

    pub fn is_fast(&self) -> bool {
        matches!(self, Self::Fast { .. })
    }

    pub fn is_armed(&self) -> bool {
        match self {
            Self::Fast { armed, .. } => !armed.is_empty(),
            Self::Slow { armed, .. } => !armed.is_empty(),
        }
    }

    /// Arms all the probes, in the plan's order, or none. Disarming goes the other way.
    pub fn arm(&mut self, ebpf: &mut Ebpf, pid: i32) -> Result<()> {
        match self {
            Self::Fast { armed, event_ids, .. } => {
                let events = event_ids.iter().map(|&id| sys::open_trace_event(id, pid));
                *armed = events.collect::<Result<_, _>>()?;
            }
            Self::Slow { armed, plan, binary } => {
                let path = format!("/proc/self/fd/{}", binary.as_raw_fd());
                let pid = NonZeroU32::try_from(pid.unsigned_abs())?;
                let links = plan.iter().map(|probe| {
                    let program = program::<UProbe>(
                        ebpf,
                        if probe.on_return { "on_return" } else { "on_trap" },
                    )?;
                    let link =
                        program.attach(probe.file_offset, &path, UProbeScope::OneProcess(pid))?;
                    Ok(program.take_link(link)?)
                });
                *armed = links.collect::<Result<_>>()?;
            }
        }
        Ok(())
    }

    pub fn disarm(&mut self) {
        match self {
            Self::Fast { armed, .. } => armed.drain(..).rev().for_each(drop),
            Self::Slow { armed, .. } => armed.drain(..).rev().for_each(drop),
        }
    }
}
