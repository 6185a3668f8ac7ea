//! How an entry's cost is spread over labels of one kind, such as its commands or its clients.
//!
//! Counts are exact while the labels fit. A spread grows as far as the table's [`Room`] allows.
//! Then the lightest labels make way, and a newcomer inherits their weight as a doubt
//! (Space-Saving), so a label that turns heavy late gets in. No count is ever too high.

use super::{
    Measures, accumulate,
    labels::{Label, UNSEEN},
};

/// Every spread may have this many places: a leader by each metric, and a newcomer.
const GRANTED: usize = 4;
const MOST: usize = 256;
const VACANT: Label = u64::MAX;

/// The places that one table's spreads may take beyond those granted. The first go to whoever asks.
/// The rest are kept for heavy entries, which are the ones that get looked at.
#[derive(Clone, Copy)]
pub(super) struct Room {
    total: Measures,
    taken: usize,
    for_anybody: usize,
}

impl Room {
    /// An entry with the whole of a metric would deserve this many places.
    const BY_WEIGHT: u64 = 16_384;

    pub(super) fn new(entries: usize) -> Self {
        Self { total: [0; 3], taken: 0, for_anybody: (entries / 4).max(4096) }
    }

    pub(super) fn emptied(&self) -> Self {
        Self { taken: 0, ..*self }
    }

    pub(super) fn total(&self) -> Measures {
        self.total
    }

    #[inline]
    pub(super) fn count(&mut self, more: Measures) {
        accumulate(&mut self.total, more);
    }

    pub(super) fn occupy(&mut self, places: usize) {
        self.taken += places;
    }

    /// Whether a spread of `places`, whose entry has `amounts`, may double.
    fn grant(&mut self, places: usize, amounts: &Measures) -> bool {
        if places < GRANTED {
            return true;
        }
        let is_heavy = |(&amount, total): (&u64, u64)| {
            amount.saturating_mul(Self::BY_WEIGHT) > total.saturating_mul(2 * places as u64)
        };
        let granted = places < MOST
            && (self.taken < self.for_anybody
                || self.taken < 6 * self.for_anybody
                    && amounts.iter().zip(self.total).any(is_heavy));
        self.taken += if granted { places } else { 0 };
        granted
    }
}

#[derive(Clone, Copy)]
pub struct Place {
    label: Label,
    /// What the label certainly had.
    amounts: Measures,
    /// The weight that it may have had before it got the place, in calls.
    doubt: f32,
}

/// Most keys only ever see one label, and are spared the table.
#[derive(Clone)]
pub enum Spread {
    Only(Label),
    /// A hash table with linear probing, whose length is a power of two.
    Several(Box<[Place]>),
}

impl Spread {
    /// `earlier` is what the entry has had so far.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        label: Label,
        more: &Measures,
        earlier: &Measures,
        room: &mut Room,
    ) {
        if !matches!(self, Self::Only(only) if *only == label) {
            self.add_among_several(label, more, earlier, room);
        }
    }

    fn add_among_several(
        &mut self,
        label: Label,
        more: &Measures,
        earlier: &Measures,
        room: &mut Room,
    ) {
        let places = match self {
            Self::Several(places) => places,
            Self::Only(only) => {
                let places = [(*only, *earlier), (label, *more)];
                let places = places.map(|(label, amounts)| Place { label, amounts, doubt: 0.0 });
                return *self = Self::Several(Box::new(places));
            }
        };
        let at = seek(places, label).unwrap_or_else(|| {
            let mut amounts = *earlier;
            accumulate(&mut amounts, *more);
            make_way(places, label, &amounts, room)
        });
        places[at].label = label;
        accumulate(&mut places[at].amounts, *more);
    }

    /// `ours` and `theirs` are the amounts of the two entries.
    pub(super) fn absorb(
        &mut self,
        mut ours: Measures,
        other: &Self,
        theirs: Measures,
        room: &mut Room,
    ) {
        let mut rest = theirs;
        for (label, amounts) in other.parts(theirs) {
            self.add(label, &amounts, &ours, room);
            accumulate(&mut ours, amounts);
            rest = std::array::from_fn(|at| rest[at].saturating_sub(amounts[at]));
        }
        // Or a lone label would be credited with it.
        if rest != [0; 3] && matches!(self, Self::Only(_)) {
            self.add(UNSEEN, &rest, &ours, room);
        }
    }

    /// Each label with what it certainly had of the entry's `amounts`, in no order.
    pub fn parts(&self, amounts: Measures) -> impl Iterator<Item = (Label, Measures)> {
        let (only, several) = match self {
            Self::Only(only) => (Some((*only, amounts)), &[][..]),
            Self::Several(places) => (None, &places[..]),
        };
        let several = several.iter().map(|place| (place.label, place.amounts));
        only.into_iter().chain(several).filter(|&(label, _)| label < UNSEEN)
    }

    pub(super) fn extra_places(&self) -> usize {
        match self {
            Self::Only(_) => 0,
            Self::Several(places) => places.len().saturating_sub(GRANTED),
        }
    }

    /// Reads from across the table that most keys have, to bring it into the cache.
    pub(super) fn touch(&self) -> u64 {
        let Self::Several(places) = self else { return 0 };
        places.iter().take(GRANTED).fold(0, |sum, place| sum ^ place.label)
    }
}

/// The label's place, or the vacant one that it would take.
#[inline]
fn seek(places: &[Place], label: Label) -> Option<usize> {
    let home = (label.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize;
    let mut tour = (home..home + places.len()).map(|at| at & (places.len() - 1));
    tour.find(|&at| places[at].label == label || places[at].label == VACANT)
}

/// Finds `label` a vacant place in a full table, whose entry has `amounts`.
fn make_way(places: &mut Box<[Place]>, label: Label, amounts: &Measures, room: &mut Room) -> usize {
    let len = places.len();
    if room.grant(len, amounts) {
        let doubt = places.iter().map(|place| place.doubt).fold(0.0, f32::max);
        *places = rebuilt(places, 2 * len, doubt);
        return seek(places, label).unwrap_or(0);
    }
    // Each metric weighs as much as the calls do.
    let scales = amounts.map(|amount| amounts[2].max(1) as f32 / amount.max(1) as f32);
    let weigh = |place: &Place| {
        (0..3).fold(place.doubt, |sum, at| sum + place.amounts[at] as f32 * scales[at])
    };
    if len == GRANTED {
        let weights = places.iter().map(weigh).enumerate();
        let (at, doubt) = weights.fold((0, f32::MAX), |a, b| if b.1 < a.1 { b } else { a });
        places[at] = vacant(doubt);
        return at;
    }
    // A quarter goes at once, or a crowd would have the table weighed for every call.
    let (_, heaviest_out, kept) =
        places.select_nth_unstable_by(len / 4 - 1, |a, b| weigh(a).total_cmp(&weigh(b)));
    *places = rebuilt(kept, len, weigh(heaviest_out));
    seek(places, label).unwrap_or(0)
}

fn rebuilt(kept: &[Place], len: usize, doubt: f32) -> Box<[Place]> {
    let mut places = vec![vacant(doubt); len];
    for place in kept {
        let at = seek(&places, place.label).unwrap_or(0);
        places[at] = *place;
    }
    places.into()
}

fn vacant(doubt: f32) -> Place {
    Place { label: VACANT, amounts: [0; 3], doubt }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn spread(
        mut room: Room,
        stream: impl Iterator<Item = (Label, u64)>,
    ) -> HashMap<Label, Measures> {
        let (mut spread, mut total) = (Spread::Only(0), [0; 3]);
        for (label, cpu) in stream {
            room.count([cpu, 10, 1]);
            spread.add(label, &[cpu, 10, 1], &total, &mut room);
            accumulate(&mut total, [cpu, 10, 1]);
        }
        spread.parts(total).collect()
    }

    #[test]
    fn a_pool_on_a_heavy_key_is_exact_even_when_cold_keys_took_the_free_room() {
        let room = Room { taken: 4096, ..Room::new(0) };
        let parts = spread(room, (0..5000).map(|call| (call % 100, 3)));
        assert!(parts.len() == 100 && parts.values().all(|part| *part == [150, 500, 50]));
    }

    #[test]
    fn late_leaders_by_calls_and_by_cpu_survive_a_crowd_and_no_count_is_overstated() {
        for taken in [0, usize::MAX / 2] {
            let pool = (0..30_000).map(|call| (1000 + call % 300, 1));
            let crowd = (10_000..30_000).flat_map(|stranger| {
                let costly = (stranger % 1000 == 0).then_some((8, 100_000));
                [(7, 1), (7, 1), (7, 1), (stranger, 1)].into_iter().chain(costly)
            });
            let parts = spread(Room { taken, ..Room::new(0) }, pool.chain(crowd));
            assert!((59_000..=60_000).contains(&parts[&7][2]), "{:?}", parts[&7]);
            assert!((1_500_000..=2_000_000).contains(&parts[&8][0]), "{:?}", parts[&8]);
            assert!(parts.iter().all(|(&label, part)| label < 10_000 || part[2] == 1));
        }
    }
}
