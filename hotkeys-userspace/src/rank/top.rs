//! The heaviest names of a stream, by three metrics at once, in bounded memory.
//!
//! Counts are exact until the table fills. Then all but the top sixth by each metric are evicted,
//! and the metric's *floor* rises to the most that any evicted name can have had. A name that
//! enters later may have had up to that floor before, which is its error bound. As in the
//! Misra-Gries summary, a rise of the floor is paid for by the names kept, so it never exceeds the
//! metric's total divided by their number. A name above the floor is always in the table.

use std::{cmp::Reverse, hash::BuildHasher, hint::black_box};

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{
    Measures, Metric, accumulate,
    entry::{Entry, Noise, Share},
    measures,
    spread::Room,
};

/// With longer names than this on average, the table counts as full sooner.
const NAME_BYTES_PER_ENTRY: usize = 128;

/// `Note` is what the table's owner keeps with each entry.
#[derive(Clone)]
pub struct TopTable<Note = ()> {
    /// In order of first appearance.
    entries: Vec<Entry<Note>>,
    index: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
    capacity: usize,
    name_bytes: usize,
    floor: Measures,
    /// What all evicted names had together.
    evicted: Measures,
    /// That of the whole stream.
    noise: Noise,
    room: Room,
    pub evictions: u64,
}

impl<Note: Default> TopTable<Note> {
    pub fn new(capacity: usize) -> Self {
        Self {
            entries: Vec::new(),
            index: HashTable::new(),
            hasher: foldhash::fast::RandomState::default(),
            capacity,
            name_bytes: 0,
            floor: [0; 3],
            evicted: [0; 3],
            noise: Noise::default(),
            room: Room::new(capacity),
            evictions: 0,
        }
    }

    /// An empty table for the same stream, to [`absorb`](Self::absorb) these entries under other names.
    pub fn successor(&self) -> Self {
        let Self { floor, evicted, noise, evictions, .. } = *self;
        Self {
            floor,
            evicted,
            noise,
            evictions,
            room: self.room.emptied(),
            ..Self::new(self.capacity)
        }
    }

    pub fn names(&self) -> usize {
        self.entries.len()
    }

    pub fn entries(&self) -> &[Entry<Note>] {
        &self.entries
    }

    pub fn note_mut(&mut self, at: usize) -> &mut Note {
        &mut self.entries[at].note
    }

    /// Of the whole stream, evicted names included.
    pub fn total(&self) -> Measures {
        self.room.total()
    }

    /// The most that a name which is not in the table can have had.
    pub fn floor(&self, metric: Metric) -> u64 {
        self.floor[metric as usize]
    }

    /// Whether a new name would evict others, and so move the rest.
    pub fn is_full(&self) -> bool {
        self.names() >= self.capacity || self.name_bytes >= self.capacity * NAME_BYTES_PER_ENTRY
    }

    /// Brings these names' entries into the cache. A lookup is a chain of misses, and most of the
    /// daemon's time; going one link at a time for many names lets the misses overlap.
    pub fn warm<'a>(&self, names: impl Iterator<Item = &'a [u8]>) {
        let hashes: SmallVec<[u64; 64]> = names.map(|name| self.hasher.hash_one(name)).collect();
        let places = hashes.iter().filter_map(|&hash| self.index.find(hash, |_| true));
        let entries: SmallVec<[&Entry<Note>; 64]> =
            places.map(|&at| &self.entries[at as usize]).collect();
        for entry in &entries {
            black_box(entry.touch());
        }
        for entry in &entries {
            black_box(entry.clients().touch());
        }
    }

    pub fn find(&self, name: &[u8]) -> Option<usize> {
        self.find_hashed(name, self.hasher.hash_one(name))
    }

    fn find_hashed(&self, name: &[u8], hash: u64) -> Option<usize> {
        let found = self.index.find(hash, |&at| self.entries[at as usize].name[..] == *name);
        found.map(|&at| at as usize)
    }

    /// Returns the entry's position, which holds until the next eviction.
    pub fn add(&mut self, name: &[u8], share: &Share) -> usize {
        let hash = self.hasher.hash_one(name);
        let at = self.find_hashed(name, hash).unwrap_or_else(|| {
            if self.is_full() {
                self.evict();
            }
            self.admit(Entry::new(name, hash, self.floor, &share.labels))
        });
        self.add_at(at, share);
        at
    }

    #[inline]
    pub fn add_at(&mut self, at: usize, share: &Share) {
        self.room.count(measures(&share.cost));
        self.noise.add(share);
        self.entries[at].add(share, &mut self.room);
    }

    /// Adds an entry of the table that this one succeeds to `name`. Nothing is evicted.
    pub fn absorb(&mut self, name: &[u8], entry: &Entry<Note>) -> usize {
        let hash = self.hasher.hash_one(name);
        let known = self.find_hashed(name, hash);
        let at = known.unwrap_or_else(|| {
            self.room.occupy(entry.places());
            self.admit(entry.renamed(name, hash))
        });
        if known.is_some() {
            self.entries[at].absorb(entry, &self.noise, &mut self.room);
        }
        if known.is_some() || name != &entry.name[..] {
            // Any number of the evicted names may belong to a wider one.
            self.entries[at].doubt(self.evicted);
        }
        at
    }

    fn admit(&mut self, entry: Entry<Note>) -> usize {
        let (at, hash) = (self.entries.len(), entry.hash());
        self.name_bytes += entry.name.len();
        self.entries.push(entry);
        self.index.insert_unique(hash, at as u32, |&at| self.entries[at as usize].hash());
        at
    }

    #[cold]
    fn evict(&mut self) {
        let before = self.names();
        // The entries are far larger than the cache, so they are read once.
        let ceilings: Vec<Measures> = self.entries.iter().map(Entry::ceilings).collect();
        for (metric, floor) in self.floor.iter_mut().enumerate() {
            let mut column: Vec<u64> = ceilings.iter().map(|row| row[metric]).collect();
            let (_, first_out, _) = column.select_nth_unstable_by(before / 6, |a, b| b.cmp(a));
            *floor = (*floor).max(*first_out);
        }
        let mut stays = ceilings.iter().map(|row| row.iter().zip(self.floor).any(|(&c, f)| c > f));
        self.entries.retain(|_| stays.next() == Some(true));
        self.evictions += (before - self.names()) as u64;

        self.index.clear();
        (self.name_bytes, self.room) = (0, self.room.emptied());
        let mut kept = [0; 3];
        for (at, entry) in (0..).zip(&self.entries) {
            self.index.insert_unique(entry.hash(), at, |&at| self.entries[at as usize].hash());
            self.name_bytes += entry.name.len();
            self.room.occupy(entry.places());
            accumulate(&mut kept, measures(&entry.cost));
        }
        self.evicted = std::array::from_fn(|at| self.total()[at].saturating_sub(kept[at]));
    }

    /// The positions of the `count` heaviest by `metric`, heaviest first and ties by first
    /// appearance. None has a zero count.
    pub fn ranked(&self, metric: Metric, count: usize) -> Vec<usize> {
        let amounts = self.entries.iter().map(|entry| Reverse(metric.of(&entry.cost)));
        let mut top: Vec<_> = amounts.zip(0..).filter(|(amount, _)| amount.0 > 0).collect();
        if top.len() > count {
            top.select_nth_unstable(count);
            top.truncate(count);
        }
        top.sort_unstable();
        top.into_iter().map(|(_, at)| at).collect()
    }

    /// The entries at those positions.
    pub fn top(&self, metric: Metric, count: usize) -> Vec<&Entry<Note>> {
        self.ranked(metric, count).into_iter().map(|at| &self.entries[at]).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::{drain::Cost, server::commands::Effect};

    fn add(table: &mut TopTable, name: &str, bytes_in: u64) {
        let cost = Cost { calls: 1, bytes_in, ..Cost::default() };
        table.add(name.as_bytes(), &Share::unseen(cost, Effect::Read));
    }

    #[test]
    fn a_key_that_turns_hot_after_millions_of_cold_ones_is_counted_exactly() {
        let mut table = <TopTable>::new(6000);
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
        let mut table = <TopTable>::new(600);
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
    fn ties_go_by_first_appearance() {
        let mut table = <TopTable>::new(600);
        ["z:1", "a:1", "z:2", "a:2"].iter().for_each(|name| add(&mut table, name, 1));
        let names = table.top(Metric::Bytes, 3).into_iter().map(|entry| &entry.name[..]);
        assert!(names.eq([b"z:1", b"a:1", b"z:2"]));
    }

    #[test]
    fn long_names_fill_the_table_sooner() {
        let mut table = <TopTable>::new(600);
        for number in 0..5000 {
            add(&mut table, &format!("{number:1024}"), 1);
            assert!(table.name_bytes <= 600 * NAME_BYTES_PER_ENTRY + 1024);
        }
    }
}
