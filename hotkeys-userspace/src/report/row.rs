//! One line of a ranking.

use std::{cmp::Reverse, collections::BTreeMap};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use crate::rank::{Measures, Metric};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Row {
    pub name: String,
    pub name_base64: String,
    pub name_is_cut: bool,
    pub nodes: Vec<String>,
    pub slot: Option<u16>,
    #[serde(flatten)]
    pub amounts: Amounts,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub bytes_to_replicas: u64,
    pub reads: u64,
    pub writes: u64,
    pub share: Shares,
    pub error: Amounts,
    pub databases: Vec<Part>,
    pub commands: Vec<Part>,
    pub clients: Vec<Part>,
    pub hosts: Vec<Part>,
    /// Part of the amount is an even split among a command's keys.
    pub shared: bool,
    /// Of `KEYS` and `SCAN`.
    pub patterns: Vec<Part>,
    /// A client's ACL user and library, if known.
    pub user: Option<String>,
    pub library: Option<String>,
    /// Something of unknown size may be missing from the amount.
    pub incomplete: bool,
    /// Lower for a name that appeared earlier on its node. Ties go by it.
    pub first_seen: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Amounts {
    pub cpu_us: u64,
    pub bytes: u64,
    pub calls: u64,
}

/// From 0 to 1.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Shares {
    pub cpu: f64,
    pub bytes: f64,
    pub calls: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Part {
    pub name: String,
    pub calls: u64,
    pub cpu_us: u64,
    pub bytes: u64,
}

/// To the nearest.
pub fn micros(nanos: u64) -> u64 {
    nanos.saturating_add(500) / 1000
}

impl Amounts {
    pub(super) fn of([cpu_ns, bytes, calls]: Measures) -> Self {
        Self { cpu_us: micros(cpu_ns), bytes, calls }
    }

    /// Rounds up, as a bound must.
    pub(super) fn bound(of: impl Fn(Metric) -> u64) -> Self {
        let raw = Self::from_fn(of);
        Self { cpu_us: raw.cpu_us.div_ceil(1000), ..raw }
    }

    pub(super) fn from_fn(amount: impl Fn(Metric) -> u64) -> Self {
        let [cpu_us, bytes, calls] = Metric::ALL.map(amount);
        Self { cpu_us, bytes, calls }
    }

    pub fn get(&self, metric: Metric) -> u64 {
        [self.cpu_us, self.bytes, self.calls][metric as usize]
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self::from_fn(|metric| self.get(metric).saturating_add(other.get(metric)))
    }

    pub(super) fn shares_of(&self, total: &Self) -> Shares {
        let [cpu, bytes, calls] = Metric::ALL
            .map(|metric| (self.get(metric) as f64 / total.get(metric).max(1) as f64).min(1.0));
        Shares { cpu, bytes, calls }
    }
}

impl Shares {
    pub fn get(&self, metric: Metric) -> f64 {
        [self.cpu, self.bytes, self.calls][metric as usize]
    }
}

impl Row {
    pub fn raw_name(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(&self.name_base64).unwrap_or_default()
    }

    /// A reader that only knows `error` takes zeros for exact, so none is left.
    pub(super) fn mark_incomplete(&mut self) {
        self.incomplete = true;
        self.error = Amounts::from_fn(|metric| self.error.get(metric).max(1));
    }

    pub(super) fn part_lists(&mut self) -> [&mut Vec<Part>; 5] {
        [
            &mut self.databases,
            &mut self.commands,
            &mut self.clients,
            &mut self.hosts,
            &mut self.patterns,
        ]
    }
}

impl Part {
    pub fn get(&self, metric: Metric) -> u64 {
        [self.cpu_us, self.bytes, self.calls][metric as usize]
    }

    /// Those that have any of `metric`, heaviest first.
    pub fn ranked(parts: &[Self], metric: Metric) -> Vec<&Self> {
        let mut ranked: Vec<_> = parts.iter().filter(|part| part.get(metric) > 0).collect();
        ranked.sort_by_key(|part| Reverse(part.get(metric)));
        ranked
    }

    /// Adds up parts of one name, and puts the most calls first.
    pub(super) fn merged(parts: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut sums = BTreeMap::<String, Amounts>::new();
        for Self { name, calls, cpu_us, bytes } in parts {
            let sum = sums.entry(name).or_default();
            *sum = sum.plus(Amounts { cpu_us, bytes, calls });
        }
        let mut merged: Vec<_> = sums.into_iter().map(|(name, sum)| Self::new(name, sum)).collect();
        merged.sort_by_key(|part| Reverse(part.calls));
        merged
    }

    pub(super) fn new(name: String, Amounts { cpu_us, bytes, calls }: Amounts) -> Self {
        Self { name, calls, cpu_us, bytes }
    }
}

/// Keeps the first `count` by each metric, in the order that they have. `rank` is lowest for the first.
pub(super) fn keep_leaders<T, R: Ord>(
    items: &mut Vec<T>,
    count: usize,
    rank: impl Fn(&T, Metric) -> R,
) {
    if items.len() <= count {
        return;
    }
    let mut kept = vec![false; items.len()];
    for metric in Metric::ALL {
        let mut order: Vec<usize> = (0..items.len()).collect();
        order.sort_by_key(|&index| rank(&items[index], metric));
        order.into_iter().take(count).for_each(|index| kept[index] = true);
    }
    let mut kept = kept.into_iter();
    items.retain(|_| kept.next() == Some(true));
}
