//! Everything that one observer has counted: the rankings, the totals, and what they leave out.

use std::{sync::Arc, time::Instant};

use hotkeys_ebpf::abi::flag;

use super::{
    entry::Share,
    family::{Families, Kinship, Pattern},
    labels::Directory,
    top::TopTable,
    traffic::Traffic,
};
use crate::{
    drain::{
        Charge, Cost,
        keys::{self, KeyList},
        split::Splitter,
    },
    sampling::Readings,
};

const QUEUE_LEN: usize = 64;

/// Sums over commands that have keys, estimated for the whole stream.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub all_slots: Cost,
    pub selected_slots: Cost,
    /// What was shared out among keys.
    pub charged: Cost,
    /// The part of `charged` that belongs to keys whose names are unknown.
    pub unattributed: Cost,
    /// The calls of all keys together; a command counts once for each of its keys.
    pub key_uses: u64,
    /// The commands that scripts and modules ran in turn.
    pub inner_calls: u64,
}

pub struct Tally {
    pub began: Instant,
    pub keys: TopTable<Kinship>,
    pub families: Families,
    pub traffic: Traffic,
    pub directory: Directory,
    pub totals: Totals,
    pub readings: Readings,
    pub keyless_bytes: u64,
    /// Uses of a key whose name was cut.
    pub cut_keys: u64,
    /// Commands that may have keys or bytes beyond those counted.
    pub inexact_commands: u64,
    /// Commands of any kind: those the stream held, and those that stand for them.
    commands: u64,
    commands_sampled: u64,
    scope: Scope,
    splitter: Splitter,
    /// Shares that wait to be ranked together, and their keys.
    queued: Vec<Share>,
    queued_names: KeyList,
}

/// What a tally ranks, of all that the probe reports.
#[derive(Clone, Copy, Debug)]
pub struct Scope {
    /// [`flag::CPU`], [`flag::NET`], or both.
    pub metrics: u32,
    pub only_selected_slots: bool,
    /// Names that fit before counts stop being exact.
    pub capacity: usize,
}

impl Tally {
    pub fn new(scope: Scope, patterns: Arc<[Pattern]>) -> Self {
        Self {
            began: Instant::now(),
            keys: TopTable::new(scope.capacity),
            families: Families::new(scope.capacity / 8, patterns),
            traffic: Traffic::new(scope.capacity / 16),
            directory: Directory::default(),
            totals: Totals::default(),
            readings: Readings::default(),
            keyless_bytes: 0,
            cut_keys: 0,
            inexact_commands: 0,
            commands: 0,
            commands_sampled: 0,
            scope,
            splitter: Splitter::default(),
            queued: Vec::new(),
            queued_names: KeyList::default(),
        }
    }

    /// Begins to count afresh, and keeps what has been learned about families.
    pub fn restart(&mut self) {
        let families = self.families.restarted();
        *self = Self { families, ..Self::new(self.scope, Arc::new([])) };
    }

    /// How many commands each sampled one stands for, on average. 1 if the counts are exact.
    pub fn sample_ratio(&self) -> f64 {
        let commands = self.commands + self.readings.unsampled_commands();
        (commands as f64 / self.commands_sampled.max(1) as f64).max(1.0)
    }

    pub fn post(&mut self, charge: &Charge) {
        let seen = charge.estimate.map_or(charge.cost, |estimate| estimate.seen);
        self.commands = self.commands.saturating_add(charge.cost.calls);
        self.commands_sampled += seen.calls;
        self.inexact_commands += u64::from(charge.flags & flag::INEXACT != 0);
        let whole = Share::whole(charge, self.directory.labels(charge));
        if charge.key_count == 0 {
            self.keyless_bytes = self.keyless_bytes.saturating_add(charge.cost.bytes());
            if !self.scope.only_selected_slots {
                self.traffic.post(charge, &whole);
            }
            return;
        }
        self.totals.all_slots += charge.cost;
        if self.scope.only_selected_slots && charge.flags & flag::SELECTED == 0 {
            return;
        }
        self.totals.selected_slots += charge.cost;
        self.totals.inner_calls = self.totals.inner_calls.saturating_add(charge.inner_calls.into());
        self.traffic.post(charge, &whole);
        self.share_out(charge, &whole);
    }

    fn share_out(&mut self, charge: &Charge, whole: &Share) {
        let metrics = charge.flags & self.scope.metrics;
        let mut cost = charge.cost;
        if metrics & flag::CPU == 0 {
            cost.cpu_ns = 0;
        }
        if metrics & flag::NET == 0 {
            cost = Cost { calls: cost.calls, cpu_ns: cost.cpu_ns, ..Cost::default() };
        }
        self.totals.charged += cost;
        self.totals.unattributed +=
            self.splitter.share_out(charge, cost, |name, cost, is_split| {
                self.cut_keys += u64::from(keys::is_cut(name));
                self.totals.key_uses = self.totals.key_uses.saturating_add(cost.calls);
                self.queued.push(Share { cost, is_split, ..*whole });
                self.queued_names.push(name);
            });
        if self.queued.len() >= QUEUE_LEN {
            self.rank_keys();
        }
    }

    /// The rankings are complete only after this.
    pub fn rank_queued(&mut self) {
        self.rank_keys();
        self.traffic.settle();
    }

    fn rank_keys(&mut self) {
        self.keys.warm(self.queued_names.iter());
        for (name, share) in self.queued_names.iter().zip(&self.queued) {
            let at = self.keys.add(name, share);
            self.families.add(name, share, self.keys.note_mut(at));
        }
        self.queued.clear();
        self.queued_names.clear();
    }
}
