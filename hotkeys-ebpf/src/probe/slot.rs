//! The hash slot of a key: the CRC of its `{tag}` if that is not empty, else of all of it.

use core::cell::Cell;

use super::{
    arguments::Argument,
    maps::{self, AGAIN, DONE, STATE, repeat},
    memory::opaque,
    output::FIRST_NAME,
};
use crate::abi::{MAX_KEY_LEN, SLOT_COUNT};

const BEFORE_TAG: u8 = 0;
const TAG_OPENED: u8 = 1;
const IN_TAG: u8 = 2;
const TAG_FOUND: u8 = 3;
const NO_TAG: u8 = 4;

pub struct State {
    cursor: Cell<u32>,
    len: Cell<u32>,
    key_crc: Cell<u16>,
    tag_crc: Cell<u16>,
    phase: Cell<u8>,
}

/// Judges the first name in the output buffer; `None` if too little of it is there to tell.
#[inline(always)]
pub fn first_name_is_selected(key: &Argument) -> Option<bool> {
    let state = &STATE.slot;
    if key.is_integer {
        return None;
    }
    state.cursor.set(0);
    state.len.set(key.len);
    state.key_crc.set(0);
    state.tag_crc.set(0);
    state.phase.set(BEFORE_TAG);
    repeat(MAX_KEY_LEN, hash_byte);

    let crc = if state.phase.get() == TAG_FOUND {
        state.tag_crc.get()
    } else if key.len <= MAX_KEY_LEN {
        state.key_crc.get()
    } else {
        return None;
    };
    let slot = usize::from(crc % SLOT_COUNT);
    Some(maps::config()?.slots[slot / 8] >> (slot % 8) & 1 != 0)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn hash_byte() -> u32 {
    let state = &STATE.slot;
    let cursor = state.cursor.get();
    let Some(config) = maps::config().filter(|_| cursor < state.len.get()) else {
        return DONE;
    };
    let byte = STATE.output.buffer.get::<u8>(FIRST_NAME + cursor);
    let extend = |crc: &Cell<u16>| {
        let index = opaque(u64::from(crc.get() >> 8) ^ u64::from(byte)) as u8;
        crc.set(crc.get() << 8 ^ config.crc_table[usize::from(index)]);
    };
    extend(&state.key_crc);
    state.cursor.set(cursor + 1);
    state.phase.set(match (state.phase.get(), byte) {
        (BEFORE_TAG, b'{') => TAG_OPENED,
        (TAG_OPENED, b'}') => NO_TAG,
        (IN_TAG, b'}') => TAG_FOUND,
        (TAG_OPENED | IN_TAG, _) => {
            extend(&state.tag_crc);
            IN_TAG
        }
        (phase, _) => phase,
    });
    if state.phase.get() == TAG_FOUND { DONE } else { AGAIN }
}
