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

/// File offsets to probe.
pub struct Plan {
    pub instructions: Vec<u64>,
    /// The function whose return to see with a uretprobe.
    pub return_of: Option<u64>,
}

pub enum Breakpoints {
    /// Arms in a fraction of a millisecond. The kernel is slow to register a uprobe and slower to
    /// drop it, so `_anchors` keep ours registered, for a process that never runs the probed code:
    /// this one. Fields drop in order, and each must go before the next can.
    Fast { armed: Vec<OwnedFd>, _anchors: Vec<OwnedFd>, event_ids: Vec<u64>, _group: Group },
    /// Needs no tracefs, but disarming takes about 100 ms a probe.
    Slow { armed: Vec<UProbeLink>, plan: Plan, binary: File },
}

impl Breakpoints {
    pub fn fast(ebpf: &mut Ebpf, binary: &File, plan: &Plan) -> Result<Self> {
        let mut group = Group::new()?;
        let _lock = group.sweep()?;
        let mut event_ids = vec![group.define("sites", 'p', binary, &plan.instructions)?];
        if let Some(function) = plan.return_of {
            event_ids.push(group.define("return", 'r', binary, &[function])?);
        }
        let program = program::<UProbe>(ebpf, "on_trap")?.fd()?;
        let anchor = |&id: &u64| {
            let anchor = sys::open_trace_event(id, rustix::process::getpid().as_raw_pid())?;
            sys::attach_program(&anchor, program.as_fd()).map(|()| anchor)
        };
        let anchors = event_ids.iter().map(anchor).collect::<Result<_, _>>();
        let _anchors = anchors.context("the kernel refused the perf event")?;
        Ok(Self::Fast { armed: Vec::new(), _anchors, event_ids, _group: group })
    }

    pub fn slow(ebpf: &mut Ebpf, binary: File, plan: Plan) -> Result<Self> {
        if plan.return_of.is_some() {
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

    /// Arms all the probes or none.
    pub fn arm(&mut self, ebpf: &mut Ebpf, pid: i32) -> Result<()> {
        match self {
            Self::Fast { armed, event_ids, .. } => {
                let events = event_ids.iter().map(|&id| sys::open_trace_event(id, pid));
                *armed = events.collect::<Result<_, _>>()?;
            }
            Self::Slow { armed, plan, binary } => {
                let path = format!("/proc/self/fd/{}", binary.as_raw_fd());
                let pid = NonZeroU32::try_from(pid.unsigned_abs())?;
                let probes = (plan.instructions.iter().map(|&offset| ("on_trap", offset)))
                    .chain(plan.return_of.map(|offset| ("on_return", offset)));
                let links = probes.map(|(name, offset)| {
                    let program = program::<UProbe>(ebpf, name)?;
                    let link = program.attach(offset, &path, UProbeScope::OneProcess(pid))?;
                    Ok(program.take_link(link)?)
                });
                *armed = links.collect::<Result<_>>()?;
            }
        }
        Ok(())
    }

    pub fn disarm(&mut self) {
        match self {
            Self::Fast { armed, .. } => armed.clear(),
            Self::Slow { armed, .. } => armed.clear(),
        }
    }
}
