//! From the probe's records to charges: what each command cost, and to which keys.

pub mod keys;
pub mod ledger;
pub mod record;
mod transaction;

use std::ops::AddAssign;

use hotkeys_ebpf::abi::Peer;

use self::keys::KeyList;
use crate::server::commands::Effect;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    pub calls: u64,
    pub cpu_ns: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub bytes_to_replicas: u64,
}

impl Cost {
    pub fn bytes(&self) -> u64 {
        self.bytes_in.saturating_add(self.bytes_out).saturating_add(self.bytes_to_replicas)
    }

    pub fn times(self, factor: u64) -> Self {
        Self {
            calls: self.calls.saturating_mul(factor),
            cpu_ns: self.cpu_ns.saturating_mul(factor),
            bytes_in: self.bytes_in.saturating_mul(factor),
            bytes_out: self.bytes_out.saturating_mul(factor),
            bytes_to_replicas: self.bytes_to_replicas.saturating_mul(factor),
        }
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Self) {
        self.calls = self.calls.saturating_add(other.calls);
        self.cpu_ns = self.cpu_ns.saturating_add(other.cpu_ns);
        self.bytes_in = self.bytes_in.saturating_add(other.bytes_in);
        self.bytes_out = self.bytes_out.saturating_add(other.bytes_out);
        self.bytes_to_replicas = self.bytes_to_replicas.saturating_add(other.bytes_to_replicas);
    }
}

/// Who ran what, and where.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub command: u16,
    pub effect: Effect,
    pub database: u32,
    pub peer: Peer,
}

/// The cost of one command, or a part of it that became known later.
#[derive(Clone, Debug, Default)]
pub struct Charge {
    pub cost: Cost,
    pub origin: Origin,
    /// The names that are known; there may be fewer than `key_count`.
    pub keys: KeyList,
    pub key_count: u32,
    /// Commands that it ran in turn. Their traps are inside its CPU time.
    pub inner_calls: u32,
    /// Bits of [`hotkeys_ebpf::abi::flag`].
    pub flags: u32,
    /// How many commands this one stands for, because the probes were absent for the others...
    pub window_weight: u64,
    /// ...and because the probe named only some commands' keys; 0 if not this one's.
    pub sample_weight: u64,
}
