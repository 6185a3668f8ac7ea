//! Splits a command's cost among its keys, in whole units, losing no remainder.

use super::{Charge, Cost};

/// The odd units go round the key positions, so a repeated command evens out.
#[derive(Default)]
pub struct Splitter {
    next_cpu: u64,
    next_byte: u64,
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
        for (name, share) in charge.keys.iter().zip(self.shares(cost, charge.key_count.into())) {
            take(name, share, true);
            rest.cpu_ns -= share.cpu_ns;
            rest.bytes_in -= share.bytes_in;
            rest.bytes_out -= share.bytes_out;
            rest.bytes_to_replicas -= share.bytes_to_replicas;
        }
        rest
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
