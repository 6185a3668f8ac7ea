//! The maps, and the probe's working memory.

use core::cell::Cell;

use aya_ebpf::{
    helpers::{bpf_get_current_pid_tgid, generated::bpf_ktime_get_ns},
    macros::map,
    maps::{Array, HashMap, LruHashMap, RingBuf},
};

use super::{arguments, blocked, call, command, keys, memory::Buffer, output, peer, reply, slot};
use crate::abi::{
    Arming, CLIENT_SPAN, CommandName, Config, Counters, MAX_COMMANDS, Peer, RING_BYTES, Rule,
};

#[map]
static CONFIG: Array<Config> = Array::with_max_entries(1, 0);

#[map]
static ARMING: Array<Arming> = Array::with_max_entries(1, 0);

#[map]
static COUNTERS: Array<Counters> = Array::with_max_entries(1, 0);

#[map]
pub static RULES: Array<Rule> = Array::with_max_entries(MAX_COMMANDS, 0);

#[map]
pub static COMMAND_IDS: HashMap<CommandName, u32> = HashMap::with_max_entries(MAX_COMMANDS, 0);

/// By client id, for clients that began to wait while earlier replies were still unsent.
#[map]
pub static UNSENT: LruHashMap<u64, blocked::Unsent> = LruHashMap::with_max_entries(4096, 0);

/// The answer to the daemon's last question about a descriptor.
#[map]
pub static FOUND_PEER: Array<Peer> = Array::with_max_entries(1, 0);

#[map]
pub static RECORDS: RingBuf = RingBuf::with_byte_size(RING_BYTES, 0);

pub struct State {
    /// A copy of the client whose command is being read.
    pub client: Buffer<{ CLIENT_SPAN as usize }>,
    pub calls: call::State,
    pub arguments: arguments::State,
    pub blocked: blocked::State,
    pub commands: command::State,
    pub keys: keys::State,
    pub output: output::State,
    pub peers: peer::State,
    pub reply: reply::State,
    pub slot: slot::State,
}

// SAFETY: the server runs commands on one thread at a time. The socket hooks, which run on any of
// its threads, only read whole words of this, except on the main thread.
unsafe impl Sync for State {}

// SAFETY: all of it is integers, for which zero is valid.
pub static STATE: State = unsafe { core::mem::zeroed() };

#[inline(always)]
pub fn config() -> Option<&'static Config> {
    CONFIG.get(0)
}

#[inline(always)]
pub fn arming() -> Arming {
    ARMING.get(0).copied().unwrap_or(0)
}

#[inline(always)]
pub fn now_ns() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}

/// Updates the counters that belong to the thread running commands.
#[inline(always)]
pub fn count(update: impl FnOnce(&mut Counters)) {
    if let Some(counters) = counters() {
        // SAFETY: the pointer is to a live map value, and no other thread writes these fields.
        update(unsafe { &mut *counters });
    }
}

#[inline(always)]
pub fn counters() -> Option<*mut Counters> {
    COUNTERS.get_ptr_mut(0)
}

#[inline(always)]
pub fn current_tgid() -> u32 {
    (bpf_get_current_pid_tgid() >> 32) as u32
}

#[inline(always)]
pub fn add(cell: &Cell<u64>, amount: u64) {
    cell.set(cell.get() + amount);
}

/// What a loop's body returns.
pub const DONE: u32 = 0;
pub const AGAIN: u32 = 1;

/// Rounds that one level of a loop may have: the verifier keeps a pending branch for each.
pub const ROUNDS: u32 = 512;

/// Runs `step` until it is [`DONE`], `rounds` times at most.
#[inline(always)]
pub fn repeat(rounds: u32, step: extern "C" fn() -> u32) -> u32 {
    for _ in 0..rounds {
        if step() == DONE {
            return DONE;
        }
    }
    AGAIN
}
