//! Rolls families up by how their names begin: `bull:emails:wait` and its kin into `bull:emails:*`.

use foldhash::HashMap;

use super::Members;
use crate::rank::top::TopTable;

const MAX_DEPTH: usize = 4;

/// The beginnings of `name` that end in a word and a separator, shortest first.
fn stems(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let separators: &[u8] = if name.contains(&b':') { b":" } else { b"_./|-" };
    let ends = (1..name.len().saturating_sub(1)).filter(move |&at| {
        separators.contains(&name[at])
            && name[at - 1] != b'*'
            && !separators.contains(&name[at - 1])
    });
    ends.map(|at| &name[..=at]).take(MAX_DEPTH)
}

/// A family counts in each of its prefixes. Those are left out that would only repeat one family,
/// or a longer prefix.
pub fn roll_up(families: &TopTable<Members>) -> TopTable<Members> {
    let mut sizes: HashMap<&[u8], usize> = HashMap::default();
    for stem in families.entries().iter().flat_map(|family| stems(&family.name)) {
        *sizes.entry(stem).or_default() += 1;
    }
    let mut prefixes = families.successor();
    for family in families.entries() {
        let mut stems = stems(&family.name).peekable();
        while let Some(stem) = stems.next() {
            if sizes[stem] > stems.peek().map_or(1, |longer| sizes[longer]) {
                prefixes.absorb(&[stem, b"*"].concat(), family);
            }
        }
    }
    prefixes
}
