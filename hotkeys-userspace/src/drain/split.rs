//! Splits a command's cost among its keys, in whole units, losing no remainder.

use std::{collections::HashMap, hash::BuildHasher, sync::Arc};

use hotkeys_ebpf::abi::LARGE_TRANSFER;

use super::{Charge, Cost, own::Own};

/// Large commands whose proportions are remembered, and the keys that each may have.
const REMEMBERED: usize = 64;
const REMEMBERED_KEYS: u32 = 1024;

/// The odd units go round the key positions, so a repeated command evens out.
#[derive(Default)]
pub struct Splitter {
    next_cpu: u64,
    next_byte: u64,
    /// By a hash of the command and its keys. While sampling, a large command is mostly seen only at
    /// its socket, and is then divided like the last of its kind that the probes saw.
    large: HashMap<u64, Arc<Own>>,
}

/// One quantity in `keys` parts: `extra` of them, from position `from` on, are one larger.
#[derive(Clone, Copy)]
struct Parts {
    each: u64,
    extra: u64,
    from: u64,
}

impl Parts {
    fn of(total: u64, keys: u64, cursor: &mut u64) -> Self {
        let parts = Self { each: total / keys, extra: total % keys, from: *cursor % keys };
        *cursor = parts.from + parts.extra;
        parts
    }

    fn at(self, position: u64, keys: u64) -> u64 {
        let distance =
            position.checked_sub(self.from).unwrap_or_else(|| position + keys - self.from);
        self.each + u64::from(distance < self.extra)
    }
}

impl Splitter {
    /// Divides `cost` among the keys of `charge`. `take` gets each name, its share, and whether part
    /// of that is an even split. Returns the share of the keys that have no name.
    pub fn share_out(
        &mut self,
        charge: &Charge,
        cost: Cost,
        mut take: impl FnMut(&[u8], Cost, bool),
    ) -> Cost {
        if let (1, Some(name)) = (charge.key_count, charge.keys.iter().next()) {
            take(name, cost, false);
            return Cost::default();
        }
        let mut rest = Cost { calls: 0, ..cost };
        if !charge.work.by_key.is_empty() {
            let mut work_left = charge.work.total();
            for (name, &work) in charge.keys.iter().zip(&charge.work.by_key) {
                let share = rest.take_part(work, work_left);
                take(name, Cost { calls: cost.calls, ..share }, charge.work.is_shared);
                work_left = work_left.saturating_sub(work);
            }
            return rest;
        }
        let own = self.own_parts(charge);
        let part = |place| own.as_ref().map_or(Cost::default(), |own| own.part(place, cost));
        let mut common = cost;
        if own.is_some() {
            (0..charge.keys.len()).for_each(|place| deduct(&mut common, part(place)));
        }
        let is_split = Cost { calls: 0, ..common } != Cost::default() || charge.own.is_none();
        let shares = self.shares(common, charge.key_count.into());
        for (place, (name, mut share)) in charge.keys.iter().zip(shares).enumerate() {
            share += part(place);
            if share != Cost::default() || own.is_none() {
                take(name, share, is_split);
            }
            deduct(&mut rest, share);
        }
        rest
    }

    fn own_parts(&mut self, charge: &Charge) -> Option<Arc<Own>> {
        let is_large =
            |bytes_in: u64, bytes_out| bytes_in.saturating_add(bytes_out) >= LARGE_TRANSFER;
        let id = || self.large.hasher().hash_one((charge.origin.command, &charge.keys));
        match &charge.own {
            Some(own) => {
                if let Own::Bytes { whole: [request, reply], .. } = **own
                    && is_large(request, reply)
                    && charge.key_count <= REMEMBERED_KEYS
                {
                    let id = id();
                    if self.large.len() >= REMEMBERED {
                        self.large.clear();
                    }
                    self.large.insert(id, own.clone());
                }
                Some(own.clone())
            }
            None if charge.estimate.is_some() && !self.large.is_empty() => {
                self.large.get(&id()).cloned()
            }
            None => None,
        }
    }

    /// Each key's share. The call counts whole for every one of them.
    fn shares(&mut self, cost: Cost, keys: u64) -> impl Iterator<Item = Cost> + use<> {
        let cpu = Parts::of(cost.cpu_ns, keys, &mut self.next_cpu);
        let bytes = [cost.bytes_in, cost.bytes_out, cost.bytes_to_replicas]
            .map(|total| Parts::of(total, keys, &mut self.next_byte));
        (0..keys).map(move |position| {
            let [bytes_in, bytes_out, bytes_to_replicas] =
                bytes.map(|parts| parts.at(position, keys));
            let cpu_ns = cpu.at(position, keys);
            Cost { calls: cost.calls, cpu_ns, bytes_in, bytes_out, bytes_to_replicas }
        })
    }
}

/// Takes away all but the calls.
fn deduct(cost: &mut Cost, part: Cost) {
    cost.cpu_ns -= part.cpu_ns;
    cost.bytes_in -= part.bytes_in;
    cost.bytes_out -= part.bytes_out;
    cost.bytes_to_replicas -= part.bytes_to_replicas;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_is_lost_and_repeats_even_out() {
        let cost =
            Cost { calls: 1, cpu_ns: 7, bytes_in: 906, bytes_out: 506, bytes_to_replicas: 0 };
        let mut splitter = Splitter::default();
        let mut totals = [Cost::default(); 100];
        for _ in 0..200 {
            let shares: Vec<Cost> = splitter.shares(cost, 100).collect();
            assert_eq!(shares.iter().map(Cost::bytes).sum::<u64>(), 1412);
            assert!(shares.iter().all(|share| matches!(share.bytes(), 14 | 15)));
            totals.iter_mut().zip(shares).for_each(|(total, share)| *total += share);
        }
        assert!(totals.iter().all(|total| total.bytes() == 2824 && total.cpu_ns == 14));
    }
}
