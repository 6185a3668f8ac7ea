//! From the probe's records to charges: what each command cost, and to which keys.

pub mod keys;
pub mod ledger;
pub mod record;
pub mod split;
mod transaction;

use std::{ops::AddAssign, sync::Arc, time::Duration};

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
    /// The connection's `CLIENT ID`, which grows with each new one; 0 if unknown.
    pub client: u64,
}

/// What a connection says of itself. A field is empty if it is not set, or cannot be learned.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Caller {
    pub name: Box<[u8]>,
    pub user: Box<[u8]>,
    pub library: Box<[u8]>,
}

/// What a command is about, besides its keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Subject {
    #[default]
    None,
    /// Published to. The bytes fanned out to subscribers are in the charge's `bytes_out`.
    Channel(Box<[u8]>),
    /// Of `KEYS` or `SCAN`, also one that a script ran.
    Pattern(Box<[u8]>),
}

/// How a charge's cost came about, if it is an estimate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    /// The part that was measured.
    pub seen: Cost,
    /// Samples of one cluster were taken together, so they err together. They arrive together too.
    pub cluster: u32,
    /// For CPU, bytes and calls: the standard deviation that this sample adds, over its cost.
    pub noise: [f32; 3],
}

/// The command that the server is in the middle of.
#[derive(Clone, Debug)]
pub struct Running {
    /// With no cost yet.
    pub charge: Charge,
    pub elapsed: Duration,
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
    pub caller: Option<Arc<Caller>>,
    pub subject: Subject,
    /// The script's SHA, or the function's name.
    pub script: Option<Box<[u8]>>,
    /// `None` if the cost was measured. Otherwise it covers all the commands that this stands for.
    pub estimate: Option<Estimate>,
}
