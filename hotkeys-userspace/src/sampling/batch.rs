//! Holds the records of several windows until the server's own count says what they stand for.
//! Scaling by time would undercount: a saturated server slows down while it is probed.

use crate::drain::record;

/// With fewer windows than this, one that chanced on a lull would skew the rest.
const ENOUGH_WINDOWS: usize = 40;
const MAX_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    record_ends: Vec<usize>,
    windows: Vec<Window>,
    /// Commands pushed since this was last taken.
    pub sampled: u64,
}

#[derive(Clone, Copy)]
struct Window {
    first_record: usize,
    /// The inverse of the share of time that it sampled, relative to the other windows.
    weight: f64,
    commands: i64,
}

pub enum Item<'a> {
    WindowBegins,
    /// A record, and the number of commands that it stands for.
    Record(&'a [u8], u64),
}

impl Batch {
    pub fn begin_window(&mut self, weight: f64) {
        self.windows.push(Window { first_record: self.record_ends.len(), weight, commands: 0 });
    }

    pub fn push(&mut self, bytes: &[u8]) {
        if let (Some(window), Some((record, _))) = (self.windows.last_mut(), record::split(bytes)) {
            let commands = record::commands_processed(&record);
            window.commands += commands;
            self.sampled += commands.max(0).unsigned_abs();
            self.bytes.extend_from_slice(bytes);
            self.record_ends.push(self.bytes.len());
        }
    }

    pub fn is_ripe(&self) -> bool {
        self.windows.len() >= ENOUGH_WINDOWS || self.bytes.len() >= MAX_BYTES
    }

    /// Hands out the records, weighted so that they add up to `processed` commands. Returns false,
    /// and keeps any records, if they hold no command to stand for those.
    pub fn settle(&mut self, processed: u64, mut take: impl FnMut(Item<'_>)) -> bool {
        let seen: f64 = self.windows.iter().map(|w| w.weight * w.commands.max(0) as f64).sum();
        if seen == 0.0 {
            self.windows.dedup_by(|later, earlier| {
                let is_empty = earlier.first_record == later.first_record;
                if is_empty {
                    *earlier = *later;
                }
                is_empty
            });
            return false;
        }
        let scale = processed as f64 / seen;
        let ends = self.windows.iter().skip(1).map(|next| next.first_record);
        let mut start = 0;
        for (index, (window, end)) in
            self.windows.iter().zip(ends.chain([self.record_ends.len()])).enumerate()
        {
            if index > 0 {
                take(Item::WindowBegins);
            }
            for &end in &self.record_ends[window.first_record..end] {
                // Rounding at random keeps weights whole, and their mean right.
                let weight = window.weight * scale + fastrand::f64();
                take(Item::Record(&self.bytes[start..end], weight as u64));
                start = end;
            }
        }
        // The last window may still be open, or have a slow command running.
        let last = self.windows.pop();
        self.windows.clear();
        self.bytes.clear();
        self.record_ends.clear();
        if let Some(last) = last {
            self.begin_window(last.weight);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;
    use hotkeys_ebpf::abi::{Record, kind};

    use super::*;

    fn call(client: u64) -> Vec<u8> {
        bytemuck::bytes_of(&Record { kind: kind::CALL, client, ..Record::zeroed() }).to_vec()
    }

    #[test]
    fn weights_follow_the_windows_and_add_up_to_the_servers_count() {
        let mut batch = Batch::default();
        for (client, weight) in [(0, 1.0), (1, 4.0)] {
            batch.begin_window(weight);
            (0..10).for_each(|_| batch.push(&call(client)));
        }
        let mut totals = [0; 2];
        assert!(batch.settle(1000, |item| {
            if let Item::Record(bytes, weight) = item {
                totals[record::split(bytes).unwrap().0.client as usize] += weight;
            }
        }));
        assert_eq!(totals, [200, 800]);
    }

    #[test]
    fn empty_windows_stand_for_nothing_and_do_not_pile_up() {
        let mut batch = Batch::default();
        (0..100).for_each(|_| batch.begin_window(1.0));
        assert!(!batch.settle(1000, |_| panic!("there is no record")));
        assert!(!batch.is_ripe());
    }
}
