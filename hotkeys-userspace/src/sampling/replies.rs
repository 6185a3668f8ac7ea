//! A look tells the size of a request, but not that of its reply. A run that was only looked at is
//! therefore given the reply of the sampled runs of its kind, as soon as there is one.

use std::{collections::HashMap, hash::BuildHasher};

use hotkeys_ebpf::abi::LARGE_TRANSFER;

use crate::drain::{Charge, Subject};

const MAX_KINDS: usize = 4096;
/// The mean follows this many samples.
const MEMORY: f64 = 16.0;

#[derive(Default)]
struct Kind {
    mean_bytes: f64,
    samples: f64,
    /// Runs that have had no reply yet.
    waiting: u64,
}

impl Kind {
    /// `bytes_left` is as much of the wire's bytes as nothing explains yet, which bounds large replies.
    fn bytes_of(&self, runs: u64, bytes_left: &mut f64) -> u64 {
        let most =
            if self.mean_bytes < LARGE_TRANSFER as f64 { f64::INFINITY } else { *bytes_left };
        let bytes = (runs as f64 * self.mean_bytes).min(most.max(0.0));
        *bytes_left -= bytes;
        bytes as u64
    }
}

/// By a hash of the command, and of its script, first key, channel or pattern.
#[derive(Default)]
pub struct Replies(HashMap<u64, Kind, foldhash::fast::RandomState>);

impl Replies {
    fn kind_of(&mut self, charge: &Charge) -> &mut Kind {
        let name = match &charge.subject {
            // A sampled script has the keys that it touched, and one that was looked at its declared ones.
            _ if charge.signature != 0 => None,
            Subject::Channel(name) | Subject::Pattern(name) => Some(&name[..]),
            Subject::None => charge.keys.iter().next(),
        };
        let id = self.0.hasher().hash_one((charge.origin.command, charge.signature, name));
        if self.0.len() >= MAX_KINDS && !self.0.contains_key(&id) {
            self.0.clear();
        }
        self.0.entry(id).or_default()
    }

    pub fn forget_waiting(&mut self) {
        self.0.values_mut().for_each(|kind| kind.waiting = 0);
    }

    /// Takes in a slow sample, and returns the bytes of the runs that were waiting for one.
    pub fn learn(&mut self, sample: &Charge, bytes_left: &mut f64) -> u64 {
        let kind = self.kind_of(sample);
        kind.samples = (kind.samples + 1.0).min(MEMORY);
        kind.mean_bytes += (sample.cost.bytes_out as f64 - kind.mean_bytes) / kind.samples;
        let waiting = std::mem::take(&mut kind.waiting);
        kind.bytes_of(waiting, bytes_left)
    }

    /// The bytes of the replies to all the calls of `run`, or 0 until they are known.
    pub fn guess(&mut self, run: &Charge, bytes_left: &mut f64) -> u64 {
        let kind = self.kind_of(run);
        if kind.samples == 0.0 {
            kind.waiting += run.cost.calls;
        }
        kind.bytes_of(run.cost.calls, bytes_left)
    }
}
