//! Keeps a thread that wakes often off the core that the server runs on, which it would preempt.

use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::server::process::Process;

const PERIOD: Duration = Duration::from_millis(100);

/// For the thread that calls its methods.
#[derive(Default)]
pub struct Placement {
    /// The cores that the thread was given.
    allowed: Option<CpuSet>,
    last_check: Option<(Instant, usize)>,
}

impl Placement {
    pub fn keep_clear_of(&mut self, server: &Process) {
        if self.last_check.is_some_and(|(when, _)| when.elapsed() < PERIOD) {
            return;
        }
        let stat = server.proc().task_main_thread().and_then(|task| task.stat());
        let core = stat.ok().and_then(|stat| usize::try_from(stat.processor?).ok());
        let core = core.unwrap_or(0).min(CpuSet::MAX_CPU - 1);
        if self.last_check.replace((Instant::now(), core)).is_some_and(|(_, last)| last == core) {
            return;
        }
        self.allowed = self.allowed.or_else(|| sched_getaffinity(None).ok());
        if let Some(mut others) = self.allowed {
            others.unset(core);
            // It fails if that leaves no core, and the thread then stays where it is.
            let _ = sched_setaffinity(None, &others);
        }
    }
}
