//! Finds the positions that take many values, among the names of a table of families.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{
    Members,
    fixed::NamedBy,
    learned::{self, Field, Learned, Rule},
};
use crate::rank::entry::Entry;

/// The evidence that makes a position an id. Each distinct value adds one of the amounts below.
const CONVINCING: u32 = 240;
const OF_A_TOKEN: u32 = 40;
const OF_A_WORD: u32 = 5;
/// Applications have many kinds of keys, so a first word or one that heads many keys says little.
const OF_A_KIND: u32 = 1;

#[derive(Clone, Copy)]
struct Sighting<'a> {
    family: usize,
    field: Field<'a>,
    members: Members,
}

/// Adds rules for the earliest such position of each name. Returns whether it found any.
pub fn learn(families: &[Entry<Members>], learned: &mut Learned) -> bool {
    let mut by_beginning: HashMap<&[u8], Vec<Sighting<'_>>> = HashMap::default();
    for (family, Entry { name, note: members, .. }) in families.iter().enumerate() {
        for at in learned::positions(name).filter(|_| members.named_by == NamedBy::Rules) {
            let sighting = Sighting { family, field: Field::at(name, at), members: *members };
            by_beginning.entry(&name[..at]).or_default().push(sighting);
        }
    }
    let mut groups: Vec<_> =
        by_beginning.into_iter().filter(|(_, group)| group.len() > 1).collect();
    groups.sort_unstable_by_key(|&(beginning, _)| (beginning.len(), beginning));

    let mut is_explained = vec![false; families.len()];
    for (beginning, mut group) in groups {
        let known = learned.get(beginning);
        group.retain(|sighting| {
            !is_explained[sighting.family]
                && !sighting.field.value.is_empty()
                && !known.is_some_and(|rule| rule.covers(sighting.field.sequel))
        });
        for family in learn_position(beginning, &group, learned) {
            is_explained[family] = true;
        }
    }
    is_explained.contains(&true)
}

/// Returns the families that the new rule covers.
fn learn_position(beginning: &[u8], group: &[Sighting<'_>], learned: &mut Learned) -> Vec<usize> {
    let mut by_sequel: BTreeMap<&[u8], Vec<Sighting<'_>>> = BTreeMap::new();
    for sighting in group {
        by_sequel.entry(sighting.field.sequel).or_default().push(*sighting);
    }
    let evidence = |sightings: &[Sighting<'_>]| evidence(sightings, beginning.is_empty());
    let is_id = learned.get(beginning).is_some()
        || by_sequel.values().any(|sightings| evidence(sightings) >= CONVINCING);
    // Where the next field is an id too, hardly a sequel comes twice.
    let scattered: Vec<_> =
        by_sequel.values().filter(|few| few.len() <= 2).flatten().copied().collect();
    let is_scattered = evidence(&scattered) >= 2 * CONVINCING;
    by_sequel.retain(|_, sightings| is_scattered || is_id && evidence(sightings) >= CONVINCING / 4);

    let Some(rule) = (!by_sequel.is_empty()).then(|| learned.rule_mut(beginning)).flatten() else {
        return Vec::new();
    };
    if is_scattered {
        rule.fold_before_anything();
    }
    by_sequel.keys().for_each(|sequel| rule.fold_before(sequel));
    let covered: Vec<_> = by_sequel.into_values().flatten().collect();
    spare_families(&covered, rule);
    keep_endings(&covered, rule);
    covered.iter().map(|sighting| sighting.family).collect()
}

fn evidence(sightings: &[Sighting<'_>], is_first_word: bool) -> u32 {
    let mut by_word: BTreeMap<&[u8], u32> = BTreeMap::new();
    for Sighting { field, members, .. } in sightings {
        let weight = match (members.are_many(), members.has_token, is_first_word) {
            (true, ..) | (_, false, true) => OF_A_KIND,
            (_, true, false) => OF_A_TOKEN,
            _ => OF_A_WORD,
        };
        let known = by_word.entry(first_word(field.value)).or_insert(weight);
        *known = weight.min(*known);
    }
    by_word.values().sum()
}

/// With any stars before it. If only later words differ, the id begins later.
fn first_word(value: &[u8]) -> &[u8] {
    let start = value.iter().position(|byte| *byte != b'*' && !learned::ends_word(byte));
    let end =
        (start.unwrap_or(value.len())..value.len()).find(|&at| learned::ends_word(&value[at]));
    &value[..end.unwrap_or(value.len())]
}

/// A value is no id if the fixed rules have already made a family of it, as of `page_*`, or if it
/// heads a good part of all the keys.
fn spare_families(sightings: &[Sighting<'_>], rule: &mut Rule) {
    let all_keys: u64 = sightings.iter().map(|sighting| u64::from(sighting.members.keys)).sum();
    for Sighting { field: Field { value, .. }, members, .. } in sightings {
        let has_word = value.windows(2).any(|pair| pair.iter().all(u8::is_ascii_alphabetic));
        let is_large = u64::from(members.keys) * 5 >= all_keys;
        if members.are_many() && has_word && (value.contains(&b'*') || is_large) {
            rule.spare(value);
        }
    }
}

fn keep_endings(sightings: &[Sighting<'_>], rule: &mut Rule) {
    let mut counts: HashMap<&[u8], usize> = HashMap::default();
    for value in sightings.iter().map(|sighting| sighting.field.value) {
        let begins_word = |ending: &&[u8]| {
            learned::ends_word(&ending[0])
                && ending.get(1..4).is_some_and(|word| word.iter().all(u8::is_ascii_alphabetic))
        };
        for ending in (1..value.len()).map(|at| &value[at..]).filter(begins_word).take(4) {
            *counts.entry(ending).or_default() += 1;
        }
    }
    let common = counts.into_iter().filter(|&(_, count)| count >= (sightings.len() / 8).max(8));
    common.for_each(|(ending, _)| rule.keep_ending(ending));
}
