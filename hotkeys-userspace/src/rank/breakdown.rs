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
    #[inline(always)]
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
    fn ranked(&self) -> Vec<(T, u64)> {
        let mut ranked: Vec<_> = self.values.into_iter().zip(self.calls).collect();
        ranked.retain(|&(_, calls)| calls > 0);
        ranked.sort_by_key(|&(_, calls)| std::cmp::Reverse(calls));
        ranked
    }
}

/// The leaders of one kind. Most keys only ever see one value, and are spared the table.
#[derive(Clone)]
pub enum Spread<T> {
    Only(T),
    Several(Box<Leaders<T>>),
}

impl<T: Copy + Default + PartialEq> Spread<T> {
    #[inline(always)]
    fn add(&mut self, value: T, calls: u64, earlier: u64) {
        match self {
            Self::Several(leaders) => leaders.add(value, calls),
            Self::Only(only) if *only == value => {}
            Self::Only(only) => {
                let mut leaders = Box::<Leaders<T>>::default();
                leaders.add(*only, earlier);
                leaders.add(value, calls);
                *self = Self::Several(leaders);
            }
        }
    }

    /// Each value with the calls it certainly had, most first, given the key's `calls`.
    pub fn ranked(&self, calls: u64) -> Vec<(T, u64)> {
        match self {
            Self::Only(only) => vec![(*only, calls)],
            Self::Several(leaders) => leaders.ranked(),
        }
    }
}

#[derive(Clone)]
pub struct Breakdown {
    pub commands: Spread<u16>,
    pub databases: Spread<u32>,
    pub clients: Spread<Peer>,
    /// Clients without their ports, for applications that connect anew for each request.
    pub hosts: Spread<Peer>,
}

impl Breakdown {
    pub fn new(first: &Origin) -> Self {
        Self {
            commands: Spread::Only(first.command),
            databases: Spread::Only(first.database),
            clients: Spread::Only(first.peer),
            hosts: Spread::Only(Peer { port: 0, ..first.peer }),
        }
    }

    /// `earlier` is the number of calls so far.
    pub fn add(&mut self, origin: &Origin, calls: u64, earlier: u64) {
        self.commands.add(origin.command, calls, earlier);
        self.databases.add(origin.database, calls, earlier);
        self.clients.add(origin.peer, calls, earlier);
        self.hosts.add(Peer { port: 0, ..origin.peer }, calls, earlier);
    }

    /// Reads from across the table that most keys have, to bring it into the cache.
    pub fn touch(&self) -> u64 {
        let Spread::Several(clients) = &self.clients else { return 0 };
        let ports = [0, PLACES - 1].map(|place| u64::from(clients.values[place].port));
        ports[0] ^ ports[1] ^ clients.ceilings[0] ^ clients.calls[PLACES - 1]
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
