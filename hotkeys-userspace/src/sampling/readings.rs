//! What is known of a span of time besides its charges.

use std::{collections::BTreeMap, time::Duration};

use crate::{activity::Profile, drain::Cost, server::statistics::Statistics};

#[derive(Clone, Debug, Default)]
pub struct Readings {
    pub wire_in: u64,
    pub wire_out: u64,
    /// Commands that the probe could not report, and what is known of their cost.
    pub lost: Cost,
    /// Commands run while the probes were absent, with no sample to stand for them.
    pub unsampled_commands: i64,
    /// By command id, as much of that as the server's own counters tell apart.
    pub unsampled: BTreeMap<u16, Unsampled>,
    /// The server's time that went to the probes.
    pub probe_time: Duration,
    /// Whether the overhead budget asked for more sampling than the observer did.
    pub governed: bool,
    /// The CPU time of the server's main thread, and what the clock saw it go to.
    pub server_cpu: Duration,
    pub profile: Profile,
    /// How the server's own totals grew.
    pub statistics: Statistics,
    /// How our sums and the server's parted, if no known cause explains it. No row is exact then.
    pub discrepancy: Option<String>,
}

/// Signed, like the total, because a later sample may take over some. No sum is ever below 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unsampled {
    pub calls: i64,
    pub cpu_ns: i64,
}

impl std::ops::AddAssign<&Self> for Readings {
    fn add_assign(&mut self, other: &Self) {
        self.wire_in += other.wire_in;
        self.wire_out += other.wire_out;
        self.lost += other.lost;
        self.unsampled_commands += other.unsampled_commands;
        for (&command, theirs) in &other.unsampled {
            let ours = self.unsampled.entry(command).or_default();
            ours.calls += theirs.calls;
            ours.cpu_ns += theirs.cpu_ns;
        }
        self.probe_time += other.probe_time;
        self.governed |= other.governed;
        self.server_cpu += other.server_cpu;
        self.profile += other.profile;
        self.statistics = self.statistics.plus(other.statistics);
        if other.discrepancy.is_some() {
            self.discrepancy.clone_from(&other.discrepancy);
        }
    }
}

impl Readings {
    pub fn unsampled_commands(&self) -> u64 {
        self.unsampled_commands.max(0).unsigned_abs()
    }
}
