//! What is known of each `redisCommand`. A read of the server's memory costs as much as the rest of
//! the probe's work on a command, so whatever can be remembered is.

use core::cell::Cell;

use aya_ebpf::helpers::generated::bpf_probe_read_user_str;

use super::{
    maps::{self, COMMAND_IDS, STATE},
    memory::read,
};
use crate::abi::{CommandName, Config, Layout};

const CACHE_BITS: u32 = 10;

pub struct State {
    cache: [Known; 1 << CACHE_BITS],
    /// Grows whenever a command's timer may have moved without our reading it afterwards.
    timer_epoch: Cell<u64>,
}

pub struct Known {
    address: Cell<u64>,
    table_version: Cell<u32>,
    /// The command's index in `RULES`, or 0.
    pub id: Cell<u32>,
    /// The length of the word that clients call it by; 0 until one has.
    pub word_len: Cell<u32>,
    micros: Cell<u64>,
    timer_epoch: Cell<u64>,
}

#[inline(always)]
fn place_of(address: u64) -> &'static Known {
    let hash = address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CACHE_BITS);
    &STATE.commands.cache[hash as usize]
}

/// Goes by the command's own name, which survives `rename-command`, as `argv[0]` does not.
#[inline(always)]
pub fn identify(config: &Config, address: u64) -> &'static Known {
    let (known, table_version) = (place_of(address), config.options.table_version);
    if known.address.get() != address
        || known.table_version.get() != table_version
        || known.id.get() == 0
    {
        known.address.set(address);
        known.table_version.set(table_version);
        known.id.set(identify_by_name(address));
        known.word_len.set(0);
        known.timer_epoch.set(u64::MAX);
    }
    known
}

/// The command's total time so far, which is what its last run left unless timers were forgotten.
#[inline(always)]
pub fn micros_before(layout: &Layout, address: u64) -> Option<u64> {
    let known = place_of(address);
    if known.address.get() == address && known.timer_epoch.get() == STATE.commands.timer_epoch.get()
    {
        return Some(known.micros.get());
    }
    Some(statistics_now(layout, address)?[0])
}

/// The command's total time, and its calls.
#[inline(always)]
pub fn statistics_now(layout: &Layout, address: u64) -> Option<[u64; 2]> {
    let known = place_of(address);
    // Tested only once: Linux 6.1 does not see that two tests of the helper's result agree.
    let Some([micros, calls]) = read::<[u64; 2]>(address + u64::from(layout.command_micros)) else {
        forget_timers();
        return None;
    };
    if known.address.get() == address {
        known.micros.set(micros);
        known.timer_epoch.set(STATE.commands.timer_epoch.get());
    }
    Some([micros, calls])
}

#[inline(always)]
pub fn forget_timers() {
    maps::add(&STATE.commands.timer_epoch, 1);
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn identify_by_name(address: u64) -> u32 {
    let text = maps::config()
        .and_then(|config| read::<u64>(address + u64::from(config.layout.command_name)));
    let Some(text) = text else { return 0 };
    let mut name: CommandName = [0; _];
    // SAFETY: the helper writes at most the array's length.
    unsafe { bpf_probe_read_user_str(name.as_mut_ptr().cast(), name.len() as u32, text as _) };
    // SAFETY: the daemon never removes an entry.
    unsafe { COMMAND_IDS.get(name) }.copied().unwrap_or(0)
}
