//! One `HOTKEYS START`, from then until it is replaced or reset.

pub mod options;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use hotkeys_ebpf::abi::SLOT_COUNT;

use self::options::StartOptions;
use crate::{
    rank::{
        family::Pattern,
        tally::{Scope, Tally},
    },
    server::{process::CpuTimes, slots::SlotSet},
};

/// Distinct keys that a session counts exactly.
pub const CAPACITY: usize = 32_768;

pub struct Session {
    pub options: StartOptions,
    pub tally: Tally,
    pub slot_ranges: Vec<(u16, u16)>,
    pub started_at: SystemTime,
    cpu_at_start: CpuTimes,
    /// What the server has used since the start.
    pub cpu: CpuTimes,
    ended: Option<(Duration, StopReason)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StopReason {
    Command,
    Duration,
    ServerExited,
    ProbeFailed,
}

impl Session {
    /// `served` is the node's slots, or `None` outside a cluster.
    pub fn start(
        options: StartOptions,
        served: Option<&SlotSet>,
        patterns: Arc<[Pattern]>,
        cpu: CpuTimes,
    ) -> Self {
        let scope = Scope {
            metrics: options.metrics,
            only_selected_slots: options.slots.is_some(),
            capacity: CAPACITY,
        };
        let slots = options.slots.as_ref().or(served);
        Self {
            slot_ranges: slots.map_or(vec![(0, SLOT_COUNT - 1)], SlotSet::ranges),
            tally: Tally::new(scope, patterns),
            options,
            started_at: SystemTime::now(),
            cpu_at_start: cpu,
            cpu: CpuTimes::default(),
            ended: None,
        }
    }

    pub fn is_active(&self) -> bool {
        self.ended.is_none()
    }

    pub fn stop_reason(&self) -> Option<StopReason> {
        self.ended.map(|(_, reason)| reason)
    }

    pub fn duration(&self) -> Duration {
        self.ended.map_or_else(|| self.tally.began.elapsed(), |(duration, _)| duration)
    }

    pub fn is_overdue(&self) -> bool {
        self.is_active() && self.options.duration.is_some_and(|limit| self.duration() >= limit)
    }

    pub fn note_cpu(&mut self, now: CpuTimes) {
        self.cpu = CpuTimes {
            user: now.user.saturating_sub(self.cpu_at_start.user),
            system: now.system.saturating_sub(self.cpu_at_start.system),
        };
    }

    pub fn stop(&mut self, reason: StopReason) {
        self.ended.get_or_insert((self.tally.began.elapsed(), reason));
    }

    /// The ratio that was asked for, unless the overhead budget forced a higher one.
    pub fn sample_ratio(&self) -> u64 {
        let forced = if self.tally.readings.governed { self.tally.sample_ratio() } else { 1.0 };
        u64::from(self.options.sample_ratio).max(forced.ceil() as u64)
    }
}
