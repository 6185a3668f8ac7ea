//! From the probe's records to charges: what each command cost, and to which keys.

pub mod contents;
pub mod keys;
pub mod ledger;
pub mod locate;
mod notes;
pub mod own;
pub mod record;
pub mod script;
pub mod split;
mod transaction;
pub mod transfer;

use std::{ops::AddAssign, sync::Arc, time::Duration};

use hotkeys_ebpf::abi::Peer;

use self::{keys::KeyList, own::Own, script::Work};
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

    /// Removes and returns `part` of `whole`, rounded down. The last part thus takes what is left.
    pub fn take_part(&mut self, part: u64, whole: u64) -> Self {
        let take = |amount: &mut u64| {
            let share = u128::from(*amount) * u128::from(part) / u128::from(whole.max(part).max(1));
            *amount -= share as u64;
            share as u64
        };
        Self {
            calls: take(&mut self.calls),
            cpu_ns: take(&mut self.cpu_ns),
            bytes_in: take(&mut self.bytes_in),
            bytes_out: take(&mut self.bytes_out),
            bytes_to_replicas: take(&mut self.bytes_to_replicas),
        }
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

pub const UNKNOWN_DATABASE: u32 = u32::MAX;

/// Who ran what, and where.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    pub command: u16,
    pub effect: Effect,
    /// Or [`UNKNOWN_DATABASE`].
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

impl Caller {
    /// From the texts of the name, the user and the library. The server allows the first and the
    /// last only visible ASCII, so anything else was read from the wrong place, and is dropped.
    pub fn of([name, user, library]: [&[u8]; 3]) -> Self {
        let checked = |text: &[u8]| match text.iter().all(u8::is_ascii_graphic) {
            true => text.into(),
            false => Box::default(),
        };
        Self { name: checked(name), user: user.into(), library: checked(library) }
    }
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

/// What the ledger makes of the probe's records.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    Charge(&'a Charge),
    /// A command whose cost is part of a script's, or which the daemon sent itself.
    Uncharged {
        command: u16,
        cpu_ns: u64,
    },
    /// What the probes saw of a script before they left. It has a call if they saw it begin.
    Fragment(&'a Charge),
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
    /// For a script, the work that it did on each of the keys; else empty.
    pub work: Work,
    /// What is known to belong to each of several keys.
    pub own: Option<Arc<Own>>,
    /// Tells apart the runs of one command: the server's count of them, this one included.
    pub ordinal: u32,
    /// The same for all runs of one script with the same declared keys; 0 for other commands.
    pub signature: u64,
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
