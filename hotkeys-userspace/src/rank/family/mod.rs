//! Families: keys whose names differ only in their ids. Fixed rules fold the ids that show in one
//! name. The others are learned from the table of families itself, when it fills or is read, so a
//! command pays nothing for that, and what was counted before joins the new family.

mod fixed;
mod learn;
mod learned;
mod prefixes;
mod shapes;

use std::{borrow::Cow, sync::Arc};

use self::{fixed::NamedBy, learned::Learned};
pub use self::{
    fixed::{Pattern, fold},
    prefixes::roll_up,
};
use super::{
    entry::{Entry, Share},
    top::TopTable,
};

/// Kept with a key: where its family is, so that its name is not folded for every command.
#[derive(Clone, Copy, Default)]
pub struct Kinship {
    position: u32,
    /// Of the table of families. 0 for a new key.
    generation: u32,
}

/// Kept with a family.
#[derive(Clone, Copy, Default)]
pub struct Members {
    /// One that was evicted and came back counts again.
    keys: u32,
    has_token: bool,
    named_by: NamedBy,
}

impl Members {
    fn are_many(&self) -> bool {
        self.keys >= 16
    }
}

pub struct Families {
    table: TopTable<Members>,
    /// Changes whenever entries move.
    generation: u32,
    capacity: usize,
    patterns: Arc<[Pattern]>,
    learned: Learned,
    /// How often in a row the table has filled with nothing to learn from it.
    fruitless_fills: u32,
    name: Vec<u8>,
}

impl Families {
    pub(super) fn new(capacity: usize, patterns: Arc<[Pattern]>) -> Self {
        Self {
            table: TopTable::new(capacity),
            generation: 1,
            capacity,
            patterns,
            learned: Learned::default(),
            fruitless_fills: 0,
            name: Vec::new(),
        }
    }

    /// With no counts, and all that can be learned from them.
    pub(super) fn restarted(&self) -> Self {
        let mut learned = self.learned.clone();
        regroup(&self.table, &mut learned);
        Self { learned, ..Self::new(self.capacity, self.patterns.clone()) }
    }

    #[inline]
    pub(super) fn add(&mut self, key: &[u8], share: &Share, kinship: &mut Kinship) {
        if kinship.generation == self.generation {
            return self.table.add_at(kinship.position as usize, share);
        }
        let named_by = fold(key, &self.patterns, &mut self.name);
        self.fold_learned(named_by);
        if self.table.is_full() && self.table.find(&self.name).is_none() {
            self.make_room();
            self.fold_learned(named_by);
        }
        let position = self.table.add(&self.name, share);
        let members = self.table.note_mut(position);
        if members.keys == 0 {
            *members = Members { keys: 1, has_token: shapes::has_random_token(key), named_by };
        } else if kinship.generation == 0 {
            members.keys = members.keys.saturating_add(1);
        }
        *kinship = Kinship { position: position as u32, generation: self.generation };
    }

    fn fold_learned(&mut self, named_by: NamedBy) {
        if named_by == NamedBy::Rules {
            self.learned.fold(&mut self.name);
        }
    }

    /// If this frees nothing, the table evicts.
    #[cold]
    fn make_room(&mut self) {
        self.generation = self.generation.wrapping_add(1).max(1);
        self.fruitless_fills += 1;
        // Learning costs more than evicting, so names that defy it are not studied every time.
        if self.fruitless_fills % 16 == 1
            && let Cow::Owned(table) = regroup(&self.table, &mut self.learned)
        {
            if table.names() <= self.table.names() / 2 {
                self.fruitless_fills = 0;
            }
            self.table = table;
        }
    }

    /// The families, by all that can be learned so far.
    pub fn table(&self) -> Cow<'_, TopTable<Members>> {
        let table = regroup(&self.table, &mut self.learned.clone());
        // A random id may happen to read as a name. It gives itself away by having few keys, beside
        // a family with a star in its place.
        let rejoined = |family: &Entry<Members>| {
            let wider = (!family.note.are_many()).then(|| fixed::fold_doubtful(&family.name))?;
            (wider != family.name[..] && table.find(&wider).is_some()).then_some(wider)
        };
        if table.entries().iter().any(|family| rejoined(family).is_some()) {
            return Cow::Owned(renamed(&table, rejoined));
        }
        table
    }
}

/// Learns from `table`, and merges the families that turn out to be one.
fn regroup<'a>(table: &'a TopTable<Members>, learned: &mut Learned) -> Cow<'a, TopTable<Members>> {
    /// Each round finds one more id in a name.
    const ROUNDS: usize = 4;
    let mut table = Cow::Borrowed(table);
    for _ in 0..ROUNDS {
        if !learn::learn(table.entries(), learned) {
            break;
        }
        table = Cow::Owned(renamed(&table, |family| {
            let mut name = family.name.to_vec();
            learned.fold(&mut name);
            Some(name)
        }));
    }
    table
}

fn renamed(
    table: &TopTable<Members>,
    new_name: impl Fn(&Entry<Members>) -> Option<Vec<u8>>,
) -> TopTable<Members> {
    let mut renamed = table.successor();
    for family in table.entries() {
        let name = (family.note.named_by == NamedBy::Rules).then(|| new_name(family)).flatten();
        let position = renamed.absorb(name.as_deref().unwrap_or(&family.name), family);
        let members = renamed.note_mut(position);
        *members = Members { keys: members.keys.saturating_add(family.note.keys), ..family.note };
    }
    renamed
}

#[cfg(test)]
mod tests;
