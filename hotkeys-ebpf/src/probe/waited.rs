//! What a blocked client waits for, before Redis 6.2. Those servers drop the arguments of a command
//! that blocks, and keep its keys in a hash table.

use core::cell::Cell;

use super::{
    arguments, command, keys,
    maps::{AGAIN, DONE, STATE, repeat},
    memory::read,
};
use crate::abi::{Config, Record, flag};

/// Buckets and entries visited at most.
const STEPS: u32 = 256;

pub struct State {
    /// The buckets yet to visit, in each of the two arrays that a growing table has.
    buckets: Cell<[u64; 2]>,
    later_buckets: Cell<[u64; 2]>,
    entry: Cell<u64>,
}

/// The command that the client in [`STATE`] received last, which is kept after the running one.
#[inline(always)]
pub fn last_command(config: &Config) -> u16 {
    command::identify(config, STATE.client.get(config.layout.command + 8)).id.get() as u16
}

/// Does what [`keys::gather`] would have done with the arguments.
#[inline(always)]
pub fn gather(config: &Config, record: &mut Record) {
    let layout = &config.layout;
    let [table, destination] = STATE.client.get::<[u64; 2]>(layout.waited_keys);
    let is_complete = list_waited_keys(table, destination) != 0;
    let command = core::mem::replace(&mut record.command, layout.all_keys_command as u16);
    keys::gather(record);
    record.command = command;
    if !is_complete {
        record.flags |= flag::INEXACT;
    }
}

/// Makes the keys the arguments. Returns 0 if some may be missing.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn list_waited_keys(table: u64, destination: u64) -> u32 {
    let state = &STATE.blocked.waited;
    arguments::begin_made_up();
    let Some([first, first_len, _, first_used, second, second_len, _, second_used]) =
        read::<[u64; 8]>(table + 16)
    else {
        return 0;
    };
    state.buckets.set([first, first_len]);
    state.later_buckets.set([second, second_len]);
    state.entry.set(0);
    repeat(STEPS, visit_waited_key);
    let is_complete = u64::from(STATE.arguments.count.get()) == 1 + first_used + second_used;
    (is_complete && (destination == 0 || arguments::push_made_up(destination))).into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn visit_waited_key() -> u32 {
    let state = &STATE.blocked.waited;
    if state.entry.get() != 0 {
        let Some([key, _value, next]) = read::<[u64; 3]>(state.entry.get()) else { return DONE };
        state.entry.set(next);
        return if arguments::push_made_up(key) { AGAIN } else { DONE };
    }
    if state.buckets.get()[1] == 0 {
        state.buckets.set(state.later_buckets.replace([0, 0]));
    }
    let [bucket, left] = state.buckets.get();
    if left == 0 {
        return DONE;
    }
    state.buckets.set([bucket + 8, left - 1]);
    state.entry.set(read(bucket).unwrap_or(0));
    AGAIN
}
