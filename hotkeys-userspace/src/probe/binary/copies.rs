//! Finds every copy of a function. An optimizer may clone it, split it or inline it, and stripping
//! takes the copies' names; but each copy still uses a string that is the function's own.

use std::ops::Range;

use object::ReadRef;

use super::program::Program;
use crate::{probe::decode::Reference, server::elf};

pub struct Wanted {
    pub name: &'static str,
    /// A string that it uses...
    pub mark: &'static str,
    /// ...and one that any other user of that string also uses.
    pub foreign_mark: Option<&'static str>,
}

#[derive(Default)]
pub struct Copies {
    /// Each takes the client as its first argument. The original comes first.
    pub whole: Vec<Range<u64>>,
    /// The functions that it is inlined in, where it has no entry to probe.
    pub inlined: usize,
}

pub fn find<'a, const N: usize>(
    file: &object::File<'a, impl ReadRef<'a>>,
    program: &Program<'_>,
    wanted: [&Wanted; N],
) -> [Copies; N] {
    let marks = wanted.map(|wanted| elf::strings(file, wanted.mark));
    let mut users = [const { Vec::new() }; N];
    let mut owners = Vec::new();
    for (range, function) in program.functions() {
        let references = function.references();
        for (mark, users) in marks.iter().zip(&mut users) {
            if mark.iter().any(|&address| references.contains(&Reference::Address(address))) {
                users.push(range.clone());
            }
        }
        let parts = program.parts(range, &references);
        owners.extend(parts.into_iter().map(|part| (part, range.clone())));
    }
    std::array::from_fn(|index| {
        let foreign = wanted[index].foreign_mark.map(|mark| elf::strings(file, mark));
        let named = elf::entered_copies(file, wanted[index].name);
        let owner = |user: &Range<u64>| {
            // A function and its part jump to each other, and compilers put the parts first.
            let owner =
                owners.iter().find(|(part, owner)| part == user && part.start < owner.start);
            owner.filter(|_| !named.contains(user)).map_or(user, |(_, owner)| owner).clone()
        };
        let mut users: Vec<_> = users[index].iter().map(owner).collect();
        users.sort_by_key(|user| user.start);
        users.dedup();
        users.retain(|user| {
            let used = program.outline(user).addresses;
            !foreign.iter().flatten().any(|address| used.contains(address))
        });
        sort_out(program, named, users)
    })
}

/// Tells the clones among the `users` of a mark from the functions that have the code inlined.
fn sort_out(program: &Program<'_>, mut whole: Vec<Range<u64>>, users: Vec<Range<u64>>) -> Copies {
    let size = |range: &Range<u64>| range.end.saturating_sub(range.start);
    if whole.is_empty() {
        // A clone is a little smaller than its original, and what has it inlined is much larger.
        let smallest = users.iter().map(size).min().unwrap_or(0);
        let alike = users.iter().filter(|user| size(user) <= smallest + smallest / 8);
        whole.extend(alike.max_by_key(|user| size(user)).cloned());
    }
    let known: Vec<_> = whole.iter().map(|copy| program.outline(copy)).collect();
    let mut inlined = 0;
    for user in &users {
        if whole.contains(user) {
            continue;
        }
        // A clone does no more than its original. An original that was split calls the rest of itself.
        let callees = program.outline(user).callees;
        if known.iter().any(|it| callees.is_subset(&it.callees) || it.callees.contains(&user.start))
        {
            whole.push(user.clone());
        } else {
            inlined += 1;
        }
    }
    // Probing both halves of a split function would count each run twice.
    let starts: Vec<u64> = whole.iter().map(|copy| copy.start).collect();
    whole.retain(|copy| {
        users.contains(copy)
            || !program.outline(copy).callees.iter().any(|callee| starts.contains(callee))
    });
    Copies { whole, inlined }
}
