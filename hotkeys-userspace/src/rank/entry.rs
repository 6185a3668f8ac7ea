//! What is counted for one name of a ranking.

use smallvec::SmallVec;

use super::{
    Measures, Metric,
    labels::Labels,
    measures,
    spread::{Room, Spread},
};
use crate::{
    drain::{Charge, Cost},
    server::commands::Effect,
};

/// A charge, or one key's part of it.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub cost: Cost,
    pub labels: Labels,
    pub effect: Effect,
    /// Of an estimate: its cluster and its noise.
    pub sample: Option<(u32, [f32; 3])>,
    /// Part of the cost is an even split among a command's keys.
    pub is_split: bool,
}

impl Share {
    pub fn whole(charge: &Charge, labels: Labels) -> Self {
        let sample = charge.estimate.map(|estimate| (estimate.cluster, estimate.noise));
        Self { cost: charge.cost, labels, effect: charge.origin.effect, sample, is_split: false }
    }

    /// A cost whose origin nobody saw.
    pub fn unseen(cost: Cost, effect: Effect) -> Self {
        Self { cost, labels: Labels::UNSEEN, effect, sample: None, is_split: false }
    }
}

/// What sampling adds to a count, by metric. Samples of one cluster err together.
#[derive(Clone, Copy, Default)]
pub(super) struct Noise {
    variance: [f32; 3],
    /// The latest cluster, and its standard deviation, which is not in `variance` yet.
    cluster: u32,
    cluster_deviation: [f32; 3],
}

impl Noise {
    #[inline]
    pub(super) fn add(&mut self, share: &Share) {
        let Some((cluster, noise)) = share.sample else { return };
        if std::mem::replace(&mut self.cluster, cluster) != cluster {
            for (variance, deviation) in self.variance.iter_mut().zip(&mut self.cluster_deviation) {
                *variance += std::mem::take(deviation).powi(2);
            }
        }
        for (at, amount) in measures(&share.cost).into_iter().enumerate() {
            self.cluster_deviation[at] += noise[at] * amount as f32;
        }
    }

    fn deviation(&self, at: usize) -> f32 {
        (self.variance[at] + self.cluster_deviation[at].powi(2)).sqrt()
    }

    /// Which clusters two counts had in common is not known, so they are taken to err together.
    /// Still, no part of a stream is noisier than the `whole`.
    fn joined(&self, other: &Self, whole: &Self) -> Self {
        let deviation = |at| (self.deviation(at) + other.deviation(at)).min(whole.deviation(at));
        Self { variance: std::array::from_fn(|at| deviation(at).powi(2)), ..Self::default() }
    }
}

#[derive(Clone)]
pub struct Entry<Note = ()> {
    pub name: SmallVec<[u8; 32]>,
    hash: u64,
    /// Counted since the name entered the table.
    pub cost: Cost,
    /// What it may have had before that.
    missed: Measures,
    reads: u64,
    writes: u64,
    noise: Noise,
    is_split: bool,
    /// In the order of [`Labels::all`].
    spreads: [Spread; 4],
    pub(super) note: Note,
}

impl<Note: Default> Entry<Note> {
    pub(super) fn new(name: &[u8], hash: u64, missed: Measures, first: &Labels) -> Self {
        Self {
            name: SmallVec::from_slice(name),
            hash,
            cost: Cost::default(),
            missed,
            reads: 0,
            writes: 0,
            noise: Noise::default(),
            is_split: false,
            spreads: first.all().map(Spread::Only),
            note: Note::default(),
        }
    }

    /// Without its note.
    pub(super) fn renamed(&self, name: &[u8], hash: u64) -> Self {
        let (name, spreads) = (SmallVec::from_slice(name), self.spreads.clone());
        Self { name, hash, spreads, note: Note::default(), ..*self }
    }
}

impl<Note> Entry<Note> {
    #[inline]
    pub(super) fn add(&mut self, share: &Share, room: &mut Room) {
        let (earlier, more) = (measures(&self.cost), measures(&share.cost));
        for (spread, label) in self.spreads.iter_mut().zip(share.labels.all()) {
            spread.add(label, &more, &earlier, room);
        }
        match share.effect {
            Effect::Read => self.reads = self.reads.saturating_add(share.cost.calls),
            Effect::Write => self.writes = self.writes.saturating_add(share.cost.calls),
            Effect::Unknown => {}
        }
        self.cost += share.cost;
        self.is_split |= share.is_split;
        self.noise.add(share);
    }

    pub(super) fn absorb(&mut self, other: &Self, whole: &Noise, room: &mut Room) {
        for (ours, theirs) in self.spreads.iter_mut().zip(&other.spreads) {
            ours.absorb(measures(&self.cost), theirs, measures(&other.cost), room);
        }
        self.cost += other.cost;
        self.reads = self.reads.saturating_add(other.reads);
        self.writes = self.writes.saturating_add(other.writes);
        self.is_split |= other.is_split;
        self.noise = self.noise.joined(&other.noise, whole);
    }

    pub(super) fn doubt(&mut self, missed: Measures) {
        self.missed = missed;
    }

    pub(super) fn hash(&self) -> u64 {
        self.hash
    }

    /// The most that the name can have had.
    pub(super) fn ceilings(&self) -> Measures {
        let mut ceilings = self.missed;
        super::accumulate(&mut ceilings, measures(&self.cost));
        ceilings
    }

    /// What its spreads take of the table's [`Room`].
    pub(super) fn places(&self) -> usize {
        self.spreads.iter().map(Spread::extra_places).sum()
    }

    /// Reads from across the entry, to bring it into the cache.
    pub(super) fn touch(&self) -> u64 {
        self.name.len() as u64 ^ self.cost.calls ^ self.writes ^ u64::from(self.is_split)
    }

    /// What eviction may have hidden, plus two standard deviations of the sampling. 0 if exact.
    pub fn error(&self, metric: Metric) -> u64 {
        let at = metric as usize;
        self.missed[at].saturating_add((2.0 * self.noise.deviation(at)) as u64)
    }

    pub fn reads(&self) -> u64 {
        self.reads
    }

    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// Whether part of the cost is an even split among a command's keys.
    pub fn is_split(&self) -> bool {
        self.is_split
    }

    pub fn commands(&self) -> &Spread {
        &self.spreads[0]
    }

    pub fn databases(&self) -> &Spread {
        &self.spreads[1]
    }

    pub fn clients(&self) -> &Spread {
        &self.spreads[2]
    }

    pub fn hosts(&self) -> &Spread {
        &self.spreads[3]
    }
}
