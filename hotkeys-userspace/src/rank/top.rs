//! The heaviest names of a stream, by three metrics at once, in bounded memory.
//!
//! Counts are exact until the table fills. Then all but the top sixth by each metric are evicted,
//! and the metric's *floor* rises to the most that any evicted name can have had. A name that
//! enters later may have had up to that floor before, which is its error bound. As in the
//! Misra-Gries summary, a rise of the floor is paid for by the names kept, so it never exceeds the
//! metric's total divided by their number. A name above the floor is always in the table.

use std::{hash::BuildHasher, hint::black_box};

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{Metric, breakdown::Breakdown};
use crate::{
    drain::{Cost, Estimate, Origin},
    server::commands::Effect,
};

/// With longer names than this on average, the table counts as full sooner.
const NAME_BYTES_PER_ENTRY: usize = 128;

pub struct Entry {
    pub name: SmallVec<[u8; 32]>,
    hash: u64,
    /// Counted since the name entered the table.
    pub cost: Cost,
    pub reads: u64,
    pub writes: u64,
    /// By metric: what it may have had before that.
    missed: [u64; 3],
    /// By metric: the variance that sampling adds to the count.
    variance: [f32; 3],
    /// The latest cluster of samples, and its standard deviation, which is not in `variance` yet.
    cluster: u32,
    cluster_deviation: [f32; 3],
    pub breakdown: Breakdown,
}

impl Entry {
    fn ceiling(&self, metric: Metric) -> u64 {
        metric.of(&self.cost).saturating_add(self.missed[metric as usize])
    }

    /// What eviction may have hidden, plus two standard deviations of the sampling. 0 if exact.
    pub fn error(&self, metric: Metric) -> u64 {
        let at = metric as usize;
        let sampling = 2.0 * (self.variance[at] + self.cluster_deviation[at].powi(2)).sqrt();
        self.missed[metric as usize].saturating_add(sampling as u64)
    }
}

pub struct TopTable {
    entries: Vec<Entry>,
    index: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
    capacity: usize,
    name_bytes: usize,
    floor: [u64; 3],
    pub evictions: u64,
}

impl TopTable {
    pub fn new(capacity: usize) -> Self {
        Self {
            entries: Vec::new(),
            index: HashTable::new(),
            hasher: foldhash::fast::RandomState::default(),
            capacity,
            name_bytes: 0,
            floor: [0; 3],
            evictions: 0,
        }
    }

    pub fn names(&self) -> usize {
        self.entries.len()
    }

    /// The most that a name which is not in the table can have had.
    pub fn floor(&self, metric: Metric) -> u64 {
        self.floor[metric as usize]
    }

    /// Brings these names' entries into the cache. A lookup is a chain of misses, and most of the
    /// daemon's time; going one link at a time for many names lets the misses overlap.
    pub fn warm<'a>(&self, names: impl Iterator<Item = &'a [u8]>) {
        let hashes: SmallVec<[u64; 64]> = names.map(|name| self.hasher.hash_one(name)).collect();
        let places = hashes.iter().filter_map(|&hash| self.index.find(hash, |_| true));
        let entries: SmallVec<[&Entry; 64]> =
            places.map(|&at| &self.entries[at as usize]).collect();
        for entry in &entries {
            black_box((entry.name.len(), entry.cost.calls, entry.writes, entry.hash));
        }
        for entry in &entries {
            black_box(entry.breakdown.touch());
        }
    }

    pub fn add(&mut self, name: &[u8], share: Cost, estimate: Option<&Estimate>, origin: &Origin) {
        let hash = self.hasher.hash_one(name);
        let is_named = |&at: &u32| self.entries[at as usize].name[..] == *name;
        let known = self.index.find(hash, is_named).copied();
        let at = known.unwrap_or_else(|| self.admit(name, hash, origin));
        let entry = &mut self.entries[at as usize];

        if share.calls > 0 && known.is_some() {
            entry.breakdown.add(origin, share.calls, entry.cost.calls);
        }
        match origin.effect {
            Effect::Read => entry.reads = entry.reads.saturating_add(share.calls),
            Effect::Write => entry.writes = entry.writes.saturating_add(share.calls),
            Effect::Unknown => {}
        }
        entry.cost += share;
        if let Some(estimate) = estimate {
            if std::mem::replace(&mut entry.cluster, estimate.cluster) != estimate.cluster {
                for (variance, deviation) in
                    entry.variance.iter_mut().zip(&mut entry.cluster_deviation)
                {
                    *variance += std::mem::take(deviation).powi(2);
                }
            }
            for (at, metric) in Metric::ALL.into_iter().enumerate() {
                entry.cluster_deviation[at] += estimate.noise[at] * metric.of(&share) as f32;
            }
        }
    }

    fn admit(&mut self, name: &[u8], hash: u64, origin: &Origin) -> u32 {
        if self.names() >= self.capacity || self.name_bytes >= self.capacity * NAME_BYTES_PER_ENTRY
        {
            self.evict();
        }
        self.name_bytes += name.len();
        self.entries.push(Entry {
            name: SmallVec::from_slice(name),
            hash,
            cost: Cost::default(),
            reads: 0,
            writes: 0,
            missed: self.floor,
            variance: [0.0; 3],
            cluster: 0,
            cluster_deviation: [0.0; 3],
            breakdown: Breakdown::new(origin),
        });
        let at = self.entries.len() as u32 - 1;
        self.index.insert_unique(hash, at, |&at| self.entries[at as usize].hash);
        at
    }

    #[cold]
    fn evict(&mut self) {
        let before = self.names();
        // The entries are far larger than the cache, so they are read once.
        let ceilings: Vec<[u64; 3]> =
            self.entries.iter().map(|entry| Metric::ALL.map(|m| entry.ceiling(m))).collect();
        for (metric, floor) in self.floor.iter_mut().enumerate() {
            let mut column: Vec<u64> = ceilings.iter().map(|row| row[metric]).collect();
            let (_, first_out, _) = column.select_nth_unstable_by(before / 6, |a, b| b.cmp(a));
            *floor = (*floor).max(*first_out);
        }
        let mut stays = ceilings.iter().map(|row| row.iter().zip(self.floor).any(|(&c, f)| c > f));
        self.entries.retain(|_| stays.next() == Some(true));
        self.evictions += (before - self.names()) as u64;

        self.index.clear();
        self.name_bytes = 0;
        for (at, entry) in (0..).zip(&self.entries) {
            self.index.insert_unique(entry.hash, at, |&at| self.entries[at as usize].hash);
            self.name_bytes += entry.name.len();
        }
    }

    /// The `count` heaviest by `metric`, heaviest first and ties by name. None has a zero count.
    pub fn top(&self, metric: Metric, count: usize) -> Vec<&Entry> {
        let order = |a: &&Entry, b: &&Entry| {
            metric.of(&b.cost).cmp(&metric.of(&a.cost)).then_with(|| a.name.cmp(&b.name))
        };
        let mut top: Vec<&Entry> = self.entries.iter().filter(|e| metric.of(&e.cost) > 0).collect();
        if top.len() > count {
            top.select_nth_unstable_by(count, order);
            top.truncate(count);
        }
        top.sort_unstable_by(order);
        top
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn add(table: &mut TopTable, name: &str, bytes_in: u64) {
        let share = Cost { calls: 1, bytes_in, ..Cost::default() };
        table.add(name.as_bytes(), share, None, &Origin::default());
    }

    #[test]
    fn a_key_that_turns_hot_after_millions_of_cold_ones_is_counted_exactly() {
        let mut table = TopTable::new(6000);
        for cold in 0..2_000_000 {
            add(&mut table, &format!("cold:{cold}"), 50);
            if cold >= 1_900_000 && cold % 100 == 0 {
                add(&mut table, "late", 50);
            }
        }
        let top = table.top(Metric::Bytes, 1);
        assert_eq!((&top[0].name[..], top[0].cost.bytes()), (&b"late"[..], 50_000));
        assert!(table.names() <= 6000);
    }

    #[test]
    fn the_truth_lies_within_the_bound_and_the_bound_within_its_limit() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut table = TopTable::new(600);
        let mut truth: HashMap<String, u64> = HashMap::new();
        for _ in 0..200_000 {
            let name = (50_000_f64.powf(random.f64()) as u32).to_string();
            let bytes = random.u64(1..100);
            add(&mut table, &name, bytes);
            *truth.entry(name).or_default() += bytes;
        }
        let floor = table.floor(Metric::Bytes);
        assert!(floor > 0 && floor <= truth.values().sum::<u64>() / 100);
        for entry in table.top(Metric::Bytes, usize::MAX) {
            let actual = truth.remove(str::from_utf8(&entry.name).unwrap()).unwrap();
            let counted = entry.cost.bytes();
            assert!((counted..=counted + entry.error(Metric::Bytes)).contains(&actual));
        }
        assert!(truth.values().all(|&evicted| evicted <= floor));
    }

    #[test]
    fn long_names_fill_the_table_sooner() {
        let mut table = TopTable::new(600);
        for number in 0..5000 {
            add(&mut table, &format!("{number:1024}"), 1);
            assert!(table.name_bytes <= 600 * NAME_BYTES_PER_ENTRY + 1024);
        }
    }
}
