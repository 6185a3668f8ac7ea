//! Which commands, databases and clients a key's calls came from.

use hotkeys_ebpf::abi::Peer;

use crate::drain::Origin;

/// The values of one kind that are kept for each key.
const PLACES: usize = 4;

/// The most frequent values of a stream, in constant space: a newcomer takes the place of the
/// rarest and inherits its count as a doubt (Space-Saving). Any value with more than a quarter of
/// the calls is kept, and the counts are exact while there are at most four values.
#[derive(Clone, Default)]
pub struct Leaders<T> {
    values: [T; PLACES],
    /// The most calls that each value can have had, and how many of them it certainly had.
    ceilings: [u64; PLACES],
    calls: [u64; PLACES],
}

impl<T: Copy + PartialEq> Leaders<T> {
    fn add(&mut self, value: T, calls: u64) {
        let place = self.values.iter().position(|known| *known == value).unwrap_or_else(|| {
            let rarest = (0..PLACES).min_by_key(|&place| self.ceilings[place]).unwrap_or(0);
            self.values[rarest] = value;
            self.calls[rarest] = 0;
            rarest
        });
        self.ceilings[place] = self.ceilings[place].saturating_add(calls);
        self.calls[place] = self.calls[place].saturating_add(calls);
    }

    /// Each value with the calls it certainly had, most first.
    pub fn ranked(&self) -> Vec<(T, u64)> {
        let mut ranked: Vec<_> = self.values.into_iter().zip(self.calls).collect();
        ranked.retain(|&(_, calls)| calls > 0);
        ranked.sort_by_key(|&(_, calls)| std::cmp::Reverse(calls));
        ranked
    }
}

#[derive(Clone, Default)]
pub struct Mixed {
    pub commands: Leaders<u16>,
    pub databases: Leaders<u32>,
    pub clients: Leaders<Peer>,
    /// Clients without their ports, for applications that connect anew for each request.
    pub hosts: Leaders<Peer>,
}

impl Mixed {
    fn add(&mut self, origin: &Origin, calls: u64) {
        self.commands.add(origin.command, calls);
        self.databases.add(origin.database, calls);
        self.clients.add(origin.peer, calls);
        self.hosts.add(Peer { port: 0, ..origin.peer }, calls);
    }
}

/// Most keys are cold and have one origin, so they are spared the full tables.
#[derive(Clone)]
pub enum Breakdown {
    Single(Origin),
    Mixed(Box<Mixed>),
}

impl Breakdown {
    /// `earlier` is the number of calls so far.
    pub fn add(&mut self, origin: &Origin, calls: u64, earlier: u64) {
        match self {
            Self::Mixed(mixed) => mixed.add(origin, calls),
            Self::Single(only) if only == origin => {}
            Self::Single(_) => {
                let mut mixed = self.expanded(earlier);
                mixed.add(origin, calls);
                *self = Self::Mixed(Box::new(mixed));
            }
        }
    }

    pub fn expanded(&self, calls: u64) -> Mixed {
        match self {
            Self::Mixed(mixed) => (**mixed).clone(),
            Self::Single(only) => {
                let mut mixed = Mixed::default();
                mixed.add(only, calls);
                mixed
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_value_survives_a_crowd_and_no_count_is_overstated() {
        let mut leaders = Leaders::default();
        for stranger in 100..1100_u32 {
            leaders.add(7, 1);
            leaders.add(stranger, 1);
        }
        let ranked = leaders.ranked();
        assert_eq!(ranked[0], (7, 1000));
        assert!(ranked[1..].iter().all(|&(_, calls)| calls == 1));
    }
}
