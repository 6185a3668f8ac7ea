//! Tells which command a `redisCommand` is. Its name survives `rename-command`; `argv[0]` does not.

use core::cell::Cell;

use aya_ebpf::helpers::generated::bpf_probe_read_user_str;

use super::{
    maps::{self, COMMAND_IDS, STATE},
    memory::read,
};
use crate::abi::{CommandName, Config};

const CACHE_BITS: u32 = 10;

pub struct State {
    cache: [Cell<Known>; 1 << CACHE_BITS],
}

#[derive(Clone, Copy)]
struct Known {
    address: u64,
    table_version: u32,
    id: u32,
}

/// The command's index in `RULES`, or 0.
#[inline(always)]
pub fn identify(config: &Config, address: u64) -> u16 {
    let hash = address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - CACHE_BITS);
    let entry = &STATE.commands.cache[hash as usize];
    let table_version = config.options.table_version;
    let known = entry.get();
    if known.address == address && known.table_version == table_version {
        return known.id as u16;
    }
    let id = identify_by_name(address);
    if id != 0 {
        entry.set(Known { address, table_version, id });
    }
    id as u16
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
    unsafe { COMMAND_IDS.get(&name) }.copied().unwrap_or(0)
}
